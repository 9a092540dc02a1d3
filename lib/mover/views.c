/* Keeping views for a volume's snapshots. */
#include "mover/mover.h"

/* Views are made unasked while over a quarter of the pool's places is free, and unused ones are
 * dropped while less than an eighth is. */
#define EAGER_SHARE 4
#define SPARE_SHARE 8

struct tb_volume *tb_view_find(const struct tb_volume *volume, uint64_t id)
{
    TB_VOLUME_EACH (view, volume->pool)
        if (tb_view_is_of(view, volume) && view->view.id == id)
            return view;
    return NULL;
}

static bool is_loaded(const struct tb_volume *volume)
{
    return volume->snapshots.id == volume->chain.commit.snapshots.words[0];
}

/* Whether more than one in `share` of the places is free, or is about to be. */
static bool has_places(const struct tb_pool *pool, uint32_t share)
{
    uint32_t places = pool->hot.header.geometry.volumes;
    uint32_t used = 0;
    TB_VOLUME_EACH (volume, pool)
        used += volume->state != TB_VOLUME_DROPPING;
    return places - used > places / share;
}

/* Where the journal has no room, the record is left to update_view. A new view has no slots of its
 * own that would need it. */
static struct tb_volume *aim_view(struct tb_volume *view, const struct tb_volume *volume,
                                  const struct tb_snapshot *snapshot)
{
    struct tb_commit *commit = &view->chain.commit;
    tb_format(view->chain.name, sizeof view->chain.name, "%s@%s", volume->chain.name,
              snapshot->name);
    *commit = volume->chain.commit;
    commit->head = commit->checkpoint = snapshot->root;
    commit->snapshots = (struct tb_entry){0};
    view->state = TB_VOLUME_SNAPSHOT;
    view->size_bytes = snapshot->root.size_bytes;
    view->view = (struct tb_view){volume->number, snapshot->id, snapshot->flags, snapshot->times};
    view->garbage.tidy = true;
    tb_volume_refresh(view, NULL);
    view->recorded_us = TB_NEVER;
    if (tb_journal_room(&volume->pool->hot, NULL))
        tb_volume_record(view, 0);
    return view;
}

static struct tb_volume *make_view(struct tb_volume *volume, const struct tb_snapshot *snapshot)
{
    uint32_t number;
    if (tb_volume_find_number(volume->pool, &number, NULL) < 0)
        return NULL;
    struct tb_volume *view = aim_view(tb_volume_make(volume->pool, number), volume, snapshot);
    tb_volume_start(view);
    return view;
}

static bool is_unused(const struct tb_volume *view)
{
    return view->state == TB_VOLUME_SNAPSHOT && !view->users && !view->operators && !view->closing;
}

/* Whether it can be made again from its volume's list, with nothing lost. */
static bool is_replaceable(const struct tb_volume *view)
{
    return is_loaded(view->pool->volumes[view->view.parent]) && !view->pins.count &&
           !view->settings_text[0];
}

/* For a client that opens snapshots faster than views can be dropped. */
static struct tb_volume *reuse_view(struct tb_volume *volume, const struct tb_snapshot *snapshot)
{
    TB_VOLUME_EACH (view, volume->pool) {
        if (!is_unused(view) || !is_replaceable(view) || view->hot.count || view->tasks.count ||
            !tb_journal_room(&volume->pool->hot, NULL))
            continue;
        tb_counters_add(&volume->pool->counters, &view->counters);
        view->counters = (struct tb_counters){0};
        tb_set_clear(&view->repair.unreadable);
        return aim_view(view, volume, snapshot);
    }
    return NULL;
}

/* Without its volume's list, a view is all that can serve its snapshot, and it goes only
 * `if_need_be`. */
static bool drop_unused(struct tb_pool *pool, bool if_need_be)
{
    struct tb_volume *oldest = NULL;
    TB_VOLUME_EACH (view, pool)
        if (is_unused(view) && (if_need_be || is_replaceable(view)) &&
            (!oldest || view->uptime_us < oldest->uptime_us))
            oldest = view;
    if (oldest)
        tb_volume_enter_state(oldest, TB_VOLUME_DROPPING);
    return oldest;
}

struct tb_volume *tb_view_get(struct tb_volume *volume, uint64_t id)
{
    struct tb_volume *view = tb_view_find(volume, id);
    const struct tb_snapshot *snapshot = tb_snapshots_find_id(&volume->snapshots, id);
    if (view || !snapshot || !is_loaded(volume) || tb_volume_is_leaving(volume) ||
        volume->pool->tasks.stopping)
        return view;
    /* The curator then makes up for the place. */
    volume->viewed_id = TB_NEVER;
    tb_waiters_wake(&volume->cutter);
    view = make_view(volume, snapshot);
    return view ? view : reuse_view(volume, snapshot);
}

static int by_age(const void *a, const void *b)
{
    const struct tb_snapshot_times *times[] = {&((const struct tb_snapshot *)a)->times,
                                               &((const struct tb_snapshot *)b)->times};
    if (times[0]->taken_uptime_ms != times[1]->taken_uptime_ms)
        return times[0]->taken_uptime_ms < times[1]->taken_uptime_ms ? -1 : 1;
    return (times[0]->taken_ms > times[1]->taken_ms) - (times[0]->taken_ms < times[1]->taken_ms);
}

void tb_views_list(const struct tb_volume *volume, struct tb_snapshots *list)
{
    tb_snapshots_clear(list);
    TB_VOLUME_EACH (view, volume->pool) {
        if (!tb_view_is_of(view, volume) || list->count == TB_MAX_SNAPSHOTS)
            continue;
        struct tb_snapshot snapshot = {view->view.id, .flags = view->view.flags,
                                       .times = view->view.times, .root = view->chain.commit.head};
        tb_format(snapshot.name, sizeof snapshot.name, "%s", strchr(view->chain.name, '@') + 1);
        tb_snapshots_add(list, &snapshot);
    }
    if (list->count > 1)
        qsort(list->at, list->count, sizeof *list->at, by_age);
}

static bool update_view(struct tb_volume *view, const struct tb_snapshot *snapshot)
{
    if (view->recorded_us != TB_NEVER && view->view.flags == snapshot->flags &&
        memcmp(&view->view.times, &snapshot->times, sizeof snapshot->times) == 0)
        return false;
    view->view.flags = snapshot->flags;
    view->view.times = snapshot->times;
    tb_volume_record(view, 0);
    return true;
}

/* One journal transaction. Returns whether there was anything to do. */
static bool step(struct tb_volume *volume)
{
    bool leaving = tb_volume_is_leaving(volume);
    if (!leaving && !is_loaded(volume))
        return false;

    struct tb_table viewed = {0};
    const struct tb_snapshot *newest_unseen = NULL;
    bool done = false;
    TB_VOLUME_EACH (view, volume->pool)
        if (tb_view_is_of(view, volume))
            tb_table_put(&viewed, view->view.id, (uintptr_t)view);
    TB_SNAPSHOT_EACH (snapshot, &volume->snapshots) {
        if (leaving || (snapshot->flags & TB_SNAPSHOT_RETIRED))
            continue;
        struct tb_volume *view = tb_table_pointer(&viewed, snapshot->id);
        newest_unseen = view ? newest_unseen : snapshot;
        done = done || (view && update_view(view, snapshot));
        tb_table_put(&viewed, snapshot->id, 0);
    }
    const struct tb_cell *stale = tb_table_next(&viewed, &(size_t){0});
    if (stale && !done) {
        tb_volume_enter_state((struct tb_volume *)(uintptr_t)stale->value, TB_VOLUME_DROPPING);
        done = true;
    }
    tb_table_clear(&viewed);

    if (done || leaving)
        return done;
    if (newest_unseen && has_places(volume->pool, EAGER_SHARE))
        return make_view(volume, newest_unseen);
    return !has_places(volume->pool, SPARE_SHARE) && drop_unused(volume->pool, false);
}

void tb_views_follow(struct tb_volume *volume)
{
    for (bool more = true; more;) {
        tb_journal_wait_for_room(&volume->pool->hot);
        more = step(volume);
        if (more)
            tb_task_yield(&volume->pool->tasks);
    }
}

static bool is_view_leaving(const struct tb_pool *pool)
{
    TB_VOLUME_EACH (view, pool)
        if (view->view.id && tb_volume_is_leaving(view) && !view->users)
            return true;
    return false;
}

int tb_views_yield_number(struct tb_pool *pool, uint32_t *number, const struct tb_asker *asker)
{
    for (;;) {
        tb_journal_wait_for_room(&pool->hot);
        int result = tb_volume_find_number(pool, number, asker->error);
        if (result == 0 ||
            !(is_view_leaving(pool) || drop_unused(pool, false) || drop_unused(pool, true)))
            return result;
        result = tb_task_wait_patiently(&pool->tasks, &pool->departures, &asker->patience);
        if (result < 0)
            return result;
    }
}

/* Keeping a view for each of a volume's snapshots. */
#include "mover/mover.h"

struct tb_volume *tb_view_find(const struct tb_volume *volume, uint64_t id)
{
    TB_VOLUME_EACH (view, volume->pool)
        if (tb_view_is_of(view, volume) && view->view.id == id)
            return view;
    return NULL;
}

static bool make_view(struct tb_volume *volume, const struct tb_snapshot *snapshot)
{
    uint32_t number;
    struct tb_error error;
    if (tb_volume_find_number(volume->pool, &number, &error) < 0) {
        tb_log(LOG_WARNING, "snapshot %s@%s is not served: %s", volume->chain.name, snapshot->name,
               error.message);
        volume->lacks_views = true;
        return false;
    }
    struct tb_volume *view = tb_volume_make(volume->pool, number);
    struct tb_commit *commit = &view->chain.commit;
    tb_format(view->chain.name, sizeof view->chain.name, "%s@%s", volume->chain.name,
              snapshot->name);
    *commit = volume->chain.commit;
    commit->head = commit->checkpoint = snapshot->root;
    commit->snapshots = (struct tb_entry){0};
    view->state = TB_VOLUME_SNAPSHOT;
    view->size_bytes = snapshot->root.size_bytes;
    view->view =
        (struct tb_view){volume->number, snapshot->id, snapshot->taken_ms, snapshot->expires_ms};
    view->garbage.tidy = true;
    tb_volume_refresh(view, NULL);
    tb_volume_record(view, 0);
    tb_volume_start(view);
    return true;
}

/* One journal transaction. Returns whether there was anything to do. */
static bool step(struct tb_volume *volume)
{
    bool leaving = tb_volume_is_leaving(volume);
    if (!leaving && volume->snapshots.id != volume->chain.commit.snapshots.words[0])
        return false;

    struct tb_table viewed = {0};
    struct tb_volume *stale = NULL;
    const struct tb_snapshot *unseen = NULL;
    TB_VOLUME_EACH (view, volume->pool)
        if (tb_view_is_of(view, volume))
            tb_table_put(&viewed, view->view.id, (uintptr_t)view);
    TB_SNAPSHOT_EACH (snapshot, &volume->snapshots) {
        if (leaving || (snapshot->flags & TB_SNAPSHOT_RETIRED))
            continue;
        struct tb_volume *view = tb_table_pointer(&viewed, snapshot->id);
        if (view)
            view->view.expires_ms = snapshot->expires_ms;
        else if (!unseen)
            unseen = snapshot;
        tb_table_put(&viewed, snapshot->id, 0);
    }
    size_t cursor = 0;
    const struct tb_cell *cell = tb_table_next(&viewed, &cursor);
    if (cell)
        stale = (struct tb_volume *)(uintptr_t)cell->value;
    tb_table_clear(&viewed);

    if (stale)
        tb_volume_enter_state(stale, TB_VOLUME_DROPPING);
    return stale || (unseen && make_view(volume, unseen));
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

void tb_views_retry(struct tb_pool *pool)
{
    TB_VOLUME_EACH (volume, pool) {
        if (!volume->lacks_views)
            continue;
        volume->lacks_views = false;
        volume->viewed_id = TB_NEVER;
        tb_waiters_wake(&volume->cutter);
    }
}

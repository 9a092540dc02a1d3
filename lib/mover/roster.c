/* Changing a volume's list of snapshots. Each change uploads a new list and commits it. */
#include "cold/holds.h"
#include "mover/shipment.h"

/* `apply` may run again, on a list that a commit with a lost reply has changed already. */
struct change {
    int (*apply)(struct tb_volume *volume, struct change *change);
    const struct tb_asker *asker;
    struct tb_snapshots list;
    struct tb_snapshot snapshot;
    struct tb_table ids;
};

int tb_snapshots_load(struct tb_volume *volume, const struct tb_asker *asker)
{
    const struct tb_entry *link = &volume->chain.commit.snapshots;
    int result = 0;
    while (result == 0 && volume->snapshots.id != link->words[0]) {
        struct tb_snapshots list = {0};
        uint64_t id = link->words[0];
        result = tb_snapshots_read(&volume->chain, *link, &list, asker);
        if (id != link->words[0])
            result = 0;
        else if (result == 0)
            tb_snapshots_copy(&volume->snapshots, &list);
        tb_snapshots_clear(&list);
    }
    /* What is missing may have been deleted by a new owner. */
    volume->fresh &= !tb_is_damage(result);
    return result;
}

int tb_snapshots_get(struct tb_volume *volume, struct tb_snapshots *list,
                     const struct tb_asker *asker)
{
    int result = tb_snapshots_load(volume, asker);
    if (result == 0 && list->id != volume->snapshots.id)
        tb_snapshots_copy(list, &volume->snapshots);
    return result;
}

static void fill(struct tb_shipment *shipment, void *context)
{
    struct change *change = context;
    struct tb_edit *edit = &shipment->edit;
    tb_snapshots_clear(&change->list);
    edit->result = tb_snapshots_get(shipment->volume, &change->list, change->asker);
    if (edit->result == 0)
        edit->result = change->apply(shipment->volume, change);
    if (edit->result == 0)
        tb_shipment_add_snapshots(shipment, &change->list);
}

static int commit(struct tb_volume *volume, struct change *change)
{
    int result = tb_ship(volume, (struct tb_terms){0}, fill, change, change->asker);
    if (result == 0 && change->list.id == volume->chain.commit.snapshots.words[0])
        tb_snapshots_copy(&volume->snapshots, &change->list);
    tb_snapshots_clear(&change->list);
    tb_views_follow(volume);
    return result < 0 ? result : tb_hot_flush(&volume->pool->hot, change->asker->error);
}

static int check_addition(struct tb_volume *volume, const struct tb_snapshots *list,
                          const char *name, struct tb_error *error)
{
    uint32_t number;
    if (volume->chain.commit.incomplete)
        return tb_volume_check_complete(volume, error);
    if (tb_snapshots_find(list, name))
        return tb_fail(error, -EEXIST, "snapshot %s@%s already exists", volume->chain.name, name);
    if (list->count >= TB_MAX_SNAPSHOTS)
        return tb_fail(error, -ENOSPC,
                       "volume %s has %u snapshots, with those that only clones keep; destroy some",
                       volume->chain.name, TB_MAX_SNAPSHOTS);
    return tb_volume_find_number(volume->pool, &number, error);
}

static int add(struct tb_volume *volume, struct change *change)
{
    struct tb_snapshot *snapshot = &change->snapshot;
    if (tb_snapshots_find_id(&change->list, snapshot->id))
        return 0;
    int result = check_addition(volume, &change->list, snapshot->name, change->asker->error);
    snapshot->root = volume->chain.commit.checkpoint;
    if (result == 0)
        tb_snapshots_add(&change->list, snapshot);
    return result;
}

int tb_snapshot_take(struct tb_volume *volume, struct tb_snapshot snapshot, struct tb_call *call,
                     const struct tb_asker *asker)
{
    struct change change = {add, asker, .snapshot = snapshot};
    change.snapshot.id = tb_random(&volume->pool->tasks) | 1;
    change.snapshot.taken_ms = tb_pool_ms(volume->pool);
    int result = tb_volume_check_active(volume, asker->error);
    if (result == 0)
        result = tb_snapshots_load(volume, asker);
    if (result == 0)
        result = check_addition(volume, &volume->snapshots, snapshot.name, asker->error);
    if (result == 0)
        result = tb_cut_await_checkpoint(volume, asker->patience.cancelled, call, asker->error);
    return result < 0 ? result : commit(volume, &change);
}

static int set_expiry(struct tb_volume *volume, struct change *change)
{
    struct tb_snapshot *snapshot = tb_snapshots_find_id(&change->list, change->snapshot.id);
    if (!snapshot)
        return tb_fail(change->asker->error, -ENOENT,
                       "the snapshot of volume %s has just been destroyed", volume->chain.name);
    snapshot->flags = 0;
    snapshot->expires_ms = change->snapshot.expires_ms;
    return 0;
}

int tb_snapshot_expire(struct tb_volume *volume, uint64_t id, uint64_t for_ms,
                       const struct tb_asker *asker)
{
    uint64_t now_ms = tb_pool_ms(volume->pool);
    struct change change = {
        set_expiry, asker,
        .snapshot = {.id = id, .expires_ms = now_ms + tb_min(for_ms, TB_NEVER - now_ms)}};
    return commit(volume, &change);
}

static int retire(struct tb_volume *volume, struct change *change)
{
    struct tb_snapshot *snapshot = tb_snapshots_find_id(&change->list, change->snapshot.id);
    (void)volume;
    if (snapshot)
        snapshot->flags |= TB_SNAPSHOT_RETIRED;
    return 0;
}

int tb_snapshot_retire(struct tb_volume *volume, uint64_t id, const struct tb_asker *asker)
{
    struct change change = {retire, asker, .snapshot.id = id};
    struct tb_volume *view = tb_view_find(volume, id);
    int result = tb_volume_check_active(volume, asker->error);
    if (result == 0 && view)
        result = tb_volume_shut(view, asker);
    if (result < 0)
        return result;
    result = commit(volume, &change);
    view = tb_view_find(volume, id);
    if (view)
        view->closing = false;
    tb_garbage_suspect(volume);
    return result;
}

static int strike_off(struct tb_volume *volume, struct change *change)
{
    (void)volume;
    tb_snapshots_filter(&change->list, &change->ids, false);
    return 0;
}

int tb_snapshots_reap(struct tb_volume *volume, const struct tb_asker *asker)
{
    struct change change = {strike_off, asker, .list = {0}};
    struct tb_snapshots before = {0};
    struct tb_table needed = {0};
    int result = tb_snapshots_get(volume, &before, asker);
    TB_SNAPSHOT_EACH (snapshot, &before)
        tb_table_put(&needed, snapshot->id, !(snapshot->flags & TB_SNAPSHOT_RETIRED));
    if (needed.count < before.count)
        result = tb_holds_find(&volume->chain, true, &needed, asker);
    TB_SNAPSHOT_EACH (snapshot, &before)
        tb_table_put(&change.ids, snapshot->id, !tb_table_get(&needed, snapshot->id));
    if (result == 0 && change.ids.count > 0)
        result = commit(volume, &change);
    tb_table_clear(&change.ids);
    tb_table_clear(&needed);
    tb_snapshots_clear(&before);
    return result;
}

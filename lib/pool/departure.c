/* Volumes leaving the pool: release and destroy. The janitor sees them out. */
#include "mover/shipment.h"

static void save_hint(struct tb_shipment *shipment, void *context)
{
    (void)context;
    shipment->volume->heat_us = 0;
    tb_warm_save_hint(shipment);
}

static int release(struct tb_call *call, struct tb_volume *volume, bool force)
{
    struct tb_asker asker = tb_call_asker(call);
    (void)force;
    int result = tb_volume_check_active(volume, &call->error);
    if (result == 0)
        result = tb_cut_await_checkpoint(volume, &call->cancelled, call, &call->error);
    /* The slots are about to go, and may be the last copy of a pack that has vanished. */
    if (result == 0)
        result = tb_repair_now(volume, call);
    if (result < 0)
        return result;
    return tb_ship(volume, (struct tb_terms){.checkpoint = true, .state = TB_COMMIT_RELEASED},
                   save_hint, NULL, &asker);
}

static void check_snapshots(struct tb_shipment *shipment, void *context)
{
    struct tb_volume *volume = shipment->volume;
    struct tb_edit *edit = &shipment->edit;
    (void)context;
    edit->result = tb_snapshots_load(volume, &edit->asker);
    TB_SNAPSHOT_EACH (snapshot, &volume->snapshots)
        if (edit->result == 0 && !(snapshot->flags & TB_SNAPSHOT_RETIRED))
            edit->result = tb_fail(edit->asker.error, -EBUSY,
                                   "volume %s has snapshots, such as %s; destroy them first, or "
                                   "use --force to destroy them with it",
                                   volume->chain.name, snapshot->name);
}

static int destroy(struct tb_call *call, struct tb_volume *volume, bool force)
{
    struct tb_asker asker = tb_call_asker(call);
    if (volume->state != TB_VOLUME_FENCED) {
        /* Left in the wrong store, that commit would destroy the volume if the two were merged. */
        int result = tb_volume_verify(volume, &asker);
        return result < 0 ? result
                          : tb_ship(volume, (struct tb_terms){.state = TB_COMMIT_DESTROYED},
                                    force ? NULL : check_snapshots, NULL, &asker);
    }
    if (!force &&
        (volume->dirty.count || volume->zeros.count || tb_volume_is_fenced_past_checkpoint(volume)))
        return tb_fail(
            &call->error, -EBUSY,
            "the fenced-out copy of volume %s has data that was never sent; save it with "
            "`tierblk rescue`, or use --force to drop it",
            volume->chain.name);
    tb_journal_wait_for_room(&call->pool->hot);
    tb_volume_enter_state(volume, TB_VOLUME_DROPPING);
    return 0;
}

/* If the store will not let go of its packs, the rest goes on in the background. */
static int await_departure(struct tb_call *call, uint32_t number, uint64_t nonce)
{
    struct tb_pool *pool = call->pool;
    struct tb_patience patience = {TB_NEVER, &call->cancelled};
    const struct tb_volume *volume;
    while (tb_task_wait_patiently(&pool->tasks, &pool->departures, &patience) == 0 &&
           (volume = pool->volumes[number]) && volume->chain.commit.nonce == nonce &&
           !volume->garbage.problem[0])
        continue;
    return tb_hot_flush(&pool->hot, &call->error);
}

/* While the volume is closing, its snapshots cannot be opened either. */
static int check_views(struct tb_volume *volume, const struct tb_asker *asker)
{
    TB_VOLUME_EACH (view, volume->pool) {
        if (!tb_view_is_of(view, volume) || view->users == 0)
            continue;
        int result = tb_volume_shut(view, asker);
        if (result < 0)
            return result;
        view->closing = false;
    }
    return 0;
}

static int depart(struct tb_call *call, const char *name, bool force,
                  int (*go)(struct tb_call *call, struct tb_volume *volume, bool force))
{
    struct tb_volume *volume;
    int result = tb_volume_acquire(call, name, &volume);
    if (result < 0)
        return result;
    struct tb_asker asker = tb_call_asker(call);
    result = volume->view.id ? tb_volume_check_active(volume, &call->error)
                             : tb_volume_shut(volume, &asker);
    if (result == 0) {
        result = check_views(volume, &asker);
        if (result == 0)
            result = go(call, volume, force);
        volume->closing = result == 0;
    }
    tb_volume_release(volume);
    return result < 0 ? result : await_departure(call, volume->number, volume->chain.commit.nonce);
}

int tb_op_release(struct tb_call *call, const char *volume)
{
    return depart(call, volume, false, release);
}

int tb_op_destroy(struct tb_call *call, const char *volume, bool force)
{
    return strchr(volume, '@') ? tb_snapshot_destroy(call, volume)
                               : depart(call, volume, force, destroy);
}

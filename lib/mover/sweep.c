/* The sweep: a listing of the store, held against the roots of one commit. It finds what a crash or
 * a failure has made this pool forget, and what only a destroyed snapshot needed.
 *
 * A pack that no root of a commit has, and that is behind its `next_pack` or of an earlier epoch,
 * can never enter a root again. So an older commit does as well as the latest, and that is how past
 * checkpoints are kept: the sweep goes by a commit that it marked long enough ago. */
#include "mover/shipment.h"

#define MAX_UNDECIDED 4096U

struct sweep {
    struct tb_volume *volume;
    const struct tb_asker *asker;
    uint64_t started_ms; /* of uptime */
    bool lagging;        /* `commit` is the marked one, and else it follows the volume's */
    struct tb_commit commit;
    struct tb_snapshots snapshots;
    struct tb_bin undecided; /* packs that a commit could still name */
};

static int discard(struct sweep *sweep, struct tb_refuse refuse)
{
    struct tb_volume *volume = sweep->volume;
    if (volume->state == TB_VOLUME_FENCED)
        return tb_volume_check_active(volume, sweep->asker->error);
    tb_bin_add(&volume->garbage.backlog, refuse);
    if (volume->garbage.backlog.overflowed)
        tb_garbage_suspect(volume);
    return volume->garbage.backlog.count < TB_STORE_DELETE_KEYS
               ? 0
               : tb_garbage_delete(volume, sweep->asker);
}

static void postpone(struct sweep *sweep, struct tb_refuse pack)
{
    if (sweep->lagging && pack.name.number < sweep->volume->chain.commit.next_pack)
        sweep->volume->garbage.kept_bytes += pack.bytes;
    else if (sweep->undecided.count < MAX_UNDECIDED)
        tb_bin_add(&sweep->undecided, pack);
    else
        tb_garbage_suspect(sweep->volume);
}

/* The head has let it go. */
static int judge_dropped(struct sweep *sweep, struct tb_refuse pack)
{
    struct tb_volume *volume = sweep->volume;
    struct tb_chain *chain = &volume->chain;
    bool in_snapshot;
    bool in_checkpoint = false;
    int result =
        tb_snapshots_have_pack(chain, &sweep->snapshots, pack.name, &in_snapshot, sweep->asker);
    if (result == 0 && !in_snapshot)
        result = tb_root_has_pack(chain, &sweep->commit.checkpoint, pack.name, &in_checkpoint,
                                  sweep->asker);
    if (result < 0)
        return result;
    if (!in_snapshot && !in_checkpoint)
        return discard(sweep, pack);

    if (in_snapshot || sweep->lagging)
        volume->garbage.kept_bytes += pack.bytes;
    else if (sweep->commit.number == chain->commit.number)
        tb_bin_add(&volume->garbage.retained, pack);
    else
        tb_garbage_suspect(volume);
    return 0;
}

static int judge(struct sweep *sweep, struct tb_refuse pack)
{
    struct tb_volume *volume = sweep->volume;
    const struct tb_commit *commit = &sweep->commit;
    int result = 0;
    if (!sweep->lagging) {
        result = tb_snapshots_get(volume, &sweep->snapshots, sweep->asker);
        sweep->commit = volume->chain.commit;
    }
    if (result < 0 || pack.name.epoch > commit->epoch ||
        tb_pack_is(pack.name, tb_entry_pointer(commit->snapshots).pack))
        return result;

    bool undecided = pack.name.epoch == commit->epoch && pack.name.number >= commit->next_pack;
    bool in_head = false;
    const struct tb_root head = undecided ? volume->chain.commit.head : commit->head;
    result = tb_root_has_pack(&volume->chain, &head, pack.name, &in_head, sweep->asker);
    if (result < 0 || in_head)
        return result;
    if (!undecided)
        return judge_dropped(sweep, pack);
    postpone(sweep, pack);
    return 0;
}

static int visit_pack(void *sweep, struct tb_pack_name name, uint64_t size_bytes)
{
    return judge(sweep, (struct tb_refuse){name, (uint32_t)size_bytes, false});
}

/* An anchor stays, and so does the commit before a takeover: its writer may still be trying. */
static int is_spare(struct sweep *sweep, uint64_t number, bool *spare)
{
    struct tb_chain *chain = &sweep->volume->chain;
    struct tb_commit commit;
    int result = tb_chain_read(chain, number, &commit, sweep->asker);
    *spare = result == 0 && commit.anchor != number;
    if (!*spare)
        return result == -ENOENT ? 0 : result;
    uint32_t epoch = commit.epoch;
    result = tb_chain_read(chain, number + 1, &commit, sweep->asker);
    *spare = result == -ENOENT ||
             (result == 0 && (commit.anchor != number + 1 || commit.epoch == epoch));
    return result == -ENOENT ? 0 : result;
}

static int visit_commit(void *context, const struct tb_store_object *object)
{
    struct sweep *sweep = context;
    struct tb_volume *volume = sweep->volume;
    uint64_t number;
    if (!tb_commit_key_parse(&volume->chain, object->key, &number) ||
        number >= sweep->commit.number)
        return 0;
    bool spare = number > sweep->commit.anchor;
    int result = number < sweep->commit.anchor && number >= volume->garbage.floor
                     ? is_spare(sweep, number, &spare)
                     : 0;
    if (tb_is_damage(result))
        return 0;
    return spare ? discard(sweep, (struct tb_refuse){.name.number = number, .commit = true})
                 : result;
}

/* Waits until no shipment is under way, and has a commit step over the numbers below `end`. */
static int step_over(struct tb_volume *volume, uint64_t end, const struct tb_asker *asker)
{
    int result = tb_gate_enter(&volume->pool->tasks, &volume->committing, 1, &asker->patience);
    if (result < 0)
        return result;
    volume->next_pack = tb_max(volume->next_pack, end);
    tb_gate_leave(&volume->committing, 1);
    return end > volume->chain.commit.next_pack
               ? tb_ship(volume, (struct tb_terms){0}, NULL, NULL, asker)
               : 0;
}

static int decide(struct sweep *sweep)
{
    struct tb_bin packs = sweep->undecided;
    uint64_t end = 0;
    sweep->undecided = (struct tb_bin){0};
    for (size_t i = 0; i < packs.count; i++)
        end = tb_max(end, packs.at[i].name.number + 1);
    int result = end ? step_over(sweep->volume, end, sweep->asker) : 0;
    for (size_t i = 0; i < packs.count && result == 0; i++)
        result = judge(sweep, packs.at[i]);
    tb_bin_clear(&packs);
    return result;
}

static int sweep_packs(struct sweep *sweep)
{
    struct tb_volume *volume = sweep->volume;
    struct tb_chain *chain = &volume->chain;
    int result = 0;
    if (sweep->lagging)
        result = tb_chain_read(chain, volume->garbage.mark, &sweep->commit, sweep->asker);
    if (sweep->lagging && result == 0)
        result = tb_snapshots_read(chain, sweep->commit.snapshots, &sweep->snapshots, sweep->asker);
    if (result < 0)
        return result;
    volume->garbage.kept_bytes = 0;
    tb_bin_clear(&volume->garbage.retained);
    result = tb_chain_list_own_packs(chain, 0, visit_pack, sweep, sweep->asker);
    return result < 0 ? result : decide(sweep);
}

static int sweep_all(struct sweep *sweep)
{
    struct tb_volume *volume = sweep->volume;
    struct tb_garbage *garbage = &volume->garbage;
    struct tb_object_key prefix = tb_commits_prefix(&volume->chain);
    int result = volume->state == TB_VOLUME_DESTROYING ? 0 : sweep_packs(sweep);
    if (!sweep->lagging)
        sweep->commit = volume->chain.commit;
    if (result == 0)
        result =
            tb_chain_list(&volume->chain, prefix.text, false, visit_commit, sweep, sweep->asker);
    if (result == 0)
        result = tb_garbage_delete(volume, sweep->asker);
    if (result == 0 && sweep->started_ms >= tb_garbage_grace_end_ms(volume))
        garbage->floor = sweep->commit.number;

    /* What the marked commit needs may have gone while past checkpoints were not kept. */
    if (result == 0 || (sweep->lagging && tb_is_damage(result)))
        garbage->mark = 0;
    if (result == 0 && sweep->commit.number != volume->chain.commit.number)
        tb_garbage_mark(volume);
    return result;
}

void tb_garbage_mark(struct tb_volume *volume)
{
    struct tb_garbage *garbage = &volume->garbage;
    if (!garbage->mark && tb_garbage_lags(volume)) {
        garbage->mark = volume->chain.commit.number;
        garbage->mark_ms = tb_volume_uptime_ms(volume);
    }
}

int tb_garbage_sweep(struct tb_volume *volume, const struct tb_asker *asker)
{
    struct tb_garbage *garbage = &volume->garbage;
    struct sweep sweep = {volume, asker, .started_ms = tb_volume_uptime_ms(volume)};
    /* Compaction makes commits, and each mark a sweep. The two must not keep each other going. */
    if (garbage->sweep_us != TB_NEVER || tb_garbage_mark_due_ms(volume) > sweep.started_ms) {
        garbage->stuck_weight = 0;
        tb_set_clear(&garbage->tried);
    }
    garbage->sweep_us = TB_NEVER;
    garbage->tidy = false;
    garbage->graced = sweep.started_ms < tb_garbage_grace_end_ms(volume);

    int result = tb_volume_verify(volume, asker);
    if (result == 0 && volume->state == TB_VOLUME_ACTIVE)
        result = tb_snapshots_reap(volume, asker);
    tb_garbage_mark(volume);
    sweep.lagging = tb_garbage_lags(volume);
    if (result == 0 && (!sweep.lagging || tb_garbage_mark_due_ms(volume) <= sweep.started_ms))
        result = sweep_all(&sweep);
    tb_bin_clear(&sweep.undecided);
    tb_snapshots_clear(&sweep.snapshots);
    if (result < 0) {
        tb_garbage_suspect(volume);
        return result;
    }

    tb_journal_wait_for_room(&volume->pool->hot);
    garbage->swept_ms = sweep.started_ms;
    tb_volume_record(volume, 0);
    return 0;
}

/* Creating a volume's next commit, and what follows from the store's answer.
 *
 * All that is local is made durable first. So a commit differs from the head before it only where
 * durable slots and zero ranges hide both, and a pool that restarts with the older head is right.
 */
#include "mover/shipment.h"

static void fence(struct tb_volume *volume, const struct tb_commit *rival)
{
    struct tb_pool *pool = volume->pool;
    tb_journal_wait_for_room(&pool->hot);
    if (volume->state != TB_VOLUME_ACTIVE && volume->state != TB_VOLUME_ROLLING)
        return;
    if (memcmp(rival->owner, pool->hot.header.pool_id, TB_ID_BYTES) == 0)
        tb_format(volume->fence, sizeof volume->fence,
                  "the store has later commits by this same pool, so this is an old copy of it");
    else
        tb_format(volume->fence, sizeof volume->fence,
                  "pool %s has taken it over, so this pool is "
                  "fenced out",
                  tb_id_text(rival->owner).text);

    /* Half of a rollback is no image that the volume ever had. */
    bool rolling = volume->state == TB_VOLUME_ROLLING;
    tb_log(LOG_ERR, "volume %s %s: %s", volume->chain.name,
           rolling ? "leaves this pool, and is not rolled back"
                   : "is read-only from now on, and keeps its unsent data",
           volume->fence);
    tb_resident_want_none(volume);
    tb_garbage_forget(volume);
    tb_volume_enter_state(volume, rolling ? TB_VOLUME_DROPPING : TB_VOLUME_FENCED);
}

static void advance(struct tb_volume *volume, const struct tb_commit *commit, struct tb_terms terms)
{
    struct tb_pool *pool = volume->pool;
    struct tb_commit *known = &volume->chain.commit;
    tb_journal_wait_for_room(&pool->hot);
    /* An anchor stays for ever: it is what fences out whoever was at the commit before it. */
    if (known->number != known->anchor)
        tb_garbage_condemn(volume,
                           (struct tb_refuse){.name.number = known->number, .commit = true});
    struct tb_pointer list = tb_entry_pointer(known->snapshots);
    if (list.id && list.id != commit->snapshots.words[0])
        tb_garbage_condemn(volume, (struct tb_refuse){list.pack, list.length_bytes, false});
    *known = *commit;
    tb_garbage_mark(volume);
    volume->token = 0;
    volume->next_pack = tb_max(volume->next_pack, commit->next_pack);
    if (terms.state != TB_COMMIT_OWNED) {
        volume->state =
            terms.state == TB_COMMIT_RELEASED ? TB_VOLUME_DROPPING : TB_VOLUME_DESTROYING;
        tb_volume_refresh(volume, NULL);
    }
    tb_volume_record(volume, terms.zero_gen);
    volume->root_position = pool->hot.journal.appended;
    tb_janitor_wake(volume);
    tb_waiters_wake(&volume->cutter);
}

static bool is_own_next(const struct tb_volume *volume, const struct tb_commit *rival)
{
    const struct tb_commit *known = &volume->chain.commit;
    return rival->number == known->number + 1 && rival->nonce >> 32 == volume->token &&
           rival->epoch - known->epoch <= (volume->state == TB_VOLUME_ROLLING) &&
           memcmp(rival->owner, known->owner, TB_ID_BYTES) == 0;
}

/* A commit of this pool's that it had lost track of becomes the head. Whatever that one took in is
 * still dirty here, and goes in again. */
static int meet(struct tb_volume *volume, const struct tb_commit *rival, struct tb_error *error)
{
    if (!is_own_next(volume, rival)) {
        fence(volume, rival);
        return tb_volume_check_active(volume, error);
    }
    advance(volume, rival, (struct tb_terms){0});
    tb_garbage_suspect(volume);
    if (!tb_commit_is_checkpoint(rival) || rival->state != TB_COMMIT_OWNED)
        tb_cut_note_change(volume);
    /* The store says that the volume is free for the taking, which must not stand. */
    if (rival->state != TB_COMMIT_OWNED)
        volume->asked_gen = volume->unsaved_gen;
    return -EAGAIN;
}

int tb_publish_check_fresh(struct tb_volume *volume, const struct tb_asker *asker)
{
    struct tb_chain *chain = &volume->chain;
    uint64_t known = chain->commit.number;
    uint64_t last;
    int result = tb_chain_last_number(chain, &last, asker);
    if (result == 0 && last < known)
        return tb_fail(asker->error, -ENOENT,
                       "the store lacks %s; it has been emptied, rolled back or swapped",
                       tb_commit_key(chain, known).text);
    struct tb_commit latest;
    if (result == 0 && last > known)
        result = tb_chain_latest(chain, &latest, asker);
    if (result == 0 && last > known)
        result = meet(volume, &latest, asker->error);
    volume->fresh |= result == 0;
    return result;
}

/* A pack that the head has dropped is in the checkpoint if it is older than that. */
static void condemn(struct tb_volume *volume, const struct tb_edit *edit, bool checkpoint)
{
    struct tb_garbage *garbage = &volume->garbage;
    uint64_t kept_below = checkpoint ? 0 : volume->chain.commit.checkpoint.next_pack;
    if (checkpoint) {
        for (size_t i = 0; i < garbage->retained.count; i++)
            tb_garbage_condemn(volume, garbage->retained.at[i]);
        if (garbage->retained.overflowed)
            tb_garbage_suspect(volume);
        tb_bin_clear(&garbage->retained);
    }
    for (size_t i = 0; i < edit->dead_count; i++) {
        struct tb_refuse pack = {edit->dead[i].name, edit->dead[i].weight, false};
        if (pack.name.number < kept_below)
            tb_bin_add(&garbage->retained, pack);
        else
            tb_garbage_condemn(volume, pack);
    }
}

/* Each run's first commit is an anchor, like a takeover, because another copy of this pool may be
 * running too. It counts only if it has not landed in a gap behind that one's latest. */
static int append(struct tb_volume *volume, struct tb_commit *commit, struct tb_commit *rival,
                  const struct tb_asker *asker)
{
    struct tb_chain *chain = &volume->chain;
    struct tb_pool *pool = volume->pool;
    if (!volume->anchored)
        commit->anchor = commit->number;
    if (!volume->token) {
        tb_journal_wait_for_room(&pool->hot);
        volume->token = (uint32_t)tb_random(&pool->tasks) | 1;
        tb_volume_record(volume, 0);
    }
    uint64_t last = 0;
    int result = tb_hot_flush(&volume->pool->hot, asker->error);
    if (result == 0)
        result = tb_chain_append(chain, commit, volume->token, rival, asker);
    if (result == 0 && !volume->anchored)
        result = tb_chain_last_number(chain, &last, asker);
    if (result == 0 && last > commit->number) {
        result = tb_chain_latest(chain, rival, asker);
        return result < 0 ? result : -EEXIST;
    }
    volume->anchored |= result == 0;
    return result;
}

int tb_publish(struct tb_volume *volume, const struct tb_edit *edit, struct tb_terms terms)
{
    struct tb_commit commit = volume->chain.commit;
    struct tb_commit rival = {0};
    bool checkpoint = terms.checkpoint || (!terms.wall_ms && tb_commit_is_checkpoint(&commit));
    commit.number++;
    commit.state = terms.state;
    commit.next_pack = volume->next_pack;
    commit.epoch += terms.rollback;
    commit.incomplete &= !terms.complete;
    commit.place = volume->pool->cold.place;
    commit.snapshots = edit->snapshots;
    commit.head = edit->root;
    if (terms.checkpoint && terms.wall_ms)
        commit.head.size_bytes = volume->size_bytes;
    if (terms.wall_ms)
        commit.head.wall_ms = terms.wall_ms;
    if (checkpoint)
        commit.checkpoint = commit.head;

    int result = append(volume, &commit, &rival, &edit->asker);
    if (result == -EEXIST)
        return meet(volume, &rival, edit->asker.error);
    if (result < 0) {
        /* It may exist all the same, and the sweep settles that. */
        tb_garbage_suspect(volume);
        return result;
    }
    advance(volume, &commit, terms);
    condemn(volume, edit, checkpoint);
    volume->counters.commits++;
    return 0;
}

/* Upkeep in the store: deleting what no root reaches, and rewriting packs. */
#ifndef TB_MOVER_GARBAGE_H
#define TB_MOVER_GARBAGE_H

#include "mover/roster.h"

void tb_janitor_start(struct tb_volume *volume);

static inline void tb_janitor_wake(struct tb_volume *volume)
{
    tb_waiters_wake(&volume->garbage.janitor);
}

/* Runs `work` with the garbage's turn. */
int tb_garbage_in_turn(struct tb_volume *volume,
                       int (*work)(struct tb_volume *volume, const struct tb_asker *asker),
                       const struct tb_asker *asker);

/* Does all the upkeep that there is, now. */
int tb_janitor_collect(struct tb_volume *volume, struct tb_call *call);

/* There may be objects that nothing accounts for. */
void tb_garbage_suspect(struct tb_volume *volume);

/* Neither the head nor the checkpoint needs it any more. */
void tb_garbage_condemn(struct tb_volume *volume, struct tb_refuse refuse);

/* Empties the bins without deleting anything. */
void tb_garbage_forget(struct tb_volume *volume);

/* Whether past checkpoints are kept, so that only a sweep by the marked commit deletes. */
static inline bool tb_garbage_lags(const struct tb_volume *volume)
{
    return volume->settings.keep_checkpoints_ms > 0 && volume->state != TB_VOLUME_DESTROYING;
}

/* Marks the volume's commit, unless an earlier one is marked or none is needed. */
void tb_garbage_mark(struct tb_volume *volume);

/* These two give an uptime. */
static inline uint64_t tb_garbage_grace_end_ms(const struct tb_volume *volume)
{
    const struct tb_grace *grace = &volume->chain.commit.grace;
    return grace->commit && volume->state != TB_VOLUME_DESTROYING
               ? tb_later_ms(grace->uptime_ms, volume->settings.delete_grace_ms)
               : 0;
}

static inline uint64_t tb_garbage_mark_due_ms(const struct tb_volume *volume)
{
    const struct tb_garbage *garbage = &volume->garbage;
    return garbage->mark ? tb_later_ms(garbage->mark_ms, volume->settings.keep_checkpoints_ms)
                         : TB_NEVER;
}

void tb_bin_add(struct tb_bin *bin, struct tb_refuse refuse);
void tb_bin_clear(struct tb_bin *bin);

/* These need the garbage's turn. */

int tb_garbage_delete(struct tb_volume *volume, const struct tb_asker *asker);

/* Lists the store, and deletes the volume's objects that no root needs. */
int tb_garbage_sweep(struct tb_volume *volume, const struct tb_asker *asker);

/* Rewrites some of the emptiest packs, if there is enough garbage. Returns 1 if it did. */
int tb_compact(struct tb_volume *volume, bool thorough, const struct tb_asker *asker);

/* Moves the packs that are old enough to the aged class. */
int tb_age_packs(struct tb_volume *volume, const struct tb_asker *asker);

#endif

/* Upkeep in the store: deleting what no root reaches, and rewriting packs. */
#ifndef TB_MOVER_GARBAGE_H
#define TB_MOVER_GARBAGE_H

#include "pool/pool.h"

void tb_janitor_start(struct tb_volume *volume);

static inline void tb_janitor_wake(struct tb_volume *volume)
{
    tb_waiters_wake(&volume->garbage.janitor);
}

/* Does all the upkeep that there is, now. */
int tb_janitor_collect(struct tb_volume *volume, struct tb_call *call);

/* There may be objects that nothing accounts for. */
void tb_garbage_suspect(struct tb_volume *volume);

void tb_garbage_add(struct tb_volume *volume, struct tb_bin *bin, struct tb_refuse refuse);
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

/* A volume's snapshots, as the pool that owns it keeps them.
 *
 * The list in the store is the truth. A snapshot is served through a view: a read-only volume with
 * a record in the journal, so that it is there at once after a restart, store or no store. Views
 * take the places of volumes, so where those are short a snapshot has one only while it is used. */
#ifndef TB_MOVER_ROSTER_H
#define TB_MOVER_ROSTER_H

#include "pool/pool.h"

static inline bool tb_view_is_of(const struct tb_volume *view, const struct tb_volume *volume)
{
    return view->state == TB_VOLUME_SNAPSHOT && view->view.parent == volume->number;
}

struct tb_volume *tb_view_find(const struct tb_volume *volume, uint64_t id);

/* Makes the view if need be. NULL if the list is not loaded or lacks it, or if the pool has no
 * place. From any thread. */
struct tb_volume *tb_view_get(struct tb_volume *volume, uint64_t id);

/* The snapshots that have views, oldest first. */
void tb_views_list(const struct tb_volume *volume, struct tb_snapshots *list);

/* All that follows blocks. */

/* Makes and drops views until they agree with the list, if that is loaded. */
void tb_views_follow(struct tb_volume *volume);

/* As tb_volume_find_number, but it drops a view that nobody uses if no number is free. */
int tb_views_yield_number(struct tb_pool *pool, uint32_t *number, const struct tb_asker *asker);

/* On success `volume->snapshots` is the list of its commit, until the caller next blocks. */
int tb_snapshots_load(struct tb_volume *volume, const struct tb_asker *asker);

/* The same into a list of the caller's, which stays as it is. */
int tb_snapshots_get(struct tb_volume *volume, struct tb_snapshots *list,
                     const struct tb_asker *asker);

/* Takes a checkpoint, and gives it the name and flags of `snapshot`, for `for_ms` or TB_NEVER.
 * `call` may be NULL. */
int tb_snapshot_take(struct tb_volume *volume, struct tb_snapshot snapshot, uint64_t for_ms,
                     struct tb_call *call, const struct tb_asker *asker);

/* Gives it `for_ms`, or TB_NEVER, from now on. */
int tb_snapshot_expire(struct tb_volume *volume, uint64_t id, uint64_t for_ms,
                       const struct tb_asker *asker);

/* Fails with -EBUSY if it is in use. */
int tb_snapshot_retire(struct tb_volume *volume, struct tb_snapshot snapshot,
                       const struct tb_asker *asker);

/* Strikes the retired snapshots that no clone holds off the list. It needs the garbage's turn. */
int tb_snapshots_reap(struct tb_volume *volume, const struct tb_asker *asker);

/* Uploads the list again. If it is not loaded and cannot be, it is made up from what is left. */
int tb_snapshots_restore(struct tb_volume *volume, const struct tb_asker *asker);

/* The task that takes scheduled snapshots and retires those whose time is up. */
void tb_curator_start(struct tb_volume *volume);

/* For the janitor, once nobody else works on the volume: carries out its rollback. */
int tb_rollback_finish(struct tb_volume *volume, const struct tb_asker *asker);

#endif

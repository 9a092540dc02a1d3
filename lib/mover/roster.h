/* A volume's snapshots, as the pool that owns it keeps them.
 *
 * The list in the store is the truth. Each snapshot in it also has a view: a read-only volume with
 * a record in the journal, so that it is served at once after a restart, store or no store. */
#ifndef TB_MOVER_ROSTER_H
#define TB_MOVER_ROSTER_H

#include "pool/pool.h"

static inline bool tb_view_is_of(const struct tb_volume *view, const struct tb_volume *volume)
{
    return view->state == TB_VOLUME_SNAPSHOT && view->view.parent == volume->number;
}

struct tb_volume *tb_view_find(const struct tb_volume *volume, uint64_t id);

/* All that follows blocks. */

/* Makes and drops views until they agree with the list, if that is loaded. */
void tb_views_follow(struct tb_volume *volume);

/* A volume's number has become free. */
void tb_views_retry(struct tb_pool *pool);

/* On success `volume->snapshots` is the list of its commit, until the caller next blocks. */
int tb_snapshots_load(struct tb_volume *volume, const struct tb_asker *asker);

/* The same into a list of the caller's, which stays as it is. */
int tb_snapshots_get(struct tb_volume *volume, struct tb_snapshots *list,
                     const struct tb_asker *asker);

/* Takes a checkpoint, and gives it the name, flags and expiry of `snapshot`. `call` may be NULL. */
int tb_snapshot_take(struct tb_volume *volume, struct tb_snapshot snapshot, struct tb_call *call,
                     const struct tb_asker *asker);

/* Gives it `for_ms`, or TB_NEVER, from now on. */
int tb_snapshot_expire(struct tb_volume *volume, uint64_t id, uint64_t for_ms,
                       const struct tb_asker *asker);

/* Fails with -EBUSY if it is in use. */
int tb_snapshot_retire(struct tb_volume *volume, uint64_t id, const struct tb_asker *asker);

/* Strikes the retired snapshots that no clone holds off the list. It needs the garbage's turn. */
int tb_snapshots_reap(struct tb_volume *volume, const struct tb_asker *asker);

/* The task that takes scheduled snapshots and retires those whose time is up. */
void tb_curator_start(struct tb_volume *volume);

/* For the janitor, once nobody else works on the volume: carries out its rollback. */
int tb_rollback_finish(struct tb_volume *volume, const struct tb_asker *asker);

#endif

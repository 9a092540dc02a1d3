/* Holds: how a clone on any host keeps its origin from being collected.
 *
 * A cloner places a hold and then checks that the snapshot stands. Whoever collects a snapshot
 * commits its end and then looks for holds. So one of them sees the other. */
#ifndef TB_COLD_HOLDS_H
#define TB_COLD_HOLDS_H

#include "cold/snapshots.h"

/* For these two, `clone` has the clone's lineage. */
int tb_hold_place(struct tb_chain *clone, const struct tb_asker *asker);
int tb_hold_remove(struct tb_chain *clone, const struct tb_asker *asker);

/* Adds the ids of the volume's held snapshots to `held`, without a look at those that are in it.
 * With `verify`, it removes the holds of clones that were never made or are long gone. */
int tb_holds_find(struct tb_chain *chain, bool verify, struct tb_table *held,
                  const struct tb_asker *asker);

/* Does that for every hold in the store. A cloner that dies can leave one on a snapshot that is
 * gone, where nothing else looks. */
int tb_holds_prune(struct tb_chain *chain, const struct tb_asker *asker);

/* Takes the snapshots that have no hold out of `list`. */
int tb_holds_keep_held(struct tb_chain *chain, struct tb_snapshots *list,
                       const struct tb_asker *asker);

/* A copy of the store may have a clone, but lack its hold or the commit that lists its snapshot.
 * The first of these places the hold of each of the volume's clones again. The second adds each
 * held snapshot that `list` lacks, as a retired one. */
int tb_holds_restore(struct tb_chain *chain, const struct tb_asker *asker);
int tb_holds_relist(struct tb_chain *chain, struct tb_snapshots *list,
                    const struct tb_asker *asker);

/* Burial: collecting a destroyed volume. Any host may do it, at any time and any number of times.
 */

/* Leaves a tombstone for the chain's commit, which has destroyed the volume, and deletes what no
 * clone needs. The last clone to go deletes the rest. */
int tb_bury(struct tb_chain *chain, const struct tb_asker *asker);

/* Removes the clone's hold, and buries its origin if that is destroyed. */
int tb_bury_origin(struct tb_chain *clone, const struct tb_asker *asker);

/* Goes over every tombstone in the store, for what a lost host has left undone. */
int tb_bury_all(struct tb_chain *chain, const struct tb_asker *asker);

#endif

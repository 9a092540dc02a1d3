/* Where a volume that enters the pool starts from. Each of these blocks. */
#ifndef TB_POOL_ARRIVAL_H
#define TB_POOL_ARRIVAL_H

#include "pool/pool.h"

/* Starts the first commit of a clone, which `clone` holds, from VOLUME@SNAPSHOT, and holds that. */
int tb_clone_prepare(struct tb_call *call, struct tb_chain *clone, const char *snapshot);

/* `chain` holds the latest commit. This checks that the store has all of it where that is in
 * doubt, and puts in the checkpoint that `adoption` chooses. */
int tb_replica_prepare(struct tb_call *call, struct tb_chain *chain, struct tb_adoption adoption);

#endif

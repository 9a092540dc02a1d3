/* The payload memory of one connection: aligned for direct I/O, and bounded. */
#ifndef TB_DAEMON_NBD_ARENA_H
#define TB_DAEMON_NBD_ARENA_H

#include "nbd/protocol.h"

#define TB_NBD_ARENA_BLOCKS (NBD_PAYLOAD_BYTES / TB_BLOCK_BYTES)

struct tb_nbd_arena {
    void *mapping;
    uint8_t *start;
    uint64_t taken[TB_NBD_ARENA_BLOCKS / 64]; /* a bit for each block */
};

int tb_nbd_arena_open(struct tb_nbd_arena *arena);
void tb_nbd_arena_close(struct tb_nbd_arena *arena);

/* NULL if there is no room now. An empty arena has room for any payload. */
void *tb_nbd_arena_take(struct tb_nbd_arena *arena, size_t bytes);
void tb_nbd_arena_give(struct tb_nbd_arena *arena, void *buffer, size_t bytes);

/* Hands the memory of an empty arena back to the system, until it is next used. */
void tb_nbd_arena_shed(struct tb_nbd_arena *arena);

#endif

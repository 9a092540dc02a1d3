/* The tail: the newest records, in memory that outlasts the process but not the boot. It never
 * leaves the machine, so it is in the machine's byte order. */
#ifndef TB_HOT_TAIL_H
#define TB_HOT_TAIL_H

#include "hot/hot.h"

struct tb_tail {
    /* Ties the tail to one boot, one pool and one generation. 0 while it is not to be trusted. */
    _Atomic uint64_t stamp;
    _Atomic uint64_t published; /* the position after the last whole transaction */
    _Atomic uint32_t failing;   /* the places of devices whose failure is not durable yet */
    _Alignas(64) uint8_t ring[];
};

static inline struct tb_tail *tb_tail_of(const struct tb_hot *hot)
{
    return hot->tasks->env->tail;
}

static inline uint64_t tb_tail_stamp(const struct tb_hot *hot)
{
    uint64_t stamp = tb_checksum(hot->header.pool_id, TB_ID_BYTES, hot->header.generation);
    return tb_checksum(hot->tasks->env->boot_id, TB_ID_BYTES, stamp) | 1;
}

/* Moves `bytes` at `position` of the ring into a codec that writes, or out of one that reads. */
static inline void tb_tail_code(const struct tb_hot *hot, struct tb_codec *codec, uint64_t position,
                                size_t bytes)
{
    size_t size = hot->header.geometry.tail_bytes;
    size_t before_wrap = tb_min(bytes, size - position % size);
    tb_code_bytes(codec, tb_tail_of(hot)->ring + position % size, before_wrap);
    tb_code_bytes(codec, tb_tail_of(hot)->ring, bytes - before_wrap);
}

#endif

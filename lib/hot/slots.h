/* The slots in memory: which extent each holds, who uses it, and which are free.
 *
 * A hit takes only its key's shard lock. So a slot's link, flags and generation change under both
 * that and the pool's lock, and may be read under either. Its counts need the shard lock, and all
 * else needs the pool's. */
#ifndef TB_HOT_SLOTS_H
#define TB_HOT_SLOTS_H

#include "base/mask.h"
#include "base/table.h"
#include "task/task.h"

#define TB_NO_SLOT UINT32_MAX

enum {
    TB_SLOT_FULL = 1,      /* every sector is valid, and the mask means nothing */
    TB_SLOT_DIRTY = 2,     /* the store lacks this content */
    TB_SLOT_SEALED = 4,    /* recorded as clean, so no write may touch it yet */
    TB_SLOT_MAPPED = 8,    /* as TB_RECORD_MAPPED */
    TB_SLOT_LOCKED = 16,   /* someone has it for a few device transfers; only reads may start */
    TB_SLOT_LINKED = 32,   /* tb_slots_find finds it */
    TB_SLOT_RECORDED = 64, /* the journal has heard of it */
    TB_SLOT_ORPHAN = 128,  /* free as soon as its last transfer ends */
};

struct tb_slot {
    uint64_t key;
    uint32_t next; /* in its bucket, or in limbo */
    uint32_t gen;  /* its volume's generation at the last write */
    uint16_t readers;
    uint16_t writers; /* apart from the one that has it locked */
    uint8_t flags;
    bool watched; /* someone waits for its transfers to end */
};

#define TB_SLOT_SHARDS 256

struct tb_shard {
    _Alignas(64) pthread_mutex_t lock;
    struct tb_waiters waiters; /* under the pool's lock */
};

struct tb_slots {
    struct tb_slot *at;
    uint32_t count;
    uint32_t *buckets;
    uint32_t bucket_count;
    struct tb_shard *shards;
    uint8_t *masks;
    uint32_t mask_bytes;
    struct tb_set free;
    uint32_t limbo;         /* slots whose release no batch holds yet */
    uint32_t leaving;       /* slots that are retired but not free yet */
    struct tb_waiters room; /* for a free slot, or for whatever else lets a write go on */
};

/* No slot is free at first. */
void tb_slots_init(struct tb_slots *slots, uint32_t count, uint32_t extent_bytes);
void tb_slots_destroy(struct tb_slots *slots);

uint32_t tb_slots_find(const struct tb_slots *slots, uint64_t key);

static inline uint8_t *tb_slots_mask(const struct tb_slots *slots, uint32_t slot)
{
    return slots->masks + (size_t)slot * slots->mask_bytes;
}

/* Copies out the valid sectors, whether or not the slot is full. */
void tb_slots_copy_mask(const struct tb_slots *slots, uint32_t slot, uint8_t *mask);
bool tb_slots_cover(const struct tb_slots *slots, uint32_t slot, uint32_t first_byte,
                    uint32_t end_byte);

/* Hits, without the pool's lock. Each returns TB_NO_SLOT unless the slot is full and, for a write,
 * was written in generation `*gen` already. */
uint32_t tb_slots_hit_read(struct tb_slots *slots, uint64_t key);
uint32_t tb_slots_hit_write(struct tb_slots *slots, uint64_t key, const _Atomic uint64_t *gen);

/* Starts a transfer that keeps the slot from being reused. */
void tb_slots_hold(struct tb_slots *slots, uint32_t slot, bool write);

/* Ends a transfer, with or without the pool's lock. If it returns true, take that lock and call
 * tb_slots_settle. */
bool tb_slots_release(struct tb_slots *slots, uint32_t slot, bool write, uint64_t *key);
void tb_slots_settle(struct tb_slots *slots, uint32_t slot, uint64_t key);

/* Takes a free slot for `key`, the one after `neighbour` if it can. There must be one. */
uint32_t tb_slots_take(struct tb_slots *slots, uint64_t key, uint32_t neighbour);

void tb_slots_link(struct tb_slots *slots, uint32_t slot);
void tb_slots_unlink(struct tb_slots *slots, uint32_t slot);

/* Clearing TB_SLOT_LOCKED wakes those who wait for the slot. */
void tb_slots_flag(struct tb_slots *slots, uint32_t slot, unsigned set, unsigned clear);
void tb_slots_stamp(struct tb_slots *slots, uint32_t slot, uint64_t gen);

struct tb_waiters *tb_slots_waiters(const struct tb_slots *slots, uint32_t slot);

/* Whether writes are in flight. If so, their end wakes the slot's waiters. */
bool tb_slots_written(struct tb_slots *slots, uint32_t slot);

/* An unlinked slot stays in limbo until the records before its release are durable. The journal
 * takes the list with a batch, and frees it afterwards. */
void tb_slots_retire(struct tb_slots *slots, uint32_t slot);
void tb_slots_free_limbo(struct tb_slots *slots, uint32_t list);

#endif

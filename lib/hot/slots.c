/* A chained hash table from keys to slots, and each slot's way from free to used and back. */
#include "hot/slots.h"

void tb_slots_init(struct tb_slots *slots, uint32_t count, uint32_t extent_bytes)
{
    uint32_t bucket_count = (uint32_t)tb_round_up(count / 2 + 1, TB_SLOT_SHARDS);
    *slots = (struct tb_slots){
        .at = tb_alloc((size_t)count * sizeof *slots->at),
        .count = count,
        .buckets = tb_alloc((size_t)bucket_count * sizeof *slots->buckets),
        .bucket_count = bucket_count,
        .shards = tb_alloc_buffer(TB_SLOT_SHARDS * sizeof *slots->shards),
        .masks = tb_alloc((size_t)count * tb_mask_bytes(extent_bytes)),
        .mask_bytes = tb_mask_bytes(extent_bytes),
        .limbo = TB_NO_SLOT,
    };
    memset(slots->buckets, 0xff, (size_t)bucket_count * sizeof *slots->buckets);
    for (size_t i = 0; i < TB_SLOT_SHARDS; i++)
        slots->shards[i] = (struct tb_shard){.lock = PTHREAD_MUTEX_INITIALIZER};
}

void tb_slots_destroy(struct tb_slots *slots)
{
    free(slots->at);
    free(slots->buckets);
    free(slots->shards);
    free(slots->masks);
    tb_set_clear(&slots->free);
}

/* The shards divide the bucket count, so a bucket lies in one shard. */
static uint32_t *bucket_of(const struct tb_slots *slots, uint64_t key)
{
    return &slots->buckets[(uint32_t)tb_mix(key) % slots->bucket_count];
}

static struct tb_shard *shard_of(const struct tb_slots *slots, uint64_t key)
{
    return &slots->shards[tb_mix(key) % TB_SLOT_SHARDS];
}

static pthread_mutex_t *lock(const struct tb_slots *slots, uint64_t key)
{
    pthread_mutex_t *mutex = &shard_of(slots, key)->lock;
    pthread_mutex_lock(mutex);
    return mutex;
}

uint32_t tb_slots_find(const struct tb_slots *slots, uint64_t key)
{
    uint32_t slot = *bucket_of(slots, key);
    while (slot != TB_NO_SLOT && slots->at[slot].key != key)
        slot = slots->at[slot].next;
    return slot;
}

void tb_slots_copy_mask(const struct tb_slots *slots, uint32_t slot, uint8_t *mask)
{
    if (slots->at[slot].flags & TB_SLOT_FULL)
        memset(mask, 0xff, slots->mask_bytes);
    else
        memcpy(mask, tb_slots_mask(slots, slot), slots->mask_bytes);
}

bool tb_slots_cover(const struct tb_slots *slots, uint32_t slot, uint32_t first_byte,
                    uint32_t end_byte)
{
    return slot != TB_NO_SLOT && ((slots->at[slot].flags & TB_SLOT_FULL) ||
                                  tb_mask_covers(tb_slots_mask(slots, slot), first_byte, end_byte));
}

uint32_t tb_slots_hit_read(struct tb_slots *slots, uint64_t key)
{
    pthread_mutex_t *mutex = lock(slots, key);
    uint32_t slot = tb_slots_find(slots, key);
    if (slot != TB_NO_SLOT && (slots->at[slot].flags & TB_SLOT_FULL))
        slots->at[slot].readers++;
    else
        slot = TB_NO_SLOT;
    pthread_mutex_unlock(mutex);
    return slot;
}

uint32_t tb_slots_hit_write(struct tb_slots *slots, uint64_t key, const _Atomic uint64_t *gen)
{
    const unsigned needed = TB_SLOT_FULL | TB_SLOT_DIRTY;
    pthread_mutex_t *mutex = lock(slots, key);
    uint32_t slot = tb_slots_find(slots, key);
    if (slot != TB_NO_SLOT && (slots->at[slot].flags & (needed | TB_SLOT_LOCKED)) == needed &&
        slots->at[slot].gen == (uint32_t)*gen)
        slots->at[slot].writers++;
    else
        slot = TB_NO_SLOT;
    pthread_mutex_unlock(mutex);
    return slot;
}

void tb_slots_hold(struct tb_slots *slots, uint32_t slot, bool write)
{
    struct tb_slot *it = &slots->at[slot];
    pthread_mutex_t *mutex = lock(slots, it->key);
    ++*(write ? &it->writers : &it->readers);
    pthread_mutex_unlock(mutex);
}

bool tb_slots_release(struct tb_slots *slots, uint32_t slot, bool write, uint64_t *key)
{
    struct tb_slot *it = &slots->at[slot];
    *key = it->key;
    pthread_mutex_t *mutex = lock(slots, it->key);
    --*(write ? &it->writers : &it->readers);
    bool orphan = it->flags & TB_SLOT_ORPHAN;
    bool settle = it->watched && it->writers == 0 && !(orphan && it->readers);
    if (settle)
        it->watched = false;
    pthread_mutex_unlock(mutex);
    return settle;
}

/* Frees the slot now if it is idle, and else leaves that to its last transfer. */
static void free_when_idle(struct tb_slots *slots, uint32_t slot)
{
    struct tb_slot *it = &slots->at[slot];
    pthread_mutex_t *mutex = lock(slots, it->key);
    bool busy = it->readers || it->writers;
    it->flags = busy ? TB_SLOT_ORPHAN : 0;
    it->watched = busy;
    pthread_mutex_unlock(mutex);
    if (busy)
        return;
    slots->leaving--;
    tb_set_add(&slots->free, slot);
    tb_waiters_wake(&slots->room);
}

/* The slot may have another key by now, which is why the caller brings the old one. */
void tb_slots_settle(struct tb_slots *slots, uint32_t slot, uint64_t key)
{
    tb_waiters_wake(&shard_of(slots, key)->waiters);
    if (slots->at[slot].flags & TB_SLOT_ORPHAN)
        free_when_idle(slots, slot);
}

uint32_t tb_slots_take(struct tb_slots *slots, uint64_t key, uint32_t neighbour)
{
    uint64_t slot = tb_set_next(&slots->free, neighbour == TB_NO_SLOT ? 0 : neighbour + 1);
    if (slot == TB_NEVER)
        slot = tb_set_next(&slots->free, 0);
    TB_ASSERT(tb_set_remove(&slots->free, slot));
    slots->at[slot] = (struct tb_slot){.key = key};
    /* Masks that are only read take no memory. */
    uint8_t *mask = tb_slots_mask(slots, (uint32_t)slot);
    if (!tb_is_zero(mask, slots->mask_bytes))
        memset(mask, 0, slots->mask_bytes);
    return (uint32_t)slot;
}

void tb_slots_link(struct tb_slots *slots, uint32_t slot)
{
    struct tb_slot *it = &slots->at[slot];
    pthread_mutex_t *mutex = lock(slots, it->key);
    uint32_t *bucket = bucket_of(slots, it->key);
    it->flags |= TB_SLOT_LINKED;
    it->next = *bucket;
    *bucket = slot;
    pthread_mutex_unlock(mutex);
}

void tb_slots_unlink(struct tb_slots *slots, uint32_t slot)
{
    struct tb_slot *it = &slots->at[slot];
    pthread_mutex_t *mutex = lock(slots, it->key);
    uint32_t *link = bucket_of(slots, it->key);
    while (*link != slot)
        link = &slots->at[*link].next;
    *link = it->next;
    it->flags &= (uint8_t)~TB_SLOT_LINKED;
    pthread_mutex_unlock(mutex);
}

void tb_slots_flag(struct tb_slots *slots, uint32_t slot, unsigned set, unsigned clear)
{
    struct tb_slot *it = &slots->at[slot];
    pthread_mutex_t *mutex = lock(slots, it->key);
    it->flags = (uint8_t)((it->flags & ~clear) | set);
    pthread_mutex_unlock(mutex);
    if (clear & TB_SLOT_LOCKED)
        tb_waiters_wake(tb_slots_waiters(slots, slot));
}

void tb_slots_stamp(struct tb_slots *slots, uint32_t slot, uint64_t gen)
{
    pthread_mutex_t *mutex = lock(slots, slots->at[slot].key);
    slots->at[slot].gen = (uint32_t)gen;
    pthread_mutex_unlock(mutex);
}

struct tb_waiters *tb_slots_waiters(const struct tb_slots *slots, uint32_t slot)
{
    return &shard_of(slots, slots->at[slot].key)->waiters;
}

bool tb_slots_written(struct tb_slots *slots, uint32_t slot)
{
    struct tb_slot *it = &slots->at[slot];
    pthread_mutex_t *mutex = lock(slots, it->key);
    bool written = it->writers > 0;
    it->watched |= written;
    pthread_mutex_unlock(mutex);
    return written;
}

void tb_slots_retire(struct tb_slots *slots, uint32_t slot)
{
    tb_slots_flag(slots, slot, 0, TB_SLOT_LOCKED);
    slots->at[slot].next = slots->limbo;
    slots->limbo = slot;
    slots->leaving++;
}

void tb_slots_free_limbo(struct tb_slots *slots, uint32_t list)
{
    for (uint32_t slot = list, next; slot != TB_NO_SLOT; slot = next) {
        next = slots->at[slot].next;
        free_when_idle(slots, slot);
    }
}

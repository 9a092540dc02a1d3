/* Residents. Every change to a slot passes through here, so that the volume's sets, the pool's
 * counts, the policy and the journal stay in step with it. */
#include "mover/mover.h"

static void count_in(struct tb_volume *volume, uint32_t slot)
{
    tb_slots_link(&volume->pool->hot.slots, slot);
    tb_set_add(&volume->hot, tb_resident_extent(volume->pool, slot));
}

uint32_t tb_resident_add(struct tb_volume *volume, uint64_t extent, enum tb_arrival arrival)
{
    struct tb_pool *pool = volume->pool;
    uint64_t key = tb_key(volume->number, extent);
    uint32_t slot = tb_slots_take(&pool->hot.slots, key, volume->last_slot);
    volume->last_slot = slot;
    tb_slots_flag(&pool->hot.slots, slot, TB_SLOT_LOCKED, 0);
    count_in(volume, slot);
    tb_policy_insert(pool->policy, slot, key, arrival, tb_pool_ms(pool));
    pool->space.allocated |= arrival == TB_ARRIVAL_WRITE;
    pool->touched = true;
    tb_space_review(pool);
    return slot;
}

int tb_resident_load(struct tb_pool *pool, const struct tb_record *record, uint64_t heat,
                     struct tb_error *error)
{
    struct tb_slots *slots = &pool->hot.slots;
    uint32_t slot = record->number;
    if (record->kind == TB_RECORD_FREE) {
        tb_set_add(&slots->free, slot);
        return 0;
    }
    uint32_t number = tb_key_volume(record->key);
    struct tb_volume *volume = number < pool->volume_end ? pool->volumes[number] : NULL;
    if (tb_key_is_shared(record->key))
        volume = pool->shared;
    else if (!volume || tb_set_has(&volume->hot, tb_key_extent(record->key)))
        return tb_hot_damaged(&pool->hot, error, "its slot table contradicts itself");
    bool clean = record->flags & TB_RECORD_CLEAN;
    slots->at[slot] = (struct tb_slot){.key = record->key,
                                       .flags = TB_SLOT_RECORDED | (clean ? TB_SLOT_SEALED : 0) |
                                                (record->blob_bytes ? 0 : TB_SLOT_FULL)};
    memcpy(tb_slots_mask(slots, slot), record->blob, record->blob_bytes);
    count_in(volume, slot);
    tb_resident_set_dirty(pool, slot, !clean);
    tb_resident_set_mapped(pool, slot, record->flags & TB_RECORD_MAPPED);
    tb_policy_restore(pool->policy, slot, record->key, heat, pool->opened_ms);
    return 0;
}

void tb_resident_record(struct tb_pool *pool, uint32_t slot, unsigned order)
{
    struct tb_slots *slots = &pool->hot.slots;
    unsigned flags = slots->at[slot].flags;
    tb_journal_append(&pool->hot,
                      (struct tb_record){
                          .kind = TB_RECORD_SLOT,
                          .flags = (flags & TB_SLOT_SEALED ? TB_RECORD_CLEAN : 0) |
                                   (flags & TB_SLOT_MAPPED ? TB_RECORD_MAPPED : 0),
                          .number = slot,
                          .key = slots->at[slot].key,
                          .blob = tb_slots_mask(slots, slot),
                          .blob_bytes = flags & TB_SLOT_FULL ? 0 : slots->mask_bytes,
                      },
                      order);
    tb_journal_publish(&pool->hot);
    if (!(flags & TB_SLOT_RECORDED))
        tb_slots_flag(slots, slot, TB_SLOT_RECORDED, 0);
}

/* Returns whether that is a change. */
static bool set_flag(struct tb_pool *pool, uint32_t slot, unsigned flag, bool on)
{
    if (tb_resident_is(pool, slot, flag) == on)
        return false;
    tb_slots_flag(&pool->hot.slots, slot, on ? flag : 0, on ? 0 : flag);
    return true;
}

void tb_resident_set_dirty(struct tb_pool *pool, uint32_t slot, bool dirty)
{
    struct tb_volume *volume = tb_resident_volume(pool, slot);
    uint64_t extent = tb_resident_extent(pool, slot);
    if (!set_flag(pool, slot, TB_SLOT_DIRTY, dirty))
        return;
    if (dirty) {
        pool->dirty += tb_set_add(&volume->dirty, extent);
    } else {
        pool->dirty -= tb_set_remove(&volume->dirty, extent);
        tb_resident_set_wanted(volume, extent, false);
    }
}

void tb_resident_set_mapped(struct tb_pool *pool, uint32_t slot, bool mapped)
{
    if (set_flag(pool, slot, TB_SLOT_MAPPED, mapped))
        tb_resident_volume(pool, slot)->mapped_hot += mapped ? 1 : (uint64_t)-1;
}

void tb_resident_set_wanted(struct tb_volume *volume, uint64_t extent, bool wanted)
{
    if (wanted)
        volume->pool->wanted += tb_set_add(&volume->wanted, extent);
    else
        volume->pool->wanted -= tb_set_remove(&volume->wanted, extent);
}

void tb_resident_want_none(struct tb_volume *volume)
{
    volume->pool->wanted -= volume->wanted.count;
    tb_set_clear(&volume->wanted);
}

void tb_resident_write(struct tb_pool *pool, uint32_t slot)
{
    struct tb_volume *volume = tb_resident_volume(pool, slot);
    tb_resident_set_dirty(pool, slot, true);
    tb_slots_stamp(&pool->hot.slots, slot, volume->gen);
    tb_cut_note_change(volume);
}

void tb_resident_remove(struct tb_pool *pool, uint32_t slot, bool evicted)
{
    struct tb_slots *slots = &pool->hot.slots;
    struct tb_volume *volume = tb_resident_volume(pool, slot);
    uint64_t extent = tb_resident_extent(pool, slot);
    bool recorded = tb_resident_is(pool, slot, TB_SLOT_RECORDED);
    /* A slot whose first write has failed never had content for a cut to keep. */
    if (!recorded && !tb_table_get(&volume->cut.asides, extent))
        tb_set_remove(&volume->cut.left, extent);
    bool claimed = tb_cut_claims(volume, slot);

    /* If an eviction is lost, the slot comes back with what the store has too. */
    if (recorded)
        tb_journal_append(&pool->hot, (struct tb_record){.kind = TB_RECORD_FREE, .number = slot},
                          evicted ? TB_RECORD_LAZY : TB_RECORD_NEEDED);
    tb_slots_unlink(slots, slot);
    tb_resident_set_dirty(pool, slot, false);
    tb_resident_set_mapped(pool, slot, false);
    tb_set_remove(&volume->hot, extent);
    tb_policy_remove(pool->policy, slot, slots->at[slot].key, evicted, tb_pool_ms(pool));
    if (claimed) {
        pool->asides++;
        tb_cut_keep(volume, volume->cut.gen, extent, slot, true);
    } else {
        tb_slots_retire(slots, slot);
    }
    if (volume->settings.hot_quota_bytes != TB_NEVER)
        tb_waiters_wake(&slots->room);
    tb_space_review(pool);
}

void tb_resident_evict(struct tb_pool *pool, uint32_t slot, const char *reason)
{
    struct tb_volume *volume = tb_resident_volume(pool, slot);
    TB_ASSERT(!tb_resident_is(pool, slot, TB_SLOT_DIRTY | TB_SLOT_LOCKED));
    volume->counters.demoted_bytes += pool->extent_bytes;
    if (volume != pool->shared)
        tb_move_note(volume, tb_resident_extent(pool, slot), false, reason,
                     tb_policy_heat(pool->policy, slot, tb_pool_ms(pool)).heat, 0);
    tb_resident_remove(pool, slot, true);
    tb_journal_publish(&pool->hot);
}

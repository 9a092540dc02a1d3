/* One extent of a write: deciding what it takes. The piece then does it. */
#include "io/lane.h"

static struct tb_piece *make_piece(struct tb_work *work, const struct tb_spot *spot, uint32_t slot,
                                   uint32_t twin, bool scratch, bool locked)
{
    struct tb_piece *piece = tb_piece_make(work, spot, slot, scratch);
    piece->twin = twin;
    piece->locked = locked;
    piece->stage = scratch ? TB_PIECE_DRAIN : TB_PIECE_WRITE;
    return piece;
}

/* Whether the write takes part of a sector whose other part only the store has. */
static bool splits_cold_sector(const struct tb_slots *slots, uint32_t slot,
                               const struct tb_spot *spot)
{
    uint32_t first = spot->first_byte;
    uint32_t end = spot->end_byte;
    return (first % TB_SECTOR_BYTES && !tb_slots_cover(slots, slot, first, first + 1)) ||
           (end % TB_SECTOR_BYTES && !tb_slots_cover(slots, slot, end - 1, end));
}

static bool write_new(struct tb_work *work, const struct tb_spot *spot, struct tb_piece **piece)
{
    struct tb_request *request = tb_request_of(work);
    struct tb_volume *volume = request->volume;
    struct tb_pool *pool = volume->pool;
    uint32_t bytes = spot->end_byte - spot->first_byte;
    bool blank = tb_volume_is_blank(volume, spot->extent, spot->extent + 1);
    if (blank && request->op == TB_OP_ZERO) {
        work->cursor_bytes += bytes;
        return true;
    }
    if (!blank && splits_cold_sector(&pool->hot.slots, TB_NO_SLOT, spot)) {
        tb_errand_start(work);
        return false;
    }
    bool whole = blank && bytes < pool->extent_bytes;
    bool scratch = whole || !spot->direct;
    if (scratch && !tb_lane_has_scratch(work))
        return false;
    if (!tb_space_admit(volume, &work->event)) {
        work->paced = true;
        return false;
    }
    uint32_t slot = tb_resident_add(volume, spot->extent, TB_ARRIVAL_WRITE);
    tb_resident_write(pool, slot);
    tb_resident_set_mapped(pool, slot, !blank);
    *piece = make_piece(work, spot, slot, tb_slots_twin(&pool->hot.slots, slot), scratch, true);
    (*piece)->whole = whole;
    (*piece)->fresh = true;
    return true;
}

/* With no slot to copy into, the extent jumps the cut's queue, and the write waits for its turn. */
static bool find_aside_room(struct tb_work *work, uint64_t extent)
{
    struct tb_volume *volume = tb_request_of(work)->volume;
    struct tb_pool *pool = volume->pool;
    if (pool->hot.slots.free > 0)
        return true;
    work->paced = true;
    tb_set_add(&volume->cut.urgent, extent);
    tb_waiters_add(&pool->hot.slots.room, &work->event);
    tb_waiters_wake(&pool->space.evictor);
    return false;
}

/* The volume's last extent may be a short one. */
static bool replaces_extent(const struct tb_volume *volume, const struct tb_spot *spot)
{
    uint32_t extent_bytes = volume->pool->extent_bytes;
    return spot->first_byte == 0 &&
           (spot->end_byte == extent_bytes ||
            spot->extent * extent_bytes + spot->end_byte >= volume->size_bytes);
}

/* The lost slot stays until the new one is recorded, or a crash would uncover the store's old data.
 */
static bool write_lost(struct tb_work *work, const struct tb_spot *spot, uint32_t lost,
                       struct tb_piece **piece)
{
    struct tb_pool *pool = work->lane->pool;
    uint32_t twin = TB_NO_SLOT;
    bool whole = spot->end_byte < pool->extent_bytes;
    bool scratch = whole || !spot->direct;
    if (scratch && !tb_lane_has_scratch(work))
        return false;
    if (!tb_space_has_slots(pool, true)) {
        tb_waiters_add(&pool->hot.slots.room, &work->event);
        return false;
    }
    uint32_t slot = tb_space_take(pool, spot->key, TB_NO_SLOT, &twin);
    tb_slots_flag(&pool->hot.slots, lost, TB_SLOT_LOCKED, TB_SLOT_SEALED);
    tb_resident_write(pool, lost);
    *piece = make_piece(work, spot, slot, twin, scratch, true);
    (*piece)->whole = whole;
    (*piece)->lost = lost;
    return true;
}

static bool write_over(struct tb_work *work, const struct tb_spot *spot, uint32_t slot,
                       struct tb_piece **piece)
{
    struct tb_volume *volume = tb_request_of(work)->volume;
    struct tb_pool *pool = volume->pool;
    struct tb_slots *slots = &pool->hot.slots;
    if (tb_resident_is(pool, slot, TB_SLOT_LOCKED)) {
        tb_waiters_add(tb_slots_waiters(slots, slot), &work->event);
        return false;
    }
    if (tb_resident_is(pool, slot, TB_SLOT_LOST) && replaces_extent(volume, spot))
        return write_lost(work, spot, slot, piece);
    if (!tb_work_may_use(work, slot)) {
        work->result = -EIO;
        return true;
    }
    work->mirroring = tb_mirror_is_due(pool, slot);
    if (work->mirroring || splits_cold_sector(slots, slot, spot)) {
        tb_errand_start(work);
        return false;
    }
    bool sealed = tb_resident_is(pool, slot, TB_SLOT_SEALED);
    bool claimed = tb_cut_claims(volume, slot);
    bool scratch = claimed || !spot->direct;
    if ((scratch && !tb_lane_has_scratch(work)) ||
        (claimed && !find_aside_room(work, spot->extent)) ||
        (sealed && !tb_journal_room(&pool->hot, &work->event)))
        return false;

    uint32_t twin = tb_slots_twin(slots, slot);
    bool locked =
        sealed || scratch || !tb_slots_cover(slots, slot, spot->first_byte, spot->end_byte);
    if (locked)
        tb_slots_flag(slots, slot, TB_SLOT_LOCKED, TB_SLOT_SEALED);
    else
        tb_slots_hold(slots, slot, true);
    if (!locked && twin != TB_NO_SLOT)
        tb_slots_hold(slots, twin, true);
    tb_resident_write(pool, slot);
    *piece = make_piece(work, spot, slot, twin, scratch, locked);
    if (claimed) {
        (*piece)->aside = tb_space_take(pool, spot->key, TB_NO_SLOT, NULL);
        (*piece)->gen = volume->cut.gen;
        tb_slots_copy_mask(slots, slot, tb_slots_mask(slots, (*piece)->aside));
        pool->asides++;
        volume->counters.aside_bytes += pool->extent_bytes;
        tb_space_review(pool);
    }
    if (sealed) {
        tb_resident_record(pool, slot, TB_RECORD_LAZY);
        (*piece)->position = pool->hot.journal.appended;
        (*piece)->stage = TB_PIECE_UNSEAL;
    }
    return true;
}

bool tb_write_step(struct tb_work *work)
{
    struct tb_volume *volume = tb_request_of(work)->volume;
    struct tb_pool *pool = volume->pool;
    struct tb_spot spot = tb_spot_at(work, work->cursor_bytes);
    struct tb_piece *piece = NULL;
    bool going = true;
    uint32_t slot = TB_NO_SLOT;
    uint32_t twin = TB_NO_SLOT;
    if (spot.direct && !work->cancelled && !work->restarts)
        slot = tb_slots_hit_write(&pool->hot.slots, spot.key, &volume->gen, &twin);
    if (slot != TB_NO_SLOT) {
        piece = make_piece(work, &spot, slot, twin, false, false);
    } else {
        tb_pool_lock(pool);
        going = tb_resident_reach(volume, spot.extent, false, &work->event, &slot);
        if (going && tb_work_may_write(work))
            going = slot == TB_NO_SLOT ? write_new(work, &spot, &piece)
                                       : write_over(work, &spot, slot, &piece);
        tb_pool_unlock(pool);
    }
    if (piece)
        tb_piece_start(piece);
    return going;
}

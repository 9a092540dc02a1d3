/* One extent of a read. */
#include "io/lane.h"

/* Returns a held slot, or TB_NO_SLOT with `*going` false if the request has to wait. */
static uint32_t read_slowly(struct tb_work *work, struct tb_spot *spot, bool *going)
{
    struct tb_volume *volume = tb_request_of(work)->volume;
    struct tb_pool *pool = volume->pool;
    tb_pool_lock(pool);
    uint32_t slot = TB_NO_SLOT;
    if (!tb_resident_reach(volume, spot->extent, true, &work->event, &slot)) {
        *going = false;
    } else if (!tb_work_may_use(work, slot)) {
        work->result = -EIO;
        slot = TB_NO_SLOT;
    } else if (tb_slots_cover(&pool->hot.slots, slot, spot->first_byte, spot->end_byte)) {
        spot->key = pool->hot.slots.at[slot].key;
        tb_slots_hold(&pool->hot.slots, slot, false);
    } else if (slot != TB_NO_SLOT || !tb_volume_is_blank(volume, spot->extent, spot->extent + 1)) {
        tb_access_announce(work->lane, work);
        tb_errand_start(work);
        slot = TB_NO_SLOT;
        *going = false;
    }
    tb_pool_unlock(pool);
    return slot;
}

bool tb_read_step(struct tb_work *work)
{
    struct tb_volume *volume = tb_request_of(work)->volume;
    struct tb_spot spot = tb_spot_at(work, work->cursor_bytes);
    bool going = spot.direct || tb_lane_has_scratch(work);
    if (!going)
        return false;
    uint32_t slot =
        work->restarts ? TB_NO_SLOT : tb_slots_hit_read(&volume->pool->hot.slots, spot.key);
    if (slot == TB_NO_SLOT)
        slot = read_slowly(work, &spot, &going);
    if (slot != TB_NO_SLOT) {
        tb_piece_start(tb_piece_make(work, &spot, slot, !spot.direct));
    } else if (going) {
        memset(spot.data, 0, spot.end_byte - spot.first_byte);
        work->cursor_bytes += spot.end_byte - spot.first_byte;
    }
    return going;
}

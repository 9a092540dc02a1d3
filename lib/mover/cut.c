/* Cuts: keeping one whole while the volume is written, and shipping it.
 *
 * Opening a cut starts a new generation, so the next write to every slot leaves the fast path and
 * asks tb_cut_claims. A checkpoint's cut then keeps the old content aside. Any other cut just lets
 * the extent go: the write wins. After a commit, a slot that has not been written since is clean.
 */
#include "mover/shipment.h"

#define MAX_SHIPMENT_BYTES TB_GIB
#define TURN_US            (2 * TB_SECOND_US) /* of shipping, while another volume waits to */

bool tb_cut_claims(struct tb_volume *volume, uint32_t slot)
{
    struct tb_cut *cut = &volume->cut;
    uint64_t extent = tb_resident_extent(volume->pool, slot);
    if (volume->pool->hot.slots.at[slot].gen == (uint32_t)volume->gen ||
        !tb_set_has(&cut->left, extent))
        return false;
    if (!cut->checkpoint)
        tb_set_remove(&cut->left, extent);
    return cut->checkpoint;
}

static void drop_aside(struct tb_pool *pool, uint32_t aside)
{
    pool->asides--;
    tb_slots_retire(&pool->hot.slots, aside);
    tb_space_review(pool);
}

void tb_cut_keep(struct tb_volume *volume, uint64_t gen, uint64_t extent, uint32_t aside,
                 bool whole)
{
    struct tb_cut *cut = &volume->cut;
    bool current = cut->open && cut->gen == gen;
    if (current && cut->checkpoint && whole) {
        tb_table_put(&cut->asides, extent, (uint64_t)aside + 1);
        return;
    }
    drop_aside(volume->pool, aside);
    if (current) {
        tb_cut_abandon(volume);
        tb_set_remove(&cut->left, extent);
    }
}

static void drop_asides(struct tb_volume *volume)
{
    struct tb_cut *cut = &volume->cut;
    size_t cursor = 0;
    for (const struct tb_cell *cell; (cell = tb_table_next(&cut->asides, &cursor));) {
        tb_set_remove(&cut->left, cell->key);
        drop_aside(volume->pool, (uint32_t)(cell->value - 1));
    }
    tb_table_clear(&cut->asides);
    tb_set_clear(&cut->urgent);
    cut->checkpoint = false;
    tb_waiters_wake(&volume->pool->hot.slots.room);
}

void tb_cut_abandon(struct tb_volume *volume)
{
    /* Once all is captured, the cut is in nobody's way. */
    if (volume->cut.checkpoint && volume->cut.left.count > 0) {
        volume->counters.dropped_cuts++;
        drop_asides(volume);
    }
}

static void open_cut(struct tb_volume *volume, bool checkpoint)
{
    struct tb_cut *cut = &volume->cut;
    cut->open = true;
    cut->checkpoint = checkpoint;
    cut->gen = volume->gen++;
    cut->wall_ms = tb_max(tb_pool_wall_ms(volume->pool), 1);
    cut->exposed_us = volume->clean_us = TB_NEVER;
    tb_set_copy(&cut->left, checkpoint ? &volume->dirty : &volume->wanted);
    tb_runs_copy(&cut->zeros, &volume->zeros);
}

static void close_cut(struct tb_volume *volume, bool shipped)
{
    struct tb_cut *cut = &volume->cut;
    if (shipped)
        volume->settled_gen = cut->gen;
    if (shipped && cut->checkpoint) {
        volume->checkpoint_gen = cut->gen;
        volume->exposed_us = cut->exposed_us;
        volume->counters.checkpoints++;
    }
    if (!shipped) {
        tb_cut_abandon(volume);
        tb_cut_schedule(volume, 0);
    }
    drop_asides(volume);
    tb_set_clear(&cut->left);
    tb_runs_clear(&cut->zeros);
    cut->open = false;
}

/* The zero ranges go in before any extent, since an extent of the cut may lie on top of one. They
 * are worked off from the last, and it returns whether all are in. */
static bool ship_zeros(struct tb_shipment *shipment)
{
    struct tb_volume *volume = shipment->volume;
    struct tb_runs *zeros = &volume->cut.zeros;
    struct tb_edit *edit = &shipment->edit;
    for (uint64_t step = 1; zeros->count > 0 && edit->result == 0; step++) {
        struct tb_run *run = &zeros->at[zeros->count - 1];
        struct tb_entry entry;
        if (tb_edit_is_full(edit))
            return false;
        if (step % 1024 == 0)
            tb_task_yield(&volume->pool->tasks);
        uint64_t gap_end;
        edit->result = tb_tree_seek(&volume->chain, volume->chain.commit.head.map, &run->first,
                                    run->end, &entry, &gap_end, &edit->asker);
        if (tb_is_damage(edit->result)) {
            edit->result = 0;
            tb_edit_drop(edit, TB_FRAME_MAP, run->first, gap_end);
            run->first = gap_end;
        } else if (entry.words[0]) {
            tb_edit_map(edit, run->first++, (struct tb_pointer){0});
        } else {
            zeros->count--;
        }
    }
    return true;
}

static bool is_enough(struct tb_shipment *shipment, uint64_t extents, uint64_t started_us)
{
    struct tb_pool *pool = shipment->volume->pool;
    uint64_t limit =
        tb_space_is_short(pool) ? pool->space.shipment : MAX_SHIPMENT_BYTES / pool->extent_bytes;
    return extents >= limit || shipment->in_debt ||
           (tb_shipment_is_in_the_way(shipment) && tb_pool_us(pool) - started_us >= TURN_US) ||
           tb_edit_is_full(&shipment->edit);
}

static void clean_slots(struct tb_volume *volume, const struct tb_set *taken,
                        const struct tb_set *blank, uint64_t started_us)
{
    struct tb_pool *pool = volume->pool;
    TB_SET_EACH (extent, taken, 0, TB_NEVER) {
        uint32_t slot = tb_resident_find(volume, extent);
        tb_resident_set_wanted(volume, extent, false);
        if (slot == TB_NO_SLOT)
            continue;
        tb_resident_set_mapped(pool, slot, !tb_set_has(blank, extent));
        /* One that a repair had made dirty is durably recorded as such by now. */
        if (tb_resident_is(pool, slot, TB_SLOT_DIRTY) &&
            !tb_resident_is(pool, slot, TB_SLOT_LOCKED))
            tb_slots_flag(&pool->hot.slots, slot, 0, TB_SLOT_SEALED);
        if (pool->hot.slots.at[slot].gen != (uint32_t)volume->gen)
            tb_resident_set_dirty(pool, slot, false);
        if (tb_hot_device(&pool->hot, slot)->health == TB_DEVICE_OUT)
            tb_tender_call(pool);
    }
    if (taken->count > pool->space.shipment / 2) {
        uint64_t each_us = (tb_pool_us(pool) - started_us) / taken->count;
        pool->space.clean_us =
            pool->space.clean_us ? (pool->space.clean_us + each_us) / 2 : each_us;
    }
    tb_waiters_wake(&pool->space.evictor);
}

/* Commits the next part of the cut. Returns 1 if there is more. */
static int ship_part(struct tb_volume *volume, struct tb_error *error)
{
    struct tb_cut *cut = &volume->cut;
    struct tb_asker asker = tb_background(error);
    struct tb_set taken = {0};
    struct tb_set blank = {0};
    struct tb_shipment shipment;
    tb_throttle(volume, 0, &(struct tb_patience){TB_NEVER, &volume->left});
    bool zeroed = tb_shipment_begin(&shipment, volume, &asker) == 0 && ship_zeros(&shipment);
    uint64_t started_us = tb_pool_us(volume->pool);
    while (zeroed && cut->left.count > 0 && shipment.edit.result == 0 &&
           (taken.count == 0 || !is_enough(&shipment, taken.count, started_us)))
        tb_capture(&shipment, &taken, &blank);

    bool last = zeroed && cut->left.count == 0;
    if (last && cut->checkpoint)
        tb_warm_save_hint(&shipment);
    int result =
        tb_shipment_commit(&shipment, (struct tb_terms){.checkpoint = last && cut->checkpoint,
                                                        .wall_ms = cut->wall_ms,
                                                        .zero_gen = zeroed ? cut->gen : 0});
    if (result == 0)
        clean_slots(volume, &taken, &blank, started_us);
    tb_shipment_end(&shipment);
    tb_set_clear(&taken);
    tb_set_clear(&blank);
    return result < 0 ? result : !last;
}

int tb_cut_ship(struct tb_volume *volume, bool checkpoint, struct tb_error *error)
{
    int result = checkpoint ? tb_volume_check_whole(volume, error) : 0;
    if (result < 0)
        return result;
    open_cut(volume, checkpoint);
    while ((result = ship_part(volume, error)) > 0)
        tb_cut_note_trouble(volume, 0, NULL);
    close_cut(volume, result == 0);
    return result;
}

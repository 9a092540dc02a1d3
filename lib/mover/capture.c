/* Capturing a chunk of a cut: read the slots, complete the partly written ones, make frames. */
#include "mover/shipment.h"

/* Of a chunk beside hot reads, so that encoding it keeps none of them off a processor for long. */
#define GENTLE_BYTES (256 * TB_KIB)

struct item {
    uint32_t slot;
    bool aside;
    uint32_t depth;        /* layers that stay under it, because they could not be read */
    struct tb_frame frame; /* with an id of 0 if it is all zeros */
};

struct chunk {
    struct tb_volume *volume;
    uint32_t extent_bytes;
    uint32_t mask_bytes;
    int level;
    bool gentle;
    struct item *items;
    uint32_t count;
    uint8_t *data;
    uint8_t *masks;
    uint8_t *out;
};

static uint8_t *data_of(const struct chunk *chunk, uint32_t i)
{
    return chunk->data + (size_t)i * chunk->extent_bytes;
}

static uint8_t *mask_of(const struct chunk *chunk, uint32_t i)
{
    return chunk->masks + (size_t)i * chunk->mask_bytes;
}

static uint64_t next_extent(struct tb_cut *cut)
{
    TB_SET_EACH (extent, &cut->urgent, 0, TB_NEVER) {
        if (tb_set_has(&cut->left, extent))
            return extent;
        tb_set_remove(&cut->urgent, extent);
    }
    return tb_set_next(&cut->left, 0);
}

/* A write that began before the cut belongs to it, so it must end before the slot is read. */
static void take(struct chunk *chunk, uint32_t limit)
{
    struct tb_volume *volume = chunk->volume;
    struct tb_pool *pool = volume->pool;
    struct tb_slots *slots = &pool->hot.slots;
    struct tb_cut *cut = &volume->cut;
    while (chunk->count < limit && cut->left.count > 0) {
        uint64_t extent = next_extent(cut);
        uint64_t aside = tb_table_get(&cut->asides, extent);
        uint32_t slot = aside ? (uint32_t)(aside - 1) : tb_resident_find(volume, extent);
        TB_ASSERT(slot != TB_NO_SLOT);
        if (tb_resident_is(pool, slot, TB_SLOT_LOCKED) || tb_slots_written(slots, slot)) {
            if (chunk->count > 0)
                return;
            tb_resident_await(pool, slot);
            continue;
        }
        tb_slots_flag(slots, slot, TB_SLOT_LOCKED, 0);
        tb_slots_copy_mask(slots, slot, mask_of(chunk, chunk->count));
        tb_set_remove(&cut->left, extent);
        tb_table_put(&cut->asides, extent, 0);
        chunk->items[chunk->count++] = (struct item){slot, aside != 0, .frame.key = extent};
    }
}

static int read_slots(struct chunk *chunk, struct tb_error *error)
{
    struct tb_pool *pool = chunk->volume->pool;
    struct tb_span *spans = tb_alloc(chunk->count * sizeof *spans);
    for (uint32_t i = 0; i < chunk->count; i++)
        spans[i] = tb_hot_span(&pool->hot, chunk->items[i].slot, 0, chunk->extent_bytes,
                               data_of(chunk, i));
    uint32_t step = chunk->gentle ? 1 : chunk->count;
    int result = 0;
    for (uint32_t i = 0; i < chunk->count && result == 0; i += step)
        result = tb_hot_transfer(&pool->hot, TB_IO_READ, spans + i, step, 0, error);
    free(spans);
    /* This finds the faulty slot, so that the next cut can use its twin. */
    for (uint32_t i = 0; i < chunk->count && result < 0 && pool->twins > 0; i++)
        tb_resident_read(pool, chunk->items[i].slot, 0, chunk->extent_bytes, data_of(chunk, i),
                         NULL);
    for (uint32_t i = 0; i < chunk->count; i++) {
        pool->asides -= chunk->items[i].aside;
        if (chunk->items[i].aside)
            tb_slots_retire(&pool->hot.slots, chunk->items[i].slot);
        else
            tb_slots_flag(&pool->hot.slots, chunk->items[i].slot, 0, TB_SLOT_LOCKED);
    }
    tb_waiters_wake(&pool->hot.slots.room);
    tb_space_review(pool);
    return result;
}

/* No extent can block a cut: what cannot be read stays in the map, under a masked frame. */
static int complete(struct chunk *chunk, const struct tb_asker *asker)
{
    struct tb_want *wants = tb_alloc(chunk->count * sizeof *wants);
    size_t count = 0;
    for (uint32_t i = 0; i < chunk->count; i++)
        if (!tb_mask_covers(mask_of(chunk, i), 0, chunk->extent_bytes))
            wants[count++] = (struct tb_want){
                .extent = chunk->items[i].frame.key,
                .part = {data_of(chunk, i), mask_of(chunk, i), 0, chunk->extent_bytes}};
    tb_fetch(chunk->volume, wants, count, TB_FOR_FILL, asker);
    int result = 0;
    for (struct tb_want *want = wants; want < wants + count; want++) {
        if (want->result == 0)
            continue;
        bool too_deep = want->depth > TB_MAX_DEPTH && want->depth != TB_DEPTH_UNKNOWN;
        if (want->depth == 0 || too_deep || want->result == -ENETDOWN || want->result == -ECANCELED)
            result = want->result;
        chunk->items[(size_t)(want->part.mask - chunk->masks) / chunk->mask_bytes].depth =
            want->depth;
    }
    free(wants);
    return result;
}

/* Sectors that do not count hold whatever the slot held before, which must not leave the host. */
static uint8_t *join_mask(const struct chunk *chunk, uint32_t i)
{
    uint8_t *plain = tb_alloc((size_t)chunk->extent_bytes + chunk->mask_bytes);
    struct tb_patchwork work = {plain, plain + chunk->extent_bytes, 0, chunk->extent_bytes};
    tb_patchwork_fill(&work, data_of(chunk, i), mask_of(chunk, i));
    return plain;
}

static void encode(void *argument)
{
    struct chunk *chunk = argument;
    uint8_t *out = chunk->out;
    for (uint32_t i = 0; i < chunk->count; i++) {
        struct tb_frame *frame = &chunk->items[i].frame;
        uint8_t *masked = chunk->items[i].depth ? join_mask(chunk, i) : NULL;
        frame->kind = masked ? TB_FRAME_MASKED : TB_FRAME_EXTENT;
        frame->plain_bytes = chunk->extent_bytes + (masked ? chunk->mask_bytes : 0);
        if (!masked && tb_is_zero(data_of(chunk, i), chunk->extent_bytes))
            frame->id = 0;
        else
            tb_frame_encode(chunk->volume->pool->cold.cipher, frame,
                            masked ? masked : data_of(chunk, i), chunk->level, out);
        out += frame->stored_bytes;
        free(masked);
    }
}

static void ship(struct chunk *chunk, struct tb_shipment *shipment, struct tb_set *taken,
                 struct tb_set *blank)
{
    struct tb_volume *volume = chunk->volume;
    uint64_t bytes = (uint64_t)chunk->count * chunk->extent_bytes;
    for (uint32_t i = 0; i < chunk->count; i++)
        chunk->items[i].frame.id = tb_edit_new_id(&shipment->edit);
    tb_task_work(&volume->pool->tasks, encode, chunk, bytes << chunk->level);
    for (const struct item *item = chunk->items; item < chunk->items + chunk->count; item++) {
        struct tb_pointer pointer = {0};
        if (item->frame.id)
            pointer = tb_shipment_add(shipment, &item->frame);
        else
            tb_set_add(blank, item->frame.key);
        pointer.depth = item->depth;
        tb_edit_map(&shipment->edit, item->frame.key, pointer);
        tb_set_add(taken, item->frame.key);
        if (item->depth == 0)
            tb_repair_note_read(volume, item->frame.key, 0);
    }
    volume->counters.uploaded_bytes += bytes;
    tb_shipment_throttle(shipment, bytes);
}

void tb_capture(struct tb_shipment *shipment, struct tb_set *taken, struct tb_set *blank)
{
    struct tb_volume *volume = shipment->volume;
    struct tb_edit *edit = &shipment->edit;
    uint32_t extent_bytes = volume->pool->extent_bytes;
    struct chunk chunk = {.volume = volume,
                          .extent_bytes = extent_bytes,
                          .mask_bytes = tb_mask_bytes(extent_bytes),
                          .level = (int)volume->settings.compression_level,
                          .gentle = tb_throttle_is_gentle(volume),
                          .out = tb_shipment_room(shipment)};
    if (!chunk.out)
        return;
    uint32_t limit = (uint32_t)tb_min(tb_shipment_room_extents(shipment), volume->cut.left.count);
    if (chunk.gentle)
        limit = (uint32_t)tb_min(limit, tb_div_up(GENTLE_BYTES, extent_bytes));
    chunk.items = tb_alloc(limit * sizeof *chunk.items);
    chunk.masks = tb_alloc((size_t)limit * chunk.mask_bytes);
    if (!shipment->scratch)
        shipment->scratch = tb_alloc_bulk(shipment->chunk_bytes);
    chunk.data = shipment->scratch;
    take(&chunk, limit);
    edit->result = read_slots(&chunk, edit->asker.error);
    if (edit->result == 0)
        edit->result = complete(&chunk, &edit->asker);
    if (edit->result == 0)
        ship(&chunk, shipment, taken, blank);
    free(chunk.items);
    free(chunk.masks);
}

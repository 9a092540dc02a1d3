/* Pieces: a request's transfers on the devices. Each stage waits for what its name says, and
 * `advance` runs when that may have come. */
#include "io/lane.h"

#define JOINED_BYTES (4 * TB_MIB)
#define TIMED_ONE_IN 256

static void advance(struct tb_event *event);

bool tb_lane_has_scratch(struct tb_work *work)
{
    struct tb_lane *lane = work->lane;
    if (lane->free_scratch || lane->untouched_bytes > 0)
        return true;
    tb_waiters_add(&lane->starved, &work->event);
    return false;
}

static uint8_t *take_scratch(struct tb_lane *lane)
{
    uint8_t *scratch = lane->free_scratch;
    if (!scratch) {
        if (!lane->scratch)
            lane->scratch = tb_alloc_bulk(lane->scratch_bytes);
        scratch = lane->scratch + (lane->scratch_bytes - lane->untouched_bytes);
        lane->untouched_bytes -= lane->extent_bytes;
        return scratch;
    }
    memcpy(&lane->free_scratch, scratch, sizeof lane->free_scratch);
    return scratch;
}

struct tb_piece *tb_piece_make(struct tb_work *work, const struct tb_spot *spot, uint32_t slot,
                               bool scratch)
{
    struct tb_lane *lane = work->lane;
    struct tb_piece *piece = lane->free_pieces;
    lane->free_pieces = piece->next;
    *piece = (struct tb_piece){.io.done = {.loop = lane->loop, .run = advance},
                               .work = work,
                               .key = spot->key,
                               .slot = slot,
                               .twin = TB_NO_SLOT,
                               .slots = 1,
                               .lost = TB_NO_SLOT,
                               .align_bytes = spot->align_bytes,
                               .first_byte = spot->first_byte,
                               .end_byte = spot->end_byte,
                               .data = spot->data,
                               .scratch = scratch ? take_scratch(lane) : NULL,
                               .aside = TB_NO_SLOT};
    work->pieces++;
    work->cursor_bytes += spot->end_byte - spot->first_byte;
    return piece;
}

static void give_back(struct tb_piece *piece)
{
    struct tb_lane *lane = piece->work->lane;
    if (piece->scratch) {
        memcpy(piece->scratch, &lane->free_scratch, sizeof lane->free_scratch);
        lane->free_scratch = piece->scratch;
    }
    piece->work->pieces--;
    piece->next = lane->free_pieces;
    lane->free_pieces = piece;
}

/* `slot` is where the transfer went, and `other` is the second copy. */
static void account(struct tb_piece *piece, const struct tb_io *io, uint32_t slot, uint32_t other)
{
    struct tb_pool *pool = piece->work->lane->pool;
    if (io->op == TB_IO_WRITE)
        tb_device_note_write(tb_hot_device(&pool->hot, slot));
    if (io->result == 0)
        return;
    tb_pool_lock(pool);
    tb_log(LOG_ERR, "I/O for volume %s on %s failed: %s",
           tb_request_of(piece->work)->volume->chain.name, tb_hot_device(&pool->hot, slot)->path,
           strerror(-io->result));
    for (uint32_t i = 0; i < (io->op == TB_IO_READ ? piece->slots : 1); i++)
        tb_resident_blame(pool, slot + i, other, io->op == TB_IO_WRITE, io->result);
    tb_pool_unlock(pool);
}

static void transferred(struct tb_piece *piece)
{
    if (--piece->transfers > 0)
        return;
    bool mirrored = piece->stage == TB_PIECE_WRITE && piece->twin != TB_NO_SLOT;
    account(piece, &piece->io, piece->stage == TB_PIECE_ASIDE_WRITE ? piece->aside : piece->slot,
            mirrored ? piece->twin : TB_NO_SLOT);
    if (mirrored)
        account(piece, &piece->twin_io, piece->twin, piece->slot);
    if (mirrored && piece->io.result == 0)
        piece->io.result = piece->twin_io.result;
    piece->io.done.run = advance;
    advance(&piece->io.done);
}

static void own_done(struct tb_event *event)
{
    transferred(TB_CONTAINER(event, struct tb_piece, io.done));
}

static void twin_done(struct tb_event *event)
{
    transferred(TB_CONTAINER(event, struct tb_piece, twin_io.done));
}

static void issue(struct tb_piece *piece, struct tb_io *io, void (*done)(struct tb_event *event),
                  struct tb_span span)
{
    struct tb_lane *lane = piece->work->lane;
    bool write = piece->stage == TB_PIECE_WRITE || piece->stage == TB_PIECE_ASIDE_WRITE;
    *io = (struct tb_io){.done = {.loop = lane->loop, .run = done},
                         .op = write ? TB_IO_WRITE : TB_IO_READ,
                         .offset_bytes = span.offset_bytes,
                         .length_bytes = (uint32_t)span.length_bytes,
                         .data = span.data};
    piece->transfers++;
    tb_device_submit(span.device, io, lane->transfers++ % TIMED_ONE_IN == 0);
}

static void submit(struct tb_piece *piece, enum tb_piece_stage stage, uint32_t slot,
                   uint32_t first_byte, uint32_t end_byte, uint8_t *data)
{
    const struct tb_hot *hot = &piece->work->lane->pool->hot;
    piece->stage = stage;
    /* A device with larger sectors has joined since the piece was made. */
    if ((first_byte | end_byte | (uintptr_t)data) & (hot->align_bytes - 1)) {
        piece->io.result = -EAGAIN;
        tb_event_post(&piece->io.done);
        return;
    }
    issue(piece, &piece->io, own_done, tb_hot_span(hot, slot, first_byte, end_byte, data));
    if (stage == TB_PIECE_WRITE && piece->twin != TB_NO_SLOT)
        issue(piece, &piece->twin_io, twin_done,
              tb_hot_span(hot, piece->twin, first_byte, end_byte, data));
}

/* Moves the piece's own range, or the blocks around it by way of the scratch. */
static void transfer(struct tb_piece *piece, enum tb_piece_stage stage)
{
    const struct tb_lane *lane = piece->work->lane;
    uint32_t unit = piece->whole ? lane->extent_bytes : piece->align_bytes;
    uint32_t first_byte = piece->first_byte & ~(unit - 1);
    uint32_t end_byte = (piece->end_byte + unit - 1) & ~(unit - 1);
    if (piece->scratch && stage == TB_PIECE_WRITE)
        memcpy(piece->scratch + piece->first_byte, piece->data,
               piece->end_byte - piece->first_byte);
    submit(piece, stage, piece->slot, first_byte, end_byte,
           piece->scratch ? piece->scratch + first_byte : piece->data);
}

void tb_piece_submit_growing(struct tb_lane *lane)
{
    if (lane->growing)
        transfer(lane->growing, lane->growing->stage);
    lane->growing = NULL;
}

static bool follows(const struct tb_piece *growing, uint32_t first, uint32_t slot)
{
    const struct tb_slots *slots = &growing->work->lane->pool->hot.slots;
    if (first == TB_NO_SLOT || slot == TB_NO_SLOT)
        return first == slot;
    return first + growing->slots == slot &&
           tb_slots_bank(slots, first) == tb_slots_bank(slots, slot);
}

static bool joins(const struct tb_piece *growing, const struct tb_piece *piece)
{
    uint32_t bytes = growing->end_byte - growing->first_byte;
    return growing->locked == piece->locked && growing->key + growing->slots == piece->key &&
           follows(growing, growing->slot, piece->slot) &&
           follows(growing, growing->twin, piece->twin) && growing->lost == piece->lost &&
           growing->data + bytes == piece->data && bytes < JOINED_BYTES;
}

void tb_piece_start(struct tb_piece *piece)
{
    struct tb_lane *lane = piece->work->lane;
    struct tb_piece *growing = lane->growing;
    if (piece->stage != TB_PIECE_READ && piece->stage != TB_PIECE_WRITE) {
        advance(&piece->io.done);
    } else if (piece->scratch) {
        transfer(piece, piece->stage);
    } else if (growing && joins(growing, piece)) {
        growing->slots++;
        growing->end_byte += piece->end_byte;
        give_back(piece);
    } else {
        tb_piece_submit_growing(lane);
        lane->growing = piece;
    }
}

static void release(const struct tb_piece *piece, uint32_t first)
{
    struct tb_pool *pool = piece->work->lane->pool;
    for (uint32_t i = 0; i < piece->slots; i++) {
        if (tb_slots_release(&pool->hot.slots, first + i, piece->stage != TB_PIECE_READ,
                             piece->key + i)) {
            tb_pool_lock(pool);
            tb_slots_settle(&pool->hot.slots, first + i, piece->key + i);
            tb_pool_unlock(pool);
        }
    }
}

static void finish(struct tb_piece *piece)
{
    struct tb_work *work = piece->work;
    if (piece->io.result < 0 && tb_work_may_restart(work))
        work->stumbled = true;
    else if (piece->io.result < 0)
        work->result = -EIO;
    if (!piece->locked)
        release(piece, piece->slot);
    if (!piece->locked && piece->twin != TB_NO_SLOT)
        release(piece, piece->twin);
    give_back(piece);
    tb_waiters_wake(&work->lane->starved);
    if (work->stage == TB_WORK_DRAIN && work->pieces == 0)
        tb_work_advance(work);
}

/* The data is on the device, so the sectors may now become valid. */
static void record_slot(struct tb_pool *pool, uint32_t slot, uint32_t first_byte, uint32_t end_byte)
{
    struct tb_slots *slots = &pool->hot.slots;
    uint8_t *mask = tb_slots_mask(slots, slot);
    if (tb_slots_cover(slots, slot, first_byte, end_byte))
        return;
    bool full = end_byte - first_byte == pool->extent_bytes;
    if (!full)
        tb_mask_add(mask, first_byte, end_byte);
    if (full || tb_mask_covers(mask, 0, pool->extent_bytes))
        tb_slots_flag(slots, slot, TB_SLOT_FULL, 0);
    tb_resident_record(pool, slot, TB_RECORD_NEEDED | TB_RECORD_AFTER_DATA);
}

static void replace_lost(const struct tb_piece *piece)
{
    struct tb_pool *pool = piece->work->lane->pool;
    struct tb_slots *slots = &pool->hot.slots;
    if (piece->io.result == 0) {
        tb_slots_flag(slots, piece->lost, TB_SLOT_FULL, 0);
        tb_resident_set_lost(pool, piece->lost, false);
        tb_resident_write(pool, piece->lost);
        tb_resident_shift(pool, piece->lost, piece->slot, piece->twin,
                          TB_RECORD_NEEDED | TB_RECORD_AFTER_DATA);
        return;
    }
    tb_slots_flag(slots, piece->lost, 0, TB_SLOT_LOCKED);
    tb_slots_retire(slots, piece->slot);
    if (piece->twin != TB_NO_SLOT)
        tb_slots_retire(slots, piece->twin);
}

static bool record(struct tb_piece *piece)
{
    struct tb_pool *pool = piece->work->lane->pool;
    uint32_t extent_bytes = pool->extent_bytes;
    if (!tb_journal_room(&pool->hot, &piece->io.done))
        return false;
    if (pool->hot.failure.code)
        piece->io.result = -EIO;
    if (piece->lost != TB_NO_SLOT) {
        replace_lost(piece);
        return true;
    }
    for (uint32_t i = 0; i < piece->slots; i++) {
        uint32_t slot = piece->slot + i;
        uint32_t end_byte = (uint32_t)tb_min(piece->end_byte - i * extent_bytes, extent_bytes);
        if (piece->io.result == 0)
            record_slot(pool, slot, i > 0 || piece->whole ? 0 : piece->first_byte,
                        piece->whole ? extent_bytes : end_byte);
        if (tb_resident_is(pool, slot, TB_SLOT_RECORDED))
            tb_slots_flag(&pool->hot.slots, slot, 0, TB_SLOT_LOCKED);
        else
            tb_resident_remove(pool, slot, false);
    }
    return true;
}

/* A copy that has failed costs the cut its checkpoint, and the write nothing. */
static void hand_over_aside(struct tb_piece *piece)
{
    struct tb_volume *volume = tb_request_of(piece->work)->volume;
    uint64_t extent = tb_resident_extent(volume->pool, piece->slot);
    tb_cut_keep(volume, piece->gen, extent, piece->aside, piece->io.result == 0);
    piece->aside = TB_NO_SLOT;
    piece->io.result = volume->pool->hot.failure.code;
}

static bool await_drain(struct tb_piece *piece)
{
    struct tb_slots *slots = &piece->work->lane->pool->hot.slots;
    bool written = tb_slots_written(slots, piece->slot);
    if (written)
        tb_waiters_add(tb_slots_waiters(slots, piece->slot), &piece->io.done);
    return !written;
}

/* The part of each stage that needs the pool's lock. Returns false if the piece has to wait. */
static bool consult(struct tb_piece *piece)
{
    struct tb_pool *pool = piece->work->lane->pool;
    bool ready = true;
    tb_pool_lock(pool);
    if (piece->stage == TB_PIECE_UNSEAL) {
        ready = tb_journal_reach(&pool->hot, piece->position, &piece->io.done);
        piece->io.result = pool->hot.failure.code;
        /* The device may still call the slot clean, so the next write must not be a hit. */
        if (piece->io.result < 0)
            tb_slots_stamp(&pool->hot.slots, piece->slot, 0);
    } else if (piece->stage == TB_PIECE_DRAIN) {
        ready = await_drain(piece);
    } else if (piece->stage == TB_PIECE_RECORD) {
        ready = record(piece);
    }
    if (ready && piece->aside != TB_NO_SLOT &&
        (piece->stage == TB_PIECE_ASIDE_WRITE || piece->io.result < 0)) {
        hand_over_aside(piece);
    }
    tb_pool_unlock(pool);
    return ready;
}

static void start_write(struct tb_piece *piece)
{
    const struct tb_lane *lane = piece->work->lane;
    if (piece->aside != TB_NO_SLOT) {
        submit(piece, TB_PIECE_ASIDE_READ, piece->slot, 0, lane->extent_bytes, piece->scratch);
    } else if (piece->whole) {
        memset(piece->scratch, 0, lane->extent_bytes);
        transfer(piece, TB_PIECE_WRITE);
    } else {
        bool ragged = (piece->first_byte | piece->end_byte) & (piece->align_bytes - 1);
        if (ragged && piece->fresh) {
            uint32_t first_byte = piece->first_byte & ~(piece->align_bytes - 1);
            memset(piece->scratch + first_byte, 0,
                   tb_round_up(piece->end_byte, piece->align_bytes) - first_byte);
        }
        transfer(piece, ragged && !piece->fresh ? TB_PIECE_MERGE_READ : TB_PIECE_WRITE);
    }
}

static void advance(struct tb_event *event)
{
    struct tb_piece *piece = TB_CONTAINER(event, struct tb_piece, io.done);
    uint32_t extent_bytes = piece->work->lane->extent_bytes;
    bool failed = piece->io.result < 0;
    switch (piece->stage) {
    case TB_PIECE_READ:
        if (piece->scratch && !failed)
            memcpy(piece->data, piece->scratch + piece->first_byte,
                   piece->end_byte - piece->first_byte);
        finish(piece);
        return;
    case TB_PIECE_ASIDE_READ:
        if (!failed) {
            submit(piece, TB_PIECE_ASIDE_WRITE, piece->aside, 0, extent_bytes, piece->scratch);
            return;
        }
        __attribute__((fallthrough));
    case TB_PIECE_UNSEAL:
    case TB_PIECE_DRAIN:
    case TB_PIECE_ASIDE_WRITE:
        if (!consult(piece))
            return;
        if (piece->io.result == 0) {
            start_write(piece);
            return;
        }
        break;
    case TB_PIECE_MERGE_READ:
        if (!failed) {
            transfer(piece, TB_PIECE_WRITE);
            return;
        }
        break;
    case TB_PIECE_WRITE:
    case TB_PIECE_RECORD:
        break;
    }
    piece->stage = TB_PIECE_RECORD;
    if (!piece->locked || consult(piece))
        finish(piece);
}

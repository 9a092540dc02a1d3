/* Pieces: a request's transfers on the hot device. Each stage waits for what its name says, and
 * `advance` runs when that may have come. */
#include "io/lane.h"

#define JOINED_BYTES (4 * TB_MIB)

static void advance(struct tb_event *event);

bool tb_lane_has_scratch(struct tb_work *work)
{
    struct tb_lane *lane = work->lane;
    if (lane->free_scratch || lane->unmade_scratch > 0)
        return true;
    tb_waiters_add(&lane->starved, &work->event);
    return false;
}

static uint8_t *take_scratch(struct tb_lane *lane)
{
    uint8_t *scratch = lane->free_scratch;
    if (!scratch) {
        lane->unmade_scratch--;
        return tb_alloc_buffer(lane->extent_bytes);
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
                               .slot = slot,
                               .slots = 1,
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

static void submit(struct tb_piece *piece, enum tb_piece_stage stage, uint32_t slot,
                   uint32_t first_byte, uint32_t end_byte, uint8_t *data)
{
    struct tb_lane *lane = piece->work->lane;
    piece->stage = stage;
    piece->io.disk = lane->pool->tasks.env->disk;
    piece->io.op =
        stage == TB_PIECE_WRITE || stage == TB_PIECE_ASIDE_WRITE ? TB_IO_WRITE : TB_IO_READ;
    piece->io.offset_bytes = tb_hot_slot_at(&lane->pool->hot, slot) + first_byte;
    piece->io.length_bytes = end_byte - first_byte;
    piece->io.data = data;
    lane->loop->submit(lane->loop, &piece->io);
}

/* Moves the piece's own range, or the blocks around it by way of the scratch. */
static void transfer(struct tb_piece *piece, enum tb_piece_stage stage)
{
    const struct tb_lane *lane = piece->work->lane;
    uint32_t unit = piece->whole ? lane->extent_bytes : lane->align_bytes;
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

static bool joins(const struct tb_piece *growing, const struct tb_piece *piece)
{
    uint32_t bytes = growing->end_byte - growing->first_byte;
    return growing->locked == piece->locked && growing->slot + growing->slots == piece->slot &&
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

static void finish(struct tb_piece *piece)
{
    struct tb_work *work = piece->work;
    struct tb_pool *pool = work->lane->pool;
    for (uint32_t slot = piece->slot; !piece->locked && slot < piece->slot + piece->slots; slot++) {
        uint64_t key;
        if (tb_slots_release(&pool->hot.slots, slot, piece->stage != TB_PIECE_READ, &key)) {
            tb_pool_lock(pool);
            tb_slots_settle(&pool->hot.slots, slot, key);
            tb_pool_unlock(pool);
        }
    }
    if (piece->io.result < 0) {
        tb_log(LOG_ERR, "I/O for volume %s on %s failed: %s",
               tb_request_of(work)->volume->chain.name, pool->tasks.env->disk->path,
               strerror(-piece->io.result));
        work->result = -EIO;
    }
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

static bool record(struct tb_piece *piece)
{
    struct tb_pool *pool = piece->work->lane->pool;
    uint32_t extent_bytes = pool->extent_bytes;
    if (!tb_journal_room(&pool->hot, &piece->io.done))
        return false;
    if (pool->hot.failure.code)
        piece->io.result = -EIO;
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
        bool ragged = (piece->first_byte | piece->end_byte) & (lane->align_bytes - 1);
        transfer(piece, ragged ? TB_PIECE_MERGE_READ : TB_PIECE_WRITE);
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

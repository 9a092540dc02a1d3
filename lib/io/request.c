/* Lanes, and the stages of a request. */
#include "io/lane.h"

#define SCRATCH_BYTES (4 * TB_MIB)
#define MIN_RESTARTS  4
#define MAX_RESTARTS  16

struct tb_lane *tb_lane_create(struct tb_pool *pool, struct tb_loop *loop)
{
    struct tb_lane *lane = tb_alloc(sizeof *lane);
    lane->pool = pool;
    lane->loop = loop;
    lane->extent_bytes = pool->extent_bytes;

    lane->zeros = memset(tb_alloc_buffer(lane->extent_bytes), 0, lane->extent_bytes);
    lane->scratch_bytes = lane->untouched_bytes =
        (uint32_t)tb_clamp(SCRATCH_BYTES / lane->extent_bytes, 2, 64) * lane->extent_bytes;
    for (size_t i = 0; i < TB_LANE_PIECES; i++) {
        lane->pieces[i].next = lane->free_pieces;
        lane->free_pieces = &lane->pieces[i];
    }
    return lane;
}

void tb_lane_destroy(struct tb_lane *lane)
{
    tb_pool_lock(lane->pool);
    tb_access_announce(lane, NULL);
    tb_pool_unlock(lane->pool);
    tb_free_bulk(lane->scratch, lane->scratch_bytes);
    free(lane->zeros);
    free(lane);
}

bool tb_lane_may_poll(const struct tb_lane *lane)
{
    return lane->pool->polling;
}

bool tb_work_may_write(struct tb_work *work)
{
    if (work->lane->pool->hot.failure.code)
        work->result = -EIO;
    else if (tb_request_of(work)->volume->read_only)
        work->result = -EROFS;
    else if (work->cancelled)
        work->result = -ECANCELED;
    return work->result == 0;
}

bool tb_work_may_use(struct tb_work *work, uint32_t slot)
{
    struct tb_pool *pool = work->lane->pool;
    if (slot == TB_NO_SLOT || !tb_resident_is(pool, slot, TB_SLOT_LOST | TB_SLOT_UNSURE))
        return true;
    tb_log(LOG_ERR, "I/O error on volume %s at byte %ju: the data was on %s, which has failed",
           tb_request_of(work)->volume->chain.name, (uintmax_t)work->cursor_bytes,
           tb_hot_device(&pool->hot, slot)->path);
    return false;
}

bool tb_work_may_restart(const struct tb_work *work)
{
    /* Each of its extents may have a fault of its own. */
    uint64_t extents = tb_request_of(work)->length_bytes / work->lane->extent_bytes;
    return work->lane->pool->hot.flights.guarded &&
           work->restarts < tb_min(MIN_RESTARTS + 2 * extents, MAX_RESTARTS);
}

/* Doing its first part twice does no harm, as it has not been acknowledged. */
static void restart(struct tb_work *work)
{
    struct tb_pool *pool = work->lane->pool;
    tb_pool_lock(pool);
    if (tb_hot_is_settled(&pool->hot, &work->event)) {
        work->stage = TB_WORK_WALK;
        work->cursor_bytes = tb_request_of(work)->offset_bytes;
        work->stumbled = false;
        work->restarts++;
        tb_event_post(&work->event);
    }
    tb_pool_unlock(pool);
}

static bool step(struct tb_work *work)
{
    const struct tb_request *request = tb_request_of(work);
    uint32_t extent_bytes = work->lane->extent_bytes;
    if (!work->lane->free_pieces) {
        tb_waiters_add(&work->lane->starved, &work->event);
        return false;
    }
    if (request->op == TB_OP_READ)
        return tb_read_step(work);
    bool whole = request->op == TB_OP_ZERO && work->cursor_bytes % extent_bytes == 0 &&
                 tb_trim_end(work) > work->cursor_bytes / extent_bytes;
    return whole ? tb_trim_step(work) : tb_write_step(work);
}

static bool walk(struct tb_work *work)
{
    struct tb_lane *lane = work->lane;
    bool going = true;
    while (going && work->result == 0 && work->cursor_bytes < work->end_bytes)
        going = step(work);
    tb_piece_submit_growing(lane);
    return going;
}

static bool wants_flush(const struct tb_request *request)
{
    return request->op == TB_OP_FLUSH ||
           ((request->flags & TB_REQUEST_FUA) &&
            (request->op == TB_OP_WRITE || request->op == TB_OP_ZERO));
}

/* If the journal had to be written, its last sync has usually covered the data too. */
static bool flush(struct tb_work *work)
{
    struct tb_pool *pool = work->lane->pool;
    struct tb_hot *hot = &pool->hot;
    tb_pool_lock(pool);
    if (!work->ticket) {
        work->ticket = tb_sync_ticket(hot);
        work->position = hot->journal.needed;
    }
    bool over = tb_journal_reach(hot, work->position, &work->event) &&
                tb_sync_reach(hot, work->ticket, &work->event);
    if (over) {
        work->stage = TB_WORK_DONE;
        work->result = hot->failure.code;
    }
    const struct tb_volume *volume = tb_request_of(work)->volume;
    if (over && work->result == 0 &&
        (volume->flush_to_store || work->ticket <= volume->doubted_ticket)) {
        tb_errand_start(work);
        over = false;
    }
    tb_pool_unlock(pool);
    return over;
}

/* Returns whether the request is over. */
static bool run_stages(struct tb_work *work)
{
    if (work->stage == TB_WORK_WALK) {
        if (!walk(work))
            return false;
        work->stage = TB_WORK_DRAIN;
    }
    if (work->stage == TB_WORK_DRAIN) {
        if (work->pieces > 0)
            return false;
        if (work->stumbled && work->result == 0) {
            restart(work);
            return false;
        }
        bool flushing = work->result == 0 && wants_flush(tb_request_of(work));
        work->stage = flushing ? TB_WORK_FLUSH : TB_WORK_DONE;
    }
    return work->stage == TB_WORK_DONE || flush(work);
}

void tb_work_advance(struct tb_work *work)
{
    struct tb_request *request = tb_request_of(work);
    if (run_stages(work)) {
        tb_access_note(work);
        request->done(request, work->result);
    }
}

static void resume(struct tb_event *event)
{
    struct tb_work *work = TB_CONTAINER(event, struct tb_work, event);
    if (work->result == 0)
        work->result = work->errand_result;
    work->stumbled |= work->errand_stumbled;
    work->errand_stumbled = work->mirroring = false;
    tb_work_advance(work);
}

static int check(const struct tb_request *request)
{
    bool changes = request->op == TB_OP_WRITE || request->op == TB_OP_ZERO;
    uint64_t size_bytes = request->volume->size_bytes;
    if (request->op > TB_OP_STATUS)
        return -EINVAL;
    if (request->op != TB_OP_FLUSH && (request->offset_bytes > size_bytes ||
                                       request->length_bytes > size_bytes - request->offset_bytes))
        return changes ? -ENOSPC : -EINVAL;
    if (changes && request->volume->read_only)
        return -EROFS;
    return changes && request->volume->pool->hot.failed ? -EIO : 0;
}

/* These two do not walk. Returns whether the request goes on here. */
static bool start_inquiry(struct tb_work *work)
{
    struct tb_request *request = tb_request_of(work);
    struct tb_pool *pool = work->lane->pool;
    tb_pool_lock(pool);
    if (request->op == TB_OP_STATUS)
        tb_errand_start(work);
    else
        tb_prefetch(request->volume,
                    (struct tb_run){work->cursor_bytes / pool->extent_bytes,
                                    tb_div_up(work->end_bytes, pool->extent_bytes), 0},
                    TB_FOR_PROMOTE);
    tb_pool_unlock(pool);
    return request->op == TB_OP_CACHE;
}

void tb_lane_submit(struct tb_lane *lane, struct tb_request *request)
{
    struct tb_work *work = tb_work_of(request);
    *work = (struct tb_work){.event = {.loop = lane->loop, .run = resume},
                             .lane = lane,
                             .started_us = tb_pool_us(lane->pool),
                             .result = check(request)};
    if (work->result == 0 && request->op != TB_OP_FLUSH) {
        struct tb_env *env = lane->pool->tasks.env;
        if (env->record)
            env->record(env, request->volume->chain.name, request);
        work->cursor_bytes = request->offset_bytes;
        work->end_bytes = request->offset_bytes + request->length_bytes;
    }
    if (work->result == 0 && request->op >= TB_OP_CACHE) {
        work->stage = TB_WORK_DONE;
        if (!start_inquiry(work))
            return;
    }
    if (run_stages(work))
        tb_event_post(&work->event);
}

void tb_lane_cancel(struct tb_lane *lane, struct tb_request *request)
{
    struct tb_pool *pool = lane->pool;
    struct tb_work *work = tb_work_of(request);
    tb_pool_lock(pool);
    work->cancelled = true;
    if (tb_errand_withdraw(work)) {
        work->errand_result = -ECANCELED;
        tb_event_post(&work->event);
    }
    tb_waiters_wake(&pool->hot.slots.room);
    tb_waiters_wake(&pool->space.paced);
    tb_pool_unlock(pool);
}

/* Telling the policy and the counters about requests. A lane saves them up, so that a hit never
 * waits for the pool's lock. */
#include "io/lane.h"

#define RETRY_US TB_MS_US

static struct tb_access access_of(const struct tb_work *work)
{
    const struct tb_request *request = tb_request_of(work);
    return (struct tb_access){.offset_bytes = request->offset_bytes,
                              .length_bytes = request->length_bytes,
                              .volume = request->volume->number,
                              .op = (uint8_t)request->op,
                              .announced = work->announced,
                              .cold = work->cold,
                              .paced = work->paced,
                              .failed = work->result < 0};
}

static void tell_policy(struct tb_volume *volume, const struct tb_access *access, uint64_t now_ms)
{
    struct tb_pool *pool = volume->pool;
    uint64_t end_bytes = access->offset_bytes + access->length_bytes;
    for (uint64_t at = access->offset_bytes, next; at < end_bytes; at = next) {
        uint64_t extent = at / pool->extent_bytes;
        uint32_t slot = tb_resident_serving(volume, extent);
        next = tb_min((extent + 1) * pool->extent_bytes, end_bytes);
        if (slot != TB_NO_SLOT)
            tb_tiers_touch(pool, slot, (uint32_t)(next - at), now_ms);
    }
    pool->touched = true;
    if (access->op != TB_OP_READ || access->length_bytes == 0)
        return;
    struct tb_policy_run ahead =
        tb_policy_read(pool->policy, volume->number, access->offset_bytes, access->length_bytes);
    uint64_t first = tb_key_extent(ahead.key);
    if (ahead.count > 0)
        tb_prefetch(volume, (struct tb_run){first, first + ahead.count, 0}, TB_FOR_READ_AHEAD);
}

static void count_latency(struct tb_latency *latency, uint32_t us)
{
    latency->buckets[us ? tb_min(32 - (uint64_t)__builtin_clz(us), TB_LATENCY_BUCKETS - 1) : 0]++;
    latency->total_us += us;
}

static void count(struct tb_counters *counters, const struct tb_access *access)
{
    uint64_t bytes = access->failed ? 0 : access->length_bytes;
    counters->io_errors += access->failed;
    counters->paced_writes += access->paced;
    if (access->op == TB_OP_READ) {
        counters->reads++;
        counters->read_bytes += bytes;
        counters->cold_reads += access->cold;
        count_latency(&counters->latency[access->cold ? TB_LATENCY_COLD_READ : TB_LATENCY_HOT_READ],
                      access->latency_us);
    } else if (access->op == TB_OP_WRITE) {
        counters->writes++;
        counters->written_bytes += bytes;
        count_latency(&counters->latency[TB_LATENCY_WRITE], access->latency_us);
    } else if (access->op == TB_OP_FLUSH) {
        counters->flushes++;
        count_latency(&counters->latency[TB_LATENCY_FLUSH], access->latency_us);
    } else if (access->op == TB_OP_ZERO) {
        counters->trims++;
    }
}

void tb_access_announce(struct tb_lane *lane, struct tb_work *work)
{
    struct tb_pool *pool = lane->pool;
    uint64_t now_us = tb_pool_us(pool);
    uint64_t now_ms = tb_pool_ms(pool);
    for (uint32_t i = 0; i < lane->access_count; i++) {
        const struct tb_access *access = &lane->accesses[i];
        struct tb_volume *volume = pool->volumes[access->volume];
        count(volume ? &volume->counters : &pool->counters, access);
        if (!volume || access->failed || access->announced || access->op > TB_OP_WRITE)
            continue;
        tell_policy(volume, access, now_ms);
        if (access->op == TB_OP_READ)
            tb_throttle_observe(pool, access->latency_us, now_us);
    }
    lane->access_count = 0;
    if (work && !work->announced) {
        struct tb_access access = access_of(work);
        work->announced = true;
        tell_policy(tb_request_of(work)->volume, &access, now_ms);
    }
}

void tb_access_note(struct tb_work *work)
{
    struct tb_lane *lane = work->lane;
    struct tb_access *access = &lane->accesses[lane->access_count++];
    *access = access_of(work);
    access->latency_us = (uint32_t)tb_min(tb_pool_us(lane->pool) - work->started_us, UINT32_MAX);
    if (lane->access_count == TB_LANE_ACCESSES) {
        tb_pool_lock(lane->pool);
        tb_access_announce(lane, NULL);
        tb_pool_unlock(lane->pool);
    }
}

static void try_again(struct tb_event *event)
{
    tb_lane_idle(TB_CONTAINER(event, struct tb_lane, alarm));
}

void tb_lane_idle(struct tb_lane *lane)
{
    if (lane->access_count == 0)
        return;
    if (pthread_mutex_trylock(&lane->pool->tasks.lock) == 0) {
        tb_access_announce(lane, NULL);
        tb_pool_unlock(lane->pool);
        return;
    }
    lane->alarm.loop = lane->loop;
    lane->alarm.run = try_again;
    lane->loop->alarm(lane->loop, &lane->alarm, tb_pool_us(lane->pool) + RETRY_US);
}

/* Every read starts a stream or continues one. Streams are hashed by the region that they are in,
 * so a read finds its own among a thousand in two buckets.
 *
 * Whether a young stream is worth reading ahead is learnt, from how many like it went on: that
 * costs no fetch to find out, so random reads cause none. A stream's window then grows with its
 * length, which bounds what its end wastes, up to what the store's latency calls for. */
#include "policy/streams.h"

#define REGION_BITS  5
#define ODDS_MEMORY  512U /* streams */
#define WASTE_MEMORY 1024U

#define RUN_BYTES        TB_MIB /* worth a GET of its own */
#define LONG_BYTES       (4 * TB_MIB)
#define MIN_LIMIT_BYTES  (8 * TB_MIB)
#define BYTES_PER_US     2048U /* the rate that a window should sustain */
#define FIRST_LATENCY_US 30000U

void tb_streams_init(struct tb_streams *streams, uint32_t extent_bytes, uint32_t share)
{
    memset(streams, 0, sizeof(*streams));
    streams->extent_bytes = extent_bytes;
    streams->share = share;
    streams->latency_us = FIRST_LATENCY_US;
    streams->round = 1;
}

void tb_streams_fetched(struct tb_streams *streams, uint64_t latency_us)
{
    streams->latency_us = (streams->latency_us * 7 + tb_min(latency_us, TB_SECOND_US)) / 8;
}

void tb_streams_outcome(struct tb_streams *streams, bool used)
{
    ++*(used ? &streams->used : &streams->wasted);
    if (streams->used + streams->wasted >= WASTE_MEMORY) {
        streams->used /= 2;
        streams->wasted /= 2;
    }
}

static struct tb_stream *bucket_of(struct tb_streams *streams, uint64_t region)
{
    return streams->table[tb_mix(region) % TB_STREAM_BUCKETS];
}

/* Parallel reads arrive out of order, so an established stream tolerates some. */
static bool continues(const struct tb_stream *stream, uint64_t key)
{
    uint64_t slack = stream->steps < 3 ? 0 : tb_min(stream->length / 4, 1U << REGION_BITS);

    return stream->length > 0 && key + 1 + slack >= stream->next && key <= stream->next + slack;
}

static struct tb_stream *find(struct tb_streams *streams, uint64_t key)
{
    uint64_t region = (key + (1U << (REGION_BITS - 1))) >> REGION_BITS;
    struct tb_stream *best = NULL;

    for (uint64_t back = 0; back < 2; back++) {
        struct tb_stream *bucket = bucket_of(streams, region - back);

        for (struct tb_stream *stream = bucket; stream < bucket + TB_STREAM_WAYS; stream++) {
            if (continues(stream, key) && (!best || stream->length > best->length))
                best = stream;
        }
    }
    return best;
}

/* Takes the place of the stalest stream. One that has gone on outlasts a flood of random reads. */
static void place(struct tb_streams *streams, const struct tb_stream *stream)
{
    struct tb_stream *bucket = bucket_of(streams, stream->next >> REGION_BITS);
    struct tb_stream *stalest = bucket;
    uint32_t most = 0;

    for (struct tb_stream *old = bucket; old < bucket + TB_STREAM_WAYS; old++) {
        uint32_t staleness = (streams->clock - old->seen) >> tb_min(old->steps, 6);

        if (old->length == 0) {
            stalest = old;
            break;
        }
        if (staleness > most) {
            most = staleness;
            stalest = old;
        }
    }
    *stalest = *stream;
}

static struct tb_stream_odds *odds_of(struct tb_streams *streams, uint32_t steps)
{
    return &streams->odds[tb_min(steps, TB_STREAM_STAGES - 1)];
}

static void learn(struct tb_streams *streams, uint32_t steps)
{
    struct tb_stream_odds *odds = odds_of(streams, steps);

    if (steps > 0)
        odds_of(streams, steps - 1)->passed++;
    if (++odds->reached >= ODDS_MEMORY) {
        odds->reached /= 2;
        odds->passed /= 2;
    }
}

static bool likely_to_go_on(struct tb_streams *streams, uint32_t steps)
{
    const struct tb_stream_odds *odds = odds_of(streams, steps);

    return steps >= TB_STREAM_STAGES - 1 || 2 * odds->passed > odds->reached;
}

/* One wide stream's part of the share. */
static uint32_t fair_share(struct tb_streams *streams, struct tb_stream *stream, uint32_t advance)
{
    streams->round_extents += advance;
    if (streams->round_extents > streams->share) {
        streams->round++;
        streams->round_extents = 0;
        streams->wide_before = streams->wide;
        streams->wide = 0;
    }
    if (stream->round != streams->round) {
        stream->round = streams->round;
        streams->wide++;
    }
    return (uint32_t)tb_div_up(streams->share, tb_max(streams->wide, streams->wide_before));
}

/* How many extents a stream should be ahead. */
static uint64_t window_of(struct tb_streams *streams, struct tb_stream *stream, uint32_t count)
{
    uint64_t long_extents = LONG_BYTES / streams->extent_bytes;
    uint64_t useful_bytes = tb_max(streams->latency_us * BYTES_PER_US, MIN_LIMIT_BYTES);
    uint64_t window = tb_max(count, stream->length / 8);
    bool wasteful = streams->wasted > streams->used + WASTE_MEMORY / 16;

    if (stream->length > long_extents && stream->steps >= 3)
        window += stream->length - long_extents;
    else if (wasteful || !likely_to_go_on(streams, stream->steps))
        return 0;
    window = tb_min(window, wasteful ? count : useful_bytes / streams->extent_bytes);
    return tb_min(window, window > count ? fair_share(streams, stream, count) : streams->share);
}

/* Tops a stream's window up, once that makes a run of a good size. */
static struct tb_policy_run hand_out(const struct tb_streams *streams, struct tb_stream *stream,
                                     uint64_t window)
{
    uint64_t least = tb_min(tb_max(window / 8, RUN_BYTES / streams->extent_bytes), window / 2);
    uint64_t room = ((uint64_t)1 << TB_KEY_EXTENT_BITS) - 1 - tb_key_extent(stream->next - 1);
    struct tb_policy_run run = {.key = stream->next + stream->ahead};

    window = tb_min(window, room);
    if (window >= stream->ahead + least) {
        run.count = (uint32_t)window - stream->ahead;
        stream->ahead = (uint32_t)window;
    }
    return run;
}

struct tb_policy_run tb_streams_read(struct tb_streams *streams, uint64_t key, uint32_t count,
                                     uint64_t limit_bytes)
{
    struct tb_stream *found = find(streams, key);
    struct tb_stream stream = {.next = key + count, .length = count, .seen = ++streams->clock};
    struct tb_policy_run run = {.key = stream.next};

    if (found) {
        found->seen = stream.seen;
        if (stream.next <= found->next)
            return run;

        uint64_t advance = stream.next - found->next;

        stream.ahead = found->ahead - (uint32_t)tb_min(found->ahead, advance);
        stream.length = (uint32_t)tb_min(found->length + advance, UINT32_MAX);
        stream.steps = (uint32_t)tb_min(found->steps + 1, TB_STREAM_STAGES);
        stream.round = found->round;
        found->length = 0;
    }
    learn(streams, stream.steps);
    run = hand_out(streams, &stream,
                   tb_min(window_of(streams, &stream, count), limit_bytes / streams->extent_bytes));
    place(streams, &stream);
    return run;
}

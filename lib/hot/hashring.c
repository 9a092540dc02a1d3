/* Where new data goes. The rings only advise: the slot table says where data is. */
#include "hot/hot.h"

#define AVERAGE_POINTS 150
#define RUN_BYTES      TB_MIB /* that hash alike, so that a large request stays on one device */
#define PLACE_BITS     ((uint64_t)TB_MAX_DEVICES - 1)
#define SLACK_ONE_IN   25 /* how far from its share a device may stray */

static int compare(const void *a, const void *b)
{
    return (*(const uint64_t *)a > *(const uint64_t *)b) -
           (*(const uint64_t *)a < *(const uint64_t *)b);
}

void tb_hashring_build(struct tb_hot *hot, bool warm)
{
    struct tb_hashring *ring = &hot->rings[warm];
    *ring = (struct tb_hashring){.points = ring->points};
    TB_DEVICE_EACH(device, hot)
    {
        if (tb_device_bank(device)->open && device->member->warm == warm) {
            ring->places |= 1U << device->place;
            ring->slots += device->member->slots;
        }
    }
    if (ring->slots == 0)
        return;
    uint64_t all = (uint64_t)__builtin_popcount(ring->places) * AVERAGE_POINTS;
    ring->points = tb_realloc(ring->points, (all + TB_MAX_DEVICES) * sizeof *ring->points);
    TB_DEVICE_EACH(device, hot)
    {
        if (!(ring->places >> device->place & 1))
            continue;
        for (uint64_t i = 0; i < tb_div_up(all * device->member->slots, ring->slots); i++)
            ring->points[ring->count++] =
                (tb_checksum(device->member->id, TB_ID_BYTES, i) & ~PLACE_BITS) | device->place;
    }
    qsort(ring->points, ring->count, sizeof *ring->points, compare);
}

static uint32_t first_point(const struct tb_hot *hot, const struct tb_hashring *ring, uint64_t key)
{
    uint64_t hash = tb_mix(key / tb_max(RUN_BYTES / hot->header.geometry.extent_bytes, 1));
    uint32_t low = 0;
    for (uint32_t high = ring->count; low < high;) {
        uint32_t middle = (low + high) / 2;
        if (ring->points[middle] < hash)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

static struct tb_device *device_at(const struct tb_hot *hot, const struct tb_hashring *ring,
                                   uint32_t point)
{
    return tb_hot_next(hot, ring->points[point % ring->count] & PLACE_BITS);
}

struct tb_device *tb_hashring_owner(const struct tb_hot *hot, bool warm, uint64_t key)
{
    return device_at(hot, &hot->rings[warm], first_point(hot, &hot->rings[warm], key));
}

uint64_t tb_hashring_share(const struct tb_device *device)
{
    const struct tb_hot *hot = device->hot;
    const struct tb_hashring *ring = &hot->rings[device->member->warm];
    uint64_t used = 0;
    for (uint32_t places = ring->places; places; places &= places - 1)
        used += tb_bank_used(&hot->slots.banks[__builtin_ctz(places)]);
    return used * device->member->slots / ring->slots;
}

/* 1 for a device that is well over its share, -1 for one well under it, and else 0. */
static int compare_with_share(const struct tb_device *device)
{
    uint64_t used = tb_bank_used(tb_device_bank(device));
    uint64_t share = tb_hashring_share(device);
    uint64_t run = RUN_BYTES / device->hot->header.geometry.extent_bytes;
    uint64_t slack = tb_max(share / SLACK_ONE_IN, tb_min(run, device->member->slots / 64));
    return (used > share + slack) - (used + slack < share);
}

/* A little too much on each large device adds up to far too little on a small one. */
static uint32_t prefer_starved(const struct tb_hot *hot, uint32_t places)
{
    uint32_t starved = 0;
    for (uint32_t left = places; left; left &= left - 1)
        if (compare_with_share(&hot->devices[__builtin_ctz(left)]) < 0)
            starved |= left & -left;
    return starved ? starved : places;
}

struct tb_device *tb_hashring_choose(const struct tb_hot *hot, bool warm, uint64_t key,
                                     uint32_t avoid)
{
    const struct tb_hashring *ring = &hot->rings[warm];
    uint32_t left = 0;
    for (uint32_t places = ring->places & ~avoid; places; places &= places - 1)
        if (hot->slots.banks[__builtin_ctz(places)].free.count > 0)
            left |= places & -places;
    if ((left & (left - 1)) == 0)
        return left ? tb_hot_next(hot, (unsigned)__builtin_ctz(left)) : NULL;

    struct tb_device *first = NULL;
    left = prefer_starved(hot, left);
    for (uint32_t point = first_point(hot, ring, key); left; point++) {
        struct tb_device *device = device_at(hot, ring, point);
        if (!(left >> device->place & 1))
            continue;
        if (compare_with_share(device) <= 0)
            return device;
        first = first ? first : device;
        left &= ~(1U << device->place);
    }
    return first;
}

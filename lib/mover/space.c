/* Keeping slots free: eviction, asking for dirty victims to be cleaned, and pacing writers. */
#include "mover/mover.h"

#define VICTIMS          64
#define MAX_RESERVE      8192
#define SHIPMENT_BYTES   (256 * TB_MIB)
#define CLEANING_PERCENT 70           /* of the slots dirty: cleaning starts, and so does pacing */
#define GATHER_US        TB_SECOND_US /* for more victims, before those there are get uploaded */
#define STUCK_US         (50 * TB_MS_US)
#define BURST_US         (10 * TB_MS_US)

struct choice {
    struct tb_pool *pool;
    const struct tb_volume *volume; /* NULL for any */
    bool clean;                     /* whether clean slots will do */
};

static uint64_t quota_slots(const struct tb_volume *volume)
{
    return tb_max(volume->settings.hot_quota_bytes / volume->pool->extent_bytes, 1);
}

static bool is_mostly_dirty(const struct tb_pool *pool)
{
    return (pool->dirty + pool->asides) * 100 > (uint64_t)pool->hot.slots.count * CLEANING_PERCENT;
}

static uint64_t pool_excess(const struct tb_pool *pool)
{
    uint64_t spare = pool->hot.slots.free.count + pool->hot.slots.leaving;
    return spare < pool->space.reserve ? pool->space.reserve - spare : 0;
}

static uint64_t volume_excess(const struct tb_volume *volume)
{
    uint64_t quota = quota_slots(volume);
    uint64_t target = quota - tb_clamp(quota / 32, 1, volume->pool->space.reserve);
    return volume->hot.count > target ? volume->hot.count - target : 0;
}

bool tb_space_is_short(const struct tb_pool *pool)
{
    return pool->space.short_us && tb_pool_us(pool) - pool->space.short_us < 2 * GATHER_US;
}

void tb_space_review(struct tb_pool *pool)
{
    const struct tb_slots *slots = &pool->hot.slots;
    uint32_t reserve = pool->space.reserve;
    if (slots->free.count <= reserve / 2 && slots->limbo != TB_NO_SLOT)
        tb_journal_hurry(&pool->hot);
    if (pool_excess(pool) > reserve / 4 ||
        (pool->space.allocated && is_mostly_dirty(pool) && pool->wanted < pool->space.shipment))
        tb_waiters_wake(&pool->space.evictor);
}

bool tb_space_has_room(struct tb_volume *volume)
{
    struct tb_pool *pool = volume->pool;
    bool room = pool->hot.slots.free.count > 0 && volume->hot.count < quota_slots(volume);
    if (!room || volume_excess(volume))
        tb_waiters_wake(&pool->space.evictor);
    return room;
}

/* A shipment frees its slots all at once. Spreading the headroom over the time that one takes
 * leaves a writer slowed all along, instead of stopped now and then. */
static uint64_t pace_delay_us(const struct tb_pool *pool)
{
    if (!is_mostly_dirty(pool) || pool->cold.down)
        return 0;
    uint64_t headroom =
        pool->hot.slots.count - tb_min(pool->dirty + pool->asides, pool->hot.slots.count - 1);
    return tb_min(pool->space.clean_us * pool->space.shipment * 7 / 10 / headroom, TB_SECOND_US);
}

bool tb_space_admit(struct tb_volume *volume, struct tb_event *event)
{
    struct tb_pool *pool = volume->pool;
    struct tb_space *space = &pool->space;
    if (!tb_space_has_room(volume)) {
        tb_waiters_add(&pool->hot.slots.room, event);
        return false;
    }
    uint64_t delay_us = pace_delay_us(pool);
    if (delay_us == 0)
        return true;
    uint64_t now_us = tb_pool_us(pool);
    if (now_us + BURST_US < space->pace_us) {
        tb_waiters_add(&space->paced, event);
        tb_waiters_wake(&space->evictor);
        return false;
    }
    space->pace_us = tb_max(space->pace_us, now_us) + delay_us;
    return true;
}

static bool may_choose(void *context, uint32_t slot)
{
    const struct choice *choice = context;
    struct tb_pool *pool = choice->pool;
    const struct tb_volume *volume = tb_resident_volume(pool, slot);
    uint64_t extent = tb_resident_extent(pool, slot);
    if (tb_resident_is(pool, slot, TB_SLOT_LOCKED) ||
        (choice->volume && volume != choice->volume) ||
        (choice->clean && tb_volume_pins(volume, extent)))
        return false;
    if (!tb_resident_is(pool, slot, TB_SLOT_DIRTY))
        return choice->clean;
    bool blocked = tb_is_damage(volume->trouble.code) && tb_pool_us(pool) < volume->retry_us;
    return volume->state == TB_VOLUME_ACTIVE && !blocked &&
           pool->wanted < 2 * (uint64_t)pool->space.shipment &&
           !tb_set_has(&volume->wanted, extent);
}

/* A dirty victim is only cleaned. It is chosen again afterwards, if it is still among the coldest.
 * Returns whether there was any victim. */
static bool take_victims(struct choice choice, uint64_t count, const char *reason)
{
    struct tb_pool *pool = choice.pool;
    uint32_t slots[VICTIMS];
    if (count == 0)
        return false;
    tb_journal_wait_for_room(&pool->hot);
    pool->space.short_us = tb_pool_us(pool);
    uint32_t found = 0;
    for (int tries = 0; tries < 4 && !found; tries++)
        found = tb_policy_victims(pool->policy, may_choose, &choice, slots,
                                  (uint32_t)tb_min(count, VICTIMS), tb_pool_ms(pool));
    for (uint32_t i = 0; i < found; i++) {
        struct tb_volume *volume = tb_resident_volume(pool, slots[i]);
        if (!tb_resident_is(pool, slots[i], TB_SLOT_DIRTY)) {
            tb_resident_evict(pool, slots[i], reason);
            continue;
        }
        tb_resident_set_wanted(volume, tb_resident_extent(pool, slots[i]), true);
        tb_cut_schedule(volume, volume->wanted.count * 2 >= pool->space.shipment ? 0 : GATHER_US);
    }
    return found > 0;
}

static void relieve(struct tb_pool *pool)
{
    TB_VOLUME_EACH (volume, pool) {
        if (volume->wanted.count)
            tb_cut_schedule(volume, 0);
        if (pool->cold.down && pool->hot.slots.room.first)
            tb_cut_abandon(volume);
    }
    if (pool->hot.slots.limbo != TB_NO_SLOT)
        tb_journal_hurry(&pool->hot);
}

/* Returns whether it got anywhere. `*stuck` says that more room is needed all the same. */
static bool make_room(struct tb_pool *pool, bool *stuck)
{
    struct tb_space *space = &pool->space;
    bool progress = take_victims((struct choice){pool, NULL, true}, pool_excess(pool), "space");
    *stuck = pool_excess(pool) > 0;
    space->starved = *stuck && !progress;
    TB_VOLUME_EACH (volume, pool) {
        volume->operators++;
        progress |=
            take_victims((struct choice){pool, volume, true}, volume_excess(volume), "quota");
        *stuck |= volume_excess(volume) > 0;
        tb_volume_release(volume);
    }
    if (space->allocated && is_mostly_dirty(pool) && pool->wanted < space->shipment &&
        take_victims((struct choice){pool, NULL, false}, space->shipment - pool->wanted, NULL))
        return true;
    space->allocated = false;
    return progress;
}

static void evict(void *argument)
{
    struct tb_pool *pool = argument;
    struct tb_space *space = &pool->space;
    while (!pool->tasks.stopping) {
        bool stuck = false;
        bool progress = !pool->hot.failure.code && make_room(pool, &stuck);
        uint64_t now_us = tb_pool_us(pool);
        if (now_us + BURST_US / 2 >= space->pace_us || pace_delay_us(pool) == 0)
            tb_waiters_wake(&space->paced);
        if (progress) {
            tb_task_yield(&pool->tasks);
            continue;
        }
        stuck |= pool->hot.slots.room.first != NULL;
        if (stuck)
            relieve(pool);
        tb_task_wait_until(&pool->tasks, &space->evictor,
                           tb_min(stuck ? now_us + STUCK_US : TB_NEVER,
                                  space->paced.first ? space->pace_us - BURST_US / 2 : TB_NEVER));
    }
}

void tb_space_start(struct tb_pool *pool)
{
    uint32_t slots = pool->hot.slots.count;
    pool->space.reserve = (uint32_t)tb_clamp(slots / 50, tb_clamp(slots / 8, 1, 8), MAX_RESERVE);
    pool->space.shipment = (uint32_t)tb_clamp(slots / 4, 1, SHIPMENT_BYTES / pool->extent_bytes);
    tb_task_spawn(&pool->tasks, &pool->background, evict, pool);
}

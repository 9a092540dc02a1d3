/* One seed's story: rounds of load and faults, each ended by a mishap, and then a calm in which
 * everything must come right. */
#include "sim.h"

static struct host hosts[HOSTS];
static char settings[512];

#define PICK(...) ((const char *[]){__VA_ARGS__})[roll(TB_COUNT(((const char *[]){__VA_ARGS__})))]

static const char *name_of(struct tb_call *call)
{
    return volume_names[order_of(call)->volume];
}

static int create(struct tb_call *call)
{
    return tb_op_create(call, name_of(call), world.volume_bytes);
}

static int adopt(struct tb_call *call)
{
    return tb_op_adopt(call, name_of(call), (struct tb_adoption){.force = order_of(call)->force});
}

static int release(struct tb_call *call)
{
    return tb_op_release(call, name_of(call));
}

static int destroy(struct tb_call *call)
{
    return tb_op_destroy(call, name_of(call), true);
}

static int checkpoint(struct tb_call *call)
{
    return tb_op_checkpoint(call, name_of(call));
}

static int demote(struct tb_call *call)
{
    return tb_op_demote(call, name_of(call), order_of(call)->range);
}

static int promote(struct tb_call *call)
{
    return tb_op_promote(call, name_of(call), order_of(call)->range);
}

static int pin(struct tb_call *call)
{
    struct tb_range range = {order_of(call)->range.offset_bytes, 2 * (uint64_t)EXTENT_BYTES};
    return tb_op_pin(call, name_of(call), range, roll(5000));
}

static int set(struct tb_call *call)
{
    return tb_op_set(call, name_of(call), &order_of(call)->text, 1);
}

static int collect(struct tb_call *call)
{
    return tb_op_gc(call, &(struct tb_gc_report){0});
}

static void note_damage(void *context, const struct tb_damage *damage)
{
    if (context)
        fail("check has found damage: %s", damage->cause);
}

static int check(struct tb_call *call)
{
    return tb_op_check(call, name_of(call), true, note_damage, order_of(call)->force ? call : NULL);
}

static void checkpointed(struct order *order)
{
    struct ledger *ledger = &ledgers[order->volume];
    if (order->timeline != ledger->timeline)
        return;
    ledger->timeline->checkpoint_tick =
        tb_max(ledger->timeline->checkpoint_tick, order->start_tick);
    oracle_check_image(ledger->timeline, ledger->image);
}

static struct order checkpoint_order(const struct host *host, int volume)
{
    return (struct order){
        .volume = volume, .succeeded = checkpointed, .timeline = host->timelines[volume]};
}

static void operate(struct host *host)
{
    struct process *process = host->process;
    struct order order = {.volume = chance(75) ? 0 : 1, .range = TB_WHOLE_VOLUME};
    uint64_t choice = roll(20);
    if (!process->views[order.volume].volume || (process->orders && process->orders->next))
        return;
    if (chance(60))
        order.range = (struct tb_range){cell_offset((uint32_t)roll(CELLS)),
                                        1 + roll(4 * (uint64_t)EXTENT_BYTES)};
    order.text = PICK("durability=store", "durability=local", "durability=local", "placement=cold",
                      "placement=auto", "hot-quota=80k", "hot-quota=off", "compression-level=1");
    if (choice < 7)
        order_start(process, "checkpoint", checkpoint, checkpoint_order(host, order.volume));
    else if (choice < 13)
        order_start(process, "demote", demote, order);
    else if (choice < 15)
        order_start(process, "promote", promote, order);
    else if (choice < 17)
        order_start(process, "gc", collect, order);
    else if (choice < 18)
        order_start(process, "set", set, order);
    else
        order_start(process, choice < 19 ? "pin" : "check", choice < 19 ? pin : check, order);
}

static void bustle(uint64_t actions)
{
    uint64_t pause_us = chance(50) ? 300 : world.store_us;
    while (actions-- > 0) {
        struct host *host = &hosts[hosts[1].process && chance(50)];
        if (chance(8))
            operate(host);
        else if (chance(1))
            load_cancel(host->process, false);
        else
            load_random(host->process);
        run_for(chance(30) ? 0 : roll(chance(2) ? 2 * TB_SECOND_US : pause_us));
    }
}

static void set_faults(bool on)
{
    world.disk_faults = on && chance(20) ? (uint32_t)roll(150) : 0;
    world.store_faults = on && chance(50) ? (uint32_t)roll(30) : 0;
    world.outage = STORE_UP;
    world.calm &= !world.disk_faults && !world.store_faults;
}

/* Unsent data that is fenced out could fill a hot tier for good, as could a failed device. */
static void tidy_up(struct host *host)
{
    if (host->process->pool->hot.failed) {
        host_kill(host, chance(50));
        host_start(host, false);
    }
    for (int volume = 0; volume < VOLUMES; volume++) {
        struct tb_volume *copy = host->process->views[volume].volume;
        if (!copy || host->timelines[volume] == ledgers[volume].timeline)
            continue;
        load_drain(host->process);
        if (copy->state == TB_VOLUME_ACTIVE)
            order_run(host->process, "gc", collect, (struct order){0}, false);
        if (copy->state != TB_VOLUME_FENCED)
            fail("a host that has lost volume %d does not find out", volume);
        host_close_volume(host, volume);
        order_run(host->process, "destroy", destroy, (struct order){.volume = volume}, true);
    }
}

static struct host *owner_of(int volume)
{
    for (struct host *host = hosts; host < hosts + HOSTS; host++)
        if (host->timelines[volume] && host->timelines[volume] == ledgers[volume].timeline)
            return host;
    return NULL;
}

/* Requests that were sent before the calm may still land in its first seconds. */
static void calm_down(void)
{
    set_faults(false);
    if (!world.calm)
        run_for(30 * TB_SECOND_US);
    for (struct host *host = hosts; host < hosts + HOSTS && host->process; host++)
        tidy_up(host);
    for (int volume = 0; volume < VOLUMES; volume++) {
        if (owner_of(volume))
            continue;
        bool gone = ledgers[volume].latest.state == TB_COMMIT_DESTROYED;
        order_run(hosts->process, "arrival", gone ? create : adopt,
                  (struct order){.volume = volume, .force = true}, true);
        host_open_volumes(hosts);
    }
    for (struct host *host = hosts; host < hosts + HOSTS && host->process; host++)
        AWAIT(!host->process->jobs && !host->process->orders, 600, "work, although all is well");
    world.calm = true;
}

static void crash(struct host *host)
{
    if (chance(30))
        load_focus(host->process);
    if (chance(15))
        host_stop(host);
    else
        host_kill(host, chance(60));
    run_for(chance(50) ? 0 : roll(TB_SECOND_US));
    host_start(host, chance(25));
    if (world.outage || chance(30))
        return;
    calm_down();
    load_scan(host->process);
    /* What has been seen once must survive its eviction. */
    if (host->timelines[0] && chance(50)) {
        order_run(host->process, "demote", demote, (struct order){.range = TB_WHOLE_VOLUME}, true);
        load_scan(host->process);
    }
}

/* The disk is used elsewhere, and comes back to a tail that has not seen that. */
static void lend_disk(struct host *host)
{
    host_kill(host, false);
    uint8_t *tail = host_swap_tail(host, tb_alloc(host->tail_bytes));
    host_start(host, false);
    bustle(15);
    host_kill(host, false);
    free(host_swap_tail(host, tail));
    host_start(host, false);
}

static void outage(struct host *host)
{
    set_faults(false);
    world.calm = false;
    world.outage = 1 + (unsigned)roll(STORE_NO_PUTS);
    bustle(25);
    if (chance(30))
        crash(host);
    run_for(12 * TB_SECOND_US);
    load_probe_hot(host->process);
    world.outage = STORE_UP;
}

static struct host *other_than(const struct host *host)
{
    if (!hosts[1].process) {
        host_format(&hosts[1], settings);
        host_start(&hosts[1], false);
    }
    return &hosts[host == hosts];
}

/* The old owner is either lost, or goes on as if nothing had happened. */
static void take_over(int volume)
{
    calm_down();
    struct host *old = owner_of(volume);
    struct host *new = other_than(old);
    bool lost = chance(40);
    set_faults(true);
    world.disk_faults = 0;
    world.calm = false;
    bustle(20);
    world.slow_sweeps = !lost && chance(50);
    if (world.slow_sweeps)
        order_start(old->process, "gc", collect, (struct order){0});
    if (lost)
        host_kill(old, true);
    run_for(roll(10 * world.store_us));
    struct order *order =
        order_start(new->process, "adopt", adopt,
                    (struct order){.volume = volume, .force = true, .awaited = true});
    for (int i = 0; i < 30 && !lost && !order->over; i++)
        bustle(1);
    AWAIT(order->over, 3600, "adopt");
    free(order);
    host_open_volumes(new);
    for (int i = 0; i < 30 && lost; i++, run_for(roll(world.store_us)))
        chance(20) ? operate(new) : load_random(new->process);
    if (lost)
        host_start(old, false);
    bustle(40);
    if (new->timelines[volume])
        order_start(new->process, "checkpoint", checkpoint, checkpoint_order(new, volume));
    world.slow_sweeps = false;
    calm_down();
}

static void hand_over(int volume, bool destroying)
{
    calm_down();
    struct host *old = owner_of(volume);
    struct host *new = destroying ? old : other_than(old);
    bustle(10);
    struct order order =
        destroying ? (struct order){.volume = volume} : checkpoint_order(old, volume);
    host_close_volume(old, volume);
    world.store_faults = (uint32_t)roll(20);
    world.calm = false;
    if (order_run(old->process, "departure", destroying ? destroy : release, order, false) == 0)
        order_run(new->process, "arrival", destroying ? create : adopt,
                  (struct order){.volume = volume}, false);
    host_open_volumes(old);
    host_open_volumes(new);
    calm_down();
}

/* Packs that cannot be read block no checkpoint, and cost nothing once they are back. */
static void hide_packs(int volume)
{
    calm_down();
    struct host *host = owner_of(volume);
    world.calm = false;
    order_run(host->process, "demote", demote,
              (struct order){.volume = volume, .range = TB_WHOLE_VOLUME}, true);
    for (uint64_t round = roll(3); round < 3; round++) {
        for (struct object *object = bucket.objects; object < bucket.objects + bucket.count;
             object++) {
            struct tb_frame frame;
            object->unreadable = tb_frame_inspect(&frame, object->data, object->bytes) == 0 &&
                                 frame.kind <= TB_FRAME_MASKED && chance(70);
        }
        load_sprinkle(host->process, volume);
        order_run(host->process, "checkpoint", checkpoint, checkpoint_order(host, volume), true);
        order_run(host->process, "demote", demote,
                  (struct order){.volume = volume, .range = TB_WHOLE_VOLUME}, true);
    }
    bustle(15);
    for (size_t i = 0; i < bucket.count; i++)
        bucket.objects[i].unreadable = false;
}

static void mishap(void)
{
    struct host *host = &hosts[hosts[1].process && chance(50)];
    uint64_t choice = roll(100);
    int volume = chance(75) ? 0 : 1;
    if (choice < 4)
        lend_disk(host);
    else if (choice < 60)
        crash(host);
    else if (choice < 72)
        outage(host);
    else if (choice < 85)
        take_over(volume);
    else if (choice < 92)
        hand_over(volume, chance(40));
    else
        hide_packs(volume);
}

static void settle(void)
{
    calm_down();
    run_for(TB_SECOND_US); /* for the last uploads of a dead daemon */
    for (int volume = 0; volume < VOLUMES; volume++) {
        struct host *host = owner_of(volume);
        order_run(host->process, "checkpoint", checkpoint, checkpoint_order(host, volume), true);
        order_run(host->process, "gc", collect, (struct order){0}, true);
        order_run(host->process, "check", check, (struct order){.volume = volume, .force = true},
                  true);
    }
    for (struct host *host = hosts; host < hosts + HOSTS && host->process; host++)
        load_scan(host->process);
    run_for(10 * TB_SECOND_US);
    uint64_t requests = bucket.requests;
    run_for(70 * TB_SECOND_US);
    if (bucket.requests != requests)
        fail("an idle pool has sent %ju requests", (uintmax_t)(bucket.requests - requests));
    for (int volume = 0; volume < VOLUMES; volume++)
        audit_settled(volume);
}

static void choose_world(void)
{
    uint64_t extents = chance(70) ? 200 : chance(70) ? 70000 : TB_MAX_VOLUME_BYTES / EXTENT_BYTES;
    world.volume_bytes = extents * EXTENT_BYTES;
    world.cluster_extents[1] = extents > 256 ? 252 : 100;
    world.cluster_extents[2] = extents - CLUSTER_EXTENTS;
    world.store_us = chance(50) ? 500 : 10 * TB_MS_US;
    world.calm = true;
    const char *interval = PICK("off", "50ms", "500ms", "5s");
    const char *cooling =
        PICK("", "", "heat-half-life=4s\nmin-hot-age=1s\ncooldown=1s\nlow-watermark=0%\n");
    const char *cache = PICK("64k", "1M", "1M");
    const char *level = PICK("0", "0", "0", "1");
    tb_format(settings, sizeof settings,
              "cold=file:///model\nextent-size=16k\npack-size=64k\ncheckpoint-interval=%s\n%s"
              "map-cache=%s\ncompression-level=%s\ncold-timeout=8s\n",
              interval, cooling, cache, level);
}

void story_run(void)
{
    choose_world();
    host_format(hosts, settings);
    host_start(hosts, false);
    for (int volume = 0; volume < VOLUMES; volume++)
        order_run(hosts->process, "create", create, (struct order){.volume = volume}, true);
    host_open_volumes(hosts);

    /* Every story has a crash. */
    for (uint64_t rounds = 2 + roll(3); rounds-- > 0;) {
        set_faults(true);
        bustle(10 + roll(70));
        if (rounds == 0)
            crash(hosts);
        else
            mishap();
    }
    settle();

    for (struct host *host = hosts; host < hosts + HOSTS && host->process; host++)
        host_kill(host, false);
    processes_reap();
    for (struct host *host = hosts; host < hosts + HOSTS; host++)
        host_free(host);
    bucket_reset();
    audit_reset();
}

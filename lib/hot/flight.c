/* Transfers that the pool can walk away from, and the watchdog that decides when.
 *
 * The kernel cannot take back a transfer that a device has. So where the pool could go on without
 * the device, a flight stands in for each transfer, and reads into a buffer of its own: if it ends
 * late, it harms nothing. A late write may send garbage, but only to a device that is out. */
#include "hot/hot.h"

#include <stdatomic.h>

/* A timeout is counted in ticks, so a daemon that was suspended does not blame its devices. */
#define TIMEOUT_TICKS  8
#define LATENCY_MEMORY 16 /* transfers */

struct tb_flight {
    struct tb_io io;
    _Atomic(struct tb_io *) original; /* whoever takes it ends it */
    struct tb_device *device;
    struct tb_flight *older;
    struct tb_flight **link; /* NULL unless it is listed */
    uint8_t *buffer;
    uint64_t tick;
    uint64_t started_us;
};

static void unlist(struct tb_flight *flight)
{
    if (!flight->link)
        return;
    *flight->link = flight->older;
    if (flight->older)
        flight->older->link = flight->link;
    flight->link = NULL;
}

static void land(struct tb_flight *flight, struct tb_io *io)
{
    struct tb_device *device = flight->device;
    struct tb_hot *hot = device->hot;
    uint64_t taken_us = tb_now_us(hot->tasks) - flight->started_us + 1;
    pthread_mutex_lock(&hot->flights.lock);
    unlist(flight);
    uint64_t usual_us = device->latency_us ? device->latency_us : taken_us;
    device->latency_us = tb_div_up(usual_us * (LATENCY_MEMORY - 1) + taken_us, LATENCY_MEMORY);
    pthread_mutex_unlock(&hot->flights.lock);
    io->result = flight->io.result;
    if (flight->buffer && io->result == 0)
        memcpy(io->data, flight->buffer, io->length_bytes);
}

/* One that has been given up may outlive the pool. */
static void ended(struct tb_event *event)
{
    struct tb_flight *flight = TB_CONTAINER(event, struct tb_flight, io.done);
    struct tb_io *io = atomic_exchange(&flight->original, NULL);
    if (io)
        land(flight, io);
    free(flight->buffer);
    free(flight);
    if (io)
        io->done.run(&io->done);
}

static void refuse(struct tb_io *io)
{
    io->result = -ENODEV;
    tb_event_post(&io->done);
}

void tb_device_submit(struct tb_device *device, struct tb_io *io, bool timed)
{
    struct tb_flights *flights = &device->hot->flights;
    struct tb_loop *loop = io->done.loop;
    bool guarded = flights->guarded;
    if (device->health >= TB_DEVICE_FAILING) {
        refuse(io);
        return;
    }
    io->disk = device->disk;
    if (!guarded && !timed) {
        loop->submit(loop, io);
        return;
    }
    struct tb_flight *flight = tb_alloc(sizeof *flight);
    *flight = (struct tb_flight){
        .io = *io, .original = io, .device = device, .started_us = tb_now_us(device->hot->tasks)};
    flight->io.done.run = ended;
    if (guarded && io->op == TB_IO_READ)
        flight->io.data = flight->buffer = tb_alloc_buffer(io->length_bytes);

    pthread_mutex_lock(&flights->lock);
    bool late = device->health >= TB_DEVICE_FAILING;
    if (guarded && !late) {
        flight->tick = flights->ticks;
        flight->older = flights->newest;
        flight->link = &flights->newest;
        if (flight->older)
            flight->older->link = &flight->older;
        flights->newest = flight;
    }
    pthread_mutex_unlock(&flights->lock);
    if (late)
        refuse(&flight->io);
    else
        loop->submit(loop, &flight->io);
}

void tb_device_ground(struct tb_device *device)
{
    struct tb_flights *flights = &device->hot->flights;
    pthread_mutex_lock(&flights->lock);
    for (struct tb_flight *flight = flights->newest, *older; flight; flight = older) {
        older = flight->older;
        if (flight->device != device)
            continue;
        unlist(flight);
        struct tb_io *io = atomic_exchange(&flight->original, NULL);
        if (io)
            refuse(io);
    }
    pthread_mutex_unlock(&flights->lock);
}

/* A device that hangs, other than those in `spared`. */
static struct tb_device *find_hung(struct tb_flights *flights, uint32_t spared)
{
    struct tb_device *hung = NULL;
    pthread_mutex_lock(&flights->lock);
    for (const struct tb_flight *flight = flights->newest; flight; flight = flight->older)
        if (flights->ticks - flight->tick > TIMEOUT_TICKS &&
            !(flight->device->member && spared >> flight->device->place & 1))
            hung = flight->device;
    pthread_mutex_unlock(&flights->lock);
    return hung;
}

static void tick(struct tb_flights *flights)
{
    pthread_mutex_lock(&flights->lock);
    flights->ticks++;
    pthread_mutex_unlock(&flights->lock);
    uint32_t spared = 0;
    for (struct tb_device *device; (device = find_hung(flights, spared));) {
        device->errors++;
        if (!device->member)
            tb_device_ground(device);
        else if (!tb_device_take_out(device, "it did not answer within device-timeout"))
            spared |= 1U << device->place;
    }
}

static void watch(void *argument)
{
    struct tb_hot *hot = argument;
    struct tb_flights *flights = &hot->flights;
    while (!flights->closing) {
        /* The setting is 0 until the catalog has been read, and may change during a nap. */
        uint64_t timeout_ms = *flights->timeout_ms ? *flights->timeout_ms : 30000;
        uint64_t until_us = flights->guarded && timeout_ms != TB_NEVER
                                ? tb_after_ms(tb_now_us(hot->tasks), timeout_ms / TIMEOUT_TICKS)
                                : TB_NEVER;
        tb_task_watch_until(hot->tasks, &flights->watchdog, until_us);
        if (tb_now_us(hot->tasks) >= until_us)
            tick(flights);
    }
}

void tb_watchdog_guard(struct tb_hot *hot, bool guarded)
{
    hot->flights.guarded = guarded;
    tb_waiters_wake(&hot->flights.watchdog);
}

void tb_watchdog_start(struct tb_hot *hot)
{
    tb_task_spawn(hot->tasks, &hot->chores, watch, hot);
}

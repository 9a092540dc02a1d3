/* One device of a running pool: transfers on it, its health, and where new data goes.
 *
 *     WELL --error--> SUSPECT --fails a test--> FAILING --the headers say so--> OUT
 *
 * A failed sync, a failed write of the map or of a mirror, and a hang all skip the test. Nothing
 * that rests on a device being out is acknowledged before that is durable. The last keeper is never
 * taken out: its failure is the pool's. Everything here needs the pool's lock unless it says
 * otherwise. */
#ifndef TB_HOT_DEVICE_H
#define TB_HOT_DEVICE_H

#include "hot/layout.h"
#include "task/task.h"

struct tb_hot;

enum tb_health {
    TB_DEVICE_WELL,
    TB_DEVICE_SUSPECT,
    TB_DEVICE_FAILING, /* from here on, transfers fail at once */
    TB_DEVICE_OUT,
};

/* Syncs run one at a time, and each serves the tickets up to the one that it took when it began. */
struct tb_syncs {
    struct tb_io io;
    uint64_t owed; /* the latest ticket that stands for a write to this device */
    uint64_t started;
    uint64_t finished;
    bool busy;
    struct tb_waiters served;
    struct tb_waiters next;
};

struct tb_device {
    struct tb_hot *hot;
    struct tb_member *member; /* in the header; NULL for a disk that is only being looked at */
    unsigned place;
    struct tb_disk *disk; /* NULL if it is missing */
    char *path;
    struct tb_layout layout;
    _Atomic enum tb_health health;
    _Atomic bool written; /* since the last ticket */
    _Atomic uint64_t errors;
    _Atomic uint64_t latency_us;
    uint64_t answered_tick; /* when the latest transfer that it has ended began; under the flights'
                               lock */
    uint64_t witness_tick;  /* the same, one tick ago */
    bool probed;            /* it is being asked for a sign of life */
    unsigned header_copy;   /* one that is known to be whole */
    uint32_t last_shifted;  /* the slot that a copy from another device took last */
    struct tb_syncs syncs;
    char problem[160];
};

/* The transfers that the watchdog looks after. */
struct tb_flights {
    pthread_mutex_t lock; /* for the list and the ticks */
    struct tb_flight *newest;
    uint64_t ticks;
    _Atomic bool guarded; /* the pool has several devices, so it could go on without one */
    const uint64_t *timeout_ms;
    bool closing;
    struct tb_waiters watchdog;
};

/* Transfers. */

/* From the thread of `io->done.loop`, with or without the pool's lock. If the device hangs and is
 * taken out, the transfer fails without waiting for it. Latency is measured where `timed`. */
void tb_device_submit(struct tb_device *device, struct tb_io *io, bool timed);

/* Needs no lock: a write has ended, and the next flush must sync it. */
static inline void tb_device_note_write(struct tb_device *device)
{
    if (!device->written)
        device->written = true;
}

struct tb_span {
    struct tb_device *device;
    uint64_t offset_bytes;
    uint64_t length_bytes;
    void *data;
};

enum {
    TB_TRANSFER_VITAL = 1, /* an error takes the device out without a test */
    TB_TRANSFER_QUIET = 2, /* no flush needs to sync it */
    TB_TRANSFER_BARE = 4,  /* the caller deals with an error */
};

/* In a task: reads or writes the spans in parallel, joining neighbours. Returns the first error,
 * which `error`, unless NULL, describes. */
int tb_hot_transfer(struct tb_hot *hot, enum tb_io_op op, const struct tb_span *spans, size_t count,
                    unsigned flags, struct tb_error *error);

/* In a task: one cell of the map cache, which may move to another device at any time. */
int tb_hot_transfer_cell(void *hot, enum tb_io_op op, uint64_t cell, size_t bytes, void *data);

void tb_watchdog_start(struct tb_hot *hot);
uint64_t tb_watchdog_timeout_ms(const struct tb_hot *hot);
void tb_watchdog_guard(struct tb_hot *hot, bool guarded);

/* Fails the device's transfers that are in flight; without `all`, only those that a verdict on it
 * may have to wait for, which can do no harm. */
void tb_device_ground(struct tb_device *device, bool all);

/* Health. */

void tb_device_fail(struct tb_device *device, int code, const char *what);

/* The same, for any cause. Returns false, and does nothing, if it is the last keeper. */
bool tb_device_take_out(struct tb_device *device, const char *problem);

/* A filesystem that is full may be freed again, so this is no fault of the device's. */
static inline bool tb_is_shortage(int code)
{
    return code == -ENOSPC || code == -EDQUOT;
}

/* A transfer has failed, which may be the fault of one sector only. */
void tb_device_suspect(struct tb_device *device, int code);

/* Whether no device awaits a verdict, or the pool has failed. If not, `event` is posted when that
 * may have changed. */
bool tb_hot_is_settled(struct tb_hot *hot, struct tb_event *event);
int tb_hot_settle(struct tb_hot *hot);

int tb_device_damaged(const struct tb_device *device, struct tb_error *error, const char *what);

/* Members. */

/* Makes the device follow its member, on `disk` unless that is NULL. */
void tb_device_attach(struct tb_hot *hot, unsigned place, struct tb_disk *disk);

/* The members have changed in memory: the banks and the rings follow. */
void tb_hot_regroup(struct tb_hot *hot);

/* In a task, for a device that is live and stays so. */
void tb_hot_set_state(struct tb_device *device, enum tb_member_state state);

/* For tasks, one at a time. A device joins as TB_MEMBER_JOINING, and may have failed by the return.
 * Only an empty one that is no keeper may be dropped, and it may still be there afterwards. */
int tb_hot_add(struct tb_hot *hot, const char *spec, bool warm, struct tb_device **device,
               struct tb_error *error);
int tb_hot_drop(struct tb_device *device, struct tb_error *error);

/* In a task: the host's functions of the same names. */
int tb_hot_open_disk(struct tb_hot *hot, const char *path, bool fresh, struct tb_disk **disk,
                     struct tb_error *error);
void tb_hot_close_disk(struct tb_hot *hot, struct tb_disk *disk, bool undo);
int tb_hot_save_roll(struct tb_hot *hot, const struct tb_roll *roll, struct tb_error *error);

/* Placement. */

/* A consistent-hash ring over the open devices of one class. */
struct tb_hashring {
    uint64_t *points; /* in order, each with a device's place in its low bits */
    uint32_t count;
    uint32_t places;
    uint64_t slots;
};

void tb_hashring_build(struct tb_hot *hot, bool warm);

/* The device that the ring names for a key, full or not. The class must have one. */
struct tb_device *tb_hashring_owner(const struct tb_hot *hot, bool warm, uint64_t key);

/* The device of a class that should take a key now, but for those in `avoid`. NULL if all are full.
 */
struct tb_device *tb_hashring_choose(const struct tb_hot *hot, bool warm, uint64_t key,
                                     uint32_t avoid);

/* The slots that an open device would use if its class were evenly filled. */
uint64_t tb_hashring_share(const struct tb_device *device);

#endif

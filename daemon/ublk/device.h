/* One volume as one kernel device: made, recovered, paused and removed. One thread at a time. */
#ifndef TB_UBLK_DEVICE_H
#define TB_UBLK_DEVICE_H

#include "ublk/queue.h"

#include <stdatomic.h>

struct tb_ublk_device {
    /* Set by the owner. */
    struct tb_pool *pool;
    struct tb_volume *volume;
    const char *name;
    uint64_t token; /* what the kernel's device is known by, since numbers are reused */
    const atomic_bool *interrupted;
    void (*lost)(void *context); /* from any thread: it stopped working and needs a pause */
    void *context;

    /* Valid while it is served. */
    struct ublksrv_ctrl_dev_info info;
    struct tb_ublk_queue **queues;
    int fd;
};

/* Serves the device that a pause or a dead daemon left. -ENODEV if there is none. */
int tb_ublk_device_recover(struct tb_ublk_device *device, struct tb_error *error);

/* Makes and serves a new device, which gets `number` if that is free. */
int tb_ublk_device_create(struct tb_ublk_device *device, uint32_t number, struct tb_error *error);

/* Gives the device its volume's size, or logs why not and returns false. From any thread. */
bool tb_ublk_device_fit(const struct tb_ublk_device *device);

/* Stops serving, if it is served. Requests wait in the kernel. */
void tb_ublk_device_pause(struct tb_ublk_device *device);

/* The two steps that remove the device, if there is one. The first takes /dev/ublkbN away and fails
 * the requests that wait. The second may wait until every descriptor of it is closed. */
int tb_ublk_device_stop(struct tb_ublk_device *device, struct tb_error *error);
int tb_ublk_device_delete(struct tb_ublk_device *device, struct tb_error *error);

#endif

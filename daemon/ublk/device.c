/* The life of a kernel device. The driver knows three states:
 *
 *   dead      added, but with no block device: a daemon was killed while making or removing it
 *   live      served, or its daemon has gone and the kernel has yet to notice
 *   quiesced  paused; requests that were not answered are issued again after recovery
 *
 * A daemon may be killed between any two steps here, and the next one carries on from the state. */
#include "ublk/device.h"

#include "os/thread.h"
#include "ublk/node.h"

#include <unistd.h>

#define QUEUES_MAX    4
#define QUEUE_DEPTH   128
#define REQUEST_BYTES (256 * TB_KIB)
#define ZERO_BYTES    (2 * TB_GIB) /* per request; the kernel counts a request's bytes in 32 bits */
#define SECTOR_SHIFT  9
#define BLOCK_SHIFT   12
#define RECOVERY      (UBLK_F_USER_RECOVERY | UBLK_F_USER_RECOVERY_REISSUE)

/* The kernel signals none of its changes of state, so they are polled. At worst it notices a dead
 * daemon through a request's timeout of 30 s. */
#define POLL_MS     5
#define TAKEOVER_MS 90000
#define RELEASE_MS  2000

typedef int step_fn(const struct ublksrv_ctrl_dev_info *info);

static int retry_while_busy(const struct tb_ublk_device *device, step_fn *step, unsigned limit_ms)
{
    int result = step(&device->info);
    for (unsigned waited_ms = 0; result == -EBUSY && waited_ms < limit_ms; waited_ms += POLL_MS) {
        if (atomic_load(device->interrupted))
            return -ECANCELED;
        usleep(POLL_MS * TB_MS_US);
        result = step(&device->info);
    }
    return result;
}

/* Gives the state, or -ENODEV even if another device has taken the number. */
static int current_state(const struct ublksrv_ctrl_dev_info *info)
{
    struct ublksrv_ctrl_dev_info now = {0};
    int result = tb_ublk_driver_describe(info->dev_id, &now);
    if (result < 0)
        return result;
    return now.ublksrv_flags == info->ublksrv_flags ? now.state : -ENODEV;
}

static int check_not_live(const struct ublksrv_ctrl_dev_info *info)
{
    int state = current_state(info);
    return state == UBLK_S_DEV_LIVE ? -EBUSY : state;
}

static int check_deleted(const struct ublksrv_ctrl_dev_info *info)
{
    return current_state(info) >= 0 ? -EBUSY : 0;
}

static int check_not_held(const struct ublksrv_ctrl_dev_info *info)
{
    int fd = tb_ublk_driver_open(info->dev_id);
    return fd < 0 ? fd : close(fd);
}

/* Fills in `info`, waits for the device's last server to be gone, and gives what `gone` did. */
static int find_when(struct tb_ublk_device *device, step_fn *gone)
{
    int result = tb_ublk_driver_find(device->token, &device->info);
    return result < 0 ? result : retry_while_busy(device, gone, TAKEOVER_MS);
}

static int delete_device(struct tb_ublk_device *device)
{
    tb_ublk_node_unname(device->info.dev_id);
    int result = tb_ublk_driver_delete(device->info.dev_id);
    /* Only so that the next device can have the same number. */
    if (result == 0)
        (void)retry_while_busy(device, check_deleted, RELEASE_MS);
    return result;
}

static int start_queues(struct tb_ublk_device *device, struct tb_error *error)
{
    device->fd = tb_ublk_driver_open(device->info.dev_id);
    if (device->fd < 0)
        return tb_fail(error, device->fd, "cannot open /dev/ublkc%u: %s", device->info.dev_id,
                       strerror(-device->fd));
    device->queues = tb_alloc(device->info.nr_hw_queues * sizeof(struct tb_ublk_queue *));
    struct tb_ublk_queue_config config = {.pool = device->pool,
                                          .volume = device->volume,
                                          .info = &device->info,
                                          .fd = device->fd,
                                          .lost = device->lost,
                                          .context = device->context};
    int result = 0;
    for (; result == 0 && config.index < device->info.nr_hw_queues; config.index++)
        result = tb_ublk_queue_start(&config, &device->queues[config.index], error);
    return result;
}

static int serve(struct tb_ublk_device *device, int (*go_live)(uint32_t number),
                 struct tb_error *error)
{
    tb_ublk_node_name(device->info.dev_id, device->name);
    int result = start_queues(device, error);
    if (result == 0) {
        result = go_live(device->info.dev_id);
        if (result < 0)
            tb_error_set(error, result, "cannot start /dev/ublkb%u: %s", device->info.dev_id,
                         strerror(-result));
    }
    if (result < 0)
        tb_ublk_device_pause(device);
    return result;
}

void tb_ublk_device_pause(struct tb_ublk_device *device)
{
    if (!device->queues)
        return;
    for (uint16_t index = 0; index < device->info.nr_hw_queues; index++)
        if (device->queues[index])
            tb_ublk_queue_stop(device->queues[index]);
    free(device->queues);
    device->queues = NULL;
    close(device->fd);
}

int tb_ublk_device_recover(struct tb_ublk_device *device, struct tb_error *error)
{
    int result = find_when(device, check_not_live);
    if (result == UBLK_S_DEV_DEAD) {
        result = delete_device(device);
        if (result == 0)
            result = -ENODEV;
    }
    if (result == -ENODEV)
        return tb_fail(error, result, "its device was removed by something else");
    if (result >= 0)
        result = retry_while_busy(device, tb_ublk_driver_prepare_recovery, TAKEOVER_MS);
    if (result == 0)
        result = retry_while_busy(device, tb_ublk_driver_begin_recovery, TAKEOVER_MS);
    if (result == -EBUSY)
        return tb_fail(error, result, "/dev/ublkb%u is still held by process %d",
                       device->info.dev_id, device->info.ublksrv_pid);
    if (result < 0)
        return tb_fail(error, result, "cannot recover its device: %s", strerror(-result));
    return serve(device, tb_ublk_driver_end_recovery, error);
}

static int add_device(struct tb_ublk_device *device, uint32_t number)
{
    device->info =
        (struct ublksrv_ctrl_dev_info){.dev_id = number,
                                       .nr_hw_queues = (uint16_t)tb_thread_processors(QUEUES_MAX),
                                       .queue_depth = QUEUE_DEPTH,
                                       .max_io_buf_bytes = REQUEST_BYTES,
                                       .flags = RECOVERY | TB_UBLK_F_UPDATE_SIZE,
                                       .ublksrv_flags = device->token};
    return tb_ublk_driver_add(&device->info);
}

static int set_params(struct tb_ublk_device *device, struct tb_error *error)
{
    if ((device->info.flags & RECOVERY) != RECOVERY)
        return tb_fail(error, -EOPNOTSUPP, "this kernel's ublk cannot recover a device");
    struct tb_volume_info volume;
    tb_volume_describe(device->volume, &volume);
    struct ublk_params params = {
        .types = UBLK_PARAM_TYPE_BASIC | (volume.read_only ? 0 : UBLK_PARAM_TYPE_DISCARD),
        /* Without a volatile cache, the kernel would send neither flushes nor FUA. */
        .basic = {.attrs = volume.read_only ? UBLK_ATTR_READ_ONLY
                                            : UBLK_ATTR_VOLATILE_CACHE | UBLK_ATTR_FUA,
                  .logical_bs_shift = SECTOR_SHIFT,
                  .physical_bs_shift = BLOCK_SHIFT,
                  .io_min_shift = BLOCK_SHIFT,
                  .io_opt_shift = BLOCK_SHIFT,
                  .max_sectors = device->info.max_io_buf_bytes / TB_SECTOR_BYTES,
                  .dev_sectors = volume.size_bytes / TB_SECTOR_BYTES},
        .discard = {.discard_granularity = TB_BLOCK_BYTES,
                    .max_discard_sectors = ZERO_BYTES / TB_SECTOR_BYTES,
                    .max_write_zeroes_sectors = ZERO_BYTES / TB_SECTOR_BYTES,
                    .max_discard_segments = 1},
    };
    int result = tb_ublk_driver_set_params(device->info.dev_id, &params);
    if (result < 0)
        return tb_fail(error, result, "the kernel refuses the device's parameters: %s",
                       strerror(-result));
    return 0;
}

int tb_ublk_device_create(struct tb_ublk_device *device, uint32_t number, struct tb_error *error)
{
    int result = add_device(device, number);
    if (result == -EEXIST)
        result = add_device(device, TB_UBLK_ANY_NUMBER);
    if (result == -EPERM)
        return tb_fail(error, result, "ublk needs a daemon with CAP_SYS_ADMIN");
    if (result < 0)
        return tb_fail(error, result, "cannot add a ublk device: %s", strerror(-result));
    result = set_params(device, error);
    if (result == 0)
        result = serve(device, tb_ublk_driver_start, error);
    if (result < 0)
        (void)delete_device(device);
    return result;
}

static int update_size(uint64_t token, uint64_t sectors)
{
    struct ublksrv_ctrl_dev_info info = {0};
    struct ublk_params params = {0};
    int result = tb_ublk_driver_find(token, &info);
    /* A dead device has no disk, and some kernels would follow the null pointer to it. */
    if (result == 0 && info.state == UBLK_S_DEV_DEAD)
        result = -ENODEV;
    if (result == 0)
        result = tb_ublk_driver_get_params(info.dev_id, &params);
    if (result < 0 || params.basic.dev_sectors == sectors)
        return result;
    return tb_ublk_driver_update_size(info.dev_id, sectors);
}

bool tb_ublk_device_fit(const struct tb_ublk_device *device)
{
    struct tb_volume_info volume;
    tb_volume_describe(device->volume, &volume);
    int result = update_size(device->token, volume.size_bytes / TB_SECTOR_BYTES);
    if (result < 0)
        tb_log(LOG_NOTICE, "the device of %s keeps its old size until it is detached: %s",
               device->name,
               result == -EOPNOTSUPP ? "resizing it needs Linux 6.16" : strerror(-result));
    return result == 0;
}

/* Stopping a device that is served waits for its requests, and a kill would make that for ever. */
int tb_ublk_device_stop(struct tb_ublk_device *device, struct tb_error *error)
{
    tb_ublk_device_pause(device);
    int result = find_when(device, check_not_held);
    if (result == 0)
        result = tb_ublk_driver_stop(device->info.dev_id);
    if (result < 0 && result != -ENODEV)
        return tb_fail(error, result, "cannot stop its device: %s", strerror(-result));
    return 0;
}

int tb_ublk_device_delete(struct tb_ublk_device *device, struct tb_error *error)
{
    int result = tb_ublk_driver_find(device->token, &device->info);
    if (result == 0)
        result = delete_device(device);
    if (result < 0 && result != -ENODEV)
        return tb_fail(error, result, "cannot delete its device: %s", strerror(-result));
    return 0;
}

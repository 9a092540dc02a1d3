/* One hardware queue of a ublk device, and the thread that serves it. */
#ifndef TB_UBLK_QUEUE_H
#define TB_UBLK_QUEUE_H

#include "ublk/driver.h"

struct tb_ublk_queue;

struct tb_ublk_queue_config {
    struct tb_pool *pool;
    struct tb_volume *volume;
    const struct ublksrv_ctrl_dev_info *info;
    int fd; /* of /dev/ublkcN */
    uint16_t index;
    /* Called on the queue's thread if the kernel takes the queue away. */
    void (*lost)(void *context);
    void *context;
};

/* Returns once the kernel has a fetch for every tag. */
int tb_ublk_queue_start(const struct tb_ublk_queue_config *config, struct tb_ublk_queue **queue,
                        struct tb_error *error);

/* Ends the thread and frees the queue. The kernel keeps what was not answered, to issue it again.
 */
void tb_ublk_queue_stop(struct tb_ublk_queue *queue);

#endif

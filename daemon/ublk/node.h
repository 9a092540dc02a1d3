/* /dev/ublkbN as the rest of the system sees it: its name for udev, its partitions, its users. */
#ifndef TB_UBLK_NODE_H
#define TB_UBLK_NODE_H

#include "base/base.h"

#include <sys/types.h>

/* Tells udev's rule which volume the device is. Call it before the device appears. */
void tb_ublk_node_name(uint32_t number, const char *volume);
void tb_ublk_node_unname(uint32_t number);

/* Starts a process that tunes a new device and adds its partitions. Returns its id, or 0. */
pid_t tb_ublk_node_set_up(uint32_t number, unsigned queue_depth);

/* Fails with -EBUSY if anything uses the device. Otherwise it returns a descriptor that keeps
 * filesystems off it. */
int tb_ublk_node_claim(uint32_t number, struct tb_error *error);

#endif

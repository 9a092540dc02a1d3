/* The commands that the daemon adds to the library's: attach, detach and attachments. */
#ifndef TB_DAEMON_CONTROL_DEVICES_H
#define TB_DAEMON_CONTROL_DEVICES_H

#include "control/json.h"
#include "ublk/ublk.h"

bool tb_devices_handles(json_object *request);

/* On success the caller puts `*reply`. */
int tb_devices_run(struct tb_ublk *ublk, json_object *request, json_object **reply,
                   struct tb_error *error);

#endif

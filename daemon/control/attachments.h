/* The commands that the daemon adds to the library's: attach, detach and attachments. */
#ifndef TB_DAEMON_CONTROL_ATTACHMENTS_H
#define TB_DAEMON_CONTROL_ATTACHMENTS_H

#include "control/json.h"
#include "ublk/ublk.h"

bool tb_attachments_handles(json_object *request);

/* On success the caller puts `*reply`. */
int tb_attachments_run(struct tb_ublk *ublk, json_object *request, json_object **reply,
                       struct tb_error *error);

/* After the pool has run `request`: has a resized volume's device follow, and notes that in
 * `reply`. */
void tb_attachments_follow(struct tb_ublk *ublk, json_object *request, json_object *reply);

#endif

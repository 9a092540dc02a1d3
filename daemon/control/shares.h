/* Keeps the commands that wait for one volume from taking every connection of the control socket.
 * Any thread may call in. */
#ifndef TB_DAEMON_CONTROL_SHARES_H
#define TB_DAEMON_CONTROL_SHARES_H

#include "control/json.h"

#define TB_CONTROL_SEATS 64

/* Zero it before use. */
struct tb_share {
    struct tb_share *next;
    bool taken;
    char volume[TB_NAME_MAX + 1]; /* empty for the pool as a whole */
};

/* Fails with -EBUSY if the request's volume has had its share. Give it back in any case. */
int tb_share_take(struct tb_share *share, json_object *request, struct tb_error *error);
void tb_share_give(struct tb_share *share);

#endif

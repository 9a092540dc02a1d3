/* The control socket, POOL/control.sock, as docs/control.md specifies it. */
#ifndef TB_DAEMON_CONTROL_SERVER_H
#define TB_DAEMON_CONTROL_SERVER_H

#include "daemon.h"

struct tb_control_server;

/* It replaces an old socket, so the pool must be open and with that locked. */
int tb_control_start(struct tb_daemon *daemon, struct tb_control_server **server,
                     struct tb_error *error);

/* Waits for the commands, which `daemon->stopping` cancels, and removes the socket. NULL is
 * allowed. */
void tb_control_stop(struct tb_control_server *server);

#endif

/* The connected clients, from accept to close, and the queue threads that serve them. */
#ifndef TB_DAEMON_NBD_CLIENTS_H
#define TB_DAEMON_NBD_CLIENTS_H

#include "nbd/server.h"

struct tb_nbd_clients;

int tb_nbd_clients_open(struct tb_pool *pool, const struct tb_nbd_options *options,
                        struct tb_nbd_clients **clients, struct tb_error *error);

/* Takes over the socket `fd`, which does not block. `peer` names a TCP client and is else NULL. */
void tb_nbd_clients_add(struct tb_nbd_clients *clients, int fd, const char *peer);

/* Ends every connection. NULL is allowed. */
void tb_nbd_clients_close(struct tb_nbd_clients *clients);

#endif

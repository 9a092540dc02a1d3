/* Where the programs meet: a pool's directory and the Unix sockets in it. */
#ifndef TB_CONTROL_SOCKET_H
#define TB_CONTROL_SOCKET_H

#include "control/json.h"

#define TB_CONTROL_SOCKET "control.sock"
#define TB_NBD_SOCKET     "nbd.sock"

/* `given` unless that is NULL, else $TIERBLK_POOL, else the user's default. The caller frees it. */
char *tb_pool_path(const char *given);

/* These return a descriptor or a negative errno, and work however long `directory` is. Listening
 * replaces an old socket with one that only its owner can use. */
int tb_socket_listen(const char *directory, const char *name);
int tb_socket_connect(const char *directory, const char *name);

/* Sends `message` as one line. Returns 0 or a negative errno. */
int tb_socket_send(int fd, json_object *message);

#endif

/* Listening on TCP. */
#ifndef TB_DAEMON_NBD_TCP_H
#define TB_DAEMON_NBD_TCP_H

#include "base/base.h"

#include <sys/socket.h>

/* "HOST:PORT" or "[IPV6]:PORT", in numbers. */
struct tb_tcp_name {
    char text[96];
};

/* `address` is HOST:PORT or [IPV6]:PORT, where port 0 takes a free one. Returns a descriptor or a
 * negative errno. With `loopback_only`, any other address gets -EREMOTE before it is bound. */
int tb_tcp_listen(const char *address, bool loopback_only, struct tb_tcp_name *bound,
                  struct tb_error *error);

struct tb_tcp_name tb_tcp_name(const struct sockaddr_storage *address, socklen_t bytes);

/* Sends small replies at once, and notices within two minutes that a silent peer is gone. */
void tb_tcp_tune(int fd);

#endif

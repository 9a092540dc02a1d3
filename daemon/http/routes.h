/* What the HTTP server has to say, apart from how it is said. */
#ifndef TB_DAEMON_HTTP_ROUTES_H
#define TB_DAEMON_HTTP_ROUTES_H

#include "control/control.h"
#include "daemon.h"

#include <stdio.h>

struct tb_http_answer {
    unsigned status;
    const char *type;
    FILE *body;
};

/* Answers a GET of `path`, whose parameters are the members of `query`. It may add to `query`. */
void tb_http_route(struct tb_daemon *daemon, const char *path, json_object *query,
                   struct tb_http_answer *answer);

/* Runs `request`, and puts it. It gives up after some seconds, since a viewer may have left. */
int tb_http_ask(struct tb_daemon *daemon, json_object *request, json_object **reply,
                struct tb_error *error);

/* metrics.c: writes Prometheus' text format, or on failure nothing. */
int tb_http_metrics(struct tb_daemon *daemon, FILE *out, struct tb_error *error);

#endif

/* Messages to systemd, as sd_notify(3) describes them. */
#ifndef TB_DAEMON_NOTIFY_H
#define TB_DAEMON_NOTIFY_H

#include <stdbool.h>

/* It never waits. False means that the manager is behind, so that it is worth sending again. */
bool tb_notify(const char *message);

#endif

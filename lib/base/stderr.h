/* The log's way to stderr, on which no caller ever waits for the reader. */
#ifndef TB_BASE_STDERR_H
#define TB_BASE_STDERR_H

#include "base/base.h"

enum tb_stderr_style {
    TB_STDERR_NAMED,   /* "tierblk: LINE", the default */
    TB_STDERR_TIMED,   /* with the time, and the level of warnings and errors */
    TB_STDERR_JOURNAL, /* with the priority, as journald reads it */
};

/* A priority for a line that goes out as it is, in any style. */
#define TB_STDERR_VERBATIM (-1)

/* Call it before the process has a second thread. */
void tb_stderr_set_style(enum tb_stderr_style style);

/* The default sink. From any thread. */
void tb_stderr_put(int priority, const char *line);

/* Both wait for the reader, but only while it keeps up: for room for another line, and for all
 * lines to be out. The second also happens when the process exits. */
void tb_stderr_await_room(void);
void tb_stderr_flush(void);

/* The lines that found no room, or could not be written. */
uint64_t tb_stderr_dropped(void);

#endif

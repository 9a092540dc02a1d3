/* The default sink, in a child process whose stderr is a full pipe. */
#include "base/stderr.h"

#include <fcntl.h>
#include <setjmp.h>
#include <signal.h>
#include <stdarg.h>
#include <stdio.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

#include <cmocka.h>

enum {
    LINES = 5000
};

struct child {
    pid_t pid;
    FILE *log;
    uint64_t dropped; /* by its own count */
};

static void fill(int fd)
{
    assert_int_equal(fcntl(fd, F_SETFL, O_NONBLOCK), 0);
    while (write(fd, "\n", 1) == 1)
        continue;
    assert_int_equal(fcntl(fd, F_SETFL, 0), 0);
}

static void flood(int report_fd, bool panic)
{
    signal(SIGABRT, SIG_DFL);
    setrlimit(RLIMIT_CORE, &(struct rlimit){0});
    for (int i = 0; i < LINES; i++) {
        char line[32];
        tb_format(line, sizeof line, "line %d", i);
        tb_stderr_put(LOG_INFO, line);
    }
    uint64_t dropped = tb_log_dropped();
    TB_ASSERT(write(report_fd, &dropped, sizeof dropped) == sizeof dropped);
    TB_ASSERT(!panic);
    exit(0);
}

/* Returns once the child has logged it all, of which nothing has been read. */
static struct child start(bool panic)
{
    int log[2];
    int report[2];
    assert_int_equal(pipe(log) | pipe(report), 0);
    fill(log[1]);
    assert_int_equal(fflush(NULL), 0);
    struct child child = {.pid = fork()};
    if (child.pid == 0) {
        dup2(log[1], STDERR_FILENO);
        flood(report[1], panic);
    }
    close(log[1]);
    close(report[1]);
    assert_int_equal(read(report[0], &child.dropped, sizeof child.dropped), sizeof child.dropped);
    close(report[0]);
    child.log = fdopen(log[0], "r");
    return child;
}

static int finish(struct child *child)
{
    int status = 0;
    assert_int_equal(waitpid(child->pid, &status, 0), child->pid);
    assert_int_equal(fclose(child->log), 0);
    return status;
}

static void every_line_arrives_or_is_counted(void **state)
{
    (void)state;
    struct child child = start(false);
    uint64_t arrived = 0;
    uint64_t reported = 0;
    char line[256] = "";
    while (fgets(line, sizeof line, child.log))
        if (strstr(line, " dropped"))
            reported += strtoull(line + strlen("tierblk: "), NULL, 10);
        else
            arrived += line[0] != '\n';
    assert_string_equal(line, "tierblk: line 4999\n");
    assert_in_range(arrived, 1, 300);
    assert_int_equal(arrived + reported, LINES);
    assert_int_equal(reported, child.dropped);
    assert_int_equal(finish(&child), 0);
}

static void a_panic_has_the_last_word(void **state)
{
    (void)state;
    struct child child = start(true);
    char line[256] = "";
    while (fgets(line, sizeof line, child.log))
        continue;
    assert_non_null(strstr(line, "internal error: !panic"));
    assert_int_equal(WTERMSIG(finish(&child)), SIGABRT);
}

static void a_panic_ends_although_nobody_reads(void **state)
{
    (void)state;
    struct child child = start(true);
    assert_int_equal(WTERMSIG(finish(&child)), SIGABRT);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(every_line_arrives_or_is_counted),
        cmocka_unit_test(a_panic_has_the_last_word),
        cmocka_unit_test(a_panic_ends_although_nobody_reads),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}

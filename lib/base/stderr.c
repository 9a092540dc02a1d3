/* Lines wait in a ring, and a thread that lasts while there are any writes them. If the ring is
 * full the oldest line goes, so that the last words of a process survive, and the reader is told
 * where lines are missing and how many.
 *
 * Making stderr non-blocking would not do: the flag is shared with other processes, and a file on a
 * hung filesystem ignores it. */
#include "base/stderr.h"

#include <inttypes.h>
#include <poll.h>
#include <pthread.h>
#include <signal.h>
#include <time.h>
#include <unistd.h>

enum {
    RING_LINES = 256,
    TEXT_BYTES = 576,
    STALL_S = 2, /* a reader that takes no line for this long is not waited for */
    FLUSH_S = 10,
};

struct line {
    time_t time;
    int priority;
    char text[TEXT_BYTES];
};

static enum tb_stderr_style line_style;
static struct line ring[RING_LINES];

static struct outlet {
    pthread_mutex_t lock; /* never held across a write */
    pthread_cond_t moved;
    uint64_t first; /* the lines [first, end) wait */
    uint64_t end;
    uint64_t dropped;
    uint64_t unreported;
    bool stalled; /* someone has waited in vain for the write that is under way */
    bool writing;
    bool joinable;
    pthread_t writer;
} outlet = {.lock = PTHREAD_MUTEX_INITIALIZER, .moved = PTHREAD_COND_INITIALIZER};

void tb_stderr_set_style(enum tb_stderr_style style)
{
    line_style = style;
}

static void format_prefix(const struct line *line, char *out, size_t capacity)
{
    char stamp[32];
    struct tm local;
    if (line->priority == TB_STDERR_VERBATIM) {
        out[0] = '\0';
    } else if (line_style == TB_STDERR_JOURNAL) {
        tb_format(out, capacity, "<%d>", line->priority);
    } else if (line_style == TB_STDERR_TIMED &&
               strftime(stamp, sizeof stamp, "%F %T", localtime_r(&line->time, &local))) {
        tb_format(out, capacity, "%s %s", stamp,
                  line->priority <= LOG_ERR       ? "error: "
                  : line->priority == LOG_WARNING ? "warning: "
                                                  : "");
    } else {
        tb_format(out, capacity, "tierblk: ");
    }
}

static bool write_line(const struct line *line)
{
    char prefix[48];
    char text[sizeof prefix + TEXT_BYTES];
    format_prefix(line, prefix, sizeof prefix);
    tb_format(text, sizeof text, "%s%s\n", prefix, line->text);
    for (size_t done = 0, bytes = strlen(text); done < bytes;) {
        ssize_t put = write(STDERR_FILENO, text + done, bytes - done);
        if (put > 0)
            done += (size_t)put;
        else if (put < 0 && errno == EAGAIN)
            poll(&(struct pollfd){.fd = STDERR_FILENO, .events = POLLOUT}, 1, -1);
        else if (put == 0 || errno != EINTR)
            return false;
    }
    return true;
}

static bool report_gap(uint64_t lines, time_t time)
{
    struct line notice = {.time = time, .priority = LOG_WARNING};
    tb_format(notice.text, sizeof notice.text,
              "%" PRIu64 " log %s dropped, because stderr was stalled or failing", lines,
              lines == 1 ? "line was" : "lines were");
    return write_line(&notice);
}

/* Needs the lock, and gives it up meanwhile. */
static void write_oldest(void)
{
    const struct line line = ring[outlet.first++ % RING_LINES];
    uint64_t missing = outlet.unreported;
    pthread_mutex_unlock(&outlet.lock);
    bool reported = missing == 0 || report_gap(missing, line.time);
    bool written = reported && write_line(&line);
    pthread_mutex_lock(&outlet.lock);
    outlet.unreported -= reported ? missing : 0;
    outlet.unreported += !written;
    outlet.dropped += !written;
    outlet.stalled = false;
    pthread_cond_broadcast(&outlet.moved);
}

static void *write_all(void *unused)
{
    pthread_mutex_lock(&outlet.lock);
    while (outlet.first < outlet.end)
        write_oldest();
    outlet.writing = false;
    pthread_mutex_unlock(&outlet.lock);
    return unused;
}

/* Needs the lock. The thread takes no signals, so a closed pipe or a terminal cannot end or stop
 * the process through it. */
static void start_writer(void)
{
    if (outlet.writing || outlet.first == outlet.end)
        return;
    if (outlet.joinable)
        pthread_detach(outlet.writer);
    sigset_t all;
    sigset_t before;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    outlet.writing = outlet.joinable = pthread_create(&outlet.writer, NULL, write_all, NULL) == 0;
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    if (outlet.writing)
        pthread_setname_np(outlet.writer, "tb-log");
}

/* The parent's lines are the parent's to write. */
static void reset_in_child(void)
{
    outlet = (struct outlet){.lock = PTHREAD_MUTEX_INITIALIZER, .moved = PTHREAD_COND_INITIALIZER};
}

__attribute__((constructor)) static void watch_forks(void)
{
    pthread_atfork(NULL, NULL, reset_in_child);
}

void tb_stderr_put(int priority, const char *line)
{
    pthread_mutex_lock(&outlet.lock);
    if (outlet.end - outlet.first == RING_LINES) {
        outlet.first++;
        outlet.dropped++;
        outlet.unreported++;
    }
    struct line *newest = &ring[outlet.end++ % RING_LINES];
    newest->time = time(NULL);
    newest->priority = priority;
    tb_format(newest->text, sizeof newest->text, "%s", line);
    start_writer();
    pthread_mutex_unlock(&outlet.lock);
}

static struct timespec in_seconds(time_t seconds)
{
    struct timespec when;
    clock_gettime(CLOCK_MONOTONIC, &when);
    when.tv_sec += seconds;
    return when;
}

/* Needs the lock. */
static void await_line(void)
{
    struct timespec until = in_seconds(STALL_S);
    if (pthread_cond_clockwait(&outlet.moved, &outlet.lock, CLOCK_MONOTONIC, &until) == ETIMEDOUT)
        outlet.stalled = outlet.writing;
}

void tb_stderr_await_room(void)
{
    pthread_mutex_lock(&outlet.lock);
    if (outlet.end - outlet.first >= RING_LINES / 2 && outlet.writing && !outlet.stalled)
        await_line();
    pthread_mutex_unlock(&outlet.lock);
}

void tb_stderr_flush(void)
{
    time_t until_s = in_seconds(FLUSH_S).tv_sec;
    pthread_mutex_lock(&outlet.lock);
    start_writer();
    while (outlet.writing && !outlet.stalled && in_seconds(0).tv_sec < until_s)
        await_line();
    /* No thread can start where memory has run out, and the last line says just that. */
    while (!outlet.writing && outlet.first < outlet.end &&
           poll(&(struct pollfd){.fd = STDERR_FILENO, .events = POLLOUT}, 1, 0) > 0)
        write_oldest();
    if (!outlet.writing && outlet.joinable) {
        pthread_join(outlet.writer, NULL);
        outlet.joinable = false;
    }
    pthread_mutex_unlock(&outlet.lock);
}

__attribute__((destructor)) static void flush_at_exit(void)
{
    tb_stderr_flush();
}

uint64_t tb_stderr_dropped(void)
{
    pthread_mutex_lock(&outlet.lock);
    uint64_t dropped = outlet.dropped;
    pthread_mutex_unlock(&outlet.lock);
    return dropped;
}

/* Shared syncs, and what happens when one fails.
 *
 * A sync is submitted on the loop of one who waits for it, so a flush stays on its own thread, and
 * that loop is sure to outlive the sync. */
#include "hot/tail.h"

int tb_hot_damaged(const struct tb_hot *hot, struct tb_error *error, const char *what)
{
    return tb_fail(error, -EBADMSG,
                   "%s is damaged: %s; adopt the volumes into a new pool to get their last "
                   "checkpoints",
                   hot->tasks->env->disk->path, what);
}

int tb_hot_io_error(const struct tb_hot *hot, struct tb_error *error, int code)
{
    return tb_fail(error, code, "I/O on %s failed: %s", hot->tasks->env->disk->path,
                   strerror(-code));
}

void tb_hot_fail(struct tb_hot *hot, int code, const char *what)
{
    if (hot->failure.code)
        return;
    tb_error_set(&hot->failure, -EIO,
                 "%s: %s failed: %s; writes are refused until the daemon is restarted",
                 hot->tasks->env->disk->path, what, strerror(-code));
    hot->failed = true;
    tb_log(LOG_CRIT, "%s", hot->failure.message);
    /* A later sync may succeed although the data that these records map is gone. */
    tb_tail_of(hot)->stamp = 0;
    tb_waiters_wake(&hot->journal.waiters);
    tb_waiters_wake(&hot->journal.writer);
    tb_waiters_wake(&hot->slots.room);
}

int tb_hot_check(const struct tb_hot *hot, struct tb_error *error)
{
    if (hot->failure.code && error)
        *error = hot->failure;
    return hot->failure.code;
}

static void finished(struct tb_event *event);

static void begin(struct tb_hot *hot, struct tb_loop *loop)
{
    struct tb_syncs *syncs = &hot->syncs;
    syncs->started++;
    syncs->served = syncs->next;
    syncs->next = (struct tb_waiters){0};
    syncs->io = (struct tb_io){
        .done = {.loop = loop, .run = finished}, .disk = hot->tasks->env->disk, .op = TB_IO_SYNC};
    loop->submit(loop, &syncs->io);
}

static void handed_over(struct tb_event *event)
{
    struct tb_hot *hot = TB_CONTAINER(event, struct tb_hot, syncs.start);
    pthread_mutex_lock(&hot->tasks->lock);
    begin(hot, event->loop);
    pthread_mutex_unlock(&hot->tasks->lock);
}

static void finished(struct tb_event *event)
{
    struct tb_hot *hot = TB_CONTAINER(event, struct tb_hot, syncs.io.done);
    struct tb_syncs *syncs = &hot->syncs;
    pthread_mutex_t *lock = &hot->tasks->lock;
    pthread_mutex_lock(lock);
    if (syncs->io.result < 0)
        tb_hot_fail(hot, syncs->io.result, "a sync");
    syncs->finished = syncs->started;
    tb_waiters_wake(&syncs->served);
    syncs->busy = syncs->next.first != NULL;
    if (syncs->busy) {
        syncs->start = (struct tb_event){.loop = syncs->next.first->loop, .run = handed_over};
        tb_event_post(&syncs->start);
    }
    pthread_mutex_unlock(lock);
}

bool tb_sync_reach(struct tb_hot *hot, uint64_t ticket, struct tb_event *event)
{
    struct tb_syncs *syncs = &hot->syncs;
    if (syncs->finished >= ticket || hot->failure.code)
        return true;
    tb_waiters_add(syncs->started >= ticket ? &syncs->served : &syncs->next, event);
    if (!syncs->busy) {
        syncs->busy = true;
        begin(hot, event->loop);
    }
    return false;
}

static int reach(struct tb_hot *hot, uint64_t ticket)
{
    while (!tb_sync_reach(hot, ticket, tb_task_event(hot->tasks)))
        tb_task_suspend(hot->tasks);
    return hot->failure.code;
}

int tb_hot_sync(struct tb_hot *hot)
{
    return reach(hot, tb_sync_ticket(hot));
}

int tb_hot_flush(struct tb_hot *hot, struct tb_error *error)
{
    uint64_t ticket = tb_sync_ticket(hot);
    uint64_t position = hot->journal.appended;
    while (!tb_journal_reach(hot, position, tb_task_event(hot->tasks)))
        tb_task_suspend(hot->tasks);
    reach(hot, ticket);
    return tb_hot_check(hot, error);
}

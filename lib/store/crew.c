/* The stores' threads, and the backlogs that feed them. */
#include "store/common.h"

#include <signal.h>

void tb_backlog_push(struct tb_backlog *backlog, struct tb_event *event)
{
    event->next = NULL;
    if (backlog->first)
        backlog->last->next = event;
    else
        backlog->first = event;
    backlog->last = event;
}

struct tb_event *tb_backlog_pop(struct tb_backlog *backlog)
{
    struct tb_event *event = backlog->first;
    if (event)
        backlog->first = event->next;
    return event;
}

int tb_store_thread(pthread_t *thread, const char *name, void *(*run)(void *), void *context,
                    struct tb_error *error)
{
    sigset_t all;
    sigset_t before;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    int failure = pthread_create(thread, NULL, run, context);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    if (failure)
        return tb_fail(error, -failure, "cannot start the store's threads: %s", strerror(failure));
    pthread_setname_np(*thread, name);
    return 0;
}

static void *serve(void *context)
{
    struct tb_crew *crew = context;
    pthread_mutex_lock(&crew->lock);
    while (!crew->stopping) {
        struct tb_event *event = tb_backlog_pop(&crew->backlog);
        if (!event) {
            pthread_cond_wait(&crew->changed, &crew->lock);
            continue;
        }
        pthread_mutex_unlock(&crew->lock);
        crew->work(crew->context, event);
        pthread_mutex_lock(&crew->lock);
    }
    pthread_mutex_unlock(&crew->lock);
    return NULL;
}

void tb_crew_init(struct tb_crew *crew, void (*work)(void *, struct tb_event *), void *context)
{
    *crew = (struct tb_crew){.work = work, .context = context};
    pthread_mutex_init(&crew->lock, NULL);
    pthread_cond_init(&crew->changed, NULL);
}

int tb_crew_start(struct tb_crew *crew, const char *name, unsigned threads, struct tb_error *error)
{
    TB_ASSERT(threads <= TB_CREW_THREADS);
    for (; crew->thread_count < threads; crew->thread_count++) {
        int result = tb_store_thread(&crew->threads[crew->thread_count], name, serve, crew, error);
        if (result < 0)
            return result;
    }
    return 0;
}

void tb_crew_push(struct tb_crew *crew, struct tb_event *event)
{
    pthread_mutex_lock(&crew->lock);
    tb_backlog_push(&crew->backlog, event);
    pthread_cond_signal(&crew->changed);
    pthread_mutex_unlock(&crew->lock);
}

struct tb_event *tb_crew_take(struct tb_crew *crew)
{
    pthread_mutex_lock(&crew->lock);
    struct tb_event *event = tb_backlog_pop(&crew->backlog);
    pthread_mutex_unlock(&crew->lock);
    return event;
}

void tb_crew_stop(struct tb_crew *crew)
{
    pthread_mutex_lock(&crew->lock);
    crew->stopping = true;
    pthread_cond_broadcast(&crew->changed);
    pthread_mutex_unlock(&crew->lock);
    for (unsigned i = 0; i < crew->thread_count; i++)
        pthread_join(crew->threads[i], NULL);
    pthread_cond_destroy(&crew->changed);
    pthread_mutex_destroy(&crew->lock);
}

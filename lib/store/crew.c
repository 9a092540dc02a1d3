/* Threads that share one backlog of blocking work. */
#include "store/common.h"

static void *serve(void *context)
{
    struct tb_crew *crew = context;
    if (crew->bulk)
        tb_thread_mark_bulk();
    pthread_mutex_lock(&crew->lock);
    while (!crew->stopping) {
        struct tb_event *event = tb_events_pop(&crew->backlog);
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
        int result = tb_thread_start(&crew->threads[crew->thread_count], name, serve, crew, error);
        if (result < 0)
            return result;
    }
    return 0;
}

void tb_crew_push(struct tb_crew *crew, struct tb_event *event)
{
    pthread_mutex_lock(&crew->lock);
    tb_events_push(&crew->backlog, event);
    pthread_cond_signal(&crew->changed);
    pthread_mutex_unlock(&crew->lock);
}

struct tb_event *tb_crew_take(struct tb_crew *crew)
{
    pthread_mutex_lock(&crew->lock);
    struct tb_event *event = tb_events_pop(&crew->backlog);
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

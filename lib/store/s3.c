/* The S3 store: one thread that moves every transfer, through libcurl's multi interface.
 *
 *     submit -> hashers (requests with a body) -> arrived -> waiting (for access) -> moving -> done
 *
 * Hashing a pack and searching for credentials take other threads, so that neither delays a GET. */
#include "store/s3.h"

#include <inttypes.h>

enum {
    HASHERS = 4,
    IDLE_CONNECTIONS = 256,
    LONGEST_SLEEP_MS = 3600 * 1000
};

struct s3_store {
    struct tb_store store;
    struct tb_crew hashers;
    atomic_bool cancelled;
    atomic_bool closing;
    pthread_t thread;
    bool has_thread;
    struct tb_poller poller;

    pthread_mutex_t lock;
    struct tb_events arrived;

    /* The thread's own. */
    struct tb_session session;
    struct tb_events waiting;
    LIST_HEAD(, tb_transfer) moving;
    uint64_t wake_us; /* no transfer is overdue before */
};

static struct tb_transfer *pop(struct tb_events *backlog)
{
    struct tb_event *link = tb_events_pop(backlog);
    return link ? TB_CONTAINER(link, struct tb_transfer, link) : NULL;
}

static void finish(struct s3_store *s3, struct tb_transfer *transfer)
{
    struct tb_event *done = &transfer->request->done;
    if (transfer->handle) {
        LIST_REMOVE(transfer, moving);
        curl_multi_remove_handle(s3->poller.multi, transfer->handle);
        curl_easy_cleanup(transfer->handle);
    }
    curl_slist_free_all(transfer->headers);
    free(transfer->document.text);
    free(transfer->reply.text);
    free(transfer);
    tb_event_post(done);
}

/* Returns whether the transfer goes on. If so, the thread will wake in time to end it. */
static bool is_in_time(struct s3_store *s3, const struct tb_transfer *transfer)
{
    uint64_t stall_ms = s3->session.stall_ms;
    uint64_t stall_us = transfer->handle ? tb_after_ms(transfer->moved_us, stall_ms) : TB_NEVER;
    if (!tb_store_may_go_on(transfer->request, s3->cancelled))
        return false;
    if (tb_clock_us() >= stall_us)
        return tb_store_fail(transfer->request, TB_STORE_UNAVAILABLE,
                             "no answer from %s: no byte moved for %" PRIu64 " ms", transfer->host,
                             stall_ms);
    s3->wake_us = tb_min(s3->wake_us, tb_min(stall_us, transfer->request->deadline_us));
    return true;
}

/* Returns false if the outcome is plain without asking the server. */
static bool needs_sending(struct tb_store_request *request)
{
    if (request->result != TB_STORE_OK)
        return false;
    const char *name = tb_s3_storage_class(request);
    if (*name && !tb_is_word(name, "-_."))
        return tb_store_fail(request, TB_STORE_REFUSED, "'%s' is not a storage class", name);
    return request->op != TB_STORE_DELETE || request->object_count > 0;
}

static void start(struct s3_store *s3, struct tb_transfer *transfer)
{
    tb_s3_make_handle(transfer);
    transfer->moved_us = tb_clock_us();
    CURLMcode code = curl_multi_add_handle(s3->poller.multi, transfer->handle);
    TB_ASSERT(code == CURLM_OK);
    LIST_INSERT_HEAD(&s3->moving, transfer, moving);
    s3->wake_us = tb_min(s3->wake_us, tb_after_ms(transfer->moved_us, s3->session.stall_ms));
}

static void start_waiting(struct s3_store *s3)
{
    pthread_mutex_lock(&s3->lock);
    for (struct tb_event *link; (link = tb_events_pop(&s3->arrived));)
        tb_events_push(&s3->waiting, link);
    pthread_mutex_unlock(&s3->lock);
    struct tb_events waiting = tb_events_take(&s3->waiting);
    int access = waiting.first && !s3->cancelled ? tb_session_prepare(&s3->session) : -EINPROGRESS;
    for (struct tb_transfer *transfer; (transfer = pop(&waiting));) {
        if (!is_in_time(s3, transfer) || !needs_sending(transfer->request)) {
            finish(s3, transfer);
        } else if (access == 0) {
            start(s3, transfer);
        } else if (access == -EINPROGRESS) {
            tb_events_push(&s3->waiting, &transfer->link);
        } else {
            tb_store_fail(transfer->request,
                          access == -EIO ? TB_STORE_UNAVAILABLE : TB_STORE_REFUSED, "%s",
                          s3->session.failure.message);
            finish(s3, transfer);
        }
    }
}

static void collect(struct s3_store *s3)
{
    int count = 0;
    for (const CURLMsg *message; (message = curl_multi_info_read(s3->poller.multi, &count));) {
        void *transfer = NULL;
        curl_easy_getinfo(message->easy_handle, CURLINFO_PRIVATE, &transfer);
        tb_s3_judge(transfer, message->data.result);
        finish(s3, transfer);
    }
}

static void end_overdue(struct s3_store *s3)
{
    s3->wake_us = tb_after_ms(tb_clock_us(), LONGEST_SLEEP_MS);
    for (struct tb_transfer *transfer = LIST_FIRST(&s3->moving), *next; transfer; transfer = next) {
        next = LIST_NEXT(transfer, moving);
        if (!is_in_time(s3, transfer))
            finish(s3, transfer);
    }
}

static void *run(void *context)
{
    struct s3_store *s3 = context;
    while (!s3->closing) {
        collect(s3);
        if (s3->cancelled || tb_clock_us() >= s3->wake_us)
            end_overdue(s3);
        start_waiting(s3);
        uint64_t sleep_us = s3->wake_us - tb_min(s3->wake_us, tb_clock_us());
        tb_poller_turn(&s3->poller, (int)tb_div_up(sleep_us, TB_MS_US));
    }
    return NULL;
}

static void hand_over(void *context, struct tb_event *link)
{
    struct s3_store *s3 = context;
    struct tb_transfer *transfer = TB_CONTAINER(link, struct tb_transfer, link);
    if (tb_store_begin(transfer->request) && !s3->cancelled)
        tb_s3_make_body(transfer);
    pthread_mutex_lock(&s3->lock);
    tb_events_push(&s3->arrived, link);
    pthread_mutex_unlock(&s3->lock);
    tb_poller_wake(&s3->poller);
}

static void s3_submit(struct tb_store *store, struct tb_store_request *request)
{
    struct s3_store *s3 = TB_CONTAINER(store, struct s3_store, store);
    struct tb_transfer *transfer = tb_alloc(sizeof *transfer);
    transfer->request = request;
    transfer->session = &s3->session;
    if (request->op == TB_STORE_PUT || request->op == TB_STORE_DELETE)
        tb_crew_push(&s3->hashers, &transfer->link);
    else
        hand_over(s3, &transfer->link);
}

static int s3_configure(struct tb_store *store, const struct tb_store_options *options,
                        struct tb_error *error)
{
    struct s3_store *s3 = TB_CONTAINER(store, struct s3_store, store);
    int result = tb_access_check(options, error);
    if (result == 0)
        tb_session_configure(&s3->session, options);
    return result;
}

static void s3_cancel(struct tb_store *store)
{
    struct s3_store *s3 = TB_CONTAINER(store, struct s3_store, store);
    s3->cancelled = true;
    tb_poller_wake(&s3->poller);
}

static void s3_close(struct tb_store *store)
{
    struct s3_store *s3 = TB_CONTAINER(store, struct s3_store, store);
    s3->closing = true;
    s3_cancel(store);
    if (s3->has_thread)
        pthread_join(s3->thread, NULL);
    tb_crew_stop(&s3->hashers);
    tb_session_close(&s3->session);
    tb_poller_close(&s3->poller);
    curl_global_cleanup();
    pthread_mutex_destroy(&s3->lock);
    free(s3);
}

static int set_up(struct s3_store *s3, const struct tb_store_options *options,
                  struct tb_error *error)
{
    int polling = tb_poller_open(&s3->poller, error);
    int result = tb_session_open(&s3->session, &s3->poller, &s3->cancelled, error);
    curl_multi_setopt(s3->poller.multi, CURLMOPT_MAXCONNECTS, (long)IDLE_CONNECTIONS);
    if (result == 0)
        result = polling;
    if (result == 0)
        result = tb_bucket_parse(&s3->session.bucket, options->url, error);
    if (result == 0)
        result = s3_configure(&s3->store, options, error);
    if (result == 0)
        result = tb_crew_start(&s3->hashers, "tb-s3-hash", HASHERS, error);
    if (result == 0)
        result = tb_thread_start(&s3->thread, "tb-s3", run, s3, error);
    s3->has_thread = result == 0;
    return result;
}

int tb_s3_open(const struct tb_store_options *options, struct tb_store **store,
               struct tb_error *error)
{
    CURLcode code = curl_global_init(CURL_GLOBAL_DEFAULT);
    if (code != CURLE_OK)
        return tb_fail(error, -EIO, "cannot start libcurl: %s", curl_easy_strerror(code));
    struct s3_store *s3 = tb_alloc(sizeof *s3);
    s3->store = (struct tb_store){s3_submit, s3_configure, s3_cancel, s3_close};
    pthread_mutex_init(&s3->lock, NULL);
    tb_crew_init(&s3->hashers, hand_over, s3);
    s3->hashers.bulk = true;
    int result = set_up(s3, options, error);
    if (result < 0)
        s3_close(&s3->store);
    else
        *store = &s3->store;
    return result;
}

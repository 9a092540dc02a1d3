/* The path of a ublk request. Each tag goes round: fetched from the kernel, submitted to the
 * engine, then committed together with the next fetch. The commands share the engine's ring, so one
 * system call carries a batch of replies and device I/O.
 *
 * The kernel ties a queue to the thread that first fetched on it. */
#include "ublk/queue.h"

#include "os/thread.h"

#include <linux/capability.h>
#include <semaphore.h>
#include <stdatomic.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

struct tag {
    struct tb_ublk_queue *queue;
    struct tb_completion fetched;
    struct tb_request request;
    bool in_engine;
};

struct tb_ublk_queue {
    struct tb_ublk_queue_config config;
    uint16_t depth;
    const struct ublksrv_io_desc *descriptors; /* written by the kernel */
    size_t descriptors_bytes;
    uint8_t *buffers;
    struct tag *tags;

    pthread_t thread;
    sem_t started;
    struct tb_error start_error;
    atomic_bool stopping;
    struct tb_queue *ring;

    /* The thread's own. */
    unsigned in_engine;
    int refusal; /* the kernel's answer to a command that failed */
};

static uint16_t tag_number(const struct tag *tag)
{
    return (uint16_t)(tag - tag->queue->tags);
}

static uint8_t *tag_buffer(const struct tag *tag)
{
    const struct tb_ublk_queue *queue = tag->queue;
    return queue->buffers + (size_t)tag_number(tag) * queue->config.info->max_io_buf_bytes;
}

static bool serving(const struct tb_ublk_queue *queue)
{
    return queue->refusal == 0 && !atomic_load(&queue->stopping);
}

static void fetch(struct tag *tag, bool commit, int result)
{
    struct tb_ublk_queue *queue = tag->queue;
    struct ublksrv_io_cmd command = {.q_id = queue->config.index,
                                     .tag = tag_number(tag),
                                     .result = result,
                                     .addr = (uintptr_t)tag_buffer(tag)};
    tb_ublk_driver_prepare(tb_queue_sqe(queue->ring, &tag->fetched), queue->config.fd, commit,
                           &command);
}

static void on_done(struct tb_request *request, int result)
{
    struct tag *tag = TB_CONTAINER(request, struct tag, request);
    tag->in_engine = false;
    tag->queue->in_engine--;
    if (!serving(tag->queue))
        return;
    /* The kernel wants the byte count: it takes 0 for a write as "try again". */
    if (result == 0 && (request->op == TB_OP_READ || request->op == TB_OP_WRITE))
        result = (int)request->length_bytes;
    fetch(tag, true, result);
}

static bool translate_op(const struct ublksrv_io_desc *descriptor, enum tb_op *op)
{
    switch (ublksrv_get_op(descriptor)) {
    case UBLK_IO_OP_READ:
        *op = TB_OP_READ;
        return true;
    case UBLK_IO_OP_WRITE:
        *op = TB_OP_WRITE;
        return true;
    case UBLK_IO_OP_FLUSH:
        *op = TB_OP_FLUSH;
        return true;
    case UBLK_IO_OP_DISCARD:
    case UBLK_IO_OP_WRITE_ZEROES:
        *op = TB_OP_ZERO;
        return true;
    default:
        return false;
    }
}

static void on_fetched(struct tb_completion *completion, int result, uint32_t cqe_flags)
{
    (void)cqe_flags;
    struct tag *tag = TB_CONTAINER(completion, struct tag, fetched);
    struct tb_ublk_queue *queue = tag->queue;
    if (result < 0)
        queue->refusal = result;
    if (!serving(queue))
        return;

    const struct ublksrv_io_desc *descriptor = &queue->descriptors[tag_number(tag)];
    struct tb_request *request = &tag->request;
    if (!translate_op(descriptor, &request->op)) {
        fetch(tag, true, -EOPNOTSUPP);
        return;
    }
    bool ranged = request->op != TB_OP_FLUSH;
    request->flags = descriptor->op_flags & UBLK_IO_F_FUA ? TB_REQUEST_FUA : 0;
    request->offset_bytes = ranged ? descriptor->start_sector * TB_SECTOR_BYTES : 0;
    request->length_bytes = ranged ? (uint64_t)descriptor->nr_sectors * TB_SECTOR_BYTES : 0;
    request->volume = queue->config.volume;
    request->data = tag_buffer(tag);
    request->done = on_done;
    tag->in_engine = true;
    queue->in_engine++;
    tb_queue_submit(queue->ring, request);
}

/* The kernel scans for partitions while it starts a device, under the lock that recovery needs. A
 * daemon killed during that scan could never exit, nor its device be recovered or deleted. There is
 * no scan if a queue's thread lacks CAP_SYS_ADMIN, so partitions are added later (see node.c). */
static int drop_admin_capability(struct tb_error *error)
{
    struct __user_cap_header_struct header = {.version = _LINUX_CAPABILITY_VERSION_3};
    struct __user_cap_data_struct sets[_LINUX_CAPABILITY_U32S_3] = {0};
    if (syscall(SYS_capget, &header, sets) == 0) {
        sets[CAP_TO_INDEX(CAP_SYS_ADMIN)].effective &= ~(uint32_t)CAP_TO_MASK(CAP_SYS_ADMIN);
        if (syscall(SYS_capset, &header, sets) == 0)
            return 0;
    }
    return tb_fail(error, -errno, "cannot drop a capability: %s", strerror(errno));
}

static int open_ring(struct tb_ublk_queue *queue, struct tb_error *error)
{
    int result = drop_admin_capability(error);
    if (result == 0)
        result = tb_queue_open(queue->config.pool, &queue->ring, error);
    if (result < 0)
        return result;
    for (uint16_t number = 0; number < queue->depth; number++) {
        struct tag *tag = &queue->tags[number];
        *tag = (struct tag){.queue = queue, .fetched.done = on_fetched};
        fetch(tag, false, 0);
    }
    tb_queue_run(queue->ring, false);
    if (queue->refusal == 0)
        return 0;
    return tb_fail(error, queue->refusal, "the kernel refuses queue %u: %s", queue->config.index,
                   strerror(-queue->refusal));
}

/* Nothing is committed from here on, so a cancelled request is issued again, never failed. */
static void drain(struct tb_ublk_queue *queue)
{
    for (uint16_t number = 0; number < queue->depth; number++)
        if (queue->tags[number].in_engine)
            tb_queue_cancel(queue->ring, &queue->tags[number].request);
    while (queue->in_engine > 0)
        tb_queue_run(queue->ring, true);
}

static void *serve(void *context)
{
    struct tb_ublk_queue *queue = context;
    int result = open_ring(queue, &queue->start_error);
    queue->start_error.code = result;
    sem_post(&queue->started);
    if (result == 0) {
        while (serving(queue))
            tb_queue_run(queue->ring, true);
        if (!atomic_load(&queue->stopping))
            queue->config.lost(queue->config.context);
    }
    if (queue->ring)
        drain(queue);
    return NULL;
}

static int map_descriptors(struct tb_ublk_queue *queue)
{
    uint64_t page_bytes = (uint64_t)sysconf(_SC_PAGESIZE);
    uint64_t stride_bytes =
        tb_round_up(UBLK_MAX_QUEUE_DEPTH * sizeof *queue->descriptors, page_bytes);
    queue->descriptors_bytes = tb_round_up(queue->depth * sizeof *queue->descriptors, page_bytes);
    void *mapping =
        mmap(NULL, queue->descriptors_bytes, PROT_READ, MAP_SHARED | MAP_POPULATE, queue->config.fd,
             (off_t)(UBLKSRV_CMD_BUF_OFFSET + queue->config.index * stride_bytes));
    if (mapping == MAP_FAILED)
        return -errno;
    queue->descriptors = mapping;
    return 0;
}

static void destroy(struct tb_ublk_queue *queue)
{
    if (queue->descriptors)
        munmap((void *)queue->descriptors, queue->descriptors_bytes);
    sem_destroy(&queue->started);
    free(queue->buffers);
    free(queue->tags);
    free(queue);
}

int tb_ublk_queue_start(const struct tb_ublk_queue_config *config, struct tb_ublk_queue **queue,
                        struct tb_error *error)
{
    struct tb_ublk_queue *made = tb_alloc(sizeof *made);
    made->config = *config;
    made->depth = config->info->queue_depth;
    made->tags = tb_alloc(made->depth * sizeof *made->tags);
    made->buffers = tb_alloc_buffer((size_t)made->depth * config->info->max_io_buf_bytes);
    sem_init(&made->started, 0, 0);

    char name[16];
    tb_format(name, sizeof name, "ublkb%u/%u", config->info->dev_id, config->index);
    int result = map_descriptors(made);
    if (result == 0)
        result = tb_thread_start(&made->thread, name, serve, made, NULL);
    if (result < 0) {
        destroy(made);
        return tb_fail(error, result, "cannot set up queue %u: %s", config->index,
                       strerror(-result));
    }
    while (sem_wait(&made->started) != 0)
        TB_ASSERT(errno == EINTR);
    if (made->start_error.code < 0) {
        result = tb_fail(error, made->start_error.code, "%s", made->start_error.message);
        tb_ublk_queue_stop(made);
        return result;
    }
    *queue = made;
    return 0;
}

/* The ring is closed only once its thread is gone. On closing, the kernel takes back the requests
 * that it has handed over; but while the thread lives it may then hand over one more, which is
 * never taken back, and the device never becomes recoverable. */
void tb_ublk_queue_stop(struct tb_ublk_queue *queue)
{
    atomic_store(&queue->stopping, true);
    if (queue->ring)
        tb_queue_wake(queue->ring);
    pthread_join(queue->thread, NULL);
    if (queue->ring)
        tb_queue_close(queue->ring);
    destroy(queue);
}

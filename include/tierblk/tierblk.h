/* libtierblk: thin block volumes that live on local storage while hot and in an object store once
 * cold.
 *
 * Open a pool, open a volume, make one queue for each thread that does I/O, and submit requests.
 * Functions that return int give 0 or a negative errno. The library aborts if memory runs out,
 * which loses no acknowledged write. */
#ifndef TIERBLK_TIERBLK_H
#define TIERBLK_TIERBLK_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#define TB_PUBLIC __attribute__((visibility("default")))

struct io_uring_sqe;
struct tb_pool;
struct tb_queue;
struct tb_volume;

/* Why a call failed: a negative errno, and one line for a person. */
struct tb_error {
    int code;
    char message[508];
};

TB_PUBLIC const char *tb_version(void);

/* Sends the process's log lines to `sink`, from any thread. `priority` is one of syslog's. I/O
 * waits for a sink that blocks. The default one writes to stderr from a thread of its own, and
 * drops lines rather than wait. Call it before opening a pool. */
TB_PUBLIC void tb_log_set_sink(void (*sink)(int priority, const char *line));

/* Pools. These calls block, so keep them off threads that run a queue. */

/* Makes a pool in the directory `path`. `options` is a NULL-terminated list of "KEY=VALUE": any
 * setting, "cold=URL", and "hot=PATH[:SIZE]" or "warm=PATH[:SIZE]" for each device. With
 * "reassemble=on" it makes the lost directory of the pool that those devices hold. A failure leaves
 * nothing behind. */
TB_PUBLIC int tb_pool_init(const char *path, const char *const *options, struct tb_error *error);

enum tb_recovery_outcome {
    TB_RECOVERY_FORMATTED, /* a device */
    TB_RECOVERY_LEFT_OUT,  /* a device that has failed, and is not replaced */
    TB_RECOVERY_RESTORED,  /* a volume, at its last checkpoint */
    TB_RECOVERY_GONE,      /* a volume that has been released, destroyed or taken by another pool */
    TB_RECOVERY_INCOMPLETE, /* a volume that is still in the pool, and has lost data */
    TB_RECOVERY_FAILED,     /* a volume that a later recovery may bring back */
};

/* `name` is a device's path or a volume's name. `message` is for a person. */
typedef void tb_recovery_fn(void *context, const char *name, enum tb_recovery_outcome outcome,
                            const char *message);

/* Formats the blank or replaced devices of a pool that is not open, and brings its volumes back
 * from the store. `options` may have "hot=PATH[:SIZE]" and "warm=PATH[:SIZE]" for new devices, and
 * "without=DEVICE" for each one to give up. `report`, which may be NULL, runs on the caller's
 * thread. It can be repeated after any failure. */
TB_PUBLIC int tb_pool_recover(const char *path, const char *const *options, tb_recovery_fn *report,
                              void *context, struct tb_error *error);

/* Locks a pool and replays its journal. It needs nothing from the store, unless it has to finish
 * what tb_pool_recover does or `auto-recover` has it do that. */
TB_PUBLIC int tb_pool_open(const char *path, struct tb_pool **pool, struct tb_error *error);

/* Flushes and frees the pool. Its queues and volumes must be closed and its commands over. */
TB_PUBLIC int tb_pool_close(struct tb_pool *pool, struct tb_error *error);

/* Called on the caller's thread a few times a second during a command. False cancels it. */
typedef bool tb_progress_fn(void *context, uint64_t done_bytes, uint64_t total_bytes);

/* Runs one JSON command of docs/control.md. On success the caller frees the JSON in `*reply`.
 * `progress` may be NULL. Any number of threads may call this at once. */
TB_PUBLIC int tb_pool_command(struct tb_pool *pool, const char *command, char **reply,
                              tb_progress_fn *progress, void *context, struct tb_error *error);

/* Volumes. These calls do no I/O and suit any thread. */

#define TB_NAME_MAX      63  /* bytes in a volume's name */
#define TB_FULL_NAME_MAX 127 /* and in a snapshot's, which is VOL@SNAP */

struct tb_volume_info {
    uint8_t id[16]; /* differs between two volumes that had the same name */
    uint64_t size_bytes;
    uint32_t extent_bytes;
    bool read_only;
};

/* An open volume cannot be destroyed or released. */
TB_PUBLIC int tb_volume_open(struct tb_pool *pool, const char *name, struct tb_volume **volume,
                             struct tb_error *error);
TB_PUBLIC void tb_volume_close(struct tb_volume *volume);
TB_PUBLIC void tb_volume_describe(struct tb_volume *volume, struct tb_volume_info *info);

/* Calls `visit` with each name that tb_volume_open accepts. It must not call the library. */
TB_PUBLIC void tb_volume_names(struct tb_pool *pool, void (*visit)(void *context, const char *name),
                               void *context);

/* Requests. Any byte range works. Multiples of 512 with `data` aligned to 4,096 need no copy. */

enum tb_op {
    TB_OP_READ,
    TB_OP_WRITE,
    TB_OP_FLUSH,  /* covers what has completed on any queue; takes no range */
    TB_OP_ZERO,   /* trim and write-zeroes alike: the range reads as zeros and frees its space */
    TB_OP_CACHE,  /* starts to rehydrate the range */
    TB_OP_STATUS, /* `data` is a struct tb_status */
};

#define TB_REQUEST_FUA 1U /* the request is durable when it completes */

#define TB_STATUS_SPANS 255

/* Consecutive spans from the request's offset. They may end before its range does. */
struct tb_status {
    uint32_t count;
    struct {
        uint64_t length_bytes;
        bool zero;
    } spans[TB_STATUS_SPANS];
};

/* The caller owns the memory, and leaves it and `data` alone until `done` runs. */
struct tb_request {
    struct tb_volume *volume;
    enum tb_op op;
    uint32_t flags;
    uint64_t offset_bytes;
    uint64_t length_bytes;
    void *data;
    /* `result` is 0, -EIO, -EROFS, -ECANCELED, or past the end -ENOSPC for a write or a zero and
     * -EINVAL for the rest. */
    void (*done)(struct tb_request *request, int result);
    uint64_t reserved[24];
};

/* Queues. A queue is one io_uring. All calls but tb_queue_wake belong to the thread that opened it,
 * and every callback runs inside tb_queue_run. */

TB_PUBLIC int tb_queue_open(struct tb_pool *pool, struct tb_queue **queue, struct tb_error *error);

/* Every request must have completed. Once the queue's thread has ended, any other may call it. */
TB_PUBLIC void tb_queue_close(struct tb_queue *queue);

TB_PUBLIC void tb_queue_submit(struct tb_queue *queue, struct tb_request *request);

/* Stops a submitted request from waiting for the store or for space. It still completes, soon,
 * with its own result or with -ECANCELED. A cancelled write may have been done in part. */
TB_PUBLIC void tb_queue_cancel(struct tb_queue *queue, struct tb_request *request);

/* Sends what is still pending to the kernel and runs the callbacks that are due. With `wait`, it
 * first waits until there is one, or until tb_queue_wake. */
TB_PUBLIC void tb_queue_run(struct tb_queue *queue, bool wait);

TB_PUBLIC void tb_queue_wake(struct tb_queue *queue);

/* The queue's reads and writes that are with the drive. Each will soon wake tb_queue_run. */
TB_PUBLIC uint32_t tb_queue_depth(const struct tb_queue *queue);

/* A front end shares the queue's ring, so that its own I/O joins the same batches. */
struct tb_completion {
    void (*done)(struct tb_completion *completion, int result, uint32_t cqe_flags);
};

/* Returns a submission entry to prepare. The queue owns its user_data: leave that field alone. */
TB_PUBLIC struct io_uring_sqe *tb_queue_sqe(struct tb_queue *queue,
                                            struct tb_completion *completion);

#ifdef __cplusplus
}
#endif

#endif

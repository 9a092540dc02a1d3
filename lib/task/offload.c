/* What a task has the workers and the device do for it. */
#include "task/task.h"

#define SHORT_WORK_BYTES (128 * TB_KIB)

/* Hot reads queue behind the mover's transfers in the device, so these stay small and few. */
#define JOINED_BYTES (512 * TB_KIB)
#define DEPTH_BYTES  TB_MIB

struct errand {
    struct tb_job job;
    struct tb_task *task;
    void (*work)(void *argument);
    void *argument;
};

static void run_errand(struct tb_job *job)
{
    struct errand *errand = TB_CONTAINER(job, struct errand, job);
    errand->work(errand->argument);
}

static void errand_done(struct tb_event *event)
{
    tb_task_resume(TB_CONTAINER(event, struct errand, job.done)->task);
}

void tb_task_work(struct tb_tasks *tasks, void (*work)(void *argument), void *argument,
                  uint64_t bytes)
{
    if (bytes <= SHORT_WORK_BYTES) {
        work(argument);
        return;
    }
    struct errand errand = {
        .job = {.done = {.loop = tasks->env->mover, .run = errand_done}, .work = run_errand},
        .task = tasks->current,
        .work = work,
        .argument = argument,
    };
    tasks->env->work(tasks->env, &errand.job);
    tb_task_suspend(tasks);
}

struct transfer {
    struct tb_io io;
    struct tb_task *task;
    uint64_t *pending_bytes;
};

static void transfer_done(struct tb_event *event)
{
    struct transfer *transfer = TB_CONTAINER(event, struct transfer, io.done);
    *transfer->pending_bytes -= transfer->io.length_bytes;
    tb_task_resume(transfer->task);
}

static bool joins(const struct tb_io *io, const struct tb_span *span)
{
    return io->offset_bytes + io->length_bytes == span->offset_bytes &&
           (uint8_t *)io->data + io->length_bytes == span->data &&
           io->length_bytes + span->length_bytes <= JOINED_BYTES;
}

int tb_task_transfer(struct tb_tasks *tasks, enum tb_io_op op, const struct tb_span *spans,
                     size_t count)
{
    struct tb_loop *mover = tasks->env->mover;
    struct transfer *transfers = tb_alloc(count * sizeof *transfers);
    uint64_t pending_bytes = 0;
    size_t used = 0;
    for (size_t i = 0; i < count; used++) {
        struct tb_io *io = &transfers[used].io;
        transfers[used] = (struct transfer){
            .io = {.done = {.loop = mover, .run = transfer_done},
                   .disk = tasks->env->disk,
                   .op = op,
                   .offset_bytes = spans[i].offset_bytes,
                   .data = spans[i].data},
            .task = tasks->current,
            .pending_bytes = &pending_bytes,
        };
        do
            io->length_bytes += (uint32_t)spans[i++].length_bytes;
        while (i < count && joins(io, &spans[i]));
        pending_bytes += io->length_bytes;
        mover->submit(mover, io);
        while (pending_bytes >= DEPTH_BYTES)
            tb_task_suspend(tasks);
    }
    while (pending_bytes > 0)
        tb_task_suspend(tasks);

    int result = 0;
    for (size_t i = 0; i < used && result == 0; i++)
        result = transfers[i].io.result;
    free(transfers);
    return result;
}

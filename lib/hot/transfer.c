/* What tasks read and write on the devices. */
#include "hot/hot.h"

/* Hot reads queue behind the mover's transfers in the device, so these stay small and few. */
#define JOINED_BYTES (512 * TB_KIB)
#define DEPTH_BYTES  TB_MIB

struct transfer {
    struct tb_io io;
    struct tb_device *device;
    struct tb_task *task;
    uint64_t *pending_bytes;
};

static void transfer_done(struct tb_event *event)
{
    struct transfer *transfer = TB_CONTAINER(event, struct transfer, io.done);
    *transfer->pending_bytes -= transfer->io.length_bytes;
    tb_task_resume(transfer->task);
}

static bool joins(const struct transfer *transfer, const struct tb_span *span)
{
    const struct tb_io *io = &transfer->io;
    return transfer->device == span->device &&
           io->offset_bytes + io->length_bytes == span->offset_bytes &&
           (uint8_t *)io->data + io->length_bytes == span->data &&
           io->length_bytes + span->length_bytes <= JOINED_BYTES;
}

static int account(const struct transfer *transfer, unsigned flags, struct tb_error *error)
{
    struct tb_device *device = transfer->device;
    int result = transfer->io.result;
    if (transfer->io.op == TB_IO_WRITE && !(flags & TB_TRANSFER_QUIET))
        tb_device_note_write(device);
    if (result == 0)
        return 0;
    if (flags & TB_TRANSFER_VITAL)
        tb_device_fail(device, result, transfer->io.op == TB_IO_WRITE ? "a write" : "a read");
    else if (!(flags & TB_TRANSFER_BARE))
        tb_device_suspect(device, result);
    return tb_fail(error, result, "I/O on %s failed: %s", device->path, strerror(-result));
}

int tb_hot_transfer(struct tb_hot *hot, enum tb_io_op op, const struct tb_span *spans, size_t count,
                    unsigned flags, struct tb_error *error)
{
    struct tb_tasks *tasks = hot->tasks;
    struct transfer *transfers = tb_alloc(count * sizeof *transfers);
    uint64_t pending_bytes = 0;
    size_t used = 0;
    for (size_t i = 0; i < count; used++) {
        struct transfer *transfer = &transfers[used];
        *transfer = (struct transfer){
            .io = {.done = {.loop = tasks->env->mover, .run = transfer_done},
                   .op = op,
                   .offset_bytes = spans[i].offset_bytes,
                   .data = spans[i].data},
            .device = spans[i].device,
            .task = tasks->current,
            .pending_bytes = &pending_bytes,
        };
        do
            transfer->io.length_bytes += (uint32_t)spans[i++].length_bytes;
        while (i < count && joins(transfer, &spans[i]));
        pending_bytes += transfer->io.length_bytes;
        tb_device_submit(transfer->device, &transfer->io, false);
        while (pending_bytes >= DEPTH_BYTES)
            tb_task_suspend(tasks);
    }
    while (pending_bytes > 0)
        tb_task_suspend(tasks);

    int result = 0;
    for (size_t i = 0; i < used; i++) {
        int found = account(&transfers[i], flags, result < 0 ? NULL : error);
        result = result < 0 ? result : found;
    }
    free(transfers);
    return result;
}

int tb_hot_transfer_cell(void *hot, enum tb_io_op op, uint64_t cell, size_t bytes, void *data)
{
    struct tb_device *keeper = tb_map_keeper(hot);
    struct tb_span span = {keeper,
                           keeper->layout.cells_at + cell % keeper->member->cells * TB_CELL_BYTES,
                           bytes, data};
    return tb_hot_transfer(hot, op, &span, 1, TB_TRANSFER_QUIET, NULL);
}

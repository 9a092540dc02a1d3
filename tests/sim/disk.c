/* A disk with a volatile cache. Transfers complete in any order. Without power, each unsynced write
 * survives, vanishes or is torn between sectors. */
#include "sim.h"

struct unsynced {
    uint64_t serial;
    uint64_t offset_bytes;
    uint32_t length_bytes;
    uint8_t *data;
};

void disk_init(struct disk *disk, uint64_t bytes, uint32_t align_bytes)
{
    *disk = (struct disk){.disk = {"the model disk", bytes, align_bytes},
                          .visible = memset(tb_realloc(NULL, bytes), 0xa5, bytes),
                          .durable = memset(tb_realloc(NULL, bytes), 0xa5, bytes)};
}

static void land(struct disk *disk, uint64_t offset_bytes, uint32_t length_bytes,
                 const uint8_t *data)
{
    memcpy(disk->visible + offset_bytes, data, length_bytes);
    disk->unsynced =
        tb_realloc(disk->unsynced, (disk->unsynced_count + 1) * sizeof *disk->unsynced);
    disk->unsynced[disk->unsynced_count++] =
        (struct unsynced){++disk->serial, offset_bytes, length_bytes,
                          memcpy(tb_realloc(NULL, length_bytes), data, length_bytes)};
}

static uint32_t survival_percent(void)
{
    static const uint32_t percents[] = {0, 0, 100, 100, 50, 90};
    return percents[roll(TB_COUNT(percents))];
}

static void land_in_part(struct disk *disk, const struct tb_io *io)
{
    uint32_t percent = survival_percent();
    for (uint32_t at = 0; at < io->length_bytes; at += TB_SECTOR_BYTES)
        if (chance(percent))
            land(disk, io->offset_bytes + at, TB_SECTOR_BYTES, (uint8_t *)io->data + at);
}

static void make_durable(struct disk *disk, uint64_t serial)
{
    size_t kept = 0;
    for (size_t i = 0; i < disk->unsynced_count; i++) {
        struct unsynced write = disk->unsynced[i];
        if (write.serial > serial) {
            disk->unsynced[kept++] = write;
            continue;
        }
        memcpy(disk->durable + write.offset_bytes, write.data, write.length_bytes);
        free(write.data);
    }
    disk->unsynced_count = kept;
}

void disk_cut_power(struct disk *disk)
{
    for (size_t i = 0; i < disk->unsynced_count; i++) {
        struct unsynced write = disk->unsynced[i];
        uint32_t percent = survival_percent();
        for (uint32_t at = 0; at < write.length_bytes; at += TB_SECTOR_BYTES)
            if (chance(percent))
                memcpy(disk->durable + write.offset_bytes + at, write.data + at, TB_SECTOR_BYTES);
        free(write.data);
    }
    disk->unsynced_count = 0;
    memcpy(disk->visible, disk->durable, disk->disk.size_bytes);
}

void disk_orphan_writes(struct disk *disk)
{
    for (size_t i = 0; i < disk->flying_count; i++)
        land_in_part(disk, disk->flying[i]);
    disk->flying_count = 0;
}

void disk_free(struct disk *disk)
{
    make_durable(disk, TB_NEVER);
    free(disk->visible);
    free(disk->durable);
    free(disk->unsynced);
    free(disk->flying);
}

/* A failed sync loses what was in the cache, so a second one that succeeds cures nothing. */
static void carry_out(struct disk *disk, struct process *process, struct tb_io *io, uint64_t serial)
{
    bool fault = roll(10000) < world.disk_faults;
    io->result = fault ? -EIO : 0;
    if (fault) {
        trace("disk fault: op %d at %ju", io->op, (uintmax_t)io->offset_bytes);
        world.trouble_tick = world.tick;
    }
    for (size_t i = 0; i < disk->flying_count; i++)
        if (disk->flying[i] == io)
            disk->flying[i] = disk->flying[--disk->flying_count];
    if (io->op == TB_IO_READ && !fault) {
        memcpy(io->data, disk->visible + io->offset_bytes, io->length_bytes);
    } else if (io->op == TB_IO_WRITE && fault) {
        land_in_part(disk, io);
    } else if (io->op == TB_IO_WRITE) {
        land(disk, io->offset_bytes, io->length_bytes, io->data);
    } else if (io->op == TB_IO_SYNC && fault) {
        disk_cut_power(disk);
        process->lost_cache = true;
    } else if (io->op == TB_IO_SYNC) {
        make_durable(disk, serial);
    }
}

static void complete(void *argument, uint64_t serial)
{
    struct tb_io *io = argument;
    struct process *process = TB_CONTAINER(io->done.loop, struct loop, loop)->process;
    io->result = -EIO;
    if (!process->dead)
        carry_out(&process->host->disk, process, io, serial);
    /* The engine hears of a failed sync before anything else can happen. */
    if (io->op == TB_IO_SYNC && io->result < 0)
        io->done.run(&io->done);
    else
        tb_event_post(&io->done);
}

void disk_submit(struct tb_loop *loop, struct tb_io *io)
{
    struct process *process = TB_CONTAINER(loop, struct loop, loop)->process;
    struct disk *disk = &process->host->disk;
    if ((io->offset_bytes | io->length_bytes | (uintptr_t)io->data) % disk->disk.align_bytes ||
        io->offset_bytes + io->length_bytes > disk->disk.size_bytes)
        fail("a transfer of %u bytes at %ju is unaligned or past the end", io->length_bytes,
             (uintmax_t)io->offset_bytes);
    io->done.loop = loop;
    if (io->op == TB_IO_WRITE && !process->dead) {
        disk->flying = tb_realloc(disk->flying, (disk->flying_count + 1) * sizeof(struct tb_io *));
        disk->flying[disk->flying_count++] = io;
    }
    at_time(world.now_us + latency(io->op == TB_IO_SYNC ? 400 : 100), complete, io, disk->serial);
}

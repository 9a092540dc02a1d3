/* The keepers: the one or two devices that hold the catalog, the journal and the slot table, at the
 * same offsets. Two are enough to outlive any one device, and no flush waits for a third. */
#include "hot/hot.h"

#define KEEPERS    2
#define COPY_BYTES TB_MIB

uint32_t tb_map_keepers(const struct tb_hot *hot)
{
    uint32_t places = 0;
    TB_DEVICE_EACH (device, hot)
        places |= (uint32_t)(device->member->keeper != 0) << device->place;
    return places;
}

struct tb_device *tb_map_keeper(const struct tb_hot *hot)
{
    struct tb_device *best = NULL;
    TB_DEVICE_EACH (device, hot)
        if (device->member->keeper && (!best || device->member->warm < best->member->warm))
            best = device;
    TB_ASSERT(best);
    return best;
}

/* Its slots may well be whole, so it stays in the pool, and is given the map anew. */
bool tb_map_distrust(struct tb_device *keeper, const struct tb_error *error)
{
    struct tb_hot *hot = keeper->hot;
    if (hot->failure.code || error->code == -EOVERFLOW || tb_is_shortage(error->code))
        return false;
    tb_gate_hold(hot->tasks, &hot->journal.batch);
    if (keeper->member->keeper && tb_map_keepers(hot) & ~(1U << keeper->place)) {
        tb_log(LOG_ERR, "the copy of the map on %s is %s, and will be made anew", keeper->path,
               error->code == -EBADMSG ? "damaged" : "unreadable");
        keeper->errors++;
        keeper->member->keeper = false;
        hot->header.membership++;
        tb_hot_write_header(hot, NULL);
        tb_hot_regroup(hot);
    }
    tb_gate_leave(&hot->journal.batch, 1);
    return !keeper->member->keeper && !hot->failure.code;
}

int tb_map_read(struct tb_device *keeper, uint64_t offset_bytes, uint64_t bytes, void *data,
                struct tb_error *error)
{
    return tb_hot_transfer(keeper->hot, TB_IO_READ,
                           &(struct tb_span){keeper, offset_bytes, bytes, data}, 1,
                           TB_TRANSFER_BARE, error);
}

int tb_map_write(struct tb_hot *hot, uint64_t offset_bytes, uint64_t bytes, void *data)
{
    struct tb_span spans[TB_MAX_DEVICES];
    size_t count = 0;
    TB_DEVICE_EACH (device, hot)
        if (device->member->keeper && !hot->failure.code)
            spans[count++] = (struct tb_span){device, offset_bytes, bytes, data};
    tb_hot_transfer(hot, TB_IO_WRITE, spans, count, TB_TRANSFER_VITAL, NULL);
    return hot->failure.code;
}

/* Returns whether all of [at, end) has been copied and synced. */
static bool copy_to(struct tb_device *device, uint64_t at, uint64_t end)
{
    struct tb_hot *hot = device->hot;
    uint8_t *buffer = tb_alloc_buffer(tb_min(end - at, COPY_BYTES));
    while (at < end && !hot->failure.code && !hot->tasks->stopping) {
        struct tb_device *keeper = tb_map_keeper(hot);
        struct tb_span span = {device, at, tb_min(end - at, COPY_BYTES), buffer};
        int result = tb_map_read(keeper, at, span.length_bytes, buffer, NULL);
        if (result < 0) {
            tb_device_suspect(keeper, result);
            break;
        }
        result =
            tb_hot_transfer(hot, TB_IO_WRITE, &span, 1, TB_TRANSFER_BARE | TB_TRANSFER_QUIET, NULL);
        /* Nothing rests on this copy yet, so one that has no room is only tried again later. */
        if (result < 0 && !tb_is_shortage(result))
            tb_device_fail(device, result, "a write");
        if (result < 0)
            break;
        at += span.length_bytes;
    }
    free(buffer);
    return at == end && tb_hot_sync_devices(hot, 1U << device->place) == 0 &&
           device->health < TB_DEVICE_FAILING;
}

/* Folds wait throughout, but flushes only while the journal is copied and the header written. */
static bool set_keeper(struct tb_device *device, bool keeper)
{
    struct tb_hot *hot = device->hot;
    const struct tb_layout *layout = &hot->layout;
    tb_gate_hold(hot->tasks, &hot->map_gate);
    uint64_t table_bytes =
        tb_round_up((uint64_t)hot->header.geometry.slots * layout->entry_bytes, TB_BLOCK_BYTES);
    uint64_t catalog_at = layout->catalog_at + hot->header.segment % 2 * layout->catalog_bytes;
    bool ready = !keeper || (copy_to(device, catalog_at, catalog_at + layout->catalog_bytes) &&
                             copy_to(device, layout->table_at, layout->table_at + table_bytes));
    tb_gate_hold(hot->tasks, &hot->journal.batch);
    ready = keeper ? ready && copy_to(device, layout->journal_at, layout->table_at)
                   : tb_map_keepers(hot) & ~(1U << device->place);
    if (ready) {
        device->member->keeper = keeper;
        hot->header.membership++;
        ready = tb_hot_write_header(hot, NULL) == 0;
    }
    tb_gate_leave(&hot->journal.batch, 1);
    tb_gate_leave(&hot->map_gate, 1);
    return ready;
}

static unsigned rank(const struct tb_member *member)
{
    return (member->warm ? 0 : 2U) + (member->keeper ? 1 : 0);
}

uint32_t tb_map_choose_keepers(const struct tb_hot *hot)
{
    uint32_t chosen = 0;
    for (int i = 0; i < KEEPERS; i++) {
        const struct tb_device *best = NULL;
        TB_DEVICE_EACH (device, hot)
            if (tb_device_bank(device)->open && !(chosen >> device->place & 1) &&
                (!best || rank(device->member) > rank(best->member)))
                best = device;
        chosen |= best ? 1U << best->place : 0;
    }
    return chosen;
}

bool tb_map_appoint(struct tb_hot *hot)
{
    for (;;) {
        uint32_t chosen = tb_map_choose_keepers(hot);
        uint32_t keepers = tb_map_keepers(hot);
        if (chosen == keepers)
            return true;
        uint32_t recruits = chosen & ~keepers;
        unsigned place = (unsigned)__builtin_ctz(recruits ? recruits : keepers & ~chosen);
        if (!set_keeper(&hot->devices[place], recruits != 0))
            return false;
    }
}

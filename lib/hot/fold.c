/* Folding a journal segment into the slot table and the catalog.
 *
 * It goes from one keeper to all and never looks at the running pool, so recovery is the
 * same code. The header moves on last. Until then the segment can be folded again, which rewrites
 * every entry that a power cut may have torn. */
#include "hot/hot.h"

#define WINDOW_BYTES TB_MIB
#define GAP_BYTES    (64 * TB_KIB) /* skipped entries that are cheaper to rewrite than to avoid */

struct fold {
    struct tb_hot *hot;
    struct tb_device *keeper;
    struct tb_header header; /* a copy, for the worker */
    uint8_t *segment;
    uint64_t position;
    struct tb_catalog catalog;
    uint64_t *changes; /* a slot, above the offset of its record in the segment */
    size_t count;
    size_t capacity;
    const char *damage;
};

static void take_records(struct fold *fold, struct tb_codec *records)
{
    fold->position += tb_codec_left(records);
    while (tb_codec_left(records) > 0) {
        uint64_t offset = (uint64_t)(records->at - fold->segment);
        struct tb_record record = {0};
        tb_code_record(records, &fold->header.geometry, &record);
        if (records->failed) {
            fold->damage = "its journal has a malformed record";
            return;
        }
        tb_catalog_apply(&fold->catalog, &record);
        if (record.kind != TB_RECORD_SLOT && record.kind != TB_RECORD_FREE)
            continue;
        if (fold->count == fold->capacity) {
            fold->capacity = 2 * fold->capacity + 64;
            fold->changes = tb_realloc(fold->changes, fold->capacity * sizeof *fold->changes);
        }
        fold->changes[fold->count++] = (uint64_t)record.number << 32 | offset;
    }
}

static int compare(const void *a, const void *b)
{
    return (*(const uint64_t *)a > *(const uint64_t *)b) -
           (*(const uint64_t *)a < *(const uint64_t *)b);
}

/* It looks at every block, because a batch after a bad one shows that the bad one was not torn. */
static void parse(void *argument)
{
    struct fold *fold = argument;
    const struct tb_header *header = &fold->header;
    size_t bytes = header->geometry.segment_bytes;
    for (size_t at = 0, size; at < bytes && !fold->damage; at += size) {
        struct tb_batch batch;
        size = tb_batch_open(&batch, header, fold->segment + at, bytes - at);
        if (size == 0 || batch.segment < header->segment)
            size = TB_BLOCK_BYTES;
        else if (batch.segment > header->segment)
            fold->damage = "its header is older than its journal";
        else if (batch.position != fold->position)
            fold->damage = "records are missing from the middle of its journal";
        else
            take_records(fold, &batch.records);
    }
    if (fold->count > 0)
        qsort(fold->changes, fold->count, sizeof *fold->changes, compare);
}

static uint64_t entry_at(const struct fold *fold, size_t change)
{
    const struct tb_layout *layout = &fold->hot->layout;
    return layout->table_at + (fold->changes[change] >> 32) * layout->entry_bytes;
}

static void apply(const struct fold *fold, size_t change, uint8_t *entry)
{
    const struct tb_header *header = &fold->header;
    uint32_t offset = (uint32_t)fold->changes[change];
    struct tb_codec codec =
        tb_reader(fold->segment + offset, header->geometry.segment_bytes - offset);
    struct tb_record record = {0};
    tb_code_record(&codec, &header->geometry, &record);
    tb_entry_encode(header, &record, entry);
}

/* Damage in one keeper's table must not spread to the other's. The entries of the changes from
 * `end` on may be torn, and are not looked at. */
static bool is_whole(const struct fold *fold, size_t end, uint64_t at, uint64_t bytes,
                     const uint8_t *window)
{
    const struct tb_layout *layout = &fold->hot->layout;
    uint64_t low = tb_div_up(at - layout->table_at, layout->entry_bytes);
    uint64_t high =
        tb_min((at + bytes - layout->table_at) / layout->entry_bytes,
               end < fold->count ? fold->changes[end] >> 32 : fold->header.geometry.slots);
    for (uint64_t slot = low; slot < high; slot++) {
        struct tb_record record = {.number = (uint32_t)slot};
        if (!tb_entry_decode(&fold->header, &record,
                             window + (layout->table_at + slot * layout->entry_bytes - at)))
            return false;
    }
    return true;
}

static int update_table(const struct fold *fold, struct tb_error *error)
{
    struct tb_hot *hot = fold->hot;
    uint8_t *window = tb_alloc_buffer(WINDOW_BYTES + TB_BLOCK_BYTES);
    int result = 0;
    for (size_t first = 0, end; first < fold->count && result == 0; first = end) {
        uint64_t at = tb_round_down(entry_at(fold, first), TB_BLOCK_BYTES);
        for (end = first + 1; end < fold->count && entry_at(fold, end) - at < WINDOW_BYTES &&
                              entry_at(fold, end) - entry_at(fold, end - 1) < GAP_BYTES;)
            end++;
        uint64_t bytes =
            tb_round_up(entry_at(fold, end - 1) + hot->layout.entry_bytes, TB_BLOCK_BYTES) - at;
        result = tb_map_read(fold->keeper, at, bytes, window, error);
        if (result < 0)
            break;
        for (size_t change = first; change < end; change++)
            apply(fold, change, window + (entry_at(fold, change) - at));
        if (__builtin_popcount(tb_map_keepers(hot)) > 1 && !is_whole(fold, end, at, bytes, window))
            result = tb_device_damaged(fold->keeper, error, "its slot table fails its checksum");
        else
            result = tb_map_write(hot, at, bytes, window);
    }
    free(window);
    return result;
}

/* One keeper may have a last batch that the other lacks. Were that folded into both tables, the
 * other's journal would no longer explain its table. */
static int share_segment(struct tb_hot *hot, uint64_t at, uint8_t *segment)
{
    if (__builtin_popcount(tb_map_keepers(hot)) < 2)
        return 0;
    int result = tb_map_write(hot, at, hot->header.geometry.segment_bytes, segment);
    return result < 0 ? result : tb_hot_sync(hot);
}

static int run(struct fold *fold, uint64_t end_position, struct tb_error *error)
{
    struct tb_hot *hot = fold->hot;
    uint32_t bytes = fold->header.geometry.segment_bytes;
    uint64_t at = hot->layout.journal_at + fold->header.segment % 2 * bytes;
    int result = tb_map_read(fold->keeper, at, bytes, fold->segment, error);
    if (result < 0)
        return result;
    tb_task_work(hot->tasks, parse, fold, bytes);
    if (!fold->damage && end_position != TB_NEVER && fold->position != end_position)
        fold->damage = "records are missing from the end of its journal";
    if (fold->damage)
        return tb_device_damaged(fold->keeper, error, fold->damage);

    if (end_position == TB_NEVER)
        result = share_segment(hot, at, fold->segment);
    if (result == 0)
        result = update_table(fold, error);
    if (result == 0)
        result = tb_catalog_write(hot, &fold->catalog, fold->header.segment + 1);
    return result < 0 ? result : tb_hot_write_header(hot, &fold->position);
}

static int fold_from(struct tb_device *keeper, uint64_t end_position, struct tb_error *error)
{
    struct tb_hot *hot = keeper->hot;
    struct fold fold = {.hot = hot,
                        .keeper = keeper,
                        .header = hot->header,
                        .segment = tb_alloc_buffer(hot->header.geometry.segment_bytes),
                        .position = hot->header.position};
    tb_error_set(error, -EOVERFLOW, "the catalog has outgrown its place");
    int result = tb_catalog_read(keeper, &fold.catalog, error);
    if (result == 0)
        result = run(&fold, end_position, error);
    tb_catalog_destroy(&fold.catalog);
    free(fold.segment);
    free(fold.changes);
    return tb_hot_check(hot, error) < 0 ? hot->failure.code : result;
}

/* How far one keeper's copy of the oldest segment goes. */
struct reach {
    uint64_t position; /* without a gap */
    uint64_t batches;
};

static int measure(struct tb_device *keeper, uint8_t *segment, struct reach *reach)
{
    const struct tb_hot *hot = keeper->hot;
    const struct tb_header *header = &hot->header;
    size_t bytes = header->geometry.segment_bytes;
    int result = tb_map_read(keeper, hot->layout.journal_at + header->segment % 2 * bytes, bytes,
                             segment, NULL);
    *reach = (struct reach){header->position, 0};
    for (size_t at = 0, size; at < bytes && result == 0; at += size ? size : TB_BLOCK_BYTES) {
        struct tb_batch batch;
        size = tb_batch_open(&batch, header, segment + at, bytes - at);
        size = size && batch.segment == header->segment ? size : 0;
        reach->batches += size > 0;
        if (size && batch.position == reach->position)
            reach->position += tb_codec_left(&batch.records);
    }
    return result;
}

/* A last batch that is damaged looks like a torn one, so a recovery goes by the copy that gets
 * furthest. No crash leaves a keeper more than one batch behind. */
static struct tb_device *furthest_keeper(struct tb_hot *hot)
{
    struct tb_device *best = tb_map_keeper(hot);
    struct reach reaches[TB_MAX_DEVICES] = {0};
    uint32_t measured = 0;
    if (__builtin_popcount(tb_map_keepers(hot)) < 2)
        return best;
    uint8_t *segment = tb_alloc_buffer(hot->header.geometry.segment_bytes);
    TB_DEVICE_EACH (device, hot)
        if (device->member->keeper && measure(device, segment, &reaches[device->place]) == 0)
            measured |= 1U << device->place;
    free(segment);
    TB_DEVICE_EACH (device, hot)
        if (device->member->keeper &&
            reaches[device->place].position > reaches[best->place].position)
            best = device;
    TB_DEVICE_EACH (device, hot)
        if (measured >> device->place & 1 &&
            reaches[device->place].batches + 1 < reaches[best->place].batches)
            tb_device_take_out(device, "its journal has old data");
    return best;
}

int tb_hot_fold(struct tb_hot *hot, uint64_t end_position, struct tb_error *error)
{
    struct tb_error found;
    struct tb_device *keeper;
    int result;
    tb_gate_hold(hot->tasks, &hot->map_gate);
    do {
        keeper = end_position == TB_NEVER ? furthest_keeper(hot) : tb_map_keeper(hot);
        result = fold_from(keeper, end_position, &found);
    } while (result < 0 && tb_map_distrust(keeper, &found));
    tb_gate_leave(&hot->map_gate, 1);
    if (result < 0)
        *error = found;
    return result;
}

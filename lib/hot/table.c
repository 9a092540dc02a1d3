/* Passes over the whole slot table, and over the heat that is kept beside it. */
#include "hot/hot.h"

/* A multiple of the block size, so every stretch of entries starts on a block. */
#define STRETCH_SLOTS (4 * TB_BLOCK_BYTES)

static uint32_t stretch(const struct tb_hot *hot, uint64_t first)
{
    return (uint32_t)tb_min(hot->header.geometry.slots - first, (uint64_t)STRETCH_SLOTS);
}

static uint8_t *make_buffer(const struct tb_hot *hot, size_t item_bytes)
{
    size_t bytes = tb_round_up(stretch(hot, 0) * item_bytes, TB_BLOCK_BYTES);
    return memset(tb_alloc_buffer(bytes), 0, bytes);
}

static struct tb_span span_of(const struct tb_hot *hot, uint64_t area_at, size_t item_bytes,
                              uint64_t first, void *data)
{
    return (struct tb_span){area_at + first * item_bytes,
                            tb_round_up(stretch(hot, first) * item_bytes, TB_BLOCK_BYTES), data};
}

int tb_hot_clear_table(struct tb_hot *hot)
{
    size_t entry_bytes = hot->layout.entry_bytes;
    uint8_t *entries = make_buffer(hot, entry_bytes);
    uint8_t *heat = make_buffer(hot, sizeof(uint64_t));
    int result = 0;
    for (uint64_t first = 0; first < hot->header.geometry.slots && result == 0;
         first += stretch(hot, first)) {
        for (uint32_t i = 0; i < stretch(hot, first); i++) {
            struct tb_record record = {.kind = TB_RECORD_FREE, .number = (uint32_t)first + i};
            tb_entry_encode(&hot->header, &record, entries + i * entry_bytes);
        }
        struct tb_span spans[] = {span_of(hot, hot->layout.table_at, entry_bytes, first, entries),
                                  span_of(hot, hot->layout.heat_at, sizeof(uint64_t), first, heat)};
        result = tb_task_transfer(hot->tasks, TB_IO_WRITE, spans, TB_COUNT(spans));
    }
    free(entries);
    free(heat);
    return result;
}

int tb_hot_scan(struct tb_hot *hot, tb_entry_fn *visit, void *context, struct tb_error *error)
{
    size_t entry_bytes = hot->layout.entry_bytes;
    uint8_t *entries = make_buffer(hot, entry_bytes);
    uint8_t *heat = make_buffer(hot, sizeof(uint64_t));
    int result = 0;
    for (uint64_t first = 0; first < hot->header.geometry.slots && result == 0;
         first += stretch(hot, first)) {
        struct tb_span spans[] = {span_of(hot, hot->layout.table_at, entry_bytes, first, entries),
                                  span_of(hot, hot->layout.heat_at, sizeof(uint64_t), first, heat)};
        result = tb_task_transfer(hot->tasks, TB_IO_READ, spans, TB_COUNT(spans));
        if (result < 0)
            tb_hot_io_error(hot, error, result);
        struct tb_codec words = tb_reader(heat, spans[1].length_bytes);
        for (uint32_t i = 0; i < stretch(hot, first) && result == 0; i++) {
            struct tb_record record = {.number = (uint32_t)first + i};
            uint64_t word;
            tb_code_u64(&words, &word);
            if (!tb_entry_decode(&hot->header, &record, entries + i * entry_bytes))
                result = tb_hot_damaged(hot, error, "its slot table fails its checksum");
            else if (visit)
                result = visit(context, &record, word);
        }
    }
    free(entries);
    free(heat);
    return result;
}

int tb_hot_save_heat(struct tb_hot *hot, uint64_t (*heat)(void *context, uint32_t slot),
                     void *context)
{
    uint8_t *buffer = make_buffer(hot, sizeof(uint64_t));
    int result = 0;
    for (uint64_t first = 0; first < hot->header.geometry.slots && result == 0;
         first += stretch(hot, first)) {
        struct tb_span span = span_of(hot, hot->layout.heat_at, sizeof(uint64_t), first, buffer);
        struct tb_codec words = tb_writer(buffer, span.length_bytes);
        for (uint32_t i = 0; i < stretch(hot, first); i++) {
            uint64_t word = heat(context, (uint32_t)first + i);
            tb_code_u64(&words, &word);
        }
        result = tb_task_transfer(hot->tasks, TB_IO_WRITE, &span, 1);
    }
    free(buffer);
    return result;
}

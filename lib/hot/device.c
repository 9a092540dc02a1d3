/* Formatting a hot device, and recovering it. */
#include "hot/tail.h"

/* The copy that is known to be whole is overwritten last. */
int tb_hot_write_header(struct tb_hot *hot, struct tb_header header)
{
    uint8_t *block = tb_alloc_buffer(TB_BLOCK_BYTES);
    header.serial = hot->header.serial + 1;
    tb_header_encode(header, block);
    int result = tb_hot_sync(hot);
    for (unsigned i = 1; i <= TB_HEADER_COPIES && result == 0; i++) {
        uint64_t copy = (hot->header_copy + i) % TB_HEADER_COPIES;
        result = tb_task_io(hot->tasks, TB_IO_WRITE, copy * TB_BLOCK_BYTES, TB_BLOCK_BYTES, block);
        if (result == 0)
            result = tb_hot_sync(hot);
    }
    free(block);
    if (result < 0)
        return result;
    /* Queue threads read the geometry without a lock, so it is left alone. */
    hot->header.serial = header.serial;
    hot->header.generation = header.generation;
    hot->header.segment = header.segment;
    hot->header.position = header.position;
    return 0;
}

/* Finds the newest copy. Returns how many are whole, if any is. */
static int read_header(struct tb_hot *hot, struct tb_header *newest, unsigned *newest_copy,
                       struct tb_error *error)
{
    const struct tb_disk *disk = hot->tasks->env->disk;
    size_t bytes = (size_t)TB_HEADER_COPIES * TB_BLOCK_BYTES;
    if (disk->size_bytes < bytes)
        return tb_hot_damaged(hot, error, "it is too short to hold a header");
    uint8_t *blocks = tb_alloc_buffer(bytes);
    int result = tb_task_io(hot->tasks, TB_IO_READ, 0, bytes, blocks);
    int whole = 0;
    bool newer = false;
    for (unsigned copy = 0; copy < TB_HEADER_COPIES && result == 0; copy++) {
        struct tb_header header;
        int found = tb_header_decode(&header, blocks + (size_t)copy * TB_BLOCK_BYTES);
        newer |= found == -EPROTONOSUPPORT;
        if (found == 0 && (whole++ == 0 || header.serial > newest->serial)) {
            *newest = header;
            *newest_copy = copy;
        }
    }
    free(blocks);
    if (result < 0)
        return tb_hot_io_error(hot, error, result);
    if (newer)
        return tb_fail(error, -EPROTONOSUPPORT,
                       "%s has a newer format than this version reads; upgrade tierblk",
                       disk->path);
    return whole ? whole : tb_hot_damaged(hot, error, "it has no valid header");
}

int tb_hot_format(struct tb_hot *hot, const struct tb_geometry *geometry, const char *settings,
                  struct tb_error *error)
{
    struct tb_env *env = hot->tasks->env;
    hot->header = (struct tb_header){.membership = 1, .geometry = *geometry, .segment = 1};
    env->random(env, hot->header.pool_id, TB_ID_BYTES);
    env->random(env, hot->header.device_id, TB_ID_BYTES);
    hot->layout = tb_layout_of(geometry);
    struct tb_catalog catalog = {.settings = {(uint8_t *)settings, (uint32_t)strlen(settings)}};
    int result = tb_hot_clear_table(hot);
    if (result == 0)
        result = tb_catalog_write(hot, &catalog, hot->header.segment);
    if (result == 0)
        result = tb_hot_write_header(hot, hot->header);
    return result < 0 ? tb_hot_io_error(hot, error, result) : 0;
}

static void open_empty_journal(struct tb_hot *hot)
{
    struct tb_journal *journal = &hot->journal;
    journal->appended = journal->durable = journal->segment_position = hot->header.position;
    journal->segment = hot->header.segment;
    journal->segment_used_bytes = 0;
}

/* The tail goes through the journal, so that a power cut cannot leave half of it in the table. */
static int recover_tail(struct tb_hot *hot, struct tb_error *error)
{
    const struct tb_tail *tail = tb_tail_of(hot);
    uint64_t position = hot->header.position;
    if (tail->stamp != tb_tail_stamp(hot) || tail->published == position)
        return 0;
    if (tail->published - position > hot->header.geometry.tail_bytes)
        return tb_hot_damaged(hot, error, "its journal does not end where it was left");
    open_empty_journal(hot);
    hot->journal.appended = tail->published;
    if (tb_journal_write(hot) < 0)
        return tb_hot_check(hot, error);
    return tb_hot_fold(hot, tail->published, error);
}

int tb_hot_recover(struct tb_hot *hot, struct tb_error *error)
{
    /* What a dead daemon left in a volatile cache must not vanish once it has been seen. */
    if (tb_hot_sync(hot) < 0)
        return tb_hot_check(hot, error);
    int result = read_header(hot, &hot->header, &hot->header_copy, error);
    if (result < 0)
        return result;
    hot->layout = tb_layout_of(&hot->header.geometry);
    if (hot->layout.end > hot->tasks->env->disk->size_bytes)
        return tb_hot_damaged(hot, error, "it is shorter than when it was formatted");
    hot->journal.buffer = tb_alloc_buffer(TB_BATCH_HEAD_BYTES + hot->header.geometry.tail_bytes);

    /* The first fold overwrites the catalog that a stale copy of the header would name. */
    result = tb_hot_write_header(hot, hot->header);
    if (result < 0)
        return tb_hot_io_error(hot, error, result);
    for (int segment = 0; segment < 2 && result == 0; segment++)
        result = tb_hot_fold(hot, TB_NEVER, error);
    if (result == 0)
        result = recover_tail(hot, error);
    if (result < 0)
        return result;

    struct tb_header header = hot->header;
    header.generation++;
    result = tb_hot_write_header(hot, header);
    if (result < 0)
        return tb_hot_io_error(hot, error, result);
    open_empty_journal(hot);
    tb_tail_of(hot)->published = hot->header.position;
    tb_tail_of(hot)->stamp = tb_tail_stamp(hot);
    return 0;
}

static int verify_once(struct tb_hot *hot, struct tb_error *error)
{
    struct tb_header header;
    unsigned copy;
    int result = read_header(hot, &header, &copy, error);
    if (result < 0)
        return result;
    if (result < TB_HEADER_COPIES)
        return tb_fail(error, -EBADMSG, "a copy of the header of %s is damaged; restart to mend it",
                       hot->tasks->env->disk->path);
    struct tb_catalog catalog;
    result = tb_catalog_read(hot, &catalog, error);
    tb_catalog_destroy(&catalog);
    return result < 0 ? result : tb_hot_scan(hot, NULL, NULL, error);
}

/* A fold that runs meanwhile can make anything look torn, so such a verdict does not count. */
int tb_hot_verify(struct tb_hot *hot, struct tb_error *error)
{
    for (;;) {
        tb_task_join(hot->tasks, &hot->journal.folding);
        uint64_t segment = hot->journal.segment;
        int result = hot->failure.code ? tb_hot_check(hot, error) : verify_once(hot, error);
        if (result == 0 || segment == hot->journal.segment)
            return result;
    }
}

/* The bucket alone. After every change to it, the latest checkpoint must be whole and consistent.
 */
#include "sim.h"

struct ledger ledgers[VOLUMES];
const char *const volume_names[VOLUMES] = {"a", "b"};

struct reader {
    struct ledger *ledger;
    struct tb_chain chain;
    struct tb_table layers; /* the map's keys, to entries */
    struct tb_entry entries[4 * CLUSTERS * CLUSTER_EXTENTS];
};

static uint64_t key_hash(const char *key)
{
    return tb_checksum(key, strlen(key), 0);
}

static const uint8_t *stored_at(struct reader *reader, struct tb_pointer pointer)
{
    struct tb_object_key key = tb_pack_key(&reader->chain, pointer.pack);
    const struct object *object = bucket_find(key.text);
    if (!object || pointer.offset_bytes + pointer.length_bytes > object->bytes)
        fail("the checkpoint needs %s, which the bucket lacks", key.text);
    tb_table_put(&reader->ledger->needed, key_hash(key.text), 1);
    reader->ledger->live_bytes += pointer.length_bytes;
    return object->data + pointer.offset_bytes;
}

static void read_tree(struct reader *reader, uint8_t kind, uint32_t level, uint64_t index,
                      struct tb_entry link)
{
    struct tb_pointer pointer = tb_entry_pointer(link);
    struct tb_entry entries[TB_PAGE_ENTRIES];
    struct tb_frame frame = {.id = pointer.id, .key = tb_page_key(level, index), .kind = kind};
    if (!pointer.id)
        return;
    if (tb_page_decode(NULL, frame, stored_at(reader, pointer), pointer.length_bytes, entries) < 0)
        fail("a page of the checkpoint is damaged");
    for (uint64_t i = 0; i < TB_PAGE_ENTRIES; i++) {
        uint64_t key = index << TB_PAGE_SHIFT | i;
        if (entries[i].words[0] && level > 0) {
            read_tree(reader, kind, level - 1, key, entries[i]);
        } else if (entries[i].words[0] && kind == TB_FRAME_MAP) {
            TB_ASSERT(reader->layers.count < TB_COUNT(reader->entries));
            reader->entries[reader->layers.count] = entries[i];
            tb_table_put(&reader->layers, key, (uintptr_t)&reader->entries[reader->layers.count]);
        }
    }
}

static void read_extent(struct reader *reader, uint32_t first_cell)
{
    uint64_t extent = cell_offset(first_cell) / EXTENT_BYTES;
    uint8_t plain[EXTENT_BYTES + EXTENT_SECTORS / 8];
    const struct tb_entry *top = tb_table_pointer(&reader->layers, extent);
    uint32_t depth = top ? tb_entry_pointer(*top).depth : 0;
    memset(&reader->ledger->image[first_cell], 0, EXTENT_SECTORS * sizeof(uint32_t));
    for (uint32_t layer = 1; top && layer <= depth + 1; layer++) {
        const struct tb_entry *entry =
            layer > depth ? top : tb_table_pointer(&reader->layers, tb_layer_key(extent, layer));
        if (!entry)
            fail("the checkpoint lacks a layer of extent %ju", (uintmax_t)extent);
        struct tb_pointer pointer = tb_entry_pointer(*entry);
        struct tb_frame frame = {.id = pointer.id, .key = extent};
        if (tb_frame_decode(NULL, &frame, stored_at(reader, pointer), pointer.length_bytes, plain,
                            sizeof plain) < 0)
            fail("extent %ju of the checkpoint is damaged", (uintmax_t)extent);
        for (uint32_t i = 0; i < EXTENT_SECTORS; i++)
            if (frame.kind == TB_FRAME_EXTENT || tb_mask_has(plain + EXTENT_BYTES, i))
                reader->ledger->image[first_cell + i] =
                    sector_value(plain + (size_t)i * TB_SECTOR_BYTES, first_cell + i);
    }
}

static void read_checkpoint(struct ledger *ledger)
{
    const struct tb_root *root = &ledger->latest.checkpoint;
    struct reader reader = {.ledger = ledger, .chain.commit = ledger->latest};
    tb_table_clear(&ledger->needed);
    ledger->live_bytes = 0;
    read_tree(&reader, TB_FRAME_MAP, root->map.height - 1, 0, root->map.top);
    read_tree(&reader, TB_FRAME_TABLE, root->table.height - 1, 0, root->table.top);
    if (root->heat.words[0])
        stored_at(&reader, tb_entry_pointer(root->heat));
    for (uint32_t cell = 0; cell < CELLS; cell += EXTENT_SECTORS)
        read_extent(&reader, cell);
    tb_table_clear(&reader.layers);
}

static struct ledger *ledger_of(const char *key, uint64_t *number)
{
    for (int volume = 0; volume < VOLUMES; volume++) {
        struct tb_chain chain = {.name = {volume_names[volume][0]}};
        if (tb_commit_key_parse(&chain, key, number))
            return &ledgers[volume];
    }
    return NULL;
}

void audit_put(const struct object *object, bool writer_alive)
{
    uint64_t number;
    struct tb_commit commit;
    struct ledger *ledger = ledger_of(object->key, &number);
    if (!ledger)
        return;
    TB_ASSERT(tb_commit_decode(&commit, object->data, object->bytes) == 0);
    struct tb_commit before = ledger->latest;
    bool takeover = commit.epoch != before.epoch;
    if (commit.anchor != number && commit.epoch < before.epoch &&
        (writer_alive || number >= before.number))
        fail("a fenced-out host has made commit %ju", (uintmax_t)number);
    if (number <= before.number)
        return;
    ledger->latest = commit;
    bool created = memcmp(commit.volume_id, before.volume_id, TB_ID_BYTES) != 0;
    if (created && before.number && before.state != TB_COMMIT_DESTROYED)
        fail("a live volume has been replaced");
    if (takeover || commit.checkpoint.table.top.words[0] != before.checkpoint.table.top.words[0]) {
        read_checkpoint(ledger);
        if (!created)
            oracle_check_image(ledger->timeline, ledger->image);
    }
    if (takeover)
        ledger->timeline = timeline_make(ledger->image, commit.epoch, ledger->timeline);
}

void audit_delete(const char *key)
{
    uint64_t number;
    struct ledger *ledger = ledger_of(key, &number);
    if (ledger && number == ledger->latest.number)
        fail("the latest commit, %s, has been deleted", key);
    for (ledger = ledgers; ledger < ledgers + VOLUMES; ledger++)
        if (ledger->latest.state != TB_COMMIT_DESTROYED &&
            tb_table_get(&ledger->needed, key_hash(key)))
            fail("%s has been deleted, which the checkpoint needs", key);
}

/* After a checkpoint and a collection, the bucket holds that checkpoint and little else. */
void audit_settled(int volume)
{
    const struct ledger *ledger = &ledgers[volume];
    struct tb_chain chain = {.name = {volume_names[volume][0]}, .commit = ledger->latest};
    uint64_t bytes = 0;
    for (const struct object *object = bucket.objects; object != bucket.objects + bucket.count;
         object++) {
        struct tb_pack_name pack;
        uint64_t number;
        if (tb_commit_key_parse(&chain, object->key, &number) && number > ledger->latest.anchor &&
            number < ledger->latest.number)
            fail("the old commit %s has not been collected", object->key);
        if (!tb_pack_key_parse(&chain, object->key, &pack))
            continue;
        if (!tb_table_get(&ledger->needed, key_hash(object->key)))
            fail("the dead pack %s has not been collected", object->key);
        bytes += object->bytes;
    }
    if (bytes > ledger->live_bytes * 3 / 2 + 48 * TB_KIB)
        fail("the bucket holds %ju bytes for %ju live ones", (uintmax_t)bytes,
             (uintmax_t)ledger->live_bytes);
}

void audit_reset(void)
{
    for (int volume = 0; volume < VOLUMES; volume++) {
        timeline_free(ledgers[volume].timeline);
        tb_table_clear(&ledgers[volume].needed);
        ledgers[volume] = (struct ledger){0};
    }
}

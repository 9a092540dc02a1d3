/* Deleting what no root reaches. Any error means that nothing more is deleted.
 *
 * A commit says which packs it has let go. What a crash or a failure has made this pool forget is
 * found by a sweep: a listing of the store, held against the pack tables. */
#include "mover/shipment.h"

#define MAX_BIN       65536U
#define MAX_UNDECIDED 4096U
#define SUSPECT_US    TB_SECOND_US

void tb_bin_clear(struct tb_bin *bin)
{
    free(bin->at);
    *bin = (struct tb_bin){0};
}

void tb_garbage_suspect(struct tb_volume *volume)
{
    volume->garbage.sweep_us =
        tb_min(volume->garbage.sweep_us, tb_pool_us(volume->pool) + SUSPECT_US);
    tb_janitor_wake(volume);
}

void tb_garbage_add(struct tb_volume *volume, struct tb_bin *bin, struct tb_refuse refuse)
{
    if (bin->count == MAX_BIN) {
        bin->overflowed = true;
        if (bin == &volume->garbage.backlog)
            tb_garbage_suspect(volume);
        return;
    }
    if (bin->count % 64 == 0)
        bin->at = tb_realloc(bin->at, (bin->count + 64) * sizeof *bin->at);
    bin->at[bin->count++] = refuse;
    bin->bytes += refuse.bytes;
}

static void take_out(struct tb_bin *bin, size_t count)
{
    for (size_t i = 0; i < count; i++)
        bin->bytes -= bin->at[i].bytes;
    bin->count -= count;
    if (bin->count == 0)
        tb_bin_clear(bin);
    else
        memmove(bin->at, bin->at + count, bin->count * sizeof *bin->at);
}

static int delete_some(struct tb_volume *volume, const struct tb_asker *asker)
{
    struct tb_pool *pool = volume->pool;
    struct tb_bin *backlog = &volume->garbage.backlog;
    uint32_t count = (uint32_t)tb_min(backlog->count, TB_STORE_DELETE_KEYS);
    struct tb_store_object *objects = tb_alloc(count * sizeof *objects);
    uint32_t packs = 0;
    for (uint32_t i = 0; i < count; i++) {
        const struct tb_refuse *refuse = &backlog->at[i];
        struct tb_object_key key = refuse->commit
                                       ? tb_commit_key(&volume->chain, refuse->name.number)
                                       : tb_pack_key(&volume->chain, refuse->name);
        memcpy(objects[i].key, key.text, sizeof key.text);
        packs += !refuse->commit;
    }
    /* After a power cut this pool must not be left with a root that needs them. */
    while (!tb_journal_reach(&pool->hot, volume->root_position, tb_task_event(&pool->tasks)))
        tb_task_suspend(&pool->tasks);
    struct tb_store_request request = {
        .op = TB_STORE_DELETE, .key = "", .objects = objects, .object_count = count};
    int result = tb_hot_check(&pool->hot, asker->error);
    if (result == 0)
        result = tb_chain_send(&volume->chain, &request, asker->error);
    free(objects);
    if (result == 0 && backlog->count >= count) {
        take_out(backlog, count);
        volume->counters.deleted_packs += packs;
    }
    return result;
}

int tb_garbage_delete(struct tb_volume *volume, const struct tb_asker *asker)
{
    struct tb_garbage *garbage = &volume->garbage;
    int result = 0;
    for (int failures = 0; garbage->backlog.count > 0 && !garbage->paused && failures < 2;) {
        result = delete_some(volume, asker);
        failures += result < 0;
    }
    return result;
}

struct sweep {
    struct tb_volume *volume;
    const struct tb_asker *asker;
    struct tb_bin undecided; /* packs that a commit could still name */
};

static int is_in(struct sweep *sweep, struct tb_tree table, struct tb_pack_name name, bool *found)
{
    struct tb_entry entry;
    int result = tb_tree_get(&sweep->volume->chain, table, name.number, &entry, sweep->asker);
    *found = entry.words[0] && tb_pack_is(tb_entry_pack(entry).name, name);
    return result;
}

static int discard(struct sweep *sweep, struct tb_refuse refuse)
{
    struct tb_volume *volume = sweep->volume;
    if (volume->state == TB_VOLUME_FENCED)
        return tb_volume_check_active(volume, sweep->asker->error);
    tb_garbage_add(volume, &volume->garbage.backlog, refuse);
    return volume->garbage.backlog.count < TB_STORE_DELETE_KEYS
               ? 0
               : tb_garbage_delete(volume, sweep->asker);
}

/* A pack that is behind `next_pack`, or of an earlier epoch, can never enter a table again. */
static int judge(struct sweep *sweep, struct tb_refuse pack)
{
    struct tb_volume *volume = sweep->volume;
    const struct tb_commit commit = volume->chain.commit;
    if (pack.name.epoch > commit.epoch)
        return 0;
    if (volume->state == TB_VOLUME_DESTROYING)
        return discard(sweep, pack);
    if (pack.name.epoch == commit.epoch && pack.name.number >= commit.next_pack) {
        if (sweep->undecided.count < MAX_UNDECIDED)
            tb_garbage_add(volume, &sweep->undecided, pack);
        else
            tb_garbage_suspect(volume);
        return 0;
    }
    bool in_head;
    bool in_checkpoint = false;
    int result = is_in(sweep, commit.head.table, pack.name, &in_head);
    if (result == 0 && !in_head)
        result = is_in(sweep, commit.checkpoint.table, pack.name, &in_checkpoint);
    if (result < 0 || in_head)
        return result;
    if (!in_checkpoint)
        return discard(sweep, pack);
    if (commit.number == volume->chain.commit.number)
        tb_garbage_add(volume, &volume->garbage.retained, pack);
    else
        tb_garbage_suspect(volume);
    return 0;
}

static int visit_pack(void *context, const struct tb_store_object *object)
{
    struct sweep *sweep = context;
    struct tb_refuse pack = {.bytes = (uint32_t)object->size_bytes};
    return tb_pack_key_parse(&sweep->volume->chain, object->key, &pack.name) ? judge(sweep, pack)
                                                                             : 0;
}

static int visit_commit(void *context, const struct tb_store_object *object)
{
    struct sweep *sweep = context;
    const struct tb_chain *chain = &sweep->volume->chain;
    struct tb_refuse refuse = {.commit = true};
    if (!tb_commit_key_parse(chain, object->key, &refuse.name.number) ||
        refuse.name.number <= chain->commit.anchor || refuse.name.number >= chain->commit.number)
        return 0;
    return discard(sweep, refuse);
}

/* Waits until no shipment is under way. Then later ones use no pack number below `next_pack`.
 * With 0, it makes sure instead that the volume is still this pool's. */
static int catch_up(struct sweep *sweep, uint64_t next_pack)
{
    struct tb_volume *volume = sweep->volume;
    int result =
        tb_gate_enter(&volume->pool->tasks, &volume->committing, 1, &sweep->asker->patience);
    if (result < 0)
        return result;
    volume->next_pack = tb_max(volume->next_pack, next_pack);
    if (volume->state == TB_VOLUME_ACTIVE && next_pack == 0)
        result = tb_publish_check_fresh(volume, sweep->asker);
    tb_gate_leave(&volume->committing, 1);
    return result == -EAGAIN ? 0 : result;
}

/* A commit that steps over the undecided packs decides them. */
static int decide(struct sweep *sweep)
{
    struct tb_volume *volume = sweep->volume;
    struct tb_bin packs = sweep->undecided;
    uint64_t end = 0;
    sweep->undecided = (struct tb_bin){0};
    for (size_t i = 0; i < packs.count; i++)
        end = tb_max(end, packs.at[i].name.number + 1);
    int result = end ? catch_up(sweep, end) : 0;
    if (result == 0 && end > volume->chain.commit.next_pack)
        result = tb_ship(volume, (struct tb_terms){0}, NULL, NULL, sweep->asker);
    for (size_t i = 0; i < packs.count && result == 0; i++)
        result = judge(sweep, packs.at[i]);
    tb_bin_clear(&packs);
    return result;
}

int tb_garbage_sweep(struct tb_volume *volume, const struct tb_asker *asker)
{
    struct tb_garbage *garbage = &volume->garbage;
    struct tb_chain *chain = &volume->chain;
    struct sweep sweep = {.volume = volume, .asker = asker};
    struct tb_object_key packs = tb_packs_prefix(chain->commit.volume_id);
    struct tb_object_key commits = tb_commits_prefix(chain);
    garbage->sweep_us = TB_NEVER;
    garbage->tidy = false;
    garbage->stuck_weight = 0;
    tb_set_clear(&garbage->tried);
    tb_bin_clear(&garbage->retained);
    int result = catch_up(&sweep, 0);
    if (result == 0)
        result = tb_chain_list(chain, packs.text, false, visit_pack, &sweep, asker);
    if (result == 0)
        result = decide(&sweep);
    if (result == 0)
        result = tb_chain_list(chain, commits.text, false, visit_commit, &sweep, asker);
    tb_bin_clear(&sweep.undecided);
    if (result < 0) {
        tb_garbage_suspect(volume);
        return result;
    }
    tb_journal_wait_for_room(&volume->pool->hot);
    garbage->swept_ms = tb_pool_ms(volume->pool);
    tb_volume_record(volume, 0);
    return tb_garbage_delete(volume, asker);
}

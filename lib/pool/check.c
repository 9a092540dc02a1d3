/* Checking a volume: mending what the hot tier can of the damage that is found, and reporting it.
 *
 * Deletes are paused meanwhile, so the root that is being walked stays readable. */
#include "mover/shipment.h"
#include "pool/devices.h"
#include "pool/inspect.h"

#define READERS 8

/* A clean slot that is made dirty goes up again. It stays sealed, so a write still unseals it. */
static bool mend_extent(struct tb_volume *volume, uint64_t extent)
{
    uint32_t slot = tb_resident_find(volume, extent);
    if (slot != TB_NO_SLOT && tb_resident_is(volume->pool, slot, TB_SLOT_FULL) &&
        !tb_resident_needs_salvage(volume->pool, slot))
        tb_resident_set_dirty(volume->pool, slot, true);
    else if (!tb_runs_cover(&volume->zeros, extent))
        return false;
    tb_cut_note_change(volume);
    return true;
}

static void mend_pages(struct tb_shipment *shipment, void *context)
{
    const struct tb_check *check = context;
    struct tb_edit *edit = &shipment->edit;
    const struct tb_root *head = &edit->chain->commit.head;
    for (size_t i = 0; i < check->count && edit->result == 0; i++) {
        const struct tb_finding *finding = &check->findings[i];
        struct tb_entry link = {0};
        if (finding->mendable && finding->kind >= TB_FRAME_MAP)
            edit->result =
                tb_tree_page(edit->chain, finding->kind == TB_FRAME_MAP ? head->map : head->table,
                             finding->page_key, &link, &edit->asker);
        if (link.words[0] && link.words[0] == finding->run.stamp)
            tb_edit_touch(edit, finding->kind, finding->page_key);
    }
}

/* Returns whether a new checkpoint has replaced what was mendable. */
static bool mend(struct tb_check *check)
{
    struct tb_volume *volume = check->volume;
    struct tb_call *call = check->call;
    bool pages = false;
    bool any = false;
    for (size_t i = 0; i < check->count && volume->state == TB_VOLUME_ACTIVE; i++) {
        struct tb_finding *finding = &check->findings[i];
        if (finding->kind < TB_FRAME_MAP)
            finding->mendable = mend_extent(volume, finding->run.first);
        pages |= finding->mendable && finding->kind >= TB_FRAME_MAP;
        any |= finding->mendable;
    }
    if (pages && tb_ship(volume, (struct tb_terms){0}, mend_pages, check, &check->asker) < 0)
        return false;
    return any && tb_cut_await_checkpoint(volume, &call->cancelled, NULL, &call->error) == 0;
}

static int by_extent(const void *a, const void *b)
{
    uint64_t first[] = {((const struct tb_finding *)a)->run.first,
                        ((const struct tb_finding *)b)->run.first};
    return (first[0] > first[1]) - (first[0] < first[1]);
}

static void report(struct tb_check *check, bool mended, const char *where)
{
    struct tb_volume *volume = check->volume;
    uint64_t extent_bytes = volume->pool->extent_bytes;
    struct tb_finding *findings = check->findings;
    if (check->count > 0)
        qsort(findings, check->count, sizeof *findings, by_extent);
    for (size_t first = 0, end; first < check->count; first = end) {
        const struct tb_finding *finding = &findings[first];
        for (end = first + 1; end < check->count && findings[end].mendable == finding->mendable &&
                              findings[end].run.first == findings[end - 1].run.end &&
                              strcmp(findings[end].cause, finding->cause) == 0;)
            end++;
        uint64_t offset_bytes = tb_min(finding->run.first * extent_bytes, volume->size_bytes);
        uint64_t end_bytes =
            tb_min(tb_min(findings[end - 1].run.end, tb_volume_extents(volume)) * extent_bytes,
                   volume->size_bytes);
        char *cause = tb_sprintf("%s%s", finding->cause, where);
        check->visit(
            check->context,
            &(struct tb_damage){volume->chain.name,
                                {offset_bytes, end_bytes - tb_min(offset_bytes, end_bytes)},
                                cause,
                                mended && finding->mendable});
        free(cause);
    }
    while (check->count > 0)
        free(findings[--check->count].cause);
}

static void check_snapshots(struct tb_check *check, const struct tb_commit *commit)
{
    struct tb_snapshots list = {0};
    if (check->result == 0)
        tb_inspect_snapshots(check, commit, &list);
    report(check, false, ", which lists the snapshots");
    TB_SNAPSHOT_EACH (snapshot, &list) {
        char where[TB_NAME_MAX + 32];
        tb_format(where, sizeof where, ", in snapshot %s", snapshot->name);
        tb_inspect_root(check, &snapshot->root);
        report(check, false, where);
    }
    tb_snapshots_clear(&list);
}

static int check_volume(struct tb_volume *volume, void *context)
{
    struct tb_check *check = context;
    const struct tb_commit commit = volume->chain.commit;
    bool snapshot = volume->state == TB_VOLUME_SNAPSHOT;
    check->volume = volume;
    volume->garbage.paused++;
    check->result = tb_chain_list_packs(&volume->chain, &check->listed, &check->asker);
    tb_inspect_root(check, &commit.head);
    if (check->result == 0 && !snapshot)
        tb_inspect_commit(check, &commit);
    bool mended = check->result == 0 && mend(check);
    report(check, mended, "");

    if (!mended && !tb_commit_is_checkpoint(&commit))
        tb_inspect_root(check, &commit.checkpoint);
    report(check, false, ", in the last checkpoint");
    check_snapshots(check, &commit);
    tb_table_clear(&check->listed);
    volume->garbage.paused--;
    tb_janitor_wake(volume);
    return check->result;
}

static int repair(struct tb_volume *volume, void *context)
{
    struct tb_call *call = context;
    return tb_cut_await_checkpoint(volume, &call->cancelled, call, &call->error);
}

int tb_op_repair(struct tb_call *call, const char *volume)
{
    return tb_volume_each(call, volume, repair, call);
}

static void report_lost(void *context, const char *volume, struct tb_range range)
{
    const struct tb_check *check = context;
    check->visit(check->context,
                 &(struct tb_damage){volume, range, "it was lost with a device", false});
}

int tb_op_check(struct tb_call *call, const char *volume, bool data,
                void (*visit)(void *context, const struct tb_damage *damage), void *context)
{
    struct tb_check check = {.call = call,
                             .data = data,
                             .asker = tb_call_asker(call),
                             .readers.limit = READERS,
                             .visit = visit,
                             .context = context};
    struct tb_error error;
    if (tb_hot_verify(&call->pool->hot, &error) < 0)
        visit(context, &(struct tb_damage){.volume = "", .cause = error.message});
    int result = tb_op_lost(call, volume, report_lost, &check);
    if (result == 0)
        result = tb_volume_each(call, volume, check_volume, &check);
    free(check.findings);
    return result;
}

/* Adopting from a copy of a store. Objects reach a copy in any order, so its latest commit may name
 * packs that it lacks. A root is whole if a listing has every pack in its table. */
#include "base/units.h"
#include "cold/holds.h"
#include "pool/arrival.h"

#include <inttypes.h>
#include <time.h>

struct survey {
    struct tb_chain *chain;
    struct tb_asker asker;
    struct tb_table listed;
    struct tb_set commits; /* each as its distance from the latest, so the newest comes first */
    struct tb_entry link;  /* to the newest list of snapshots that is there */
    struct tb_snapshots snapshots;
};

struct lack {
    uint64_t packs; /* at least */
    struct tb_pack_name example;
};

static bool is_listed(const struct survey *survey, struct tb_pack_name pack, uint64_t bytes)
{
    return tb_table_get(&survey->listed, tb_pack_hash(pack)) >= tb_max(bytes, 1);
}

static bool has_frame(const struct survey *survey, struct tb_entry link, struct lack *lack)
{
    struct tb_pointer pointer = tb_entry_pointer(link);
    bool there = !pointer.id || is_listed(survey, pointer.pack,
                                          (uint64_t)pointer.offset_bytes + pointer.length_bytes);
    if (!there && lack->packs++ == 0)
        lack->example = pointer.pack;
    return there;
}

static int survey_page(struct survey *survey, uint32_t level, uint64_t index, struct tb_entry link,
                       struct lack *lack)
{
    if (!link.words[0] || !has_frame(survey, link, lack))
        return 0;
    const struct tb_page *page;
    int result = tb_page_get(
        survey->chain, (struct tb_frame){.kind = TB_FRAME_TABLE, .key = tb_page_key(level, index)},
        tb_entry_pointer(link), &survey->asker, &page);
    if (result < 0)
        return result;
    struct tb_entry *entries =
        memcpy(tb_realloc(NULL, TB_PAGE_BYTES), page->entries, TB_PAGE_BYTES);
    for (uint64_t i = 0; i < TB_PAGE_ENTRIES && result == 0; i++) {
        struct tb_pack pack = tb_entry_pack(entries[i]);
        if (level > 0)
            result = survey_page(survey, level - 1, index << TB_PAGE_SHIFT | i, entries[i], lack);
        else if (pack.weight &&
                 !is_listed(survey, pack.name, pack.flags & TB_PACK_META ? 0 : pack.weight) &&
                 lack->packs++ == 0)
            lack->example = pack.name;
    }
    free(entries);
    return result;
}

static int survey_root(struct survey *survey, const struct tb_root *root, struct lack *lack)
{
    return survey_page(survey, root->table.height - 1, 0, root->table.top, lack);
}

/* Returns 1 for an earlier volume of the same name, and for a commit that is gone by now. */
static int read_commit(struct survey *survey, uint64_t number, struct tb_commit *commit)
{
    int result = tb_chain_read(survey->chain, number, commit, &survey->asker);
    if (result < 0)
        return tb_is_damage(result) ? 1 : result;
    return memcmp(commit->volume_id, survey->chain->commit.volume_id, TB_ID_BYTES) != 0;
}

static int note_commit(void *context, const struct tb_store_object *object)
{
    struct survey *survey = context;
    uint64_t latest = survey->chain->commit.number;
    uint64_t number;
    if (tb_commit_key_parse(survey->chain, object->key, &number) && latest - number <= UINT32_MAX)
        tb_set_add(&survey->commits, latest - number);
    return 0;
}

static int start(struct survey *survey)
{
    struct tb_chain *chain = survey->chain;
    struct tb_object_key prefix = tb_commits_prefix(chain);
    int result = tb_chain_list_packs(chain, &survey->listed, &survey->asker);
    if (result == 0)
        result = tb_chain_list(chain, prefix.text, false, note_commit, survey, &survey->asker);
    for (uint64_t age = tb_set_next(&survey->commits, 0); result >= 0 && age != TB_NEVER;
         age = tb_set_next(&survey->commits, age + 1)) {
        struct tb_commit commit;
        result = read_commit(survey, chain->commit.number - age, &commit);
        if (result == 0 && has_frame(survey, commit.snapshots, &(struct lack){0})) {
            survey->link = commit.snapshots;
            return tb_snapshots_read(chain, survey->link, &survey->snapshots, &survey->asker);
        }
    }
    return result < 0 ? result : 0;
}

struct offer {
    char from[TB_NAME_MAX + 2];
    uint64_t wall_ms;
};

static int find_offer(struct survey *survey, struct offer *offer)
{
    int result = 0;
    TB_SET_EACH (age, &survey->commits, 0, TB_NEVER) {
        struct tb_commit commit;
        struct lack lack = {0};
        result = read_commit(survey, survey->chain->commit.number - age, &commit);
        if (result == 0)
            result = survey_root(survey, &commit.checkpoint, &lack);
        if (result < 0)
            return result;
        /* The empty volume that every chain starts with is worth nothing. */
        if (result == 0 && lack.packs == 0 && (commit.checkpoint.extents > 0 || age == 0)) {
            tb_format(offer->from, sizeof offer->from, "%" PRIu64, commit.number);
            offer->wall_ms = commit.checkpoint.wall_ms;
            break;
        }
    }
    TB_SNAPSHOT_EACH (snapshot, &survey->snapshots) {
        struct lack lack = {0};
        if ((snapshot->flags & TB_SNAPSHOT_RETIRED) || snapshot->root.wall_ms <= offer->wall_ms)
            continue;
        result = survey_root(survey, &snapshot->root, &lack);
        if (result < 0)
            return result;
        if (lack.packs == 0) {
            tb_format(offer->from, sizeof offer->from, "@%s", snapshot->name);
            offer->wall_ms = snapshot->root.wall_ms;
        }
    }
    return 0;
}

static int refuse(struct survey *survey, const char *what, struct lack lack)
{
    struct offer offer = {0};
    char advice[192] = "no checkpoint or snapshot is whole, but --from latest takes it as it is";
    char when[32];
    struct tm fields;
    int result = find_offer(survey, &offer);
    if (result < 0)
        return result;
    time_t seconds = (time_t)(offer.wall_ms / TB_SECOND_MS);
    strftime(when, sizeof when, "%Y-%m-%d %H:%M:%S UTC", gmtime_r(&seconds, &fields));
    if (offer.from[0])
        tb_format(advice, sizeof advice, "the newest whole %s is of %s: take it with --from %s",
                  offer.from[0] == '@' ? "snapshot" : "checkpoint", when, offer.from);
    return tb_fail(survey->asker.error, -ENODATA,
                   "volume %s is incomplete in this store: %s is missing %" PRIu64
                   " or more packs, such as %s; finish the copy, or else %s%s",
                   survey->chain->name, what, lack.packs,
                   tb_pack_key(survey->chain, lack.example).text, advice,
                   survey->link.words[0] == survey->chain->commit.snapshots.words[0]
                       ? ""
                       : " (which gives up the snapshots that only the missing list names)");
}

static int require_root(struct survey *survey, const char *what, const struct tb_root *root)
{
    struct lack lack = {0};
    int result = survey_root(survey, root, &lack);
    return result == 0 && lack.packs ? refuse(survey, what, lack) : result;
}

static int require_all(struct survey *survey)
{
    const struct tb_commit *latest = &survey->chain->commit;
    struct lack lack = {0};
    int result = require_root(survey, "its last checkpoint", &latest->checkpoint);
    if (result == 0 && !has_frame(survey, latest->snapshots, &lack))
        return refuse(survey, "its list of snapshots", lack);
    TB_SNAPSHOT_EACH (snapshot, &survey->snapshots) {
        char what[TB_NAME_MAX + 16];
        tb_format(what, sizeof what, "snapshot %s", snapshot->name);
        if (result == 0 && !(snapshot->flags & TB_SNAPSHOT_RETIRED))
            result = require_root(survey, what, &snapshot->root);
    }
    return result;
}

static int choose(struct survey *survey, const char *from)
{
    struct tb_commit *latest = &survey->chain->commit;
    const struct tb_snapshot *snapshot =
        from[0] == '@' ? tb_snapshots_find(&survey->snapshots, from + 1) : NULL;
    struct tb_commit chosen = *latest;
    uint64_t number;
    bool any = strcmp(from, "latest") == 0;
    int result = any || snapshot ? 0 : 1;
    if (snapshot)
        chosen.checkpoint = snapshot->root;
    else if (!any && tb_parse_count(from, &number, NULL) == 0)
        result = read_commit(survey, number, &chosen);
    if (result > 0)
        return tb_fail(survey->asker.error, -ENOENT,
                       "the store has no commit or snapshot \"%.80s\" of volume %s; give a "
                       "commit's number, @SNAPSHOT or latest",
                       from, survey->chain->name);
    if (result == 0 && !any)
        result = require_root(survey, snapshot ? "that snapshot" : "that checkpoint",
                              &chosen.checkpoint);
    if (result < 0)
        return result;
    latest->checkpoint = chosen.checkpoint;
    latest->incomplete = chosen.incomplete;
    latest->snapshots = survey->link;
    return 0;
}

/* The pack is of the epoch that the takeover begins, so the owner before leaves it alone. */
static int upload_list(struct survey *survey)
{
    struct tb_chain *chain = survey->chain;
    struct tb_commit *commit = &chain->commit;
    struct tb_snapshots *list = &survey->snapshots;
    uint64_t random = tb_random(chain->cold->tasks);
    TB_SNAPSHOT_EACH (snapshot, list)
        commit->next_pack = tb_max(commit->next_pack, snapshot->root.next_pack);
    list->id = (random >> 1) + 2;
    struct tb_pointer pointer = {
        list->id, .pack = {commit->next_pack++, commit->epoch + 1, (uint32_t)random}};
    struct tb_object_key key = tb_pack_key(chain, pointer.pack);
    uint8_t *stored = tb_snapshots_encode(chain->cold->cipher, list, &pointer.length_bytes);
    struct tb_store_request request = {
        .op = TB_STORE_PUT, .key = key.text, .data = stored, .length_bytes = pointer.length_bytes};
    int result = tb_chain_ask(chain, &request, &survey->asker);
    free(stored);
    commit->snapshots = tb_pointer_entry(pointer);
    return result;
}

/* The new owner's first sweep must find all that keeps the packs of a clone. */
static int protect_clones(struct survey *survey)
{
    struct tb_chain *chain = survey->chain;
    uint32_t listed = survey->snapshots.count;
    int result = chain->commit.lineage.count > 0 ? tb_hold_place(chain, &survey->asker) : 0;
    if (result == 0)
        result = tb_holds_restore(chain, &survey->asker);
    if (result == 0)
        result = tb_holds_relist(chain, &survey->snapshots, &survey->asker);
    return result == 0 && survey->snapshots.count > listed ? upload_list(survey) : result;
}

int tb_replica_prepare(struct tb_call *call, struct tb_chain *chain, struct tb_adoption adoption)
{
    struct survey survey = {chain, .asker = tb_call_asker(call)};
    if (!adoption.from && !adoption.verify && chain->commit.place == chain->cold->place)
        return 0;
    int result = start(&survey);
    if (result == 0)
        result = adoption.from ? choose(&survey, adoption.from) : require_all(&survey);
    if (result == 0)
        result = protect_clones(&survey);
    tb_table_clear(&survey.listed);
    tb_set_clear(&survey.commits);
    tb_snapshots_clear(&survey.snapshots);
    return result;
}

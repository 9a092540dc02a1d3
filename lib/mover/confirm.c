/* Asking the store whether it agrees with a volume's chain of commits. */
#include "mover/confirm.h"

#include "cold/successor.h"
#include "mover/repair.h"
#include "pool/keyring.h"

#define ROUNDS 4

static int mismatch(const struct tb_volume *volume, const char *finding,
                    const struct tb_asker *asker)
{
    return tb_fail(asker->error, -EXDEV,
                   "the store %s volume %s; if it is not mounted or its address is wrong, put that "
                   "right, and else run `tierblk repair %s`",
                   finding, volume->chain.name, volume->chain.name);
}

/* A transfer can garble what the store holds whole. */
static int read_commit(struct tb_chain *chain, uint64_t number, struct tb_commit *commit,
                       const struct tb_asker *asker)
{
    int result = -EBADMSG;
    for (int attempt = 0; attempt < ROUNDS && result == -EBADMSG; attempt++)
        result = tb_chain_read(chain, number, commit, asker);
    return result;
}

static bool is_of(const struct tb_commit *commit, const struct tb_volume *volume)
{
    return memcmp(commit->volume_id, volume->chain.commit.volume_id, TB_ID_BYTES) == 0;
}

int tb_confirm_has_own_commit(struct tb_volume *volume, bool *has, const struct tb_asker *asker)
{
    uint64_t nonce = volume->chain.commit.nonce;
    struct tb_commit commit;
    int result = read_commit(&volume->chain, volume->chain.commit.number, &commit, asker);
    *has = result == 0 && commit.nonce == nonce;
    return tb_is_damage(result) ? 0 : result;
}

/* Whether it is the store that the pool has joined, or a copy. One of format 1 has no id. */
static int has_been_here(struct tb_volume *volume, bool *has, const struct tb_asker *asker)
{
    int result;
    if (volume->pool->settings.store_id[0]) {
        struct tb_marker marker;
        result = tb_marker_read(&volume->chain, &marker, asker);
        *has = result == 0 && tb_keyring_is_own_marker(volume->pool, &marker);
    } else {
        struct tb_commit anchor;
        result = read_commit(&volume->chain, volume->chain.commit.anchor, &anchor, asker);
        *has = result == 0 && is_of(&anchor, volume);
    }
    return tb_is_damage(result) || result == -EEXIST ? 0 : result;
}

/* Whether the store has seen the volume's last upload, which an old copy of it has not. */
static int is_up_to_date(struct tb_volume *volume, bool *is, const struct tb_asker *asker)
{
    struct tb_pointer newest = tb_commit_newest_own_frame(&volume->chain.commit);
    if (!newest.id)
        return has_been_here(volume, is, asker);

    uint8_t byte;
    struct tb_object_key key = tb_pack_key(&volume->chain, newest.pack);
    struct tb_store_request request = {
        .op = TB_STORE_GET, .key = key.text, .data = &byte, .length_bytes = sizeof byte};
    int result = tb_chain_ask(&volume->chain, &request, asker);
    *is = result == 0;
    return result == -ENOENT ? 0 : result;
}

static bool has_moved(const struct tb_volume *volume)
{
    return volume->chain.commit.place != volume->pool->cold.place;
}

/* The store lacks the volume's commit. Returns 0 if that is all that is wrong with it. */
static int check_only_commit_lost(struct tb_volume *volume, const struct tb_asker *asker)
{
    struct tb_successors successors;
    bool up_to_date = false;
    if (volume->repair.accepting)
        return 0;
    int result = has_moved(volume) ? 0 : is_up_to_date(volume, &up_to_date, asker);
    if (result == 0 && !up_to_date)
        return mismatch(volume, "lacks the last commit and upload of", asker);
    if (result == 0)
        result = tb_successors_find(&volume->chain, &successors, asker);
    if (result == 0 && successors.proven > volume->chain.commit.number)
        return mismatch(volume, "has lost commits that are later than this pool's of", asker);
    return result;
}

static int put_back(struct tb_volume *volume, bool damaged, const struct tb_asker *asker)
{
    struct tb_chain *chain = &volume->chain;
    bool back = false;
    /* Once the commit is back, nothing else shows that the store has had a loss. */
    tb_repair_alarm(volume);
    int result = tb_hot_flush(&volume->pool->hot, asker->error);
    if (result == 0)
        result = check_only_commit_lost(volume, asker);
    if (result == 0) /* it may have been another store that lacked it */
        result = tb_confirm_has_own_commit(volume, &back, asker);
    if (result < 0 || back)
        return result;
    tb_log(LOG_WARNING, "the store had lost %s; putting it back",
           tb_commit_key(chain, chain->commit.number).text);
    result = tb_chain_restore(chain, &chain->commit, damaged, asker);
    return result == -EEXIST ? 0 : result;
}

/* At a new address, the store may be a copy that is not finished. */
static int check_whole_if_moved(struct tb_volume *volume, const struct tb_asker *asker)
{
    struct tb_missing missing = {0};
    int result = has_moved(volume) && !volume->repair.accepting
                     ? tb_missing_find(volume, NULL, &missing, asker)
                     : 0;
    if (result == 0 && (missing.packs.count || missing.table_pages))
        result = mismatch(volume, "at the new address lacks packs of", asker);
    tb_missing_clear(&missing);
    return result;
}

/* Another store may have a volume of the same name, or under this pool's number an attempt that
 * went astray. Neither is a reason to give the volume up. */
static int judge_rival(struct tb_volume *volume, const struct tb_commit *rival,
                       const struct tb_asker *asker)
{
    const struct tb_commit *known = &volume->chain.commit;
    bool astray =
        is_of(rival, volume) && rival->number == known->number && rival->epoch == known->epoch;
    bool same_store = (is_of(rival, volume) && !astray) || volume->repair.accepting;
    int result = same_store || astray ? 0 : has_been_here(volume, &same_store, asker);
    if (result < 0)
        return result;
    return same_store ? -EEXIST
                      : mismatch(volume, "has a commit that is not this pool's of", asker);
}

/* Replaces the damaged next commit by one that changes nothing, as the last attempt at it. */
static int claim_damaged(struct tb_volume *volume, struct tb_commit *own,
                         const struct tb_asker *asker)
{
    *own = volume->chain.commit;
    own->number++;
    own->parent_nonce = own->nonce;
    own->nonce = tb_pair(volume->tokens[0], 0);
    own->new_packs = 0;
    int result = tb_chain_restore(&volume->chain, own, true, asker);
    return result < 0 ? result : -EEXIST;
}

/* The store has a higher number than this pool's. Where that commit is damaged, `rival` has only
 * its number. */
static int read_rival(struct tb_volume *volume, struct tb_commit *rival,
                      const struct tb_asker *asker)
{
    uint64_t known = volume->chain.commit.number;
    uint64_t last;
    int result = tb_chain_latest_readable(&volume->chain, rival, &last, asker);
    if (result == 0 && rival->number == last && last > known)
        return judge_rival(volume, rival, asker);
    if (result < 0 && result != -EBADMSG)
        return result;
    bool may_be_own = last == known + 1 && volume->tokens[0];
    if (may_be_own && volume->repair.accepting)
        return claim_damaged(volume, rival, asker);
    if (last <= known || may_be_own)
        return mismatch(volume, "has an unreadable commit after the last known one of", asker);
    *rival = (struct tb_commit){.number = last};
    return judge_rival(volume, rival, asker);
}

int tb_confirm_latest(struct tb_volume *volume, struct tb_commit *rival,
                      const struct tb_asker *asker)
{
    struct tb_chain *chain = &volume->chain;
    const struct tb_commit *known = &chain->commit;
    for (int round = 0; round < ROUNDS; round++) {
        struct tb_tip tip;
        int result = tb_chain_tip(chain, known->number, &tip, asker);
        if (result < 0 || tip.last > known->number)
            return result < 0 ? result : read_rival(volume, rival, asker);
        int read = tip.last ? read_commit(chain, known->number, rival, asker) : -ENOENT;
        if (read == 0)
            return rival->nonce == known->nonce ? check_whole_if_moved(volume, asker)
                                                : judge_rival(volume, rival, asker);
        if (read != -ENOENT && read != -EBADMSG)
            return read;
        if (read == -ENOENT && tip.last) /* a new owner has just collected it */
            continue;

        result = put_back(volume, read == -EBADMSG, asker);
        if (result < 0)
            return result;
    }
    return mismatch(volume, "does not keep the last commit of", asker);
}

/* One of the questions that follow a commit, which are asked side by side. */
struct question {
    struct tb_volume *volume;
    const struct tb_commit *next;
    struct tb_patience patience;
    struct tb_new_packs packs;
    struct tb_error error;
    int result;
};

static void check_packs(void *argument)
{
    struct question *it = argument;
    struct tb_asker asker = {it->patience, false, &it->error};
    it->result = tb_new_packs_find(&it->volume->chain, it->next, &it->packs, &asker);
    if (it->result == 0 && !it->packs.all)
        it->result =
            tb_fail(&it->error, -ENODATA, "the store has not kept the packs that it was sent");
}

/* The listing shows only that some commit has the number before. */
static void check_parent(void *argument)
{
    struct question *it = argument;
    struct tb_asker asker = {it->patience, false, &it->error};
    struct tb_commit parent;
    it->result = read_commit(&it->volume->chain, it->next->number - 1, &parent, &asker);
    if (it->result == 0 && parent.nonce != it->volume->chain.commit.nonce)
        it->result = judge_rival(it->volume, &parent, &asker);
    else if (tb_is_damage(it->result))
        it->result = check_only_commit_lost(it->volume, &asker);
}

/* Another pool may have been quick to take a volume that `next` has let go of. */
static int check_followed(struct tb_volume *volume, const struct tb_commit *next,
                          struct tb_commit *rival, const struct tb_asker *asker)
{
    int result = next->state == TB_COMMIT_OWNED
                     ? -ENOENT
                     : read_commit(&volume->chain, next->number + 1, rival, asker);
    if (result == 0 && rival->parent_nonce == next->nonce)
        return 0;
    return result == 0 || tb_is_damage(result) ? read_rival(volume, rival, asker) : result;
}

/* One listing has to show both commits, or the store could have changed between two requests. */
static int check_chain(struct tb_volume *volume, const struct tb_commit *next,
                       struct tb_commit *rival, bool *followed, const struct tb_asker *asker)
{
    for (int round = 0; round < ROUNDS; round++) {
        struct tb_tip tip;
        int result = tb_chain_tip(&volume->chain, next->number - 1, &tip, asker);
        *followed = tip.last > next->number;
        if (result < 0 || *followed)
            return result < 0 ? result : check_followed(volume, next, rival, asker);
        if (!tb_tip_has(&tip, next->number))
            break;
        if (tb_tip_has(&tip, next->number - 1))
            return 0;
        result = put_back(volume, false, asker);
        if (result < 0)
            return result;
    }
    return mismatch(volume, "does not keep the last commit of", asker);
}

/* All is asked after the PUT. An answer from before it would not hold for a VM that is reverted to
 * the moment between the two. */
int tb_confirm_next(struct tb_volume *volume, const struct tb_commit *next, struct tb_commit *rival,
                    const struct tb_asker *asker)
{
    struct tb_tasks *tasks = &volume->pool->tasks;
    struct question parent = {volume, next, .patience = asker->patience};
    struct question packs = parent;
    struct tb_group group = {0};
    bool followed;
    tb_task_spawn(tasks, &group, check_parent, &parent);
    tb_task_spawn(tasks, &group, check_packs, &packs);
    int result = check_chain(volume, next, rival, &followed, asker);
    tb_task_join(tasks, &group);
    /* That listing may have been of another store than the other answers. */
    if (result == 0 && !followed && packs.result == 0 && !packs.packs.beside_known)
        check_packs(&packs);
    const struct question *failed = parent.result < 0 ? &parent : &packs;
    if (result < 0 || followed || failed->result == 0)
        return result;
    *rival = (struct tb_commit){.number = next->number - 1};
    return tb_fail(asker->error, failed->result, "%s", failed->error.message);
}

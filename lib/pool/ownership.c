/* Volumes entering the pool: create, clone and adopt. */
#include "mover/shipment.h"
#include "pool/arrival.h"

#define TAKEOVER_TRIES 8

struct claim {
    struct tb_call *call;
    const char *name;
    bool create;
    bool incomplete;
    uint64_t size_bytes;
    const char *origin; /* the snapshot to clone, or NULL */
    struct tb_adoption adoption;
};

static int check_claim(const struct claim *claim, const struct tb_commit *latest)
{
    const struct tb_pool *pool = claim->call->pool;
    struct tb_error *error = &claim->call->error;
    bool gone = latest->state == TB_COMMIT_DESTROYED;
    if (claim->create)
        return gone
                   ? 0
                   : tb_fail(error, -EEXIST,
                             "the store already has a volume named %s; adopt it, or choose another "
                             "name",
                             claim->name);
    if (gone)
        return tb_fail(error, -ENOENT, "the store has no volume named %s; see `tierblk list`",
                       claim->name);
    if (latest->extent_bytes != pool->extent_bytes)
        return tb_fail(error, -EINVAL, "volume %s has another extent-size than this pool",
                       claim->name);
    if (claim->adoption.owner && (latest->state != TB_COMMIT_OWNED ||
                                  memcmp(latest->owner, claim->adoption.owner, TB_ID_BYTES) != 0))
        return tb_fail(error, -EBUSY, "volume %s has been released, or taken by another pool",
                       claim->name);
    if (latest->state == TB_COMMIT_OWNED && !claim->adoption.force &&
        memcmp(latest->owner, pool->hot.header.pool_id, TB_ID_BYTES) != 0)
        return tb_fail(
            error, -EBUSY,
            "volume %s belongs to pool %s; release it there, or if that host is lost use "
            "--force to take its last checkpoint",
            claim->name, tb_id_text(latest->owner).text);
    return 0;
}

/* Turns the latest commit, which `chain` holds, into the one that makes the volume this pool's. */
static int prepare(const struct claim *claim, struct tb_chain *chain)
{
    struct tb_pool *pool = claim->call->pool;
    struct tb_commit *commit = &chain->commit;
    int result = claim->create ? 0 : tb_replica_prepare(claim->call, chain, claim->adoption);
    if (claim->create) {
        *commit =
            (struct tb_commit){.number = commit->number,
                               .epoch = commit->epoch,
                               .incomplete = claim->incomplete,
                               .extent_bytes = pool->extent_bytes,
                               .checkpoint = tb_empty_root(claim->size_bytes, tb_pool_ms(pool))};
        pool->tasks.env->random(pool->tasks.env, commit->volume_id, TB_ID_BYTES);
    }
    commit->anchor = ++commit->number;
    commit->epoch++;
    commit->state = TB_COMMIT_OWNED;
    commit->place = pool->cold.place;
    commit->head = commit->checkpoint;
    memcpy(commit->owner, pool->hot.header.pool_id, TB_ID_BYTES);
    return claim->origin ? tb_clone_prepare(claim->call, chain, claim->origin) : result;
}

/* A live owner deletes its old commits, so a takeover can land in a gap behind the latest. It
 * counts only if it is the latest afterwards. `*partial` says that the store has more than its
 * head. */
static int take_over(const struct claim *claim, struct tb_chain *chain, bool *partial)
{
    struct tb_asker asker = tb_call_asker(claim->call);
    for (int tries = 0; tries < TAKEOVER_TRIES; tries++) {
        struct tb_commit rival;
        uint64_t last = 0;
        int result = tb_chain_latest(chain, &chain->commit, &asker);
        if (result == 0)
            result = check_claim(claim, &chain->commit);
        bool released = chain->commit.state == TB_COMMIT_RELEASED;
        if (result == 0)
            result = prepare(claim, chain);
        *partial = !claim->create &&
                   (!released || claim->adoption.from || chain->commit.snapshots.words[0]);
        if (result < 0)
            return result;

        result = tb_chain_append(chain, &chain->commit, (uint32_t)tb_random(chain->cold->tasks),
                                 &rival, &asker);
        if (result == 0)
            result = tb_chain_last_number(chain, &last, &asker);
        if (result == 0 && last == chain->commit.number)
            return 0;
        if (result < 0 && result != -EEXIST && result != -ENOENT)
            return result;
    }
    return tb_fail(&claim->call->error, -EBUSY,
                   "another host keeps committing volume %s; stop it there, then try again",
                   claim->name);
}

static void settle_in(const struct claim *claim, const struct tb_chain *chain, uint32_t number,
                      bool partial)
{
    struct tb_pool *pool = claim->call->pool;
    struct tb_volume *volume = tb_volume_make(pool, number);
    memcpy(volume->chain.name, chain->name, sizeof chain->name);
    volume->chain.commit = chain->commit;
    volume->size_bytes = chain->commit.head.size_bytes;
    volume->fresh = volume->anchored = true;
    volume->garbage.tidy = !partial;
    volume->garbage.floor = claim->create ? chain->commit.number : 0;
    volume->garbage.swept_ms = tb_pool_ms(pool);
    if (partial)
        tb_garbage_suspect(volume);
    tb_volume_enter_state(volume, TB_VOLUME_ACTIVE);
    tb_volume_start(volume);
    if (!claim->create)
        tb_warm_from_hint(volume);

    /* If this fails, the curator goes on trying. */
    struct tb_asker asker = tb_call_asker(claim->call);
    volume->operators++;
    if (tb_snapshots_load(volume, &asker) == 0)
        tb_views_follow(volume);
    tb_volume_release(volume);
}

static int enter(const struct claim *claim)
{
    struct tb_call *call = claim->call;
    struct tb_pool *pool = call->pool;
    struct tb_group loads = {0};
    struct tb_chain chain = {.cold = &pool->cold, .counters = &pool->counters, .tasks = &loads};
    tb_format(chain.name, sizeof chain.name, "%s", claim->name);
    bool partial = false;
    uint32_t number;
    int result = tb_volume_find_number(pool, &number, &call->error);
    if (result == 0)
        result = tb_hot_check(&pool->hot, &call->error);
    if (result == 0)
        result = take_over(claim, &chain, &partial);
    tb_task_join(&pool->tasks, &loads);

    tb_journal_wait_for_room(&pool->hot);
    if (result == 0)
        result = tb_volume_find_number(pool, &number, &call->error);
    if (result < 0)
        return result;
    settle_in(claim, &chain, number, partial);
    return tb_hot_flush(&pool->hot, &call->error);
}

static int check_name(struct tb_call *call, const char *name)
{
    const struct tb_volume *volume = tb_volume_find(call->pool, name);
    if (!tb_name_is_valid(name))
        return tb_fail(&call->error, -EINVAL,
                       "\"%.80s\" is not a valid volume name: use up to %d letters, digits, dots, "
                       "dashes and underscores, starting with a letter or a digit",
                       name, TB_NAME_MAX);
    if (volume && volume->state == TB_VOLUME_FENCED)
        return tb_fail(&call->error, -EEXIST,
                       "this pool has a fenced-out copy of volume %s; save what you need from it, "
                       "then destroy it here",
                       name);
    if (volume)
        return tb_fail(&call->error, -EEXIST, "volume %s already exists in this pool", name);
    return 0;
}

static int arrive(struct claim claim)
{
    struct tb_pool *pool = claim.call->pool;
    struct tb_asker asker = tb_call_asker(claim.call);
    int result = tb_gate_enter(&pool->tasks, &pool->admin, 1, &asker.patience);
    if (result < 0)
        return result;
    result = check_name(claim.call, claim.name);
    if (result == 0)
        result = enter(&claim);
    tb_gate_leave(&pool->admin, 1);
    return result;
}

static int create(struct claim claim)
{
    int result = tb_volume_check_size(claim.size_bytes, &claim.call->error);
    return result < 0 ? result : arrive(claim);
}

int tb_op_create(struct tb_call *call, const char *volume, uint64_t size_bytes)
{
    return create((struct claim){call, volume, .create = true, .size_bytes = size_bytes});
}

int tb_op_create_incomplete(struct tb_call *call, const char *volume, uint64_t size_bytes)
{
    return create(
        (struct claim){call, volume, .create = true, .incomplete = true, .size_bytes = size_bytes});
}

static int complete(struct tb_volume *volume, void *context)
{
    struct tb_call *call = context;
    struct tb_asker asker = tb_call_asker(call);
    int result = tb_cut_await_checkpoint(volume, &call->cancelled, call, &call->error);
    if (result == 0)
        result = tb_ship(volume, (struct tb_terms){.complete = true}, NULL, NULL, &asker);
    return result < 0 ? result : tb_hot_flush(&call->pool->hot, &call->error);
}

int tb_op_complete(struct tb_call *call, const char *volume)
{
    return tb_volume_each(call, volume, complete, call);
}

int tb_op_clone(struct tb_call *call, const char *snapshot, const char *volume)
{
    return arrive((struct claim){call, volume, .create = true, .origin = snapshot});
}

int tb_op_adopt(struct tb_call *call, const char *volume, struct tb_adoption adoption)
{
    return arrive((struct claim){call, volume, .adoption = adoption});
}

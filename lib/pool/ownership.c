/* Volumes coming and going: create, adopt, release and destroy. */
#include "base/units.h"
#include "mover/shipment.h"

#define TAKEOVER_TRIES 8

/* A client that has just left may still hold its handle for a moment. */
#define LINGER_US TB_SECOND_US

struct claim {
    struct tb_call *call;
    const char *name;
    bool create;
    bool force;
    uint64_t size_bytes;
};

static struct tb_asker asker_of(struct tb_call *call)
{
    return (struct tb_asker){{TB_NEVER, &call->cancelled}, false, &call->error};
}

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
    if (latest->state == TB_COMMIT_OWNED && !claim->force &&
        memcmp(latest->owner, pool->hot.header.pool_id, TB_ID_BYTES) != 0)
        return tb_fail(
            error, -EBUSY,
            "volume %s belongs to pool %s; release it there, or if that host is lost use "
            "--force to take its last checkpoint",
            claim->name, tb_id_text(latest->owner).text);
    return 0;
}

static struct tb_commit takeover_of(const struct claim *claim, struct tb_commit commit)
{
    struct tb_pool *pool = claim->call->pool;
    commit.anchor = ++commit.number;
    commit.epoch++;
    commit.state = TB_COMMIT_OWNED;
    memcpy(commit.owner, pool->hot.header.pool_id, TB_ID_BYTES);
    if (claim->create) {
        pool->tasks.env->random(pool->tasks.env, commit.volume_id, TB_ID_BYTES);
        commit.extent_bytes = pool->extent_bytes;
        commit.next_pack = 0;
        commit.checkpoint = tb_empty_root(claim->size_bytes, tb_pool_ms(pool));
    }
    commit.head = commit.checkpoint;
    return commit;
}

/* A live owner deletes its old commits, so a takeover can land in a gap behind the latest. It
 * counts only if it is the latest afterwards. `*partial` says that the old head had more in it. */
static int take_over(const struct claim *claim, struct tb_chain *chain, bool *partial)
{
    struct tb_asker asker = asker_of(claim->call);
    for (int tries = 0; tries < TAKEOVER_TRIES; tries++) {
        struct tb_commit latest;
        struct tb_commit rival;
        uint64_t last = 0;
        int result = tb_chain_latest(chain, &latest, &asker);
        if (result == 0)
            result = check_claim(claim, &latest);
        if (result < 0)
            return result;
        *partial = !claim->create && latest.state != TB_COMMIT_RELEASED;
        chain->commit = takeover_of(claim, latest);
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

static int enter(const struct claim *claim)
{
    struct tb_call *call = claim->call;
    struct tb_pool *pool = call->pool;
    uint32_t number = 0;
    while (number < pool->volume_end && pool->volumes[number])
        number++;
    if (number == pool->hot.header.geometry.volumes)
        return tb_fail(&call->error, -ENOSPC, "this pool has room for %u volumes, and has them all",
                       number);
    struct tb_chain chain = {.cold = &pool->cold, .counters = &pool->counters};
    tb_format(chain.name, sizeof chain.name, "%s", claim->name);
    bool partial = false;
    int result = tb_hot_check(&pool->hot, &call->error);
    if (result == 0)
        result = take_over(claim, &chain, &partial);
    if (result < 0)
        return result;

    tb_journal_wait_for_room(&pool->hot);
    struct tb_volume *volume = tb_volume_make(pool, number);
    memcpy(volume->chain.name, chain.name, sizeof chain.name);
    volume->chain.commit = chain.commit;
    volume->fresh = volume->anchored = true;
    volume->garbage.tidy = !partial;
    volume->garbage.swept_ms = tb_pool_ms(pool);
    if (partial)
        tb_garbage_suspect(volume);
    tb_volume_refresh(volume, NULL);
    tb_volume_record(volume, 0);
    tb_cutter_start(volume);
    tb_janitor_start(volume);
    tb_warm_from_hint(volume);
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
    struct tb_asker asker = asker_of(claim.call);
    int result = tb_gate_enter(&pool->tasks, &pool->admin, 1, &asker.patience);
    if (result < 0)
        return result;
    result = check_name(claim.call, claim.name);
    if (result == 0)
        result = enter(&claim);
    tb_gate_leave(&pool->admin, 1);
    return result;
}

int tb_op_create(struct tb_call *call, const char *volume, uint64_t size_bytes)
{
    if (size_bytes < TB_MIN_VOLUME_BYTES || size_bytes > TB_MAX_VOLUME_BYTES)
        return tb_fail(&call->error, -EINVAL, "a volume's size must be from 1M to 16P, not %s",
                       tb_size_text(size_bytes).text);
    if (size_bytes % TB_SECTOR_BYTES)
        return tb_fail(&call->error, -EINVAL,
                       "a volume's size must be a multiple of 512 bytes, not %s",
                       tb_size_text(size_bytes).text);
    return arrive((struct claim){call, volume, true, false, size_bytes});
}

int tb_op_adopt(struct tb_call *call, const char *volume, struct tb_adoption adoption)
{
    return arrive((struct claim){call, volume, false, adoption.force, 0});
}

static int close_to_users(struct tb_call *call, struct tb_volume *volume)
{
    struct tb_patience linger = {tb_pool_us(call->pool) + LINGER_US, &call->cancelled};
    while (volume->users > 0 &&
           tb_task_wait_patiently(&call->pool->tasks, &volume->progress, &linger) == 0)
        continue;
    if (volume->users > 0 || volume->closing)
        return tb_fail(&call->error, -EBUSY,
                       "volume %s is in use; detach it and disconnect its NBD clients first",
                       volume->chain.name);
    volume->closing = true;
    return 0;
}

static void save_hint(struct tb_shipment *shipment, void *context)
{
    (void)context;
    shipment->volume->heat_us = 0;
    tb_warm_save_hint(shipment);
}

static int release(struct tb_call *call, struct tb_volume *volume, bool force)
{
    struct tb_asker asker = asker_of(call);
    (void)force;
    int result = tb_cut_await_checkpoint(volume, &call->cancelled, call, &call->error);
    if (result < 0)
        return result;
    return tb_ship(volume, (struct tb_terms){.checkpoint = true, .state = TB_COMMIT_RELEASED},
                   save_hint, NULL, &asker);
}

static int destroy(struct tb_call *call, struct tb_volume *volume, bool force)
{
    struct tb_asker asker = asker_of(call);
    if (volume->state != TB_VOLUME_FENCED)
        return tb_ship(volume, (struct tb_terms){.state = TB_COMMIT_DESTROYED}, NULL, NULL, &asker);
    if (!force && (volume->dirty.count || volume->zeros.count || tb_volume_is_stranded(volume)))
        return tb_fail(&call->error, -EBUSY,
                       "the fenced-out copy of volume %s has data that was never sent; save it, or "
                       "use --force to drop it",
                       volume->chain.name);
    tb_journal_wait_for_room(&call->pool->hot);
    volume->state = TB_VOLUME_DROPPING;
    tb_volume_refresh(volume, NULL);
    tb_volume_record(volume, 0);
    return 0;
}

/* If the store will not let go of its packs, the rest goes on in the background. */
static int await_departure(struct tb_call *call, uint32_t number, uint64_t nonce)
{
    struct tb_pool *pool = call->pool;
    struct tb_patience patience = {TB_NEVER, &call->cancelled};
    const struct tb_volume *volume;
    while (tb_task_wait_patiently(&pool->tasks, &pool->departures, &patience) == 0 &&
           (volume = pool->volumes[number]) && volume->chain.commit.nonce == nonce &&
           !volume->garbage.problem[0])
        continue;
    return tb_hot_flush(&pool->hot, &call->error);
}

static int depart(struct tb_call *call, const char *name, bool force,
                  int (*go)(struct tb_call *call, struct tb_volume *volume, bool force))
{
    struct tb_volume *volume;
    int result = tb_volume_acquire(call, name, &volume);
    if (result < 0)
        return result;
    result = close_to_users(call, volume);
    if (result == 0) {
        result = go(call, volume, force);
        volume->closing = result == 0;
    }
    tb_volume_release(volume);
    return result < 0 ? result : await_departure(call, volume->number, volume->chain.commit.nonce);
}

int tb_op_release(struct tb_call *call, const char *volume)
{
    return depart(call, volume, false, release);
}

int tb_op_destroy(struct tb_call *call, const char *volume, bool force)
{
    return depart(call, volume, force, destroy);
}

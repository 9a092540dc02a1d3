/* The list of volumes and snapshots: the pool's, and the others in its store. */
#include "mover/mover.h"

struct lister {
    struct tb_pool *pool;
    struct tb_asker asker;
    bool store;
    int result; /* once the store has failed, it is asked no more */
    void (*visit)(void *context, const struct tb_listing *listing);
    void *context;
};

static void show(const struct lister *lister, const struct tb_commit *commit, uint64_t since_ms,
                 struct tb_listing listing)
{
    struct tb_id_text owner = tb_id_text(commit->owner);
    uint64_t now_ms = tb_pool_ms(lister->pool);
    listing.owner = owner.text;
    listing.origin = listing.snapshot ? "" : commit->lineage.origin;
    listing.incomplete = commit->incomplete;
    listing.checkpoint_age_ms = now_ms - tb_min(now_ms, since_ms);
    lister->visit(lister->context, &listing);
}

static void show_unserved(const struct lister *lister, const struct tb_chain *chain,
                          const struct tb_snapshot *snapshot, enum tb_ownership ownership)
{
    char name[TB_FULL_NAME_MAX + 1];
    tb_format(name, sizeof name, "%s@%s", chain->name, snapshot->name);
    if (!(snapshot->flags & TB_SNAPSHOT_RETIRED))
        show(lister, &chain->commit, snapshot->taken_ms,
             (struct tb_listing){.name = name,
                                 .ownership = ownership,
                                 .snapshot = true,
                                 .expires_ms = snapshot->expires_ms,
                                 .unique_bytes = TB_NEVER,
                                 .gauges =
                                     tb_root_gauges(&snapshot->root, chain->commit.extent_bytes)});
}

static int by_age(const void *a, const void *b)
{
    uint64_t taken_ms[] = {(*(struct tb_volume *const *)a)->view.taken_ms,
                           (*(struct tb_volume *const *)b)->view.taken_ms};
    return (taken_ms[0] > taken_ms[1]) - (taken_ms[0] < taken_ms[1]);
}

static int show_family(struct tb_volume *volume, void *context)
{
    struct lister *lister = context;
    struct tb_table usage = {0};
    bool measured = lister->store && lister->result == 0 && volume->state == TB_VOLUME_ACTIVE;
    if (measured) {
        lister->result = tb_volume_usage(volume, &usage, &lister->asker);
        measured = lister->result == 0;
    }

    struct tb_volume **family = tb_alloc(lister->pool->volume_end * sizeof(struct tb_volume *));
    size_t count = 0;
    family[count++] = volume;
    TB_VOLUME_EACH (view, lister->pool)
        if (tb_view_is_of(view, volume))
            family[count++] = view;
    qsort(family + 1, count - 1, sizeof(struct tb_volume *), by_age);
    for (size_t i = 0; i < count; i++) {
        const struct tb_volume *it = family[i];
        show(lister, &volume->chain.commit,
             i ? it->view.taken_ms : it->chain.commit.checkpoint.wall_ms,
             (struct tb_listing){
                 .name = it->chain.name,
                 .ownership = volume->state == TB_VOLUME_FENCED ? TB_FENCED : TB_OWNED,
                 .users = it->users,
                 .snapshot = i > 0,
                 .expires_ms = i ? it->view.expires_ms : TB_NEVER,
                 .unique_bytes = measured ? tb_table_get(&usage, it->view.id) : TB_NEVER,
                 .gauges = tb_volume_gauges(it)});
    }
    TB_SNAPSHOT_EACH (snapshot, &volume->snapshots)
        if (volume->lacks_views && !tb_view_find(volume, snapshot->id))
            show_unserved(lister, &volume->chain, snapshot, TB_OWNED);
    free(family);
    tb_table_clear(&usage);
    return 0;
}

static void show_chain(const struct lister *lister, const struct tb_chain *chain,
                       const struct tb_snapshots *list)
{
    const struct tb_commit *commit = &chain->commit;
    enum tb_ownership ownership = commit->state == TB_COMMIT_RELEASED ? TB_RELEASED : TB_ELSEWHERE;
    show(lister, commit, commit->checkpoint.wall_ms,
         (struct tb_listing){.name = chain->name,
                             .ownership = ownership,
                             .expires_ms = TB_NEVER,
                             .unique_bytes = TB_NEVER,
                             .gauges = tb_root_gauges(&commit->checkpoint, commit->extent_bytes)});
    TB_SNAPSHOT_EACH (snapshot, list)
        show_unserved(lister, chain, snapshot, ownership);
}

static int show_stored(void *context, const struct tb_store_object *folder)
{
    struct lister *lister = context;
    struct tb_pool *pool = lister->pool;
    struct tb_chain chain = {.cold = &pool->cold, .counters = &pool->counters};
    if (!tb_volume_folder_parse(&chain, folder->key) || tb_volume_find(pool, chain.name))
        return 0;

    struct tb_snapshots list = {0};
    int result = tb_snapshots_read_latest(&chain, &list, &lister->asker);
    /* A copy of the store may lack the list, which `adopt` then says. */
    if (tb_is_damage(result) && chain.commit.snapshots.words[0])
        result = 0;
    if (result == 0 && chain.commit.state != TB_COMMIT_DESTROYED)
        show_chain(lister, &chain, &list);
    tb_snapshots_clear(&list);
    return result;
}

int tb_op_list(struct tb_call *call, bool store,
               void (*visit)(void *context, const struct tb_listing *listing), void *context)
{
    struct tb_pool *pool = call->pool;
    struct lister lister = {pool, tb_call_asker(call), store, 0, visit, context};
    struct tb_chain chain = {.cold = &pool->cold, .counters = &pool->counters};
    tb_volume_each(call, NULL, show_family, &lister);
    if (!store || lister.result < 0)
        return lister.result;
    return tb_chain_list(&chain, TB_VOLUMES_PREFIX, true, show_stored, &lister, &lister.asker);
}

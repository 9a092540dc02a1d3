/* Reading and extending a chain of commits. Whoever creates the next number owns the volume. */
#include "cold/cold.h"

/* The owner deletes a commit once it has made the next, so a reader may have to chase it. */
#define CHASES 8

struct search {
    struct tb_chain *chain;
    uint64_t highest;
};

static int note_number(void *context, const struct tb_store_object *object)
{
    struct search *search = context;
    uint64_t number;
    if (tb_commit_key_parse(search->chain, object->key, &number))
        search->highest = tb_max(search->highest, number);
    return 0;
}

int tb_chain_last_number(struct tb_chain *chain, uint64_t *number, const struct tb_asker *asker)
{
    struct search search = {chain, 0};
    struct tb_object_key prefix = tb_commits_prefix(chain);
    int result = tb_chain_list(chain, prefix.text, false, note_number, &search, asker);
    *number = search.highest;
    return result;
}

int tb_chain_read_as(struct tb_chain *chain, const char *key, struct tb_commit *commit,
                     const struct tb_asker *asker)
{
    uint8_t buffer[TB_COMMIT_BYTES];
    size_t bytes = sizeof buffer;
    int result = tb_chain_get(chain, key, buffer, &bytes, asker);
    if (result < 0)
        return result;
    result = tb_commit_decode(commit, buffer, bytes);
    return result < 0 ? tb_object_fault(asker->error, result, key) : 0;
}

int tb_chain_read(struct tb_chain *chain, uint64_t number, struct tb_commit *commit,
                  const struct tb_asker *asker)
{
    struct tb_object_key key = tb_commit_key(chain, number);
    int result = tb_chain_read_as(chain, key.text, commit, asker);
    return result == 0 && commit->number != number ? tb_object_fault(asker->error, result, key.text)
                                                   : result;
}

int tb_chain_latest(struct tb_chain *chain, struct tb_commit *commit, const struct tb_asker *asker)
{
    uint64_t highest = 0;
    int result = -ENOENT;
    for (int chase = 0; chase < CHASES && (result == -ENOENT || result == -EBADMSG); chase++) {
        uint64_t number;
        result = tb_chain_last_number(chain, &number, asker);
        highest = tb_max(highest, number);
        *commit = (struct tb_commit){.state = TB_COMMIT_DESTROYED};
        if (result == 0 && highest > 0)
            result = tb_chain_read(chain, highest, commit, asker);
    }
    return result;
}

int tb_chain_append(struct tb_chain *chain, struct tb_commit *commit, uint32_t token,
                    struct tb_commit *rival, const struct tb_asker *asker)
{
    bool single_writer = chain->cold->single_writer;
    commit->nonce = tb_pair(token, (uint32_t)tb_random(chain->cold->tasks));
    uint8_t buffer[TB_COMMIT_BYTES];
    struct tb_object_key key = tb_commit_key(chain, commit->number);

    /* Looking first closes no race, but does notice a takeover that is over. */
    int result = single_writer ? tb_chain_read(chain, commit->number, rival, asker) : -ENOENT;
    if (result == -ENOENT) {
        result = tb_chain_put(chain, key.text, buffer, tb_commit_encode(*commit, buffer),
                              !single_writer, asker);
        if (result != -EEXIST)
            return result;
        result = tb_chain_read(chain, commit->number, rival, asker);
    }
    if (result < 0)
        return result;
    /* An earlier attempt may have worked and lost its reply. */
    if (rival->nonce == commit->nonce)
        return 0;
    return tb_fail(asker->error, -EEXIST, "another commit of volume %s came first", chain->name);
}

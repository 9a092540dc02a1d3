/* A new pool's first contact with its store. */
#include "cold/cold.h"

#include <inttypes.h>

static int put(struct tb_chain *chain, const char *key, void *data, size_t bytes,
               const struct tb_asker *asker)
{
    struct tb_store_request request = {.op = TB_STORE_PUT,
                                       .key = key,
                                       .data = data,
                                       .length_bytes = bytes,
                                       .if_absent = !chain->cold->single_writer};
    return tb_chain_ask(chain, &request, asker);
}

static int get(struct tb_chain *chain, const char *key, void *data, size_t bytes,
               const struct tb_asker *asker)
{
    struct tb_store_request request = {
        .op = TB_STORE_GET, .key = key, .data = memset(data, 0, bytes), .length_bytes = bytes};
    return tb_chain_ask(chain, &request, asker);
}

static int lacks_conditions(const struct tb_asker *asker)
{
    return tb_fail(asker->error, -EOPNOTSUPP,
                   "the store does not honour conditional writes, so it cannot fence out a second "
                   "host; if only one will ever write, add -o single-writer=on");
}

static int try_object(struct tb_chain *chain, const char *key, const struct tb_asker *asker)
{
    uint64_t first = tb_random(chain->cold->tasks);
    uint64_t second = ~first;
    int result = put(chain, key, &first, sizeof first, asker);
    if (result < 0 && result != -EEXIST)
        return result;
    if (!chain->cold->single_writer) {
        result = put(chain, key, &second, sizeof second, asker);
        if (result != -EEXIST)
            return result < 0 ? result : lacks_conditions(asker);
    }
    result = get(chain, key, &second, sizeof second, asker);
    if (result == 0 && second != first)
        return tb_fail(asker->error, -EBADMSG, "the store returned other bytes than it was sent");
    return result;
}

int tb_chain_probe(struct tb_chain *chain, const struct tb_asker *asker)
{
    char key[32];
    tb_format(key, sizeof key, "probe-%016" PRIx64, tb_random(chain->cold->tasks));
    int result = try_object(chain, key, asker);
    if (result < 0) {
        tb_chain_delete(chain, key, &(struct tb_asker){.patience.until_us = 0});
        return result;
    }
    uint64_t number;
    result = tb_chain_delete(chain, key, asker);
    if (result == 0)
        result = tb_chain_last_number(chain, &number, asker);
    if (result < 0)
        return result;
    result = get(chain, key, &number, sizeof number, asker);
    if (result == 0)
        return tb_fail(asker->error, -EIO, "the store still has %s after deleting it", key);
    return result == -ENOENT ? 0 : result;
}

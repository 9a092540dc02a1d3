/* The task that asks the store whether a volume is still this pool's: at each start, when the
 * store's settings change, and when something in the store is not as it should be. */
#include "mover/shipment.h"

#define FIRST_RETRY_US (250 * TB_MS_US)
#define MAX_RETRY_US   (8 * TB_SECOND_US)

/* With `always` false, a commit that was confirmed meanwhile will do. */
static int verify(struct tb_volume *volume, bool always, const struct tb_asker *asker)
{
    struct tb_tasks *tasks = &volume->pool->tasks;
    struct tb_gate *verifiers = &volume->pool->store_check.verifiers;
    int result = tb_gate_enter(tasks, &volume->committing, 1, &asker->patience);
    if (result < 0)
        return result;
    result = tb_gate_enter(tasks, verifiers, 1, &asker->patience);
    if (result == 0) {
        if (volume->state == TB_VOLUME_ACTIVE && (always || !volume->fresh))
            result = tb_publish_check_fresh(volume, asker);
        tb_gate_leave(verifiers, 1);
    }
    tb_gate_leave(&volume->committing, 1);
    return result == -EAGAIN ? 0 : result;
}

int tb_volume_verify(struct tb_volume *volume, const struct tb_asker *asker)
{
    return verify(volume, true, asker);
}

static void verify_until_fresh(void *argument)
{
    struct tb_volume *volume = argument;
    struct tb_pool *pool = volume->pool;
    for (uint64_t backoff_us = FIRST_RETRY_US; tb_volume_is_working(volume) && !volume->fresh;
         backoff_us = tb_min(2 * backoff_us, MAX_RETRY_US)) {
        struct tb_error error = {0};
        struct tb_asker asker = {{TB_NEVER, &volume->left}, false, &error};
        uint64_t doubted_us = pool->store_check.doubted_us;
        if (verify(volume, false, &asker) < 0)
            tb_pool_await_store(pool, doubted_us, backoff_us, &volume->left);
    }
    volume->verifying = false;
}

void tb_volume_doubt(struct tb_volume *volume)
{
    volume->fresh = false;
    if (volume->verifying || !tb_volume_is_working(volume))
        return;
    volume->verifying = true;
    tb_task_spawn(&volume->pool->tasks, &volume->tasks, verify_until_fresh, volume);
}

/* Starts and stops the engine on a pool's directory. */
#include "api/pool.h"

#include "api/call.h"
#include "api/identity.h"
#include "os/disk.h"
#include "os/host.h"

#include <limits.h>
#include <unistd.h>

enum {
    LOCK_PATIENCE_MS = 5000 /* enough for a daemon that is stopping or has been killed */
};

struct format_call {
    struct tb_blocking_call blocking;
    const char *settings_text;
};

const char *tb_version(void)
{
    return TB_VERSION;
}

static int stop_engine(struct tb_pool *pool, struct tb_error *error)
{
    struct tb_env *env = tb_engine_env(pool);
    struct tb_blocking_call stop = {.call.run = tb_engine_stop};
    int result = tb_call_wait(pool, &stop, NULL, NULL, error);
    tb_host_halt(env);
    tb_engine_destroy(pool);
    tb_host_close(env);
    return result;
}

/* Makes an engine and runs its first call, a format or a recovery. */
static int start_engine(const char *path, struct tb_disk *disk, struct tb_blocking_call *first,
                        struct tb_pool **pool, struct tb_error *error)
{
    struct tb_env *env = NULL;
    char *tail_path = tb_sprintf("%s/" TB_POOL_TAIL, path);
    int result = tb_host_open(disk, tail_path, &env, error);
    free(tail_path);
    if (result < 0)
        return result;
    struct tb_pool *made = tb_engine_create(env);
    result = tb_call_wait(made, first, NULL, NULL, error);
    if (result < 0)
        stop_engine(made, NULL);
    else
        *pool = made;
    return result;
}

static int run_format(struct tb_call *call)
{
    return tb_engine_format(call,
                            TB_CONTAINER(call, struct format_call, blocking.call)->settings_text);
}

int tb_pool_format(const char *path, struct tb_disk *disk, const char *settings_text,
                   struct tb_error *error)
{
    struct format_call format = {.blocking.call.run = run_format, .settings_text = settings_text};
    struct tb_pool *pool = NULL;
    int result = start_engine(path, disk, &format.blocking, &pool, error);
    return result < 0 ? result : stop_engine(pool, error);
}

/* Follows the link by hand, so that messages name the device as its user knows it. */
static int open_hot(const char *path, struct tb_disk **disk, struct tb_error *error)
{
    char target[PATH_MAX] = "";
    char *entry = tb_sprintf("%s/" TB_POOL_HOT, path);
    int result = 0;
    if (readlink(entry, target, sizeof target - 1) >= 0 || errno == EINVAL)
        result = tb_disk_open(target[0] == '/' ? target : entry, LOCK_PATIENCE_MS, disk, error);
    else if (errno == ENOENT)
        result =
            tb_fail(error, -ENOENT, "there is no pool in %s: make one with 'tierblk init'", path);
    else
        result = tb_fail(error, -errno, "cannot open the pool in %s: %s", path, strerror(errno));
    free(entry);
    return result;
}

int tb_pool_open(const char *path, struct tb_pool **pool, struct tb_error *error)
{
    struct tb_disk *disk = NULL;
    struct tb_blocking_call recover = {.call.run = tb_engine_recover};
    int result = open_hot(path, &disk, error);
    if (result == 0)
        result = tb_identity_check(path, disk, error);
    if (result == 0)
        result = start_engine(path, disk, &recover, pool, error);
    if (result < 0)
        tb_disk_close(disk);
    return result;
}

int tb_pool_close(struct tb_pool *pool, struct tb_error *error)
{
    struct tb_disk *disk = tb_engine_env(pool)->disk;
    int result = stop_engine(pool, error);
    tb_disk_close(disk);
    return result;
}

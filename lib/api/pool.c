/* Starts and stops the engine on a pool's directory. */
#include "api/pool.h"

#include "api/call.h"

#include "os/disk.h"
#include "os/file.h"
#include "os/host.h"

struct format_call {
    struct tb_blocking_call blocking;
    const char *settings_text;
    uint32_t warm;
};

const char *tb_version(void)
{
    return TB_VERSION;
}

/* With `owning`, it also closes the disks. */
static int stop_engine(struct tb_pool *pool, bool owning, struct tb_error *error)
{
    struct tb_env *env = tb_engine_env(pool);

    struct tb_blocking_call stop = {.call.run = tb_engine_stop};
    int result = tb_call_wait(pool, &stop, NULL, NULL, error);
    tb_host_halt(env);
    tb_engine_destroy(pool);
    const struct tb_env last = *env;
    tb_host_close(env);
    for (size_t i = 0; i < TB_COUNT(last.disks) && owning; i++)
        tb_disk_close(last.disks[i]);
    return result;
}

/* Makes an engine and runs its first call, a format or a recovery. Stop it unless `*pool` is NULL.
 */
static int start_engine(struct tb_directory *directory, struct tb_blocking_call *first,
                        struct tb_pool **pool, struct tb_error *error)
{
    struct tb_env *env = NULL;
    char *tail_path = tb_sprintf("%s/" TB_POOL_TAIL, directory->path);
    int result = tb_host_open(tail_path, &env, error);
    free(tail_path);
    if (result < 0)
        return result;
    tb_directory_serve(directory, env);
    *pool = tb_engine_create(env);
    return tb_call_wait(*pool, first, NULL, NULL, error);
}

static int run_format(struct tb_call *call)
{
    const struct format_call *format = TB_CONTAINER(call, struct format_call, blocking.call);
    return tb_engine_format(call, format->settings_text, format->warm);
}

int tb_pool_format(struct tb_directory *directory, uint32_t warm, const char *settings_text,
                   struct tb_error *error)
{
    struct format_call format = {{.call.run = run_format}, settings_text, warm};
    struct tb_pool *pool = NULL;
    int result = start_engine(directory, &format.blocking, &pool, error);
    int stopped = pool ? stop_engine(pool, false, result < 0 ? NULL : error) : 0;
    return result < 0 ? result : stopped;
}

static void free_directory(struct tb_directory *directory)
{
    for (size_t i = 0; i < TB_MAX_DEVICES; i++)
        tb_disk_close(directory->disks[i]);
    free(directory->claim.path);
    free(directory->path);
    free(directory);
}

int tb_pool_open(const char *path, struct tb_pool **pool, struct tb_error *error)
{
    struct tb_blocking_call recover = {.call.run = tb_engine_recover};
    struct tb_directory *directory = tb_alloc(sizeof *directory);
    struct tb_pool *made = NULL;
    directory->path = tb_file_absolute(path);
    int result = tb_directory_open(directory, error);
    if (result == 0)
        result = start_engine(directory, &recover, &made, error);
    if (result == 0) {
        *pool = made;
        return 0;
    }
    if (made)
        stop_engine(made, true, NULL);
    free_directory(directory);
    return result;
}

int tb_pool_close(struct tb_pool *pool, struct tb_error *error)
{
    struct tb_directory *directory = tb_engine_env(pool)->directory;
    int result = stop_engine(pool, true, error);
    free_directory(directory);
    return result;
}

/* Makes a pool. A directory is a pool once it has the entry TB_POOL_HOT, which comes last and by a
 * rename, so an interrupted attempt leaves no half-made pool. A failed one undoes its steps. */
#include "api/claim.h"
#include "api/identity.h"
#include "api/pool.h"
#include "base/units.h"
#include "os/file.h"
#include "settings/settings.h"

#include <fcntl.h>
#include <ftw.h>
#include <stdio.h>
#include <strings.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

#define DEFAULT_HOT_BYTES TB_GIB
#define PENDING_HOT       TB_POOL_HOT ".new"
#define FILE_SCHEME       "file://"

enum {
    WALK_DESCRIPTORS = 16
};

/* A path, and how much of it was there before. */
struct directory {
    char *path;
    size_t first_made; /* the length of the shortest prefix that was made, or 0 */
};

struct init {
    char settings_text[TB_SETTINGS_TEXT_BYTES];
    char *hot_path; /* NULL for the default */
    struct tb_claim hot;
    struct directory pool;
    struct directory cold;
    int pool_fd;
    bool owned; /* the directory is locked, and is no pool yet */
};

/* Directories. */

static char *absolute(const char *path)
{
    char *here = path[0] == '/' ? NULL : get_current_dir_name();
    char *whole = here ? tb_sprintf("%s/%s", here, path) : tb_strdup(path);
    free(here);
    for (size_t length = strlen(whole); length > 1 && whole[length - 1] == '/';)
        whole[--length] = '\0';
    return whole;
}

/* As mkdir -p. Only the last one is private. */
static int make_directory(struct directory *directory, struct tb_error *error)
{
    int result = 0;
    char *path = tb_strdup(directory->path);
    for (size_t end = 1, length = strlen(path); result == 0 && end <= length; end++) {
        if (end < length && path[end] != '/')
            continue;
        path[end] = '\0';
        if (mkdir(path, end == length ? 0700 : 0777) == 0) {
            directory->first_made = directory->first_made ? directory->first_made : end;
            result = tb_file_sync_entry(path);
        } else if (errno != EEXIST) {
            result = -errno;
        }
        path[end] = directory->path[end];
    }
    free(path);
    if (result < 0)
        return tb_fail(error, result, "cannot make the directory %s: %s", directory->path,
                       strerror(-result));
    return 0;
}

static int remove_if_empty(const char *path, const struct stat *status, int type, struct FTW *walk)
{
    (void)status;
    (void)walk;
    if (type == FTW_DP)
        rmdir(path);
    return 0;
}

/* Files stay: another pool may have begun to use the directory. */
static void unmake_directory(struct directory *directory)
{
    if (directory->first_made == 0)
        return;
    nftw(directory->path, remove_if_empty, WALK_DESCRIPTORS, FTW_DEPTH | FTW_PHYS | FTW_MOUNT);
    for (size_t end = strlen(directory->path); end >= directory->first_made; end--)
        if (directory->path[end] == '/') {
            directory->path[end] = '\0';
            rmdir(directory->path);
        }
}

/* Options. */

/* PATH[:SIZE], where a path such as /dev/disk/by-path/pci-0000:01:00.0-nvme-1 has colons too. */
static int read_hot(struct init *init, const char *value, struct tb_error *error)
{
    if (init->hot_path)
        return tb_fail(error, -ENOTSUP,
                       "a pool has one hot device: to use several, join them with md or LVM");
    char *path = tb_strdup(value);
    char *colon = strrchr(path, ':');
    int result = 0;
    if (colon && !strchr(colon, '/') && access(path, F_OK) < 0) {
        *colon = '\0';
        result = tb_parse_size(colon + 1, &init->hot.size_bytes, error);
        if (result == 0 && init->hot.size_bytes < TB_BLOCK_BYTES)
            result = tb_fail(error, -EINVAL, "a hot device of %s is too small", colon + 1);
    }
    if (result == 0 && path[0] == '\0')
        result = tb_fail(error, -EINVAL, "'%s' names no hot device: use PATH[:SIZE]", value);
    init->hot_path = absolute(path);
    free(path);
    return result;
}

static int read_preallocation(struct init *init, const char *value, struct tb_error *error)
{
    static const char *const words[] = {
        [TB_PREALLOCATE_AUTO] = "auto",
        [TB_PREALLOCATE_FULL] = "full",
        [TB_PREALLOCATE_OFF] = "off",
    };
    for (size_t i = 0; i < TB_COUNT(words); i++)
        if (strcasecmp(value, words[i]) == 0) {
            init->hot.preallocation = (enum tb_preallocation)i;
            return 0;
        }
    return tb_fail(error, -EINVAL, "preallocation is auto, full or off, not '%s'", value);
}

static const char *value_of(const char *option, const char *key)
{
    size_t length = strlen(key);
    bool matches = strncasecmp(option, key, length) == 0 && option[length] == '=';
    return matches ? option + length + 1 : NULL;
}

static int read_option(struct init *init, const char *option, struct tb_error *error)
{
    const char *value = value_of(option, "hot");
    if (value)
        return read_hot(init, value, error);
    value = value_of(option, "preallocation");
    if (value)
        return read_preallocation(init, value, error);
    if (value_of(option, "warm"))
        return tb_fail(error, -ENOTSUP, "this version has no warm tier: give one hot device");
    return tb_settings_edit(init->settings_text, TB_SCOPE_INIT, option, error);
}

static int read_options(struct init *init, const char *const *options, struct tb_error *error)
{
    int result = 0;
    for (; result == 0 && options && *options; options++)
        result = read_option(init, *options, error);
    struct tb_settings settings = {0};
    if (result == 0)
        result = tb_settings_load(&settings, init->settings_text, NULL, error);
    if (result < 0)
        return result;

    if (settings.store.url[0] == '\0') {
        init->cold.path = tb_sprintf("%s/" TB_POOL_COLD, init->pool.path);
        char *option = tb_sprintf("cold=" FILE_SCHEME "%s", init->cold.path);
        result = tb_settings_edit(init->settings_text, TB_SCOPE_INIT, option, error);
        free(option);
    } else if (strncasecmp(settings.store.url, FILE_SCHEME "/", strlen(FILE_SCHEME "/")) == 0) {
        init->cold.path = absolute(settings.store.url + strlen(FILE_SCHEME));
    }
    return result;
}

/* The steps. */

static void remove_entries(const struct init *init)
{
    unlinkat(init->pool_fd, PENDING_HOT, 0);
    unlinkat(init->pool_fd, TB_POOL_ID, 0);
    unlinkat(init->pool_fd, TB_POOL_TAIL, 0);
}

static int own_directory(struct init *init, struct tb_error *error)
{
    const char *path = init->pool.path;
    int result = make_directory(&init->pool, error);
    if (result < 0)
        return result;
    init->pool_fd = open(path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (init->pool_fd < 0)
        return tb_fail(error, -errno, "cannot make a pool in %s: %s", path, strerror(errno));
    if (flock(init->pool_fd, LOCK_EX | LOCK_NB) < 0 && errno == EWOULDBLOCK)
        return tb_fail(error, -EBUSY, "another process is making a pool in %s", path);
    struct stat status;
    if (fstatat(init->pool_fd, TB_POOL_HOT, &status, AT_SYMLINK_NOFOLLOW) == 0)
        return tb_fail(error, -EEXIST,
                       "%s is already a pool: serve it, or choose another directory", path);
    init->owned = true;
    remove_entries(init); /* of an interrupted attempt */
    return 0;
}

/* The hot file's path from the pool's directory, or NULL if it lies elsewhere. */
static const char *inside_pool(const struct init *init)
{
    size_t length = strlen(init->pool.path);
    bool inside = strncmp(init->hot_path, init->pool.path, length) == 0;
    return inside && init->hot_path[length] == '/' ? init->hot_path + length + 1 : NULL;
}

static int claim_hot(struct init *init, struct tb_error *error)
{
    const char *inside = init->hot_path ? inside_pool(init) : TB_POOL_HOT;
    if (inside && strcmp(inside, TB_POOL_HOT) == 0) {
        free(init->hot_path);
        init->hot_path = tb_sprintf("%s/" PENDING_HOT, init->pool.path);
        init->hot.size_bytes = init->hot.size_bytes ? init->hot.size_bytes : DEFAULT_HOT_BYTES;
    } else if (symlinkat(inside ? inside : init->hot_path, init->pool_fd, PENDING_HOT) < 0) {
        return tb_fail(error, -errno, "cannot write in %s: %s", init->pool.path, strerror(errno));
    }
    init->hot.path = init->hot_path;
    return tb_claim_take(&init->hot, error);
}

static int publish(const struct init *init, struct tb_error *error)
{
    int fd = init->pool_fd;
    if (renameat(fd, PENDING_HOT, fd, TB_POOL_HOT) == 0 && fsync(fd) == 0)
        return 0;
    int result = tb_fail(error, -errno, "cannot write in %s: %s", init->pool.path, strerror(errno));
    unlinkat(fd, TB_POOL_HOT, 0);
    return result;
}

static int build(struct init *init, const char *const *options, struct tb_error *error)
{
    int result = read_options(init, options, error);
    if (result == 0)
        result = own_directory(init, error);
    if (result == 0)
        result = claim_hot(init, error);
    if (result == 0 && init->cold.path)
        result = make_directory(&init->cold, error);
    if (result == 0)
        result = tb_claim_allocate(&init->hot, error);
    if (result == 0)
        result = tb_pool_format(init->pool.path, init->hot.disk, init->settings_text, error);
    if (result == 0)
        result = tb_identity_record(init->pool.path, init->hot.disk, error);
    return result < 0 ? result : publish(init, error);
}

int tb_pool_init(const char *path, const char *const *options, struct tb_error *error)
{
    if (path[0] == '\0')
        return tb_fail(error, -EINVAL, "the pool's directory has an empty name");
    struct init init = {.pool.path = absolute(path), .pool_fd = -1};
    int result = build(&init, options, error);

    tb_claim_end(&init.hot, result == 0);
    if (result < 0 && init.owned)
        remove_entries(&init);
    if (result < 0) {
        unmake_directory(&init.cold);
        unmake_directory(&init.pool);
    }
    if (init.pool_fd >= 0)
        close(init.pool_fd);
    free(init.hot_path);
    free(init.cold.path);
    free(init.pool.path);
    return result;
}

/* The roll and the links in a pool's directory, and the host's part in opening devices. */
#include "api/directory.h"

#include "api/identity.h"
#include "base/units.h"
#include "cold/commit.h"
#include "os/disk.h"
#include "os/file.h"

#include <fcntl.h>
#include <limits.h>
#include <openssl/crypto.h>
#include <stdio.h>
#include <sys/stat.h>
#include <unistd.h>

#define UPWARDS                                                                                    \
    "../" /* starts the link to a device inside the directory, so that it can be moved */

enum {
    LOCK_PATIENCE_MS = 5000, /* enough for a daemon that is stopping or has been killed */
    ROLL_BYTES = 128,
};

struct path {
    char text[PATH_MAX];
};

static struct path entry_in(const char *directory, const char *name)
{
    struct path path;
    tb_format(path.text, sizeof path.text, "%s/%s", directory, name);
    return path;
}

static struct path link_in(const char *directory, unsigned place, const char *suffix)
{
    struct path path;
    tb_format(path.text, sizeof path.text, "%s/" TB_POOL_DEVICES "/%u%s", directory, place, suffix);
    return path;
}

/* Empty if it is no link. */
static struct path target_of(const char *link)
{
    struct path target = {""};
    return readlink(link, target.text, sizeof target.text - 1) < 0 ? (struct path){""} : target;
}

/* The roll: the pool's id, the membership epoch and the trusted places, in hex, a line each. */

static int read_text(const char *path, char text[ROLL_BYTES])
{
    int fd = open(path, O_RDONLY | O_CLOEXEC);
    int result = fd < 0 || read(fd, memset(text, 0, ROLL_BYTES), ROLL_BYTES - 1) < 0 ? -errno : 0;
    if (fd >= 0)
        close(fd);
    return result;
}

static void format_roll(char text[ROLL_BYTES], const struct tb_roll *roll)
{
    tb_format(text, ROLL_BYTES, "%s\n%jx\n%x\n", tb_id_text(roll->pool_id).text,
              (uintmax_t)roll->membership, roll->trusted);
}

static int read_roll(const char *directory, struct tb_roll *roll, struct tb_error *error)
{
    char text[ROLL_BYTES] = "";
    char again[ROLL_BYTES];
    char *rest = text + (size_t)2 * TB_ID_BYTES;
    int result = read_text(entry_in(directory, TB_POOL_ID).text, text);
    if (result == -ENOENT)
        return tb_fail(error, result, "there is no pool in %s: make one with 'tierblk init'",
                       directory);
    if (result < 0)
        return tb_fail(error, result, "cannot open the pool in %s: %s", directory,
                       strerror(-result));
    for (size_t i = 0; i < (size_t)2 * TB_ID_BYTES; i++)
        roll->pool_id[i / 2] = (uint8_t)(roll->pool_id[i / 2] << 4 |
                                         (OPENSSL_hexchar2int((unsigned char)text[i]) & 15));
    roll->membership = strtoull(rest, &rest, 16);
    roll->trusted = (uint32_t)strtoul(rest, NULL, 16);
    format_roll(again, roll);
    if (strcmp(text, again) != 0)
        return tb_fail(error, -EBADMSG,
                       "%s/" TB_POOL_ID
                       " is damaged: remove it, and run 'tierblk init --reassemble'",
                       directory);
    return 0;
}

static int write_roll(const char *directory, const struct tb_roll *roll)
{
    struct path path = entry_in(directory, TB_POOL_ID);
    struct path pending = entry_in(directory, TB_POOL_ID TB_PENDING);
    char text[ROLL_BYTES];
    char old[ROLL_BYTES];
    format_roll(text, roll);
    if (read_text(path.text, old) == 0 && strcmp(text, old) == 0)
        return 0;
    int fd = open(pending.text, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0600);
    errno = fd < 0 ? errno : ENOSPC; /* which a short write does not set */
    bool written = fd >= 0 && write(fd, text, strlen(text)) == (ssize_t)strlen(text) &&
                   fsync(fd) == 0 && rename(pending.text, path.text) == 0;
    int result = written ? tb_file_sync_entry(path.text) : -errno;
    if (fd >= 0)
        close(fd);
    return result;
}

static int write_link(const char *directory, unsigned place, const char *device)
{
    struct path link = link_in(directory, place, "");
    struct path pending = link_in(directory, place, TB_PENDING);
    struct path target = {""};
    size_t length = strlen(directory);
    bool inside = device && strncmp(device, directory, length) == 0 && device[length] == '/';
    if (device)
        tb_format(target.text, sizeof target.text, "%s%s", inside ? UPWARDS : "",
                  inside ? device + length + 1 : device);
    if (strcmp(target.text, target_of(link.text).text) == 0)
        return 0;
    unlink(pending.text);
    if (device ? symlink(target.text, pending.text) < 0 || rename(pending.text, link.text) < 0
               : unlink(link.text) < 0)
        return -errno;
    return tb_file_sync_entry(link.text);
}

int tb_directory_save(const char *path, const struct tb_roll *roll, char *const *paths,
                      struct tb_error *error)
{
    int result =
        mkdir(entry_in(path, TB_POOL_DEVICES).text, 0700) < 0 && errno != EEXIST ? -errno : 0;
    for (unsigned place = 0; place < TB_MAX_DEVICES && result == 0; place++)
        result = write_link(path, place, paths[place]);
    if (result == 0)
        result = write_roll(path, roll);
    return result < 0 ? tb_fail(error, result, "cannot write in %s: %s", path, strerror(-result))
                      : 0;
}

void tb_directory_clear(const char *path)
{
    unlink(entry_in(path, TB_POOL_ID).text);
    unlink(entry_in(path, TB_POOL_ID TB_PENDING).text);
    for (unsigned place = 0; place < TB_MAX_DEVICES; place++) {
        unlink(link_in(path, place, "").text);
        unlink(link_in(path, place, TB_PENDING).text);
    }
    rmdir(entry_in(path, TB_POOL_DEVICES).text);
}

/* Devices. */

/* -ENOENT stands for all that the pool may go on without. Any other error is the host's rather than
 * the device's, and must not cost the pool its data. */
static int open_member(const struct tb_roll *roll, const char *path, uint64_t patience_ms,
                       struct tb_disk **disk, struct tb_error *error)
{
    uint8_t pool_id[TB_ID_BYTES];
    int result = tb_disk_open(path, patience_ms, disk, error);
    if (result == -EBUSY &&
        !(tb_identity_read(path, pool_id) && memcmp(pool_id, roll->pool_id, TB_ID_BYTES) == 0))
        return -ENOENT;
    bool gone = result == -ENXIO || result == -ENODEV || result == -EIO || result == -ENOMEDIUM ||
                result == -EROFS;
    return gone ? -ENOENT : result;
}

static bool has_disk(struct tb_disk *const *disks, size_t count, const char *path)
{
    struct stat wanted;
    struct stat status;
    for (size_t i = 0; i < count && stat(path, &wanted) == 0; i++)
        if (disks[i] && fstat(tb_disk_fd(disks[i]), &status) == 0 &&
            status.st_dev == wanted.st_dev && status.st_ino == wanted.st_ino)
            return true;
    return false;
}

/* A device that has been taken out may still be locked by transfers that hang. */
int tb_directory_open(struct tb_directory *directory, struct tb_error *error)
{
    const struct tb_roll *roll = &directory->roll;
    struct tb_error absence = {0};
    size_t count = 0;
    int result = read_roll(directory->path, &directory->roll, error);
    for (unsigned place = 0; place < TB_MAX_DEVICES && result == 0; place++) {
        struct path link = link_in(directory->path, place, "");
        struct path path = target_of(link.text);
        bool trusted = roll->membership == 0 || roll->trusted >> place & 1;
        if (strncmp(path.text, UPWARDS, strlen(UPWARDS)) == 0)
            path = entry_in(directory->path, path.text + strlen(UPWARDS));
        else if (path.text[0] && path.text[0] != '/')
            path = link;
        if (!path.text[0] || has_disk(directory->disks, count, path.text))
            continue;
        struct tb_error found;
        int opened = open_member(roll, path.text, trusted ? LOCK_PATIENCE_MS : 0,
                                 &directory->disks[count], &found);
        count += opened == 0;
        if (opened < 0 && trusted)
            absence = found;
        if (opened < 0 && trusted && opened != -ENOENT)
            result = tb_fail(error, opened, "%s", found.message);
    }
    if (result == 0 && count == 0 && absence.code)
        return tb_fail(error, absence.code, "%s", absence.message);
    return result;
}

static int open_fresh(struct tb_env *env, const char *spec, struct tb_disk **disk,
                      struct tb_error *error)
{
    struct tb_claim *claim = &env->directory->claim;
    free(claim->path);
    *claim = (struct tb_claim){0};
    if (spec[0] != '/')
        return tb_fail(error, -EINVAL, "a device needs an absolute path, which '%s' is not", spec);
    int result = tb_claim_parse(claim, spec, error);
    if (result == 0 && has_disk(env->disks, TB_COUNT(env->disks), claim->path))
        return tb_fail(error, -EEXIST,
                       "%s is in this pool already; if it has failed, remove it first",
                       claim->path);
    if (result == 0)
        result = tb_claim_take(claim, error);
    if (result == 0)
        result = tb_claim_allocate(claim, error);
    if (result < 0 && claim->path)
        tb_claim_end(claim, false);
    *disk = claim->disk;
    return result;
}

static int open_disk(struct tb_env *env, const char *path, bool fresh, struct tb_disk **disk,
                     struct tb_error *error)
{
    if (fresh)
        return open_fresh(env, path, disk, error);
    if (!path)
        return tb_identity_search(env, disk);
    if (has_disk(env->disks, TB_COUNT(env->disks), path))
        return -ENOENT;
    return open_member(&env->roll, path, LOCK_PATIENCE_MS, disk, error);
}

static void close_disk(struct tb_env *env, struct tb_disk *disk, bool undo)
{
    if (undo)
        tb_claim_end(&env->directory->claim, false);
    else
        tb_disk_close(disk);
}

static int save_roll(struct tb_env *env, const struct tb_roll *roll, char *const *paths,
                     struct tb_error *error)
{
    return tb_directory_save(env->directory->path, roll, paths, error);
}

void tb_directory_serve(struct tb_directory *directory, struct tb_env *env)
{
    memcpy(env->disks, directory->disks, sizeof directory->disks);
    memset(directory->disks, 0, sizeof directory->disks);
    env->roll = directory->roll;
    env->directory = directory;
    env->open_disk = open_disk;
    env->close_disk = close_disk;
    env->save_roll = save_roll;
}

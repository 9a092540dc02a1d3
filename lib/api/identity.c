/* Keeps the pool's id in its directory, as a line of hex, and compares the device's header with it.
 */
#include "api/identity.h"

#include "api/pool.h"
#include "hot/layout.h"
#include "os/disk.h"
#include "os/file.h"

#include <fcntl.h>
#include <strings.h>
#include <unistd.h>

enum {
    DIGITS = 2 * TB_ID_BYTES
};

/* False if no copy of the header is valid. */
static bool read_device_id(const struct tb_disk *disk, char id[DIGITS + 1])
{
    void *block = tb_alloc_buffer(TB_BLOCK_BYTES);
    struct tb_header header;
    bool found = false;
    for (off_t copy = 0; copy < TB_HEADER_COPIES && !found; copy++)
        found = pread(tb_disk_fd(disk), block, TB_BLOCK_BYTES, copy * TB_BLOCK_BYTES) ==
                    TB_BLOCK_BYTES &&
                tb_header_decode(&header, block) == 0;
    free(block);
    for (size_t i = 0; found && i < TB_ID_BYTES; i++)
        tb_format(id + 2 * i, 3, "%02x", header.pool_id[i]);
    return found;
}

int tb_identity_record(const char *path, const struct tb_disk *disk, struct tb_error *error)
{
    char line[DIGITS + 1];
    if (!read_device_id(disk, line))
        return tb_fail(error, -EIO, "%s does not give back what was written to it", disk->path);
    line[DIGITS] = '\n';
    char *note = tb_sprintf("%s/" TB_POOL_ID, path);
    int fd = open(note, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0600);
    errno = fd < 0 ? errno : ENOSPC; /* which a short write does not set */
    bool written = fd >= 0 && write(fd, line, sizeof line) == sizeof line && fsync(fd) == 0;
    int result = written ? tb_file_sync_entry(note) : -errno;
    if (result < 0)
        tb_error_set(error, result, "cannot write %s: %s", note, strerror(-result));
    if (fd >= 0)
        close(fd);
    free(note);
    return result;
}

int tb_identity_check(const char *path, const struct tb_disk *disk, struct tb_error *error)
{
    char found[DIGITS + 1];
    char wanted[DIGITS + 1] = "";
    if (!read_device_id(disk, found))
        return 0; /* recovery names the damage */
    char *note = tb_sprintf("%s/" TB_POOL_ID, path);
    int fd = open(note, O_RDONLY | O_CLOEXEC);
    int result = 0;
    if (fd < 0 ? errno != ENOENT : read(fd, wanted, DIGITS) < 0)
        result = tb_fail(error, -errno, "cannot read %s: %s", note, strerror(errno));
    else if (fd >= 0 && strcasecmp(found, wanted) != 0)
        result = tb_fail(error, -EMEDIUMTYPE,
                         "%s belongs to another pool (%s, where %s says %s): point %s/" TB_POOL_HOT
                         " at this pool's device",
                         disk->path, found, note, wanted, path);
    if (fd >= 0)
        close(fd);
    free(note);
    return result;
}

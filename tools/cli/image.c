/* Files and block devices by descriptor, and NBD by libnbd. */
#include "image.h"

#include "control/socket.h"

#include <fcntl.h>
#include <libnbd.h>
#include <stdatomic.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <unistd.h>

#define REQUEST_BYTES TB_GIB /* for zeroing and for status, whose lengths have 32 bits */

/* Copies of the open connections' descriptors, which libnbd may close at any time; else 0. */
static _Atomic int lifelines[8];

static int fail_nbd(const struct image *image, const char *action, struct tb_error *error)
{
    return tb_fail(error, -EIO, "cannot %s %s: %s", action, image->name, nbd_get_error());
}

static int fail_file(const struct image *image, const char *action, struct tb_error *error)
{
    return tb_fail(error, -errno, "cannot %s %s: %s", action, image->name, strerror(errno));
}

bool image_is_uri(const char *name)
{
    return strncmp(name, "nbd", 3) == 0 && strncmp(name + strcspn(name, ":/"), "://", 3) == 0;
}

static void prepare_nbd(struct image *image)
{
    image->nbd = nbd_create();
    TB_ASSERT(image->nbd);
    nbd_add_meta_context(image->nbd, LIBNBD_CONTEXT_BASE_ALLOCATION);
    nbd_set_full_info(image->nbd, true);
    nbd_set_uri_allow_local_file(image->nbd, true); /* the user's own tls-psk-file */
}

static int finish_nbd(struct image *image, int connected, struct tb_error *error)
{
    int64_t size_bytes = connected < 0 ? -1 : nbd_get_size(image->nbd);
    image->size_bytes = (uint64_t)size_bytes;
    if (size_bytes < 0)
        return fail_nbd(image, "open", error);
    for (size_t i = 0; i < TB_COUNT(lifelines) && !image->lifeline; i++)
        if (lifelines[i] == 0) {
            image->lifeline = &lifelines[i];
            lifelines[i] = fcntl(nbd_aio_get_fd(image->nbd), F_DUPFD_CLOEXEC, STDERR_FILENO + 1);
        }
    return 0;
}

static int open_file(struct image *image, bool write, struct tb_error *error)
{
    /* O_NONBLOCK keeps a FIFO from hanging here, and means nothing to the kinds that pass. */
    image->fd =
        open(image->name, (write ? O_RDWR | O_EXCL : O_RDONLY) | O_NONBLOCK | O_NOCTTY | O_CLOEXEC);
    struct stat status;
    if (image->fd < 0 && errno == EBUSY)
        return tb_fail(error, -EBUSY,
                       "%s is in use: it is mounted, or held by a pool or another device; free it, "
                       "or choose another target",
                       image->name);
    if (image->fd < 0 || fstat(image->fd, &status) < 0)
        return fail_file(image, "open", error);
    if (!S_ISREG(status.st_mode) && !S_ISBLK(status.st_mode))
        return tb_fail(error, -EINVAL, "%s is not a file, a block device or an NBD URI",
                       image->name);
    if (write && !S_ISBLK(status.st_mode))
        return tb_fail(error, -EINVAL, "%s is no longer a block device", image->name);
    off_t end = lseek(image->fd, 0, SEEK_END);
    image->size_bytes = (uint64_t)end;
    return end < 0 ? fail_file(image, "measure", error) : 0;
}

int image_open(struct image *image, const char *name, bool write, struct tb_error *error)
{
    *image = (struct image){.name = name, .fd = -1};
    if (!image_is_uri(name))
        return open_file(image, write, error);
    prepare_nbd(image);
    int result = finish_nbd(image, nbd_connect_uri(image->nbd, name), error);
    if (result == 0 && write && nbd_is_read_only(image->nbd) == 1)
        return tb_fail(error, -EROFS, "%s is read-only; choose another target", name);
    return result;
}

int image_open_volume(struct image *image, const char *pool, const char *volume, const char *suffix,
                      struct tb_error *error)
{
    *image = (struct image){.name = volume, .fd = -1};
    int fd = tb_socket_connect(pool, TB_NBD_SOCKET);
    if (fd < 0)
        return tb_fail(error, fd, "cannot reach %s/" TB_NBD_SOCKET ": %s", pool, strerror(-fd));
    prepare_nbd(image);
    char *export = tb_sprintf("%s%s", volume, suffix);
    nbd_set_export_name(image->nbd, export);
    free(export);
    return finish_nbd(image, nbd_connect_socket(image->nbd, fd), error);
}

bool image_is_same_export(const struct image *image, const struct image *other)
{
    char *one = nbd_get_export_description(image->nbd);
    char *two = nbd_get_export_description(other->nbd);
    bool same = one && two && strcmp(one, two) == 0;
    free(one);
    free(two);
    return same;
}

void image_hang_up(void)
{
    int saved = errno;
    for (size_t i = 0; i < TB_COUNT(lifelines); i++)
        if (lifelines[i] > 0)
            shutdown(lifelines[i], SHUT_RDWR);
    errno = saved;
}

void image_close(struct image *image)
{
    int lifeline = image->lifeline ? atomic_exchange(image->lifeline, 0) : 0;
    if (lifeline > 0)
        close(lifeline);
    if (image->nbd) {
        nbd_shutdown(image->nbd, 0);
        nbd_close(image->nbd);
    }
    if (image->fd >= 0)
        close(image->fd);
    *image = IMAGE_CLOSED;
}

int image_read(const struct image *image, void *data, uint64_t bytes, uint64_t offset,
               struct tb_error *error)
{
    if (image->nbd)
        return nbd_pread(image->nbd, data, bytes, offset, 0) < 0 ? fail_nbd(image, "read", error)
                                                                 : 0;
    for (uint64_t done = 0; done < bytes;) {
        ssize_t got = pread(image->fd, (char *)data + done, bytes - done, (off_t)(offset + done));
        if (got < 0)
            return fail_file(image, "read", error);
        if (got == 0)
            return tb_fail(error, -EIO, "%s shrank while it was read", image->name);
        done += (uint64_t)got;
    }
    return 0;
}

static int await_command(const struct image *image, int64_t cookie)
{
    int done = cookie < 0 ? -1 : 0;
    while (done == 0 && (done = nbd_aio_command_completed(image->nbd, (uint64_t)cookie)) == 0)
        done = nbd_poll(image->nbd, -1) < 0 ? -1 : 0;
    return done;
}

int image_read_parts(const struct image *image, void *data, uint64_t bytes, uint64_t offset,
                     uint64_t part_bytes, struct tb_runs *failed, struct tb_error *error)
{
    struct part {
        struct tb_run run;
        uint8_t *data;
        int64_t cookie;
    } *parts = tb_alloc((bytes / part_bytes + 2) * sizeof *parts);
    size_t count = 0;
    for (uint64_t at = offset; at < offset + bytes; at = parts[count++].run.end) {
        struct part *part = &parts[count];
        uint64_t end = tb_min(tb_round_down(at, part_bytes) + part_bytes, offset + bytes);
        *part = (struct part){{at, end, 0}, (uint8_t *)data + (at - offset), 0};
        part->cookie = nbd_aio_pread(image->nbd, part->data, end - at, at, NBD_NULL_COMPLETION, 0);
    }
    int result = 0;
    for (const struct part *part = parts; part < parts + count; part++) {
        if (await_command(image, part->cookie) > 0)
            continue;
        if (nbd_get_errno() != EIO || nbd_aio_is_dead(image->nbd) || nbd_aio_is_closed(image->nbd))
            result = fail_nbd(image, "read", error);
        memset(part->data, 0, part->run.end - part->run.first);
        tb_runs_add(failed, part->run);
    }
    free(parts);
    return result;
}

int image_write(const struct image *image, const void *data, uint64_t bytes, uint64_t offset,
                struct tb_error *error)
{
    if (image->nbd)
        return nbd_pwrite(image->nbd, data, bytes, offset, 0) < 0 ? fail_nbd(image, "write", error)
                                                                  : 0;
    for (uint64_t done = 0; done < bytes;) {
        ssize_t put =
            pwrite(image->fd, (const char *)data + done, bytes - done, (off_t)(offset + done));
        if (put < 0)
            return fail_file(image, "write", error);
        done += (uint64_t)put;
    }
    return 0;
}

static bool zeroes_itself(const struct image *image, uint64_t bytes, uint64_t offset)
{
    if (image->nbd)
        return nbd_can_zero(image->nbd) == 1 && nbd_zero(image->nbd, bytes, offset, 0) == 0;
    return fallocate(image->fd, FALLOC_FL_ZERO_RANGE, (off_t)offset, (off_t)bytes) == 0;
}

int image_zero(const struct image *image, uint64_t bytes, uint64_t offset, struct tb_error *error)
{
    static uint8_t zeros[TB_MIB];
    int result = 0;
    for (uint64_t end = offset + bytes; offset < end && result == 0 && !image->blank;) {
        uint64_t step = tb_min(end - offset, REQUEST_BYTES);
        if (!zeroes_itself(image, step, offset)) {
            step = tb_min(step, sizeof zeros);
            result = image_write(image, zeros, step, offset, error);
        }
        offset += step;
    }
    return result;
}

int image_flush(const struct image *image, struct tb_error *error)
{
    if (!image->nbd)
        return fsync(image->fd) < 0 ? fail_file(image, "flush", error) : 0;
    if (nbd_can_flush(image->nbd) == 1 && nbd_flush(image->nbd, 0) < 0)
        return fail_nbd(image, "flush", error);
    return 0;
}

struct span {
    uint64_t bytes;
    bool zero;
};

static int note_span(void *context, const char *meta, uint64_t offset, uint32_t *entries,
                     size_t count, int *error)
{
    (void)offset;
    (void)error;
    if (count >= 2 && strcmp(meta, LIBNBD_CONTEXT_BASE_ALLOCATION) == 0)
        *(struct span *)context = (struct span){entries[0], entries[1] & LIBNBD_STATE_ZERO};
    return 0;
}

/* Where an image will not say, it holds data, and reading it finds any real error. */
uint64_t image_span(const struct image *image, uint64_t offset, bool *zero)
{
    uint64_t rest = image->size_bytes - offset;
    struct span span = {0};
    if (image->nbd) {
        nbd_extent_callback callback = {.callback = note_span, .user_data = &span};
        if (nbd_block_status(image->nbd, tb_min(rest, REQUEST_BYTES), offset, callback,
                             LIBNBD_CMD_FLAG_REQ_ONE) < 0)
            span.bytes = 0;
    } else {
        off_t data = lseek(image->fd, (off_t)offset, SEEK_DATA);
        span.zero = data < 0 ? errno == ENXIO : (uint64_t)data > offset;
        off_t end = span.zero ? data : lseek(image->fd, (off_t)offset, SEEK_HOLE);
        span.bytes = end >= 0 ? (uint64_t)end - offset : span.zero ? rest : 0;
    }
    *zero = span.bytes && span.zero;
    return span.bytes ? tb_min(span.bytes, rest) : rest;
}

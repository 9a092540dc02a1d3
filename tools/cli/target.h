/* Where an image goes. A block device or an NBD export is written in place. A file is written under
 * another name, and gets its own once it is whole. */
#ifndef TB_CLI_TARGET_H
#define TB_CLI_TARGET_H

#include "cli.h"
#include "image.h"

#include <stdatomic.h>
#include <sys/stat.h>

struct target {
    /* Set by the caller, who zeroes the rest. */
    const char *name;
    uint64_t size_bytes;
    const atomic_bool *interrupted;

    char *path; /* of a file, past all links */
    char *partial;
    bool existed;
    struct stat found;
};

/* Opens `image`, unless that would destroy what the command and its --force do not allow. */
int target_open(struct cli *cli, struct target *target, struct image *image);

/* Follows target_open, failed or not. If `result` is 0 it makes the image durable and names it, and
 * else removes a partial file. Returns the result of the whole. */
int target_finish(struct cli *cli, struct target *target, const struct image *image, int result);

#endif

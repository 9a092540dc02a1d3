/* Ties a pool's directory to its hot device, whose name may change from one boot to the next. */
#ifndef TB_API_IDENTITY_H
#define TB_API_IDENTITY_H

#include "env/env.h"

/* Notes in the directory `path` which pool the freshly formatted `disk` belongs to. */
int tb_identity_record(const char *path, const struct tb_disk *disk, struct tb_error *error);

/* Refuses the device of another pool, and writes nothing. A directory without the note takes any,
 * which is how a device that has outlived its directory gets a new one. */
int tb_identity_check(const char *path, const struct tb_disk *disk, struct tb_error *error);

#endif

/* What making and opening a pool share. */
#ifndef TB_API_POOL_H
#define TB_API_POOL_H

#include "env/env.h"

/* In a pool's directory. */
#define TB_POOL_HOT  "hot0" /* the hot file, or a symbolic link to it or to a device */
#define TB_POOL_ID   "pool-id"
#define TB_POOL_TAIL "journal.tail"
#define TB_POOL_COLD "cold" /* the default store */

/* Writes an empty pool on `disk`, for the directory `path`. */
int tb_pool_format(const char *path, struct tb_disk *disk, const char *settings_text,
                   struct tb_error *error);

#endif

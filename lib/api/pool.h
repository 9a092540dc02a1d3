/* What making and opening a pool share. */
#ifndef TB_API_POOL_H
#define TB_API_POOL_H

#include "api/directory.h"

/* Writes an empty pool on the directory's disks, which stay open. `warm` has a bit for each of them
 * that is in that class. */
int tb_pool_format(struct tb_directory *directory, uint32_t warm, const char *settings_text,
                   struct tb_error *error);

#endif

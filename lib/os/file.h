/* Setting up files that are then only ever overwritten. These calls block. */
#ifndef TB_OS_FILE_H
#define TB_OS_FILE_H

#include "base/base.h"

/* Asks a copy-on-write filesystem to overwrite an empty file in place. Others ignore it. */
void tb_file_keep_in_place(int fd);

/* Writes zeros from `from_bytes` up to `to_bytes`, both multiples of TB_BLOCK_BYTES. */
int tb_file_write_zeros(int fd, uint64_t from_bytes, uint64_t to_bytes);

/* Without slashes at its end. The caller frees it. */
char *tb_file_absolute(const char *path);

/* Makes the directory entry of `path` durable. */
int tb_file_sync_entry(const char *path);

/* Maps the TB_TAIL_BYTES that outlast the process from the file `path`, making it if need be. */
int tb_file_map_tail(const char *path, void **tail, struct tb_error *error);
void tb_file_unmap_tail(void *tail);

#endif

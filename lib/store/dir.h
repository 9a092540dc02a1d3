/* The directory store's operations. Each blocks, works below the open directory `root`, and returns
 * 0 or a negative errno. An object is a file, and its key is the file's path. */
#ifndef TB_STORE_DIR_H
#define TB_STORE_DIR_H

#include "store/common.h"

/* Files in the root whose names start so are PUTs under way, not objects. */
#define TB_DIR_DRAFT ".put-"

int tb_dir_get(int root, struct tb_store_request *request);
int tb_dir_put(int root, const struct tb_store_request *request);
int tb_dir_delete(int root, const struct tb_store_request *request);
int tb_dir_list(int root, struct tb_store_request *request);

/* Clears up after PUTs whose process died. */
int tb_dir_sweep(int root);

/* Cuts a key, or a folder with its closing '/', to the folder that holds it. The root is "". */
void tb_dir_go_up(char *path);

/* Returns a descriptor. */
int tb_dir_open_folder(int root, const char *folder);

#endif

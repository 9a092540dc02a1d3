/* The user's key file. */
#ifndef TB_OS_KEY_H
#define TB_OS_KEY_H

#include "env/env.h"

/* A host's `read_key`: the SHA-256 of the key in a private file. It blocks. */
int tb_key_file_read(struct tb_env *env, const char *path, uint8_t *digest, struct tb_error *error);

#endif

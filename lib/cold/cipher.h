/* Encryption of what goes to the store. A cipher of NULL stands for a store that has none. */
#ifndef TB_COLD_CIPHER_H
#define TB_COLD_CIPHER_H

#include "base/base.h"

#define TB_SEAL_BYTES 48U /* the most that encryption adds to a frame or an object */

struct tb_cipher;

/* Protects a small object in place, bound to its `key` in the store. Returns its new size. */
size_t tb_cipher_seal(const struct tb_cipher *cipher, const char *key, uint8_t *data, size_t bytes);

/* Undoes that, or fails with -EBADMSG. */
int tb_cipher_open(const struct tb_cipher *cipher, const char *key, uint8_t *data, size_t *bytes);

#endif

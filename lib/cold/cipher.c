/* Encryption of what goes to the store. */
#include "cold/cipher.h"

size_t tb_cipher_seal(const struct tb_cipher *cipher, const char *key, uint8_t *data, size_t bytes)
{
    TB_ASSERT(!cipher && key && data);
    return bytes;
}

int tb_cipher_open(const struct tb_cipher *cipher, const char *key, uint8_t *data, size_t *bytes)
{
    TB_ASSERT(!cipher && key && data && bytes);
    return 0;
}

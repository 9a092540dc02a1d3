/* Map pages with any content: they decode to what was encoded, and a search of them stays in range.
 */
#include "cold/cold.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    static uint8_t stored[TB_FRAME_HEAD_BYTES + TB_PAGE_BYTES];
    static struct tb_entry entries[TB_PAGE_ENTRIES];
    static struct tb_page page;
    uint32_t level = size ? data[0] % TB_MAX_HEIGHT : 0;
    memset(entries, 0, sizeof entries);
    memcpy(entries, data, tb_min(size, sizeof entries));
    page = (struct tb_page){.frame = {.id = 1, .key = tb_page_key(level, 0), .kind = TB_FRAME_MAP}};
    tb_page_encode(NULL, &page.frame, entries, stored);
    TB_ASSERT(tb_page_decode(NULL, page.frame, stored, page.frame.stored_bytes, page.entries) == 0);
    TB_ASSERT(memcmp(entries, page.entries, sizeof entries) == 0);

    struct tb_cold cold = {.pages = {.oldest = &page, .newest = &page}};
    struct tb_chain chain = {.cold = &cold};
    struct tb_tree tree = {{{page.frame.id}}, level + 1, TB_FRAME_MAP};
    struct tb_entry entry;
    uint64_t key = size;
    uint64_t end = key + ((uint64_t)1 << size % 48);
    tb_table_put(&cold.pages.table, page.frame.id, (uintptr_t)&page);
    if (tb_tree_next(&chain, tree, &key, end, &entry, NULL) == 0)
        TB_ASSERT(key >= size && key <= end && (key == end) == !entry.words[0]);
    tb_table_clear(&cold.pages.table);
    return 0;
}

/* Searching a tree. The caller brings its own copy of the top, so commits do not disturb it. */
#include "cold/cold.h"

static int get_page(struct tb_chain *chain, uint8_t kind, uint32_t level, uint64_t key,
                    struct tb_entry link, const struct tb_asker *asker, const struct tb_page **page)
{
    struct tb_frame frame = {.kind = kind,
                             .key = tb_page_key(level, key >> (level + 1) * TB_PAGE_SHIFT)};
    return tb_page_get(chain, frame, tb_entry_pointer(link), asker, page);
}

/* Goes down towards `*key` as far as `lowest`, moving the key past what is absent. It stops early,
 * with an absent entry, if the key leaves a page or reaches `end`. */
static int descend(struct tb_chain *chain, const struct tb_tree *tree, uint32_t lowest,
                   uint64_t *key, uint64_t end, struct tb_entry *entry,
                   const struct tb_asker *asker)
{
    *entry = tree->top;
    for (uint32_t level = tree->height; level-- > lowest && entry->words[0];) {
        const struct tb_page *page;
        int result = get_page(chain, tree->kind, level, *key, *entry, asker, &page);
        *entry = (struct tb_entry){0};
        if (result < 0)
            return result;
        uint32_t shift = level * TB_PAGE_SHIFT;
        uint64_t at = *key >> shift & (TB_PAGE_ENTRIES - 1);
        for (; at < TB_PAGE_ENTRIES && *key < end && !page->entries[at].words[0]; at++)
            *key = ((*key >> shift) + 1) << shift;
        if (at < TB_PAGE_ENTRIES && *key < end)
            *entry = page->entries[at];
    }
    return 0;
}

static bool reaches(const struct tb_tree *tree, uint64_t key)
{
    return tree->top.words[0] && key >> tree->height * TB_PAGE_SHIFT == 0;
}

int tb_tree_next(struct tb_chain *chain, struct tb_tree tree, uint64_t *key, uint64_t end,
                 struct tb_entry *entry, const struct tb_asker *asker)
{
    *entry = (struct tb_entry){0};
    while (*key < end && reaches(&tree, *key)) {
        int result = descend(chain, &tree, 0, key, end, entry, asker);
        if (result < 0 || entry->words[0])
            return result;
    }
    *key = end;
    return 0;
}

int tb_tree_page(struct tb_chain *chain, struct tb_tree tree, uint64_t page_key,
                 struct tb_entry *entry, const struct tb_asker *asker)
{
    uint32_t level = tb_page_level(page_key);
    *entry = (struct tb_entry){0};
    if (level >= tree.height)
        return 0;
    uint64_t key = tb_page_index(page_key) << (level + 1) * TB_PAGE_SHIFT;
    return reaches(&tree, key) ? descend(chain, &tree, level + 1, &key, key + 1, entry, asker) : 0;
}

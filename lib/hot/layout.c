/* The geometry of a hot device, and its header. */
#include "hot/layout.h"

#include "base/mask.h"
#include "hot/record.h"

#define MAGIC "tierblkH"

#define MIN_SLOTS         16
#define MAX_SLOTS         (UINT32_MAX - 1)
#define MAX_VOLUMES       4096
#define MAX_ZERO_RANGES   65536
#define MAX_SEGMENT_BYTES (16 * TB_MIB)
#define MAX_TAIL_BYTES    (TB_TAIL_BYTES - TB_BLOCK_BYTES)

struct tb_layout tb_layout_of(const struct tb_geometry *geometry)
{
    struct tb_layout layout = {.catalog_at = (uint64_t)TB_HEADER_COPIES * TB_BLOCK_BYTES};
    uint64_t slots = geometry->slots;
    layout.catalog_bytes =
        tb_round_up(TB_TRANSACTION_BYTES + (uint64_t)geometry->volumes * TB_VOLUME_RECORD_BYTES +
                        (uint64_t)geometry->zero_ranges * TB_ZERO_RECORD_BYTES,
                    TB_BLOCK_BYTES);
    layout.journal_at = layout.catalog_at + 2 * layout.catalog_bytes;
    layout.table_at = layout.journal_at + 2 * (uint64_t)geometry->segment_bytes;
    layout.entry_bytes = TB_ENTRY_HEAD_BYTES + tb_mask_bytes(geometry->extent_bytes);
    layout.heat_at = tb_round_up(layout.table_at + slots * layout.entry_bytes, TB_BLOCK_BYTES);
    layout.cells_at = tb_round_up(layout.heat_at + slots * sizeof(uint64_t), TB_BLOCK_BYTES);
    layout.slots_at = tb_round_up(layout.cells_at + (uint64_t)geometry->cells * TB_CELL_BYTES,
                                  tb_min(geometry->extent_bytes, TB_MIB));
    layout.end = layout.slots_at + slots * geometry->extent_bytes;
    return layout;
}

int tb_geometry_plan(struct tb_geometry *geometry, uint64_t device_bytes, uint32_t extent_bytes,
                     struct tb_error *error)
{
    uint64_t extents = device_bytes / extent_bytes;
    if (extents > MAX_SLOTS)
        return tb_fail(error, -EFBIG,
                       "the hot device has more than %u extents; choose a larger extent-size",
                       MAX_SLOTS);
    uint64_t segment_bytes =
        tb_round_down(tb_clamp(device_bytes / 256, 128 * TB_KIB, MAX_SEGMENT_BYTES),
                      2 * (uint64_t)TB_BLOCK_BYTES);
    *geometry = (struct tb_geometry){
        .extent_bytes = extent_bytes,
        .slots = (uint32_t)extents,
        .volumes = (uint32_t)tb_clamp(device_bytes / TB_MIB, 32, MAX_VOLUMES),
        .zero_ranges = (uint32_t)tb_clamp(extents * 4, 1024, MAX_ZERO_RANGES),
        .tail_bytes = (uint32_t)tb_min(segment_bytes / 2, MAX_TAIL_BYTES),
        .segment_bytes = (uint32_t)segment_bytes,
        .cells = (uint32_t)tb_clamp(device_bytes / 128 / TB_CELL_BYTES, 8, UINT32_MAX),
    };
    uint64_t overhead_bytes = tb_layout_of(geometry).slots_at;
    uint64_t least_bytes = overhead_bytes + (uint64_t)MIN_SLOTS * extent_bytes;
    if (device_bytes < least_bytes)
        return tb_fail(error, -ENOSPC, "the hot device is too small; give it at least %juM",
                       (uintmax_t)tb_div_up(least_bytes + least_bytes / 16, TB_MIB));
    geometry->slots = (uint32_t)((device_bytes - overhead_bytes) / extent_bytes);
    return 0;
}

static bool is_sane(const struct tb_geometry *geometry)
{
    uint32_t extent_bytes = geometry->extent_bytes;
    return extent_bytes >= TB_BLOCK_BYTES && tb_mask_bytes(extent_bytes) <= TB_MASK_MAX_BYTES &&
           (extent_bytes & (extent_bytes - 1)) == 0 && geometry->slots > 0 &&
           geometry->slots <= MAX_SLOTS && geometry->volumes <= MAX_VOLUMES &&
           geometry->zero_ranges <= MAX_ZERO_RANGES && geometry->cells > 0 &&
           geometry->tail_bytes > TB_TRANSACTION_BYTES && geometry->tail_bytes <= MAX_TAIL_BYTES &&
           geometry->segment_bytes >= geometry->tail_bytes + TB_BLOCK_BYTES &&
           geometry->segment_bytes <= MAX_SEGMENT_BYTES &&
           geometry->segment_bytes % TB_BLOCK_BYTES == 0;
}

static void code_header(struct tb_codec *codec, struct tb_header *header)
{
    tb_code_bytes(codec, header->pool_id, TB_ID_BYTES);
    tb_code_bytes(codec, header->device_id, TB_ID_BYTES);
    tb_code_u64(codec, &header->membership);
    tb_code_u32(codec, &header->geometry.extent_bytes);
    tb_code_u32(codec, &header->geometry.slots);
    tb_code_u32(codec, &header->geometry.volumes);
    tb_code_u32(codec, &header->geometry.zero_ranges);
    tb_code_u32(codec, &header->geometry.tail_bytes);
    tb_code_u32(codec, &header->geometry.segment_bytes);
    tb_code_u32(codec, &header->geometry.cells);
    tb_code_u64(codec, &header->serial);
    tb_code_u64(codec, &header->generation);
    tb_code_u64(codec, &header->segment);
    tb_code_u64(codec, &header->position);
    tb_code_require(codec, is_sane(&header->geometry));
}

void tb_header_encode(struct tb_header header, void *block)
{
    struct tb_codec codec = tb_envelope_start(memset(block, 0, TB_BLOCK_BYTES), TB_SECTOR_BYTES);
    code_header(&codec, &header);
    tb_envelope_finish(block, &codec, MAGIC, 0);
}

int tb_header_decode(struct tb_header *header, const void *block)
{
    struct tb_codec codec;
    int result = tb_envelope_open(block, TB_BLOCK_BYTES, MAGIC, 0, &codec);
    if (result < 0)
        return result;
    code_header(&codec, header);
    return codec.failed ? -EBADMSG : 0;
}

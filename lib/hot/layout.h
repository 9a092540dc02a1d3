/* What lies where on a hot device, and the header that says so. See docs/formats.md. */
#ifndef TB_HOT_LAYOUT_H
#define TB_HOT_LAYOUT_H

#include "base/codec.h"
#include "env/env.h"

#define TB_HEADER_COPIES 2

#define TB_VOLUME_RECORD_BYTES 6144U /* the most that one volume takes in the catalog */
#define TB_TRANSACTION_BYTES   8192U /* the most that is appended to the journal at once */
#define TB_CELL_BYTES          8192U /* one map page in the device's cache */

/* Fixed when the device is formatted. */
struct tb_geometry {
    uint32_t extent_bytes;
    uint32_t slots;
    uint32_t volumes;
    uint32_t zero_ranges;
    uint32_t tail_bytes;    /* of records that are not durable yet */
    uint32_t segment_bytes; /* the journal is two segments */
    uint32_t cells;
};

struct tb_header {
    uint8_t pool_id[TB_ID_BYTES];
    uint8_t device_id[TB_ID_BYTES];
    uint64_t membership; /* counts changes to the pool's set of devices */
    struct tb_geometry geometry;
    uint64_t serial;     /* counts writes of the header */
    uint64_t generation; /* counts recoveries */
    uint64_t segment;    /* the oldest that is not folded */
    uint64_t position;   /* in the pool's stream of records, where that segment starts */
};

/* Offsets and sizes in bytes, which follow from the geometry. */
struct tb_layout {
    uint64_t catalog_at;
    uint64_t catalog_bytes; /* of each of the two */
    uint64_t journal_at;
    uint64_t table_at;
    uint32_t entry_bytes;
    uint64_t heat_at;
    uint64_t cells_at;
    uint64_t slots_at;
    uint64_t end;
};

int tb_geometry_plan(struct tb_geometry *geometry, uint64_t device_bytes, uint32_t extent_bytes,
                     struct tb_error *error);
struct tb_layout tb_layout_of(const struct tb_geometry *geometry);

/* Each takes one block. Decoding fails as tb_envelope_open does. */
void tb_header_encode(struct tb_header header, void *block);
int tb_header_decode(struct tb_header *header, const void *block);

#endif

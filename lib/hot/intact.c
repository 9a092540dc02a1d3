/* What a device that is taken out can still be trusted for, should it come back.
 *
 * That is the dirty slots whose content it has synced at least once since they were mapped, and to
 * which no write is on its way. Any other may hold foreign data: the slot's previous owner's, or
 * whatever the buffer of a late write holds by then. */
#include "hot/tail.h"

static void drop_unrecorded(struct tb_device *device)
{
    const struct tb_hot *hot = device->hot;
    size_t bytes = hot->journal.appended - hot->journal.durable;
    uint8_t *buffer = tb_alloc(bytes + 1);
    struct tb_codec codec = tb_writer(buffer, bytes);
    tb_tail_code(hot, &codec, hot->journal.durable, bytes);
    for (codec = tb_reader(buffer, bytes); tb_codec_left(&codec) > 0;) {
        struct tb_record record = {0};
        tb_code_record(&codec, &hot->header.geometry, &record);
        TB_ASSERT(!codec.failed);
        if (record.kind == TB_RECORD_SLOT)
            tb_set_remove(&device->intact.slots, record.number);
    }
    free(buffer);
}

void tb_intact_find(struct tb_device *device)
{
    const unsigned wanted = TB_SLOT_LINKED | TB_SLOT_RECORDED | TB_SLOT_DIRTY;
    struct tb_hot *hot = device->hot;
    struct tb_intact *intact = &device->intact;
    if (hot->journal.writing.count == 0 || hot->failure.code)
        return;
    for (uint32_t i = 0; i < device->member->slots; i++) {
        uint32_t slot = device->member->first + i;
        if ((hot->slots.at[slot].flags & (wanted | TB_SLOT_MIRRORED | TB_SLOT_LOCKED)) == wanted &&
            !tb_slots_written(&hot->slots, slot))
            tb_set_add(&intact->slots, slot);
    }
    drop_unrecorded(device);
    intact->mark_count = (uint32_t)device->marks.synced;
    intact->synced = !device->written && device->syncs.owed <= device->syncs.succeeded;
}

void tb_intact_describe(const struct tb_device *device, struct tb_record *record)
{
    record->flags |= TB_RECORD_INTACT | (device->intact.synced ? TB_RECORD_SYNCED : 0);
    record->twin = device->intact.mark_count;
}

void tb_intact_load(struct tb_device *device, const struct tb_record *record)
{
    tb_set_add(&device->intact.slots, record->number);
    device->intact.mark_count = record->twin;
    device->intact.synced = record->flags & TB_RECORD_SYNCED;
}

bool tb_intact_is_back(const struct tb_device *device)
{
    return device->disk && device->intact.slots.count > 0 && device->marks.landed &&
           (int32_t)((uint32_t)device->marks.landed - device->intact.mark_count) >= 0;
}

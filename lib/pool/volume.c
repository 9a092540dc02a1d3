/* A volume's record in the journal, and its life in memory. */
#include "mover/mover.h"

static void code_pins(struct tb_codec *codec, struct tb_runs *pins)
{
    uint32_t count = (uint32_t)pins->count;
    tb_code_u32(codec, &count);
    tb_code_require(codec, count <= TB_MAX_PINS);
    for (uint32_t i = 0; i < count && !codec->failed; i++) {
        struct tb_run pin = codec->writing ? pins->at[i] : (struct tb_run){0};
        tb_code_u64(codec, &pin.first);
        tb_code_u64(codec, &pin.end);
        tb_code_u64(codec, &pin.stamp);
        tb_code_require(codec, pin.first < pin.end);
        if (!codec->writing && !codec->failed)
            tb_runs_add(pins, pin);
    }
}

static void code_volume(struct tb_codec *codec, struct tb_volume *volume)
{
    uint8_t tidy = volume->garbage.tidy;
    tb_code_text(codec, volume->chain.name, sizeof volume->chain.name);
    tb_code_u8(codec, &volume->state);
    tb_code_text(codec, volume->fence, sizeof volume->fence);
    tb_code_text(codec, volume->settings_text, sizeof volume->settings_text);
    tb_code_commit(codec, &volume->chain.commit);
    tb_code_u32(codec, &volume->token);
    tb_code_u8(codec, &tidy);
    tb_code_u64(codec, &volume->garbage.swept_ms);
    code_pins(codec, &volume->pins);
    tb_code_require(codec, volume->state <= TB_VOLUME_DESTROYING);
    volume->garbage.tidy = tidy;
}

void tb_volume_record(struct tb_volume *volume, uint64_t zero_gen)
{
    struct tb_pool *pool = volume->pool;
    uint8_t blob[TB_VOLUME_RECORD_BYTES - TB_ZERO_RECORD_BYTES];
    struct tb_codec codec = tb_writer(blob, sizeof blob);
    code_volume(&codec, volume);
    TB_ASSERT(!codec.failed);
    pool->zero_ranges -= volume->zeros.count;
    tb_runs_drop(&volume->zeros, zero_gen);
    pool->zero_ranges += volume->zeros.count;
    tb_journal_append(&pool->hot,
                      (struct tb_record){.kind = TB_RECORD_VOLUME,
                                         .number = volume->number,
                                         .gen = zero_gen,
                                         .blob = blob,
                                         .blob_bytes = (uint32_t)(codec.at - blob)},
                      TB_RECORD_LAZY);
    tb_journal_publish(&pool->hot);
    if (zero_gen)
        tb_waiters_wake(&pool->hot.slots.room);
}

int tb_volume_refresh(struct tb_volume *volume, struct tb_error *error)
{
    volume->size_bytes = volume->chain.commit.head.size_bytes;
    volume->next_pack = tb_max(volume->next_pack, volume->chain.commit.next_pack);
    volume->left = tb_volume_is_leaving(volume);
    volume->read_only = volume->state != TB_VOLUME_ACTIVE;
    int result = tb_settings_load(&volume->settings, volume->pool->settings_text,
                                  volume->settings_text, error);
    volume->flush_to_store = volume->settings.durability == TB_DURABILITY_STORE;
    volume->garbage.age_ms = 0;
    tb_waiters_wake(&volume->cutter);
    tb_waiters_wake(&volume->progress);
    tb_waiters_wake(&volume->pool->hot.slots.room);
    tb_janitor_wake(volume);
    return result;
}

struct tb_volume *tb_volume_make(struct tb_pool *pool, uint32_t number)
{
    struct tb_volume *volume = tb_alloc(sizeof *volume);
    volume->pool = pool;
    volume->number = number;
    volume->chain = (struct tb_chain){
        .cold = &pool->cold, .counters = &volume->counters, .tasks = &volume->tasks};
    volume->gen = 1;
    volume->last_slot = TB_NO_SLOT;
    volume->exposed_us = volume->clean_us = volume->garbage.sweep_us = TB_NEVER;
    volume->committing.limit = volume->garbage.turn.limit = 1;
    pool->volumes[number] = volume;
    pool->volume_end = (uint32_t)tb_max(pool->volume_end, number + 1);
    return volume;
}

int tb_volume_load(struct tb_pool *pool, uint32_t number, struct tb_catalog_volume *stored,
                   struct tb_error *error)
{
    struct tb_volume *volume = tb_volume_make(pool, number);
    struct tb_codec codec = tb_reader(stored->blob.data, stored->blob.bytes);
    code_volume(&codec, volume);
    if (codec.failed)
        return tb_hot_damaged(&pool->hot, error, "its catalog has a malformed volume");
    tb_runs_copy(&volume->zeros, &stored->zeros);
    pool->zero_ranges += volume->zeros.count;
    for (size_t i = 0; i < volume->zeros.count; i++)
        volume->gen = tb_max(volume->gen, volume->zeros.at[i].stamp);
    if (!volume->garbage.tidy)
        tb_garbage_suspect(volume);
    return tb_volume_refresh(volume, error);
}

void tb_volume_free(struct tb_volume *volume)
{
    volume->pool->volumes[volume->number] = NULL;
    tb_counters_add(&volume->pool->counters, &volume->counters);
    tb_runs_clear(&volume->pins);
    tb_runs_clear(&volume->zeros);
    tb_set_clear(&volume->hot);
    tb_set_clear(&volume->dirty);
    tb_set_clear(&volume->wanted);
    tb_set_clear(&volume->garbage.tried);
    tb_bin_clear(&volume->garbage.retained);
    tb_bin_clear(&volume->garbage.backlog);
    free(volume);
}

int tb_volume_check_active(const struct tb_volume *volume, struct tb_error *error)
{
    if (volume->state == TB_VOLUME_FENCED)
        return tb_fail(error, -EROFS, "volume %s is read-only here: %s", volume->chain.name,
                       volume->fence);
    if (tb_volume_is_leaving(volume))
        return tb_fail(error, -ENOENT, "volume %s has left this pool", volume->chain.name);
    return tb_hot_check(&volume->pool->hot, error);
}

void tb_volume_start(struct tb_volume *volume)
{
    tb_cutter_start(volume);
    tb_janitor_start(volume);
    tb_warm_pins(volume);
}

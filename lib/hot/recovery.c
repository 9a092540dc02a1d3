/* Formatting a pool's devices, recovering their map, and checking it. */
#include "hot/tail.h"

int tb_hot_format(struct tb_hot *hot, const struct tb_header *plan, const char *settings,
                  struct tb_error *error)
{
    struct tb_env *env = hot->tasks->env;
    hot->header = *plan;
    hot->header.membership = hot->header.segment = 1;
    memcpy(hot->header.pool_id, env->roll.pool_id, TB_ID_BYTES);
    if (tb_is_zero(hot->header.pool_id, TB_ID_BYTES))
        env->random(env, hot->header.pool_id, TB_ID_BYTES);
    tb_slots_init(&hot->slots, plan->geometry.extent_bytes);
    for (unsigned place = 0; place < TB_MAX_DEVICES && env->disks[place]; place++) {
        env->random(env, hot->header.members[place].id, TB_ID_BYTES);
        tb_device_attach(hot, place, env->disks[place]);
    }
    tb_hot_regroup(hot);
    tb_watchdog_start(hot);
    uint32_t keepers = tb_map_choose_keepers(hot);
    TB_DEVICE_EACH (device, hot)
        device->member->keeper = keepers >> device->place & 1;
    hot->layout = tb_map_keeper(hot)->layout;

    struct tb_catalog catalog = {.settings = {(uint8_t *)settings, (uint32_t)strlen(settings)}};
    int result = tb_hot_clear_table(hot, 0, plan->geometry.slots, error);
    TB_DEVICE_EACH (device, hot)
        tb_hot_save_heat(device, NULL, NULL);
    if (result == 0 && tb_catalog_write(hot, &catalog, hot->header.segment) == 0)
        tb_hot_write_header(hot, NULL);
    TB_DEVICE_EACH (device, hot)
        if (device->health >= TB_DEVICE_FAILING)
            return tb_fail(error, -EIO, "%s cannot be used: %s", device->path, device->problem);
    return result < 0 ? result : tb_hot_check(hot, error);
}

static void open_empty_journal(struct tb_hot *hot)
{
    struct tb_journal *journal = &hot->journal;
    journal->appended = journal->durable = journal->segment_position = hot->header.position;
    journal->segment = hot->header.segment;
    journal->segment_used_bytes = 0;
}

/* The tail goes through the journal, so that a power cut cannot leave half of it in the table. */
static int recover_tail(struct tb_hot *hot, struct tb_error *error)
{
    const struct tb_tail *tail = tb_tail_of(hot);
    uint64_t position = hot->header.position;
    if (tail->stamp != tb_tail_stamp(hot) || tail->published == position)
        return 0;
    if (tail->published - position > hot->header.geometry.tail_bytes)
        return tb_hot_damaged(hot, error, "its journal does not end where it was left");
    tb_intact_replay(hot, position, tail->published);
    open_empty_journal(hot);
    hot->journal.appended = tail->published;
    if (tb_journal_write(hot) < 0)
        return tb_hot_check(hot, error);
    return tb_hot_fold(hot, tail->published, error);
}

int tb_hot_recover(struct tb_hot *hot, struct tb_error *error)
{
    struct tb_tail *tail = tb_tail_of(hot);
    hot->journal.buffer = tb_alloc_buffer(TB_BATCH_HEAD_BYTES + hot->header.geometry.tail_bytes);
    /* This syncs what a dead daemon left in a volatile cache, which must not vanish once it has
     * been seen. And the first fold overwrites the catalog that a stale copy of the header would
     * name. */
    tb_hot_write_header(hot, NULL);
    int result = tb_hot_check(hot, error);
    for (int segment = 0; segment < 2 && result == 0; segment++)
        result = tb_hot_fold(hot, TB_NEVER, error);
    if (result == 0)
        result = recover_tail(hot, error);
    if (result < 0)
        return result;

    bool unsure = !hot->header.mirrors_agree;
    hot->header.mirrors_agree = false;
    hot->header.generation++;
    if (tb_hot_write_header(hot, NULL) < 0)
        return tb_hot_check(hot, error);
    open_empty_journal(hot);
    tail->published = hot->header.position;
    tail->stamp = tb_tail_stamp(hot);
    tb_marker_start(hot);
    return unsure;
}

void tb_hot_stop(struct tb_hot *hot)
{
    tb_marker_stop(hot);
    if (hot->chores.count > 0)
        tb_hot_settle(hot);
    hot->flights.closing = true;
    tb_waiters_wake(&hot->flights.watchdog);
    tb_task_join(hot->tasks, &hot->chores);
    tb_task_join(hot->tasks, &hot->noting);
}

static int verify_header(struct tb_device *device, struct tb_error *error)
{
    struct tb_header header;
    tb_gate_hold(device->hot->tasks, &device->hot->header_gate);
    int result = tb_member_is_live(device->member) ? tb_device_read_header(device, &header, error)
                                                   : TB_HEADER_COPIES;
    tb_gate_leave(&device->hot->header_gate, 1);
    if (result > 0 && result < TB_HEADER_COPIES)
        return tb_fail(error, -EBADMSG, "a copy of the header of %s is damaged; restart to mend it",
                       device->path);
    return result < 0 ? result : 0;
}

static int verify_map(struct tb_device *keeper, struct tb_error *error)
{
    struct tb_catalog catalog;
    int result = tb_catalog_read(keeper, &catalog, error);
    tb_catalog_destroy(&catalog);
    return result < 0 ? result : tb_hot_check_table(keeper, error);
}

int tb_hot_verify(struct tb_hot *hot, struct tb_error *error)
{
    tb_gate_hold(hot->tasks, &hot->map_gate);
    int result = tb_hot_check(hot, error);
    TB_DEVICE_EACH (device, hot) {
        if (result == 0)
            result = verify_header(device, error);
        if (result == 0 && device->member->keeper)
            result = verify_map(device, error);
    }
    tb_gate_leave(&hot->map_gate, 1);
    return result;
}

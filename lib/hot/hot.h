/* The hot tier: one device, its slots, and the journal that makes their map durable.
 *
 * A change to the map is made in memory and appended to the tail, a ring that outlasts the process.
 * The journal's task writes the tail to the device in batches, and a full segment of batches is
 * folded into the slot table and the catalog. Everything here needs the pool's lock. */
#ifndef TB_HOT_HOT_H
#define TB_HOT_HOT_H

#include "base/runs.h"
#include "hot/record.h"
#include "hot/slots.h"

/* Syncs run one at a time, and each serves all who waited when it began. */
struct tb_syncs {
    struct tb_io io;
    struct tb_event start;
    uint64_t started;
    uint64_t finished;
    bool busy;
    struct tb_waiters served;
    struct tb_waiters next;
};

/* Positions count the bytes of all the records that the pool has ever made. */
struct tb_journal {
    uint64_t appended;
    uint64_t durable;
    uint64_t needed;  /* the end of the last record that a flush must cover */
    uint64_t mapping; /* the end of the last record whose data must be synced before it */
    uint64_t wanted;  /* someone waits for this much to be durable */
    bool hurry;       /* write a batch now, if only to empty the limbo */
    bool closing;
    uint64_t segment;
    uint64_t segment_position;
    uint32_t segment_used_bytes;
    uint8_t *buffer;
    struct tb_waiters writer;
    struct tb_waiters waiters;
    struct tb_group writing;
    struct tb_group folding;
};

struct tb_hot {
    struct tb_tasks *tasks;
    struct tb_header header;
    struct tb_layout layout;
    unsigned header_copy; /* one that is known to be whole */
    struct tb_slots slots;
    struct tb_journal journal;
    struct tb_syncs syncs;
    struct tb_error failure; /* once its code is set, nothing more is written */
    _Atomic bool failed;     /* the same, for those without the lock */
};

static inline uint64_t tb_hot_slot_at(const struct tb_hot *hot, uint32_t slot)
{
    return hot->layout.slots_at + (uint64_t)slot * hot->header.geometry.extent_bytes;
}

/* A sync or a write of the map has failed, so what is durable is unknown until a restart. */
void tb_hot_fail(struct tb_hot *hot, int code, const char *what);

/* Copies the failure, if any, into `error`, and returns its code. */
int tb_hot_check(const struct tb_hot *hot, struct tb_error *error);

/* Syncs. */

/* A ticket stands for the writes that have completed so far. */
static inline uint64_t tb_sync_ticket(const struct tb_hot *hot)
{
    return hot->syncs.started + 1;
}

/* Returns true if the ticket's writes are durable, or the device has failed. Else it posts `event`
 * when that may have changed. The caller runs on the event's loop. */
bool tb_sync_reach(struct tb_hot *hot, uint64_t ticket, struct tb_event *event);

/* In a task. */
int tb_hot_sync(struct tb_hot *hot);

/* The journal. */

enum tb_record_order {
    TB_RECORD_LAZY = 0,
    TB_RECORD_NEEDED = 1,     /* a flush covers it */
    TB_RECORD_AFTER_DATA = 2, /* it must not become durable before the writes completed so far */
};

/* Whether a transaction fits, which it does once the device has failed. If not, `event`, unless
 * NULL, is posted when that may have changed. */
bool tb_journal_room(struct tb_hot *hot, struct tb_event *event);
void tb_journal_wait_for_room(struct tb_hot *hot);

/* A transaction is the records up to a tb_journal_publish. A crash keeps all of it or none. */
void tb_journal_append(struct tb_hot *hot, struct tb_record record, unsigned order);
void tb_journal_publish(struct tb_hot *hot);

/* As tb_sync_reach, for the records before `position`. */
bool tb_journal_reach(struct tb_hot *hot, uint64_t position, struct tb_event *event);

void tb_journal_hurry(struct tb_hot *hot);

/* In a task: makes every record and every completed write durable. */
int tb_hot_flush(struct tb_hot *hot, struct tb_error *error);

/* In a task: writes what the tail holds as one batch. */
int tb_journal_write(struct tb_hot *hot);

void tb_journal_start(struct tb_hot *hot);

/* In a task: writes and folds everything. */
void tb_journal_stop(struct tb_hot *hot);

/* The catalog: all that is not about one slot. */

struct tb_blob {
    uint8_t *data;
    uint32_t bytes;
};

struct tb_catalog {
    struct tb_blob settings;
    uint32_t count;
    struct tb_catalog_volume {
        struct tb_blob blob; /* empty where there is no such volume */
        struct tb_runs zeros;
    } * volumes;
};

/* All that follows is for tasks. */

/* Reads the catalog that the header names. Destroy it whatever the result. */
int tb_catalog_read(struct tb_hot *hot, struct tb_catalog *catalog, struct tb_error *error);
int tb_catalog_write(struct tb_hot *hot, const struct tb_catalog *catalog, uint64_t segment);
void tb_catalog_apply(struct tb_catalog *catalog, const struct tb_record *record);
void tb_catalog_destroy(struct tb_catalog *catalog);

/* Folds the oldest segment, which must end at `end_position` unless that is TB_NEVER. */
int tb_hot_fold(struct tb_hot *hot, uint64_t end_position, struct tb_error *error);

/* Syncs what was written before, then makes `header` the durable one. */
int tb_hot_write_header(struct tb_hot *hot, struct tb_header header);

int tb_hot_clear_table(struct tb_hot *hot);

/* Writes an empty device. */
int tb_hot_format(struct tb_hot *hot, const struct tb_geometry *geometry, const char *settings,
                  struct tb_error *error);

/* Folds all that an earlier run left, so that the table and the catalog are the whole truth. */
int tb_hot_recover(struct tb_hot *hot, struct tb_error *error);

/* Visits each entry of the slot table, with the heat that was saved for it, until one fails. */
typedef int tb_entry_fn(void *context, const struct tb_record *record, uint64_t heat);
int tb_hot_scan(struct tb_hot *hot, tb_entry_fn *visit, void *context, struct tb_error *error);

int tb_hot_save_heat(struct tb_hot *hot, uint64_t (*heat)(void *context, uint32_t slot),
                     void *context);

/* Checks the headers, the catalog and the table of a pool that is running. */
int tb_hot_verify(struct tb_hot *hot, struct tb_error *error);

int tb_hot_damaged(const struct tb_hot *hot, struct tb_error *error, const char *what);
int tb_hot_io_error(const struct tb_hot *hot, struct tb_error *error, int code);

#endif

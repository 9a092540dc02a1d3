/* The simulator runs the real engine on one thread, against a model of its disk, its store and its
 * clock. One seed decides everything, so it replays a failure exactly. */
#ifndef TB_SIM_SIM_H
#define TB_SIM_SIM_H

#include "pool/pool.h"

#define EXTENT_BYTES   16384U
#define EXTENT_SECTORS (EXTENT_BYTES / TB_SECTOR_BYTES)
#define VOLUMES        2
#define HOSTS          2
#define LANES          2

/* A volume is used in a few clusters that lie far apart, so that its map has several levels. A
 * "cell" numbers the sectors of those clusters. */
#define CLUSTERS        3U
#define CLUSTER_EXTENTS 8U
#define CLUSTER_CELLS   (CLUSTER_EXTENTS * EXTENT_SECTORS)
#define CELLS           (CLUSTERS * CLUSTER_CELLS)

/* world.c */

struct loop {
    struct tb_loop loop;
    struct process *process;
    uint64_t last_post_us;
    uint64_t alarm_serial;
    struct tb_event *alarm;
};

struct world {
    uint64_t seed;
    uint64_t random;
    uint64_t now_us;
    uint64_t tick; /* orders what users see */
    uint64_t steps;
    bool verbose;
    uint32_t disk_faults;  /* in 10,000 calls */
    uint32_t store_faults; /* in 100 */
    uint64_t store_us;     /* its usual latency */
    enum {
        STORE_UP,
        STORE_REFUSING,
        STORE_SILENT,
        STORE_NO_PUTS
    } outage;
    uint64_t trouble_tick; /* the last at which a request had a reason to fail */
    bool slow_sweeps;      /* a listing of packs takes seconds to arrive */
    bool calm;             /* no earlier trouble can still be felt */
    uint32_t last_cell;
    uint32_t writes;
    uint64_t cluster_extents[CLUSTERS];
    uint64_t volume_bytes;
};

extern struct world world;

uint64_t roll(uint64_t below);
bool chance(uint32_t percent);
_Noreturn void fail(const char *format, ...) TB_PRINTF(1, 2);
void trace(const char *format, ...) TB_PRINTF(1, 2);

/* Mostly near `usual_us`, and now and then far beyond. */
uint64_t latency(uint64_t usual_us);

void at_time(uint64_t when_us, void (*run)(void *argument, uint64_t tag), void *argument,
             uint64_t tag);
void loop_init(struct loop *loop, struct process *process);

/* Returns false if nothing is due by `until_us`, which is then the time. */
bool step(uint64_t until_us);
void run_for(uint64_t us);
void world_reset(uint64_t seed);

#define AWAIT(condition, seconds, what)                                                            \
    do {                                                                                           \
        uint64_t limit_us = world.now_us + (seconds)*TB_SECOND_US;                                 \
        while (!(condition))                                                                       \
            if (!step(limit_us))                                                                   \
                fail("stuck: %s", what);                                                           \
    } while (0)

/* disk.c */

struct disk {
    struct tb_disk disk;
    uint8_t *visible;
    uint8_t *durable;
    struct unsynced *unsynced;
    size_t unsynced_count;
    uint64_t serial;
    struct tb_io **flying;
    size_t flying_count;
};

void disk_init(struct disk *disk, uint64_t bytes, uint32_t align_bytes);
void disk_free(struct disk *disk);
void disk_submit(struct tb_loop *loop, struct tb_io *io);

/* The writes in flight land, or not, or in part. */
void disk_orphan_writes(struct disk *disk);
void disk_cut_power(struct disk *disk);

/* store.c */

struct object {
    char key[TB_STORE_KEY_BYTES];
    uint8_t *data;
    size_t bytes;
    bool unreadable;
};

struct bucket {
    struct object *objects; /* by key */
    size_t count;
    uint64_t requests;
};

extern struct bucket bucket;

struct object *bucket_find(const char *key);
void bucket_reset(void);
int store_open(struct tb_env *env, const struct tb_store_options *options, struct tb_store **store,
               struct tb_error *error);

/* oracle.c: what each sector may hold. A value is the number of a write, or 0 for zeros. */

struct version {
    uint32_t value;
    bool durable;
    uint64_t start_tick;
    uint64_t ack_tick;        /* or TB_NEVER */
    uint64_t impossible_tick; /* when it was seen not to have happened, or TB_NEVER */
};

struct history {
    struct version *versions;
    uint32_t count;
    uint32_t floor;      /* no read may return an earlier one */
    bool busy;           /* a write is in flight */
    uint64_t ended_tick; /* of the last one */
};

/* One volume, during one owner's epoch. */
struct timeline {
    struct timeline *earlier;
    uint64_t epoch;
    uint64_t flushed_tick;
    uint64_t recovered_tick;
    uint64_t checkpoint_tick; /* no checkpoint may be of an earlier instant */
    struct history cells[CELLS];
};

uint64_t cell_offset(uint32_t cell);
void sector_fill(uint8_t *sector, uint32_t cell, uint32_t value);
uint32_t sector_value(const uint8_t *sector, uint32_t cell);

struct timeline *timeline_make(const uint32_t *image, uint64_t epoch, struct timeline *earlier);
void timeline_free(struct timeline *timeline);
void oracle_write_starts(struct timeline *timeline, uint32_t cell, uint32_t value);
void oracle_write_ends(struct timeline *timeline, uint32_t cell, bool acked, bool durable);
void oracle_read(struct timeline *timeline, uint32_t cell, uint32_t floor, uint64_t start_tick,
                 uint32_t value);
void oracle_crash(struct timeline *timeline, bool lossy);
void oracle_check_image(const struct timeline *timeline, const uint32_t *image);

/* audit.c: watches the bucket, and reads it with no help from a pool. */

struct ledger {
    struct tb_commit latest;
    struct timeline *timeline;
    uint32_t image[CELLS];  /* of the latest checkpoint */
    struct tb_table needed; /* hashes of the keys that it is made of */
    uint64_t live_bytes;
};

extern struct ledger ledgers[VOLUMES];
extern const char *const volume_names[VOLUMES];

void audit_put(const struct object *object, bool writer_alive);
void audit_delete(const char *key);
void audit_settled(int volume);
void audit_reset(void);

/* host.c */

struct view {
    struct tb_volume *volume;
    struct timeline *timeline;
};

struct process {
    struct tb_env env;
    struct host *host;
    struct tb_pool *pool;
    bool dead;       /* it winds down, with no more effect on its disk or the oracle */
    bool lost_cache; /* a sync has failed, so its reads may be stale */
    bool stopping;
    bool stopped;
    struct loop mover;
    struct loop loops[LANES];
    struct tb_lane *lanes[LANES];
    struct view views[VOLUMES];
    struct job *jobs; /* requests in flight */
    uint32_t job_count;
    struct order *orders; /* calls in progress */
    struct process *older;
};

struct host {
    struct disk disk;
    uint8_t *tail;
    uint8_t boot_id[TB_ID_BYTES];
    size_t tail_bytes;
    struct process *process;
    struct timeline *timelines[VOLUMES]; /* of the copies on its disk */
};

/* A call, and its arguments. */
struct order {
    struct tb_call call;
    struct process *process;
    struct order *next;
    const char *what;
    int volume;
    struct tb_range range;
    const char *text;
    const struct tb_geometry *geometry;
    struct timeline *timeline;
    bool force;
    bool awaited;
    bool over;
    uint64_t start_tick;
    void (*succeeded)(struct order *order);
};

struct order *order_start(struct process *process, const char *what,
                          int (*run)(struct tb_call *call), struct order order);

/* Waits for the call. With `must`, a failure fails the seed. */
int order_run(struct process *process, const char *what, int (*run)(struct tb_call *call),
              struct order order, bool must);

static inline struct order *order_of(struct tb_call *call)
{
    return TB_CONTAINER(call, struct order, call);
}

void host_format(struct host *host, const char *settings);
void host_free(struct host *host);

/* Starts the daemon, if need be several times: a recovery can fail or be cut short too. */
void host_start(struct host *host, bool interrupt);
void host_kill(struct host *host, bool power);
void host_stop(struct host *host);

/* As if the disk were plugged into another machine. Returns the tail that it leaves behind. */
uint8_t *host_swap_tail(struct host *host, uint8_t *tail);

void host_open_volumes(struct host *host);
void host_close_volume(struct host *host, int volume);
void processes_reap(void);

/* load.c */

void load_random(struct process *process);

/* A few requests on one extent, one at a time, so that nothing else makes them durable. */
void load_focus(struct process *process);

void load_cancel(struct process *process, bool all);
void load_drain(struct process *process);

/* Reads every cell of every open volume. */
void load_scan(struct process *process);

/* While the store is down: dirty data can still be written, flushed and read. */
void load_probe_hot(struct process *process);

/* Writes one sector in each of some extents. */
void load_sprinkle(struct process *process, int volume);

/* story.c */

void story_run(void);

#endif

/* The mover: all that goes between the tiers. It needs the pool's lock, and whatever takes an asker
 * or a patience blocks its task. */
#ifndef TB_MOVER_MOVER_H
#define TB_MOVER_MOVER_H

#include "mover/garbage.h"

/* Space. */

void tb_space_start(struct tb_pool *pool);

/* Whether the volume may take a slot now. If not, the evictor sets to work. */
bool tb_space_has_room(struct tb_volume *volume);

/* As that, for a write, which is also paced. If not, `event` is posted when it should ask again. */
bool tb_space_admit(struct tb_volume *volume, struct tb_event *event);

/* Slots were taken, were refused or have become clean. */
void tb_space_review(struct tb_pool *pool);

bool tb_space_is_short(const struct tb_pool *pool);

/* The task that lets cooled extents go, seals idle ones and saves the heat. */
void tb_cooling_start(struct tb_pool *pool);

/* In a task, while the pool stops: does what makes the next start cheap. */
void tb_cooling_stop(struct tb_pool *pool);

/* Takes `bytes` from the pool's and the volume's migration rates. */
int tb_throttle(struct tb_volume *volume, uint64_t bytes, const struct tb_patience *patience);
void tb_throttle_observe(struct tb_pool *pool, uint64_t hot_read_us, uint64_t now_us);

/* Cuts. */

void tb_cutter_start(struct tb_volume *volume);

/* A write or a trim has changed the volume. */
void tb_cut_note_change(struct tb_volume *volume);

/* Has what is wanted and the zero ranges committed within `delay_us`. */
void tb_cut_schedule(struct tb_volume *volume, uint64_t delay_us);

/* Call it before a slot is changed or removed. True means that the open cut still needs the present
 * content, which must then go to tb_cut_keep. */
bool tb_cut_claims(struct tb_volume *volume, uint32_t slot);

/* `aside` holds the extent as it was for the cut of `gen`, which may be over, if the copy is
 * `whole`. */
void tb_cut_keep(struct tb_volume *volume, uint64_t gen, uint64_t extent, uint32_t aside,
                 bool whole);

/* The open cut will not be a checkpoint. Writers no longer wait for it. */
void tb_cut_abandon(struct tb_volume *volume);

/* Waits until the store alone holds the volume as it is now, or has failed for `cold-timeout`.
 * `call`, which may be NULL, is told the progress. */
int tb_cut_await_checkpoint(struct tb_volume *volume, const _Atomic bool *cancelled,
                            struct tb_call *call, struct tb_error *error);

/* The same for what is wanted now. */
int tb_cut_await_cleaning(struct tb_volume *volume, struct tb_call *call);

/* Fetching. */

/* Later ones take precedence where two share a fetch. */
enum tb_purpose {
    TB_FOR_FILL, /* to complete a partly written extent, and never to take a slot */
    TB_FOR_READ_AHEAD,
    TB_FOR_READ,
    TB_FOR_PROMOTE,
};

/* What someone wants of the head's map. */
struct tb_want {
    uint64_t extent;
    struct tb_patchwork part; /* without `data`, the extent is only to be rehydrated */
    bool own;                 /* and then into a slot that is not shared */
    int result;
    uint32_t depth; /* where a frame was unreadable, the layers from that one down; else 0 */
    bool waited;    /* for the store */
    bool hot;       /* it has had a slot, however briefly */
};

/* Settles each want. Returns the first failure. What is fetched also goes to the hot tier. */
int tb_fetch(struct tb_volume *volume, struct tb_want *wants, size_t count, enum tb_purpose purpose,
             const struct tb_asker *asker);

/* An extent as the head's map has it. */
struct tb_delivery {
    uint64_t extent;
    uint64_t id;         /* of its frame; 0 where it is zero */
    uint64_t commit;     /* the number of the one whose map was asked */
    const uint8_t *data; /* NULL where it is zero */
    enum tb_purpose purpose;
    uint32_t read_bytes; /* that requests have taken from it */
    bool inherited;      /* other volumes have the frame too */
    bool admitted;
    bool settled;
    bool installed;
};

/* Puts deliveries into new slots, or under the sectors of partly written ones. It drops any that a
 * write, a trim or a commit has overtaken. */
void tb_install(struct tb_volume *volume, struct tb_delivery *deliveries, size_t count,
                uint64_t since_us);

/* Rehydrates the extents of `run` in the background, unless too much of that is going on. */
void tb_prefetch(struct tb_volume *volume, struct tb_run run, enum tb_purpose purpose);

/* Returns once each extent of the run is zero or has been wholly hot. */
int tb_promote(struct tb_volume *volume, struct tb_run run, struct tb_call *call,
               struct tb_error *error);

/* In the background: rehydrates what is pinned, or what the last owner had hot. */
void tb_warm_pins(struct tb_volume *volume);
void tb_warm_from_hint(struct tb_volume *volume);

#endif

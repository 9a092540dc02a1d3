/* The ublk front end: volumes as /dev/ublkbN, and snapshots as read-only ones.
 *
 * An attachment is recorded in the pool's directory and stands until it is detached. Its device
 * outlives the daemon: I/O pauses, and goes on when the next daemon starts. After a reboot the
 * device is made anew. Between start and stop, any number of threads may call in at once. */
#ifndef TB_UBLK_UBLK_H
#define TB_UBLK_UBLK_H

#include <tierblk/tierblk.h>

struct tb_ublk;

struct tb_ublk_attachment {
    char volume[TB_FULL_NAME_MAX + 1];
    char device[32];       /* "/dev/ublkbN", or "" while there is none */
    const char *state;     /* "attached", "starting" or "failed" */
    struct tb_error error; /* why it failed */
};

/* Call it before the process has a second thread. It marks this thread and all later ones as
 * serving I/O, so that reclaiming memory for them never waits for a write to their own device. */
void tb_ublk_prepare_process(void);

/* Brings back the recorded attachments in the background, so it waits for no I/O. One that fails is
 * logged and listed, and a kernel without ublk is no error. `pool_path` is the pool's directory. */
int tb_ublk_start(struct tb_pool *pool, const char *pool_path, struct tb_ublk **ublk,
                  struct tb_error *error);

/* Makes calls that wait for a device give up, and refuses new ones. Call it before joining the
 * threads that may be in them. */
void tb_ublk_interrupt(struct tb_ublk *ublk);

/* Pauses the devices for the next daemon, closes their volumes and frees `ublk`. */
void tb_ublk_stop(struct tb_ublk *ublk);

/* Returns once the device works. A volume that is attached already keeps its device. */
int tb_ublk_attach(struct tb_ublk *ublk, const char *volume, struct tb_ublk_attachment *attachment,
                   struct tb_error *error);

/* Flushes the volume and removes its device. -EBUSY if the device is mounted or otherwise held. */
int tb_ublk_detach(struct tb_ublk *ublk, const char *volume, struct tb_error *error);

enum tb_ublk_growth {
    TB_UBLK_NOT_ATTACHED,
    TB_UBLK_GROWN,          /* the device has the volume's size */
    TB_UBLK_AT_NEXT_ATTACH, /* it keeps its own until it is detached */
};

/* Makes the device follow a volume that has been resized, where the kernel can. */
enum tb_ublk_growth tb_ublk_resize(struct tb_ublk *ublk, const char *volume);

/* Calls `visit` with each attachment. It must not call the functions above. */
void tb_ublk_list(struct tb_ublk *ublk,
                  void (*visit)(void *context, const struct tb_ublk_attachment *attachment),
                  void *context);

#endif

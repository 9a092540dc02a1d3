/* A pool's directory. It only says where to look for the devices, and which of them have been taken
 * out: all else is on the devices themselves. These calls block. */
#ifndef TB_API_DIRECTORY_H
#define TB_API_DIRECTORY_H

#include "api/claim.h"

#define TB_POOL_ID      "pool-id" /* it makes the directory a pool */
#define TB_POOL_DEVICES "devices" /* a link for each, named by its place */
#define TB_POOL_TAIL    "journal.tail"
#define TB_POOL_HOT     "hot0" /* the default device */
#define TB_POOL_COLD    "cold" /* the default store */
#define TB_PENDING      ".new"

struct tb_directory {
    char *path; /* absolute */
    struct tb_roll roll;
    struct tb_disk *disks[TB_MAX_DEVICES]; /* without gaps */
    struct tb_claim claim;                 /* of the device that was added last */
};

/* Reads the roll, and locks the devices that are there. Close it whatever the result. */
int tb_directory_open(struct tb_directory *directory, struct tb_error *error);

/* Lets an engine use the directory and its disks, which are in `env->disks` from then on. */
void tb_directory_serve(struct tb_directory *directory, struct tb_env *env);

/* `paths` is as for tb_env's save_roll. The roll comes last, and all is durable by the return. */
int tb_directory_save(const char *path, const struct tb_roll *roll, char *const *paths,
                      struct tb_error *error);

/* Removes all that tb_directory_save makes. */
void tb_directory_clear(const char *path);

#endif

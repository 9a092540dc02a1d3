/* What the host does with disks. It blocks, so it is done on a worker. */
#include "hot/hot.h"

struct errand {
    struct tb_env *env;
    const char *path;
    bool flag;
    struct tb_disk *disk;
    const struct tb_roll *roll;
    char *paths[TB_MAX_DEVICES];
    struct tb_error *error;
    int result;
};

static int run(struct tb_hot *hot, void (*work)(void *argument), struct errand *errand)
{
    errand->env = hot->tasks->env;
    tb_gate_hold(hot->tasks, &hot->host_gate);
    tb_task_work(hot->tasks, work, errand, TB_NEVER);
    tb_gate_leave(&hot->host_gate, 1);
    return errand->result;
}

static struct tb_disk **entry_of(struct tb_env *env, const struct tb_disk *disk)
{
    for (size_t i = 0; i < TB_COUNT(env->disks); i++)
        if (env->disks[i] == disk)
            return &env->disks[i];
    return NULL;
}

static void open_disk(void *argument)
{
    struct errand *it = argument;
    it->result = it->env->open_disk(it->env, it->path, it->flag, &it->disk, it->error);
}

int tb_hot_open_disk(struct tb_hot *hot, const char *path, bool fresh, struct tb_disk **disk,
                     struct tb_error *error)
{
    struct errand errand = {.path = path, .flag = fresh, .error = error};
    struct tb_disk **entry = entry_of(hot->tasks->env, NULL);
    if (!entry)
        return tb_fail(error, -EMFILE, "the pool's directory names too many devices");
    if (run(hot, open_disk, &errand) == 0)
        *entry = *disk = errand.disk;
    return errand.result;
}

static void close_disk(void *argument)
{
    struct errand *it = argument;
    it->env->close_disk(it->env, it->disk, it->flag);
}

void tb_hot_close_disk(struct tb_hot *hot, struct tb_disk *disk, bool undo)
{
    *entry_of(hot->tasks->env, disk) = NULL;
    run(hot, close_disk, &(struct errand){.disk = disk, .flag = undo});
}

static void save_roll(void *argument)
{
    struct errand *it = argument;
    it->result = it->env->save_roll(it->env, it->roll, it->paths, it->error);
}

int tb_hot_save_roll(struct tb_hot *hot, const struct tb_roll *roll, struct tb_error *error)
{
    struct errand errand = {.env = hot->tasks->env, .roll = roll, .error = error};
    TB_DEVICE_EACH (device, hot)
        errand.paths[device->place] = tb_strdup(device->path);
    tb_task_work(hot->tasks, save_roll, &errand, TB_NEVER);
    for (size_t i = 0; i < TB_MAX_DEVICES; i++)
        free(errand.paths[i]);
    return errand.result;
}

/* What a task has the workers do for it. */
#include "task/task.h"

#define SHORT_WORK_BYTES (128 * TB_KIB)

struct errand {
    struct tb_job job;
    struct tb_task *task;
    void (*work)(void *argument);
    void *argument;
};

static void run_errand(struct tb_job *job)
{
    struct errand *errand = TB_CONTAINER(job, struct errand, job);
    errand->work(errand->argument);
}

static void errand_done(struct tb_event *event)
{
    tb_task_resume(TB_CONTAINER(event, struct errand, job.done)->task);
}

void tb_task_work(struct tb_tasks *tasks, void (*work)(void *argument), void *argument,
                  uint64_t bytes)
{
    if (bytes <= SHORT_WORK_BYTES) {
        work(argument);
        return;
    }
    struct errand errand = {
        .job = {.done = {.loop = tasks->env->mover, .run = errand_done}, .work = run_errand},
        .task = tasks->current,
        .work = work,
        .argument = argument,
    };
    tasks->env->work(tasks->env, &errand.job);
    tb_task_suspend(tasks);
}

/* Runs, as a sorted array. */
#include "base/runs.h"

static size_t search(const struct tb_runs *runs, uint64_t extent)
{
    size_t low = 0;
    for (size_t high = runs->count; low < high;) {
        size_t middle = low + (high - low) / 2;
        if (runs->at[middle].end <= extent)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

static void splice(struct tb_runs *runs, size_t first, size_t end, const struct tb_run *with,
                   size_t count)
{
    size_t total = runs->count - (end - first) + count;
    if (!runs->at || total > runs->capacity) {
        runs->capacity = 2 * total;
        runs->at = tb_realloc(runs->at, runs->capacity * sizeof *with);
    }
    memmove(&runs->at[first + count], &runs->at[end], (runs->count - end) * sizeof *with);
    memcpy(&runs->at[first], with, count * sizeof *with);
    runs->count = total;
}

void tb_runs_add(struct tb_runs *runs, struct tb_run run)
{
    /* Neighbours that merely touch are taken in too, so that those with the same stamp merge. */
    size_t first = run.first ? search(runs, run.first - 1) : 0;
    size_t end = first;
    while (end < runs->count && runs->at[end].first <= run.end)
        end++;

    struct tb_run with[3];
    size_t count = 0;
    struct tb_run left = first < end ? runs->at[first] : run;
    struct tb_run right = first < end ? runs->at[end - 1] : run;
    if (left.stamp == run.stamp)
        run.first = tb_min(run.first, left.first);
    if (right.stamp == run.stamp)
        run.end = tb_max(run.end, right.end);
    if (left.first < run.first)
        with[count++] = (struct tb_run){left.first, run.first, left.stamp};
    with[count++] = run;
    if (right.end > run.end)
        with[count++] = (struct tb_run){run.end, right.end, right.stamp};
    splice(runs, first, end, with, count);
}

const struct tb_run *tb_runs_next(const struct tb_runs *runs, uint64_t extent)
{
    size_t at = search(runs, extent);
    return at < runs->count ? &runs->at[at] : NULL;
}

bool tb_runs_cover(const struct tb_runs *runs, uint64_t extent)
{
    const struct tb_run *run = tb_runs_next(runs, extent);
    return run && run->first <= extent;
}

void tb_runs_drop(struct tb_runs *runs, uint64_t stamp)
{
    size_t kept = 0;
    for (size_t i = 0; i < runs->count; i++)
        if (runs->at[i].stamp > stamp)
            runs->at[kept++] = runs->at[i];
    runs->count = kept;
    if (kept == 0)
        tb_runs_clear(runs);
}

void tb_runs_copy(struct tb_runs *to, const struct tb_runs *from)
{
    tb_runs_clear(to);
    if (from->count > 0)
        splice(to, 0, 0, from->at, from->count);
}

void tb_runs_clear(struct tb_runs *runs)
{
    free(runs->at);
    *runs = (struct tb_runs){0};
}

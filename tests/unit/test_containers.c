/* The set, the table and the runs, each against a plain array. */
#include "base/runs.h"
#include "base/table.h"

#include <setjmp.h>
#include <stdarg.h>

#include <cmocka.h>

#define SPAN 300

/* Spread out, so that the set has several levels. */
static uint64_t spread(uint64_t index)
{
    return index * index * index * index * 30011;
}

static void set_matches_an_array(void **state)
{
    (void)state;
    struct tb_set set = {0};
    bool model[SPAN] = {0};
    for (uint64_t step = 0; step < 20000; step++) {
        uint64_t at = tb_mix(step) % SPAN;
        bool add = tb_mix(~step) % 100 < (step / 2000 % 2 ? 10 : 70);
        assert_int_equal((add ? tb_set_add : tb_set_remove)(&set, spread(at)), model[at] != add);
        model[at] = add;

        uint64_t from = tb_mix(step + 1) % SPAN;
        uint64_t next = from + 1;
        while (next < SPAN && !model[next])
            next++;
        assert_int_equal(tb_set_has(&set, spread(from)), model[from]);
        assert_int_equal(tb_set_next(&set, spread(from) + 1),
                         next < SPAN ? spread(next) : TB_NEVER);
    }
    tb_set_clear(&set);
}

static void table_shrinks_with_its_content(void **state)
{
    (void)state;
    struct tb_table table = {0};
    for (uint64_t key = 0; key < 10000; key++)
        tb_table_put(&table, key, key + 1);
    for (uint64_t key = 3; key < 10000; key++)
        tb_table_put(&table, key, 0);
    assert_int_equal(table.count, 3);
    assert_in_range(table.capacity, 4, 32);
    assert_int_equal(tb_table_get(&table, 2), 3);
    assert_int_equal(tb_table_get(&table, 3), 0);
    tb_table_clear(&table);
}

static void assert_runs_are(const struct tb_runs *runs, const uint64_t model[SPAN])
{
    size_t count = 0;
    for (uint64_t at = 0; at < SPAN; at++) {
        assert_int_equal(tb_runs_cover(runs, at) ? tb_runs_next(runs, at)->stamp : 0, model[at]);
        count += model[at] && (at == 0 || model[at - 1] != model[at]);
    }
    assert_int_equal(runs->count, count);
}

static void runs_match_an_array_and_stay_merged(void **state)
{
    (void)state;
    struct tb_runs runs = {0};
    uint64_t model[SPAN] = {0};
    for (uint64_t step = 0; step < 5000; step++) {
        struct tb_run run = {tb_mix(step) % (SPAN - 1), 0, 1 + tb_mix(~step) % 4};
        run.end = tb_min(run.first + 1 + tb_mix(step * 3) % 20, SPAN);
        tb_runs_add(&runs, run);
        for (uint64_t at = run.first; at < run.end; at++)
            model[at] = run.stamp;
        if (step % 37 == 0) {
            tb_runs_drop(&runs, 2);
            for (uint64_t at = 0; at < SPAN; at++)
                model[at] = model[at] > 2 ? model[at] : 0;
        }
        assert_runs_are(&runs, model);
    }
    tb_runs_clear(&runs);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(set_matches_an_array),
        cmocka_unit_test(table_shrinks_with_its_content),
        cmocka_unit_test(runs_match_an_array_and_stay_merged),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}

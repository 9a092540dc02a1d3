/* Quantities: what is read, what is refused, and that printing reads back. */
#include "base/units.h"

#include <setjmp.h>
#include <stdarg.h>

#include <cmocka.h>

static void reads_what_people_write(void **state)
{
    (void)state;
    static const struct {
        tb_parse_fn *parse;
        const char *text;
        uint64_t value;
    } cases[] = {
        {tb_parse_size, "512", 512},
        {tb_parse_size, "010", 10},
        {tb_parse_size, "64K", 65536},
        {tb_parse_size, " 10 gb\r\n", 10737418240},
        {tb_parse_size, "1.5TiB", 1649267441664},
        {tb_parse_size, ".5m", 524288},
        {tb_parse_size, "16P", 18014398509481984},
        {tb_parse_size, "9223372036854775807", INT64_MAX},
        {tb_parse_limit, "OFF", TB_NEVER},
        {tb_parse_rate, "100MiB/s", 104857600},
        {tb_parse_duration, "0", 0},
        {tb_parse_duration, "90", 90000},
        {tb_parse_duration, "250ms", 250},
        {tb_parse_duration, "0.5s", 500},
        {tb_parse_duration, "1h 30min", 5400000},
        {tb_parse_duration, "30D", 2592000000},
        {tb_parse_duration, "off", TB_NEVER},
        {tb_parse_duration, "1M", 60000},
        {tb_parse_lifetime, "30min", 1800000},
        {tb_parse_lifetime, "1h30m", 5400000},
        {tb_parse_lifetime, "2 weeks", 1209600000},
        {tb_parse_lifetime, "1y", 31536000000},
        {tb_parse_lifetime, "never", TB_NEVER},
        {tb_parse_percent, "60 %", 60},
        {tb_parse_count, "19", 19},
    };
    for (size_t i = 0; i < TB_COUNT(cases); i++) {
        uint64_t value = 1;
        assert_int_equal(cases[i].parse(cases[i].text, &value, NULL), 0);
        assert_int_equal(value, cases[i].value);
    }
}

static void refuses_the_rest_and_quotes_it(void **state)
{
    (void)state;
    static const struct {
        tb_parse_fn *parse;
        const char *text;
    } cases[] = {
        {tb_parse_lifetime, "7"},
        {tb_parse_lifetime, "1M"},
        {tb_parse_lifetime, "6m"},
        {tb_parse_lifetime, "1m15d"},
        {tb_parse_lifetime, "1m12h"},
        {tb_parse_lifetime, "1y6m"},
        {tb_parse_lifetime, "1d12"},
        {tb_parse_lifetime, "1mo"},
        {tb_parse_size, ""},
        {tb_parse_size, "-1G"},
        {tb_parse_size, "G"},
        {tb_parse_size, "10X"},
        {tb_parse_size, "1,5G"},
        {tb_parse_size, "1.5"},
        {tb_parse_size, "1e3"},
        {tb_parse_size, "1G1"},
        {tb_parse_size, "off"},
        {tb_parse_size, "8E"},
        {tb_parse_size, "18446744073709551616"},
        {tb_parse_size, "340282366920938463463374607431768211457E"},
        {tb_parse_duration, "1h30"},
        {tb_parse_duration, "1 30m"},
        {tb_parse_duration, "5 months"},
        {tb_parse_duration, "offer"},
        {tb_parse_percent, "0.6"},
        {tb_parse_count, "3k"},
    };
    for (size_t i = 0; i < TB_COUNT(cases); i++) {
        uint64_t value = 7;
        struct tb_error error;
        assert_int_equal(cases[i].parse(cases[i].text, &value, &error), -EINVAL);
        assert_int_equal(value, 7);
        assert_non_null(strstr(error.message, cases[i].text));
    }
}

static void exact_text_reads_back(void **state)
{
    (void)state;
    for (uint64_t i = 0; i < 2000; i++) {
        uint64_t value = (tb_mix(i) >> 54) << (i % 53);
        uint64_t read = 0;
        assert_int_equal(tb_parse_size(tb_size_text(value).text, &read, NULL), 0);
        assert_int_equal(read, value);
        assert_int_equal(tb_parse_duration(tb_duration_text(i * 1500).text, &read, NULL), 0);
        assert_int_equal(read, i * 1500);
    }
}

static void prints_for_people(void **state)
{
    (void)state;
    assert_string_equal(tb_size_text(1536 * TB_MIB).text, "1536M");
    assert_string_equal(tb_duration_text(90000).text, "90s");
    assert_string_equal(tb_size_brief(1536 * TB_MIB).text, "1.5 GiB");
    assert_string_equal(tb_size_brief(0).text, "0 B");
    assert_string_equal(tb_duration_brief(9000000).text, "2.5 h");
    assert_string_equal(tb_duration_brief(TB_NEVER).text, "never");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(reads_what_people_write),
        cmocka_unit_test(refuses_the_rest_and_quotes_it),
        cmocka_unit_test(exact_text_reads_back),
        cmocka_unit_test(prints_for_people),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}

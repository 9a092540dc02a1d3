/* Traces in every format, as tools write them and as people save them; and the bill. */
#include "base/units.h"
#include "replay/cost.h"
#include "replay/trace.h"

#include <inttypes.h>
#include <math.h>
#include <setjmp.h>
#include <stdarg.h>

#include <cmocka.h>

#define TWO_REQUESTS "0 w0 4096+512, 2000000 r0 1048576+8192, "

/* Each request as "time op+volume offset+length, ", or else the error. */
static const char *read_bytes(const char *bytes, size_t size)
{
    static char text[1024];
    FILE *file = fmemopen((void *)bytes, size, "r");
    struct tb_trace *trace = tb_trace_open(file);
    struct tb_trace_request request;
    struct tb_error error;
    int result;
    *text = '\0';
    while ((result = tb_trace_next(trace, &request, &error)) > 0)
        tb_format(text + strlen(text), sizeof text - strlen(text),
                  "%" PRIu64 " %c%u %" PRIu64 "+%" PRIu64 ", ", request.time_us, "-rwt"[request.op],
                  request.volume, request.offset_bytes, request.length_bytes);
    if (result < 0)
        tb_format(text, sizeof text, "%s", error.message);
    tb_trace_close(trace);
    assert_int_equal(fclose(file), 0);
    return text;
}

static const char *read_text(const char *text)
{
    return read_bytes(text, strlen(text));
}

static void all_spellings_mean_the_same(void **state)
{
    (void)state;
    static const char *const traces[] = {
        "version,time,op,size,lbn\n1,50,2a,512,8\n1,52,28,8192,2048\n",
        "1,50,2A,512,8\n1,51,35,0,0\n1,52,88,8192,2048",
        "\xef\xbb\xbfVersion, Time, OP, Size, LBN\r\n\r\n1, 50, 2a, 512, "
        "8\r\n1,52,28,8192,2048\r\n",
        "sep=;\rMy "
        "trace;;\r\"lbn\";\"op\";size;time\r8;2a;512.0;50\r;;;\r\"2048\";28;8192;52;\r\x1a",
        "# a note\n1\t50.5\t2a\t512\t8\n1\t52.5\t28\t8192\t2048\n",
        "128166372003061629,web,0,Write,4096,512,7\n128166372023061629,WEB,0,read,1048576,8192,9\n",
        ("Timestamp,Hostname,Disk Number,Type,Offset,Size,ResponseTime\n"
         "0,\"a,b\",0,Write,4096,512,7\n20000000,\"a,b\",0,Read,1048576,8192,9\n"),
        "fio version 3 iolog\n1 a add\n7 a write 4096 512\n8 a sync 0 0\n2000007 a read 1048576 "
        "8192\n",
        "7 a write 4096 512\n2000007 a read 1048576 8192\n",
        "fio version 2 iolog\na open\na write 4096 512\na wait 1999000 0\na read 1048576 8192\n",
        ("Input file sda.blktrace.0 added\n"
         "  8,0    0        1     0.500000000   697  Q  WS 8 + 1 [kworker/0:1]\n"
         "  8,0    0        2     0.500001000   697  D  WS 8 + 1 [kworker/0:1]\n"
         "  8,0    0        0     0.500002000     0  m   N cfq697S / insert_request\n"
         "  8,0    0        3     0.600000000     0  C  WS 8 + 1 [0]\n"
         "  8,0    0        4     0.700000000   697  Q FWS [jbd2/sda1-8]\n"
         "  8,0    0        5     2.500000000    12  A   R 2048 + 16 <- (8,1) 0\n"
         "  8,0    0        6     2.500000999    12  Q  RA 2048 + 16 [Web Content]\n"
         "CPU0 (8,0):\n Reads Queued:           1,        8KiB\t Writes Queued: 1, 0KiB\n"
         "Throughput (R/W): 4KiB/s / 0KiB/s\nEvents (8,0): 6 entries\n"),
        "8,0 0 1 0.5 697 D W 8 + 1 [a]\n8,0 0 2 2.5 697 D R 2048 + 16 [a]\n",
    };
    for (size_t i = 0; i < TB_COUNT(traces); i++)
        assert_string_equal(read_text(traces[i]), TWO_REQUESTS);
}

static void utf16_is_read_in_either_order(void **state)
{
    (void)state;
    static const char text[] = "1,50,2a,512,8\r\n1,52,28,8192,2048\r\n";
    for (size_t big = 0; big < 2; big++) {
        char wide[2 * sizeof text] = {0};
        wide[big] = '\xff';
        wide[!big] = '\xfe';
        for (size_t i = 0; text[i]; i++)
            wide[2 + 2 * i + big] = text[i];
        assert_string_equal(read_bytes(wide, sizeof wide), TWO_REQUESTS);
    }
}

static void disks_are_apart_and_time_never_goes_back(void **state)
{
    (void)state;
    assert_string_equal(read_text("9 a read 0 1\n5 b trim 0 9999999999\n12 a read 0 1\n"
                                  "fio version 3 iolog\n1 b read 0 1\n3 b read 0 1\n"),
                        "0 r0 0+1, 0 t1 0+9999999999, 3 r0 0+1, 3 r1 0+1, 5 r1 0+1, ");
}

static void an_error_names_the_line_and_the_cause(void **state)
{
    (void)state;
    static const char *const cases[][2] = {
        {"\n\n", "it holds no reads"},
        {"version,time,op,size,lbn\n", "it holds no reads"},
        {"\nhello\n", "line 2: not CloudPhysics"},
        {"1,50,2a,512\n1,50,2a,512,8\n", "line 1: not CloudPhysics"},
        {"\x1f\x8b\x08", "line 1: not text"},
        {"1,50,2a,512,8\r\n\r\n1,50,2a,512\r\n", "line 3: the sector is missing"},
        {"1,50,2a,-512,8\n", "line 1: the size is \"-512\""},
        {"1;50;2a;4.000;8\n", "line 1: the size is \"4.000\""},
        {"1,50,zz,512,8\n", "line 1: the operation is \"zz\""},
        {"1,50,28,512,18446744073709551615\n", "line 1: a request that ends beyond"},
        {"1,50,28,512,18446744073709551616\n", "line 1: the sector is \"1844"},
        {"1,50,28,1073741825,0\n", "line 1: a request of more than"},
        {"1,0,28,512,0\n1,999999999,28,512,0\n", "line 2: over 1000 days"},
        {"1.28166E+17,web,0,Read,0,512,7\n", "line 1: the timestamp is \"1.28166E+17\""},
        {"1,web,0,Read,0,512,7\n1,web,0,Rad,0,512,7\n", "line 2: the type is \"Rad\""},
        {"1,web,0,Read,0,512,7\n#N/A,web,0,Read,0,512,7\n", "line 2: the timestamp is \"#N/A"},
        {"fio version 4 iolog\n", "line 1: the iolog's version is \"4\""},
        {"a open\na raed 0 512\n", "line 2: the action is \"raed\""},
        {"8,0 0 1 0.5 697 Q W 8 + 1 [a]\n8,0 0 2 0.6 697 Q W 8 +\n", "line 2: the sector count is"},
        {"8,0 0 1 0.5 697 Q W 8 + 1 [a]\nnoise\n", "line 2: the device is \"noise\""},
    };
    for (size_t i = 0; i < TB_COUNT(cases); i++) {
        const char *message = read_text(cases[i][0]);
        if (strncmp(message, cases[i][1], strlen(cases[i][1])) != 0)
            fail_msg("expected '%s', got '%s'", cases[i][1], message);
    }
    static char endless[100000];
    memset(endless, '1', sizeof endless);
    assert_string_equal(read_bytes(endless, sizeof endless), "line 1: longer than 4096 bytes");
}

static void a_bill_adds_up(void **state)
{
    (void)state;
    struct tb_prices prices = tb_prices_of_class("standard_ia");
    struct tb_usage usage = {.hot_bytes = 100 * TB_GIB,
                             .stored_bytes = 800 * TB_GIB,
                             .data_bytes = 1000 * TB_GIB,
                             .duration_ms = 73 * TB_HOUR_MS,
                             .puts = 20000,
                             .gets = 300000,
                             .retrieved_bytes = 40 * TB_GIB};
    assert_true(fabs(tb_cost_bill(&usage, &prices).total - (20 + 10 + 2 + 3 + 4)) < 1e-9);
    assert_int_equal(tb_prices_set(&prices, "NVMe=0.08", NULL), 0);
    assert_int_equal(tb_prices_set(&prices, "nvme=1,5", NULL), -EINVAL);
    assert_int_equal(tb_prices_set(&prices, "nvme", NULL), -EINVAL);
    assert_int_equal(tb_prices_set(&prices, "nvm=1", NULL), -EINVAL);
    assert_true(fabs(tb_cost_bill(&usage, &prices).total - 27) < 1e-9);
    assert_true(fabs(tb_cost_bill(&usage, &prices).all_nvme - 80) < 1e-9);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(all_spellings_mean_the_same),
        cmocka_unit_test(utf16_is_read_in_either_order),
        cmocka_unit_test(disks_are_apart_and_time_never_goes_back),
        cmocka_unit_test(an_error_names_the_line_and_the_cause),
        cmocka_unit_test(a_bill_adds_up),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}

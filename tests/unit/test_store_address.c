/* Where a bucket is looked for. This is the only cover for AWS's own addresses: no test goes there.
 */
#include "store/access.h"

#include <setjmp.h>
#include <stdarg.h>

#include <cmocka.h>

static void expect(const char *url, const char *endpoint, const char *region,
                   enum tb_store_addressing addressing, const char *wanted)
{
    struct tb_bucket bucket;
    struct tb_access access = {.endpoint.scheme = "https", .addressing = addressing};
    assert_int_equal(tb_bucket_parse(&bucket, url, NULL), 0);
    if (endpoint)
        assert_int_equal(tb_endpoint_parse(&access.endpoint, endpoint, NULL), 0);
    struct tb_endpoint place;
    tb_access_locate(&access, &bucket, region, &place);
    char found[2048];
    tb_format(found, sizeof found, "%s://%s%s/%s", place.scheme, place.host, place.path,
              bucket.prefix);
    assert_string_equal(found, wanted);
}

static void aws_has_the_bucket_in_the_host_where_a_certificate_allows(void **state)
{
    (void)state;
    expect("s3://b-1/p/", NULL, "eu-west-1", TB_ADDRESSING_AUTO,
           "https://b-1.s3.eu-west-1.amazonaws.com/p/");
    expect("s3://b.1", NULL, "eu-west-1", TB_ADDRESSING_AUTO,
           "https://s3.eu-west-1.amazonaws.com/b.1/");
    expect("s3://Old_B", NULL, "us-east-1", TB_ADDRESSING_AUTO,
           "https://s3.us-east-1.amazonaws.com/Old_B/");
    expect("s3://b", NULL, "cn-north-1", TB_ADDRESSING_PATH,
           "https://s3.cn-north-1.amazonaws.com.cn/b/");
}

static void other_servers_have_it_in_the_path_unless_told(void **state)
{
    (void)state;
    expect("s3://b/p/q", "s3.example", "r", TB_ADDRESSING_AUTO, "https://s3.example/b/p/q/");
    expect("s3://b", "HTTP://[::1]:9000/s3/", "r", TB_ADDRESSING_AUTO, "http://[::1]:9000/s3/b/");
    expect("s3://b", "https://s3.example:443", "r", TB_ADDRESSING_VIRTUAL, "https://b.s3.example/");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(aws_has_the_bucket_in_the_host_where_a_certificate_allows),
        cmocka_unit_test(other_servers_have_it_in_the_path_unless_told),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}

/* /metrics. Each figure of `stats` is there for the pool, as tierblk_NAME, and for each volume, as
 * tierblk_volume_NAME with a label, so that summing a family never counts anything twice. */
#include "http/routes.h"

#include "pool/stats.h"

#include <inttypes.h>

struct family {
    const char *key;
    const char *name;
    const char *type;
    const char *help;
    double divisor; /* where the unit differs from that of `stats` */
    bool pool_only;
};

/* clang-format off */
#define COUNTER(key, meaning) {#key, #key "_total", "counter", .help = (meaning)},
#define GAUGE(key, meaning)   {#key, #key, "gauge", .help = (meaning)},

static const struct family families[] = {
    TB_COUNTERS(COUNTER)
    TB_GAUGES(GAUGE)
    {"checkpoint_age_ms", "checkpoint_age_seconds", "gauge",
     "Time since the last checkpoint's cut", .divisor = 1e3},
    {"exposed_ms", "exposed_seconds", "gauge",
     "Age of the oldest change that no checkpoint holds", .divisor = 1e3},
    {"uptime_ms", "uptime_seconds", "gauge",
     "Time since the pool was opened", .divisor = 1e3, .pool_only = true},
    {"moved_again_percent", "moved_again_ratio", "gauge",
     "Share of moves whose extent had moved within 48 hours", .divisor = 100, .pool_only = true},
    {"capacity_bytes", "capacity_bytes", "gauge", "Size of the hot tier", .pool_only = true},
    {"free_bytes", "free_bytes", "gauge", "Unused part of the hot tier", .pool_only = true},
};
/* clang-format on */

/* The pool, or its volumes. */
struct subject {
    FILE *out;
    const char *prefix;
    json_object *reports; /* an array of replies to `stats` */
    bool is_pool;
};

static void print_heading(const struct subject *subject, const char *name, const char *type,
                          const char *help)
{
    fprintf(subject->out, "# HELP %s%s %s.\n# TYPE %s%s %s\n", subject->prefix, name, help,
            subject->prefix, name, type);
}

/* Prints a sample up to its value. Volume names have nothing that a label would need escaped. */
static void begin_sample(const struct subject *subject, json_object *report, const char *name,
                         const char *labels)
{
    fprintf(subject->out, "%s%s", subject->prefix, name);
    if (!subject->is_pool)
        fprintf(subject->out, "{volume=\"%s\"%s%s}", tb_json_text(report, "volume"),
                *labels ? "," : "", labels);
    else if (*labels)
        fprintf(subject->out, "{%s}", labels);
}

static void print_family(const struct subject *subject, const struct family *family)
{
    json_object *report;
    print_heading(subject, family->name, family->type, family->help);
    for (size_t i = 0; (report = tb_json_at(subject->reports, i)); i++) {
        uint64_t value = tb_json_number(report, family->key);
        if (value == TB_NEVER)
            continue;
        begin_sample(subject, report, family->name, "");
        if (family->divisor > 0)
            fprintf(subject->out, " %.3f\n", (double)value / family->divisor);
        else
            fprintf(subject->out, " %" PRIu64 "\n", value);
    }
}

static void print_histogram(const struct subject *subject, json_object *report, const char *kind,
                            json_object *latency)
{
    char labels[64];
    uint64_t count = 0;
    for (unsigned i = 0; i < TB_LATENCY_BUCKETS; i++) {
        count += json_object_get_uint64(tb_json_at(tb_json_member(latency, "buckets"), i));
        if (i + 1 < TB_LATENCY_BUCKETS)
            tb_format(labels, sizeof labels, "kind=\"%s\",le=\"%.9g\"", kind, (1U << i) / 1e6);
        else
            tb_format(labels, sizeof labels, "kind=\"%s\",le=\"+Inf\"", kind);
        begin_sample(subject, report, "latency_seconds_bucket", labels);
        fprintf(subject->out, " %" PRIu64 "\n", count);
    }
    tb_format(labels, sizeof labels, "kind=\"%s\"", kind);
    begin_sample(subject, report, "latency_seconds_sum", labels);
    fprintf(subject->out, " %.6f\n", (double)tb_json_number(latency, "total_us") / 1e6);
    begin_sample(subject, report, "latency_seconds_count", labels);
    fprintf(subject->out, " %" PRIu64 "\n", count);
}

static void print_subject(const struct subject *subject)
{
    json_object *report;
    json_object_iter kind;
    for (size_t i = 0; i < TB_COUNT(families); i++)
        if (subject->is_pool || !families[i].pool_only)
            print_family(subject, &families[i]);

    print_heading(subject, "latency_seconds", "histogram", "Time that requests took");
    for (size_t i = 0; (report = tb_json_at(subject->reports, i)); i++)
        json_object_object_foreachC (tb_json_member(report, "latency"), kind)
            print_histogram(subject, report, kind.key, kind.val);

    print_heading(subject, "problem", "gauge", "Whether a part has a problem, which /health names");
    for (size_t i = 0; (report = tb_json_at(subject->reports, i)); i++)
        for (const char *const *part = tb_control_parts; *part; part++) {
            char label[32];
            tb_format(label, sizeof label, "part=\"%s\"", *part);
            begin_sample(subject, report, "problem", label);
            fprintf(subject->out, " %d\n", *tb_control_problem(report, *part) != '\0');
        }
}

static int gather(struct tb_daemon *daemon, const char *volume, json_object *reports,
                  struct tb_error *error)
{
    json_object *stats = NULL;
    int result = tb_http_ask(daemon, tb_control_request("stats", volume), &stats, error);
    if (result == 0)
        json_object_array_add(reports, stats);
    return result;
}

int tb_http_metrics(struct tb_daemon *daemon, FILE *out, struct tb_error *error)
{
    struct subject pool = {out, "tierblk_", json_object_new_array(), true};
    struct subject volumes = {out, "tierblk_volume_", json_object_new_array(), false};
    json_object *request = tb_control_request("list", NULL);
    json_object *listing = NULL;
    json_object *volume;
    tb_json_set_flag(request, "local", true);
    int result = tb_http_ask(daemon, request, &listing, error);
    if (result == 0)
        result = gather(daemon, NULL, pool.reports, error);
    for (size_t i = 0; (volume = tb_json_at(tb_json_member(listing, "volumes"), i)); i++)
        if (!tb_json_flag(volume, "snapshot")) /* and it may be gone by now */
            (void)gather(daemon, tb_json_text(volume, "name"), volumes.reports, NULL);
    if (result == 0) {
        print_subject(&pool);
        print_subject(&volumes);
    }
    json_object_put(listing);
    json_object_put(pool.reports);
    json_object_put(volumes.reports);
    return result;
}

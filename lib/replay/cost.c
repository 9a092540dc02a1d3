/* List prices, their overrides, and the arithmetic of a bill. */
#include "replay/cost.h"

#include <strings.h>

#include "base/units.h"
#include "replay/lines.h"

#define MONTH_MS     (730 * TB_HOUR_MS)
#define PRICE_PLACES 9U
#define PRICE_UNIT   1e-9

#define NAME(name, unit)   #name,
#define UNIT(name, unit)   unit,
#define LISTED(name, unit) " " #name

const char *const tb_cost_names[] = {TB_COST_ITEMS(NAME)};
const char *const tb_cost_units[] = {TB_COST_ITEMS(UNIT)};

struct tb_prices tb_prices_of_class(const char *storage_class)
{
    static const struct tb_prices lists[] = {
        {"STANDARD", {0.20, 0.023, 0.005, 0.0004, 0}},
        {"STANDARD_IA", {0.20, 0.0125, 0.01, 0.001, 0.01}},
        {"GLACIER_IR", {0.20, 0.004, 0.02, 0.01, 0.03}},
        {"GLACIER", {0.20, 0.0036, 0.03, 0.0004, 0.01}},
    };

    for (size_t i = 1; i < TB_COUNT(lists); i++) {
        if (strcasecmp(storage_class, lists[i].list) == 0)
            return lists[i];
    }
    return lists[0];
}

int tb_prices_set(struct tb_prices *prices, const char *assignment, struct tb_error *error)
{
    size_t length = strcspn(assignment, "=");
    const char *text = assignment + length + (assignment[length] == '=');
    uint64_t value = 0;

    for (size_t i = 0; i < TB_COST_COUNT; i++) {
        if (strlen(tb_cost_names[i]) != length ||
            strncasecmp(assignment, tb_cost_names[i], length) != 0)
            continue;
        if (!tb_field_number(text, PRICE_PLACES, &value))
            return tb_fail(error, -EINVAL, "\"%s\" is not a price; write one per %s, as in %s=0.02",
                           text, tb_cost_units[i], tb_cost_names[i]);
        prices->of[i] = (double)value * PRICE_UNIT;
        return 0;
    }
    return tb_fail(error, -EINVAL, "\"%.*s\" has no price; use one of" TB_COST_ITEMS(LISTED),
                   (int)length, assignment);
}

static double gigabytes(uint64_t bytes)
{
    return (double)bytes / TB_GIB;
}

struct tb_bill tb_cost_bill(const struct tb_usage *usage, const struct tb_prices *prices)
{
    double periods = MONTH_MS / (double)tb_max(usage->duration_ms, TB_SECOND_MS);
    struct tb_bill bill = {
        .quantity[TB_COST_nvme] = gigabytes(usage->hot_bytes),
        .quantity[TB_COST_storage] = gigabytes(usage->stored_bytes),
        .quantity[TB_COST_put] = (double)usage->puts / 1000 * periods,
        .quantity[TB_COST_get] = (double)usage->gets / 1000 * periods,
        .quantity[TB_COST_retrieval] = gigabytes(usage->retrieved_bytes) * periods,
        .all_nvme = gigabytes(usage->data_bytes) * prices->of[TB_COST_nvme],
    };

    for (size_t i = 0; i < TB_COST_COUNT; i++) {
        bill.amount[i] = bill.quantity[i] * prices->of[i];
        bill.total += bill.amount[i];
    }
    return bill;
}

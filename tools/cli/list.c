/* list: the volumes, with their devices. */
#include "cli.h"

static void add_devices(json_object *volumes, json_object *attachments)
{
    json_object *volume;
    json_object *attachment;
    for (size_t i = 0; (volume = tb_json_at(volumes, i)); i++)
        for (size_t j = 0; (attachment = tb_json_at(attachments, j)); j++)
            if (strcmp(tb_json_text(volume, "name"), tb_json_text(attachment, "volume")) == 0) {
                tb_json_set_text(volume, "device", tb_json_text(attachment, "device"));
                tb_json_set_text(volume, "device_state", tb_json_text(attachment, "state"));
                tb_json_set_text(volume, "device_problem", tb_json_text(attachment, "problem"));
            }
}

static void print_volume(json_object *volume, int name_columns)
{
    static const char *const sizes[] = {"size_bytes", "hot_bytes", "dirty_bytes", "cold_bytes"};
    const char *state = tb_json_text(volume, "state");
    bool here = strcmp(state, "released") != 0 && strcmp(state, "elsewhere") != 0;
    printf("%-*s  %-10s", name_columns, tb_json_text(volume, "name"), state);
    for (size_t i = 0; i < TB_COUNT(sizes); i++)
        printf(" %9s", here || i == 0 ? tb_size_brief(tb_json_number(volume, sizes[i])).text : "-");
    printf("  %10s  ", tb_duration_brief(tb_json_number(volume, "checkpoint_age_ms")).text);

    const char *device = tb_json_text(volume, "device");
    const char *problem = tb_json_text(volume, "device_problem");
    const char *device_state = tb_json_text(volume, "device_state");
    if (*problem)
        printf("%s: %s\n", device_state, problem);
    else
        puts(*device ? device : *device_state ? device_state : "-");
}

static void print_volumes(json_object *volumes)
{
    json_object *volume;
    size_t name_columns = strlen("NAME");
    for (size_t i = 0; (volume = tb_json_at(volumes, i)); i++)
        name_columns = tb_max(name_columns, strlen(tb_json_text(volume, "name")));
    printf("%-*s  %-10s %9s %9s %9s %9s  %10s  %s\n", (int)name_columns, "NAME", "STATE", "SIZE",
           "HOT", "DIRTY", "COLD", "CHECKPOINT", "DEVICE");
    for (size_t i = 0; (volume = tb_json_at(volumes, i)); i++)
        print_volume(volume, (int)name_columns);
}

int cli_list(struct cli *cli)
{
    json_object *request = tb_control_request("list", NULL);
    json_object *listing = NULL;
    json_object *devices = NULL;
    tb_json_set_flag(request, "local", tb_option(&cli->line, "local") != NULL);
    int result = cli_call(cli, request, &listing);
    if (result == 0)
        result = cli_call(cli, tb_control_request("attachments", NULL), &devices);
    if (result == 0) {
        json_object *volumes = tb_json_member(listing, "volumes");
        const char *problem = tb_json_text(listing, "store_problem");
        add_devices(volumes, tb_json_member(devices, "attachments"));
        (cli->json ? cli_print_json : print_volumes)(volumes);
        if (*problem)
            fprintf(stderr, "tierblk: volumes of other pools may be missing: %s\n", problem);
    }
    json_object_put(listing);
    json_object_put(devices);
    return result;
}

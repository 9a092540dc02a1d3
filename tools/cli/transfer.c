/* import and export, as clients of the daemon. Neither leaves a part that looks like the whole: a
 * volume is incomplete until the store has all of it, and a file gets its name last. */
#include "cli.h"
#include "copy.h"

#include "os/file.h"
#include "pool/ops.h"

#include <fcntl.h>
#include <signal.h>
#include <sys/stat.h>
#include <unistd.h>

static atomic_bool interrupted;

static void note_interrupt(int number)
{
    (void)number;
    interrupted = true;
}

/* The first signal asks for a tidy end. The second is not caught. */
static struct copy begin(const struct cli *cli, bool inward)
{
    struct sigaction action = {.sa_handler = note_interrupt,
                               .sa_flags = (int)(SA_RESETHAND | SA_RESTART)};
    sigaction(SIGINT, &action, NULL);
    sigaction(SIGTERM, &action, NULL);
    struct copy copy = {.label = cli->command->name,
                        .other = IMAGE_CLOSED,
                        .inward = inward,
                        .interrupted = &interrupted,
                        .lock = PTHREAD_MUTEX_INITIALIZER};
    for (size_t i = 0; i < COPY_WORKERS; i++)
        copy.volumes[i] = IMAGE_CLOSED;
    return copy;
}

static int open_volume(struct cli *cli, struct copy *copy)
{
    int result = 0;
    for (size_t i = 0; i < COPY_WORKERS && result == 0; i++) {
        result = image_open_volume(&copy->volumes[i], cli->pool, cli->line.words[0],
                                   copy->inward ? TB_IMPORT_SUFFIX : "", &cli->error);
        copy->volumes[i].blank = copy->inward;
    }
    return result;
}

static void close_all(struct copy *copy)
{
    for (size_t i = 0; i < COPY_WORKERS; i++)
        image_close(&copy->volumes[i]);
    image_close(&copy->other);
}

static int finish(const struct cli *cli, int result)
{
    if (result == 0 && cli->json)
        puts("{}");
    return result;
}

/* Import. */

/* Copied as it is, such a file would give a volume that holds a container and not the disk. */
static int refuse_containers(struct cli *cli, const struct image *source)
{
    static const struct {
        const char *format;
        size_t offset;
        const char *magic;
    } containers[] = {
        {"qcow2", 0, "QFI\xfb"},
        {"vmdk", 0, "KDMV"},
        {"vmdk", 0, "COWD"},
        {"vmdk", 0, "# Disk DescriptorFile"},
        {"vhdx", 0, "vhdxfile"},
        {"vpc", 0, "conectix"},
        {"vdi", 64, "\x7f\x10\xda\xbe"},
    };
    char head[TB_SECTOR_BYTES] = {0};
    if (source->size_bytes == 0)
        return cli_fail(cli, -EINVAL, "%s is empty", source->name);
    int result = image_read(source, head, tb_min(sizeof head, source->size_bytes), 0, &cli->error);
    for (size_t i = 0; i < TB_COUNT(containers) && result == 0; i++)
        if (!memcmp(head + containers[i].offset, containers[i].magic, strlen(containers[i].magic)))
            return cli_fail(cli, -EINVAL,
                            "%s is a %s image, not a raw one; serve it with `qemu-nbd -r -f %s -k "
                            "SOCKET FILE` and import nbd+unix:///?socket=SOCKET",
                            source->name, containers[i].format, containers[i].format);
    return result;
}

/* The data that an import may have in the hot tier: half of what is free, or a small share. */
static int measure_room(struct cli *cli, uint64_t *room_bytes)
{
    json_object *stats = NULL;
    int result = cli_call(cli, tb_control_request("stats", NULL), &stats);
    *room_bytes = tb_max(tb_control_hot_space(stats, "free_bytes") / 2,
                         tb_control_hot_space(stats, "capacity_bytes") / 32);
    json_object_put(stats);
    return result;
}

static int fill(struct cli *cli, struct copy *copy)
{
    uint64_t room_bytes = 0;
    int result = measure_room(cli, &room_bytes);
    if (result == 0)
        result = open_volume(cli, copy);
    while (result == 0 && copy->next_bytes < copy->size_bytes) {
        result = copy_some(copy, room_bytes, &cli->error);
        if (result == 0 && copy->next_bytes < copy->size_bytes)
            result = cli_call(cli, tb_control_request("demote", cli->line.words[0]), NULL);
    }
    return result < 0 ? result
                      : cli_call(cli, tb_control_request("complete", cli->line.words[0]), NULL);
}

static int abandon(struct cli *cli)
{
    const char *volume = cli->line.words[0];
    struct tb_error cause = cli->error;
    int result = cli_call(cli, tb_control_request("destroy", volume), NULL);
    return cli_fail(cli, cause.code, "%s; %s %s", cause.message, volume,
                    result == 0 ? "was removed" : "is incomplete: destroy it");
}

int cli_import(struct cli *cli)
{
    struct copy copy = begin(cli, true);
    int result = image_open(&copy.other, cli->line.words[1], false, &cli->error);
    if (result == 0)
        result = refuse_containers(cli, &copy.other);
    if (result == 0) {
        copy.size_bytes = copy.other.size_bytes;
        json_object *request = tb_control_request("create", cli->line.words[0]);
        tb_json_set_number(request, "size",
                           tb_max(tb_round_up(copy.size_bytes, TB_SECTOR_BYTES), TB_MIB));
        tb_json_set_flag(request, "incomplete", true);
        result = cli_call(cli, request, NULL);
    }
    bool created = result == 0;
    if (created)
        result = fill(cli, &copy);
    close_all(&copy);
    return result < 0 && created ? abandon(cli) : finish(cli, result);
}

/* Export. */

static int drain(struct cli *cli, struct copy *copy)
{
    int result = copy_some(copy, TB_NEVER, &cli->error);
    return result < 0 ? result : image_flush(&copy->other, &cli->error);
}

static int export_in_place(struct cli *cli, struct copy *copy, const char *target)
{
    int result = image_open(&copy->other, target, true, &cli->error);
    if (result == 0 && copy->other.size_bytes < copy->size_bytes)
        return cli_fail(cli, -ENOSPC, "%s has %s, and the volume needs %s", target,
                        tb_size_text(copy->other.size_bytes).text,
                        tb_size_text(copy->size_bytes).text);
    return result < 0 ? result : drain(cli, copy);
}

static int export_to_file(struct cli *cli, struct copy *copy, const char *target)
{
    char *partial = tb_sprintf("%s.partial-XXXXXX", target);
    int fd = mkostemp(partial, O_CLOEXEC);
    copy->other = (struct image){.name = target, .fd = fd, .blank = true};
    int result = 0;
    if (fd < 0 || ftruncate(fd, (off_t)copy->size_bytes) < 0)
        result = cli_fail(cli, -errno, "cannot make %s: %s", target, strerror(errno));
    if (result == 0)
        result = drain(cli, copy);
    if (result == 0 && (rename(partial, target) < 0 || tb_file_sync_entry(target) < 0))
        result = cli_fail(cli, -errno, "cannot make %s: %s", target, strerror(errno));
    if (result < 0 && fd >= 0)
        unlink(partial);
    free(partial);
    return result;
}

/* libnbd does not pass on why a server refuses an export. */
static int check_exportable(struct cli *cli)
{
    const char *name = cli->line.words[0];
    json_object *request = tb_control_request("list", NULL);
    json_object *listing = NULL;
    json_object *volume;
    tb_json_set_flag(request, "local", true);
    int result = cli_call(cli, request, &listing);
    for (size_t i = 0; (volume = tb_json_at(tb_json_member(listing, "volumes"), i)); i++)
        if (strcmp(tb_json_text(volume, "name"), name) == 0)
            break;
    if (result == 0 && !volume)
        result =
            cli_fail(cli, -ENOENT,
                     "this pool has no volume or snapshot \"%.127s\"; see `tierblk list`", name);
    if (tb_json_flag(volume, "incomplete"))
        result = cli_fail(cli, -EBUSY, "the import of %s has not finished", name);
    json_object_put(listing);
    return result;
}

int cli_export(struct cli *cli)
{
    const char *target = cli->line.words[1];
    struct stat status;
    bool exists = stat(target, &status) == 0;
    bool in_place = image_is_uri(target) || (exists && !S_ISREG(status.st_mode));
    if (!in_place && exists && status.st_size > 0 && !tb_option(&cli->line, "force"))
        return cli_fail(cli, -EEXIST, "%s exists; choose another name, or add --force", target);
    struct copy copy = begin(cli, false);
    int result = check_exportable(cli);
    if (result == 0)
        result = open_volume(cli, &copy);
    copy.size_bytes = copy.volumes[0].size_bytes;
    if (result == 0)
        result = (in_place ? export_in_place : export_to_file)(cli, &copy, target);
    close_all(&copy);
    return finish(cli, result);
}

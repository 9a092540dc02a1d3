/* The block device's node.
 *
 * The daemon must never wait for I/O on its own device. That wait cannot be interrupted, so a
 * daemon killed in it would neither finish the I/O nor exit and let its successor do so. */
#include "ublk/node.h"

#include <ctype.h>
#include <dirent.h>
#include <fcntl.h>
#include <mntent.h>
#include <signal.h>
#include <spawn.h>
#include <stdio.h>
#include <sys/stat.h>
#include <unistd.h>

#define NAMES_DIRECTORY "/run/tierblk" /* read by 60-tierblk.rules */
#define PATH_BYTES      64

void tb_ublk_node_name(uint32_t number, const char *volume)
{
    char path[PATH_BYTES];
    tb_format(path, sizeof path, NAMES_DIRECTORY "/ublkb%u", number);
    (void)mkdir(NAMES_DIRECTORY, 0755);
    int fd = open(path, O_WRONLY | O_CREAT | O_CLOEXEC, 0644);
    /* It is not emptied first, since udev may be reading the same text for a recovered device. */
    int length = fd < 0 ? -1 : dprintf(fd, "TIERBLK_VOLUME=%s\n", volume);
    if (length < 0 || ftruncate(fd, length) != 0)
        tb_log(LOG_WARNING, "volume %s gets no link in /dev/disk/by-id: %s: %s", volume, path,
               strerror(errno));
    if (fd >= 0)
        close(fd);
}

void tb_ublk_node_unname(uint32_t number)
{
    char path[PATH_BYTES];
    tb_format(path, sizeof path, NAMES_DIRECTORY "/ublkb%u", number);
    (void)unlink(path);
}

/* Each step waits for I/O, hence a process of its own. One tag of each queue is kept unused: Linux
 * before 6.15 learns of a daemon's death from its idle tags, and with none takes 30 s to. */
static const char set_up_script[] = "queue=/sys/block/$1/queue\n"
                                    "read -r tags <\"$queue/nr_requests\"\n"
                                    "[ \"$tags\" = \"$2\" ] && exit\n"
                                    "echo none >\"$queue/scheduler\"\n"
                                    "echo \"$2\" >\"$queue/nr_requests\"\n"
                                    "exec partx --add \"/dev/$1\"\n";

static int spawn_quietly(pid_t *pid, const char *const *arguments)
{
    static const char *const environment[] = {"PATH=/usr/sbin:/usr/bin:/sbin:/bin", NULL};
    posix_spawn_file_actions_t files;
    posix_spawn_file_actions_init(&files);
    for (int fd = STDIN_FILENO; fd <= STDERR_FILENO; fd++)
        posix_spawn_file_actions_addopen(&files, fd, "/dev/null", O_RDWR, 0);
    posix_spawn_file_actions_addclosefrom_np(&files, STDERR_FILENO + 1);

    sigset_t no_signals;
    sigemptyset(&no_signals);
    posix_spawnattr_t attributes;
    posix_spawnattr_init(&attributes);
    posix_spawnattr_setsigmask(&attributes, &no_signals);
    posix_spawnattr_setflags(&attributes, POSIX_SPAWN_SETSIGMASK);

    int result = posix_spawn(pid, arguments[0], &files, &attributes, (char *const *)arguments,
                             (char *const *)environment);
    posix_spawnattr_destroy(&attributes);
    posix_spawn_file_actions_destroy(&files);
    return -result;
}

pid_t tb_ublk_node_set_up(uint32_t number, unsigned queue_depth)
{
    char name[16];
    char tags[16];
    tb_format(name, sizeof name, "ublkb%u", number);
    tb_format(tags, sizeof tags, "%u", queue_depth - 1);
    const char *const arguments[] = {"/bin/sh", "-c", set_up_script, "sh", name, tags, NULL};
    pid_t pid = 0;
    int result = spawn_quietly(&pid, arguments);
    if (result == 0)
        return pid;
    tb_log(LOG_WARNING, "cannot look for partitions on /dev/%s: /bin/sh: %s", name,
           strerror(-result));
    return 0;
}

/* Whether `path` is the device or one of its partitions. */
static bool is_part_of(const char *path, const char *device)
{
    size_t length = strlen(device);
    return strncmp(path, device, length) == 0 && (path[length] == '\0' || path[length] == 'p');
}

static int check_mounts(const char *device, struct tb_error *error)
{
    FILE *mounts = setmntent("/proc/self/mounts", "re");
    if (!mounts)
        return 0;
    struct mntent mount;
    char line[4096];
    int result = 0;
    while (result == 0 && getmntent_r(mounts, &mount, line, sizeof line))
        if (is_part_of(mount.mnt_fsname, device))
            result = tb_fail(error, -EBUSY, "%s is mounted on %s; unmount it first",
                             mount.mnt_fsname, mount.mnt_dir);
    endmntent(mounts);
    return result;
}

static bool has_open(const char *process, const char *device)
{
    char path[PATH_BYTES];
    tb_format(path, sizeof path, "/proc/%s/fd", process);
    DIR *files = opendir(path);
    if (!files)
        return false;
    bool found = false;
    for (struct dirent *file; !found && (file = readdir(files));) {
        char target[PATH_BYTES] = "";
        found = readlinkat(dirfd(files), file->d_name, target, sizeof target - 1) > 0 &&
                is_part_of(target, device);
    }
    closedir(files);
    return found;
}

/* An exclusive open does not notice users such as QEMU or dd, whose cached writes would be lost. */
static int check_processes(const char *device, struct tb_error *error)
{
    DIR *processes = opendir("/proc");
    if (!processes)
        return 0;
    int result = 0;
    for (struct dirent *process; result == 0 && (process = readdir(processes));)
        if (isdigit((unsigned char)process->d_name[0]) && has_open(process->d_name, device))
            result = tb_fail(error, -EBUSY, "process %s has %s open; stop it first",
                             process->d_name, device);
    closedir(processes);
    return result;
}

int tb_ublk_node_claim(uint32_t number, struct tb_error *error)
{
    char device[PATH_BYTES];
    tb_format(device, sizeof device, "/dev/ublkb%u", number);
    int result = check_mounts(device, error);
    if (result == 0)
        result = check_processes(device, error);
    if (result < 0)
        return result;
    int fd = open(device, O_RDONLY | O_EXCL | O_CLOEXEC);
    if (fd >= 0)
        return fd;
    if (errno == EBUSY)
        return tb_fail(error, -EBUSY,
                       "%s is in use by a mount in a container, LVM, dm-crypt or the like; "
                       "release it first",
                       device);
    return tb_fail(error, -errno, "cannot open %s: %s", device, strerror(errno));
}

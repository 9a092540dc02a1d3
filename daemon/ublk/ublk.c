/* A pool's attachments, by name. Commands on one volume take turns; others run side by side. */
#include "ublk/ublk.h"

#include "os/thread.h"
#include "ublk/attachment.h"
#include "ublk/driver.h"
#include "ublk/record.h"

#include <pthread.h>

struct entry {
    struct entry *next;
    char *name;
    struct tb_attachment *attachment;
    bool recorded;
    bool taken; /* by a command */
};

struct tb_ublk {
    struct tb_ublk_site site;
    char *pool_path;
    pthread_mutex_t lock; /* guards the list, and each entry's flags */
    pthread_cond_t entry_returned;
    struct entry *entries;
};

void tb_ublk_prepare_process(void)
{
    tb_thread_mark_flusher();
}

/* The link to the entry with this name, or the list's end. */
static struct entry **find(struct tb_ublk *ublk, const char *name)
{
    struct entry **link = &ublk->entries;
    while (*link && strcmp((*link)->name, name) != 0)
        link = &(*link)->next;
    return link;
}

/* Waits for its turn at a volume's entry, which is made if there is none. */
static struct entry *take(struct tb_ublk *ublk, const char *name)
{
    pthread_mutex_lock(&ublk->lock);
    struct entry **link = find(ublk, name);
    for (; *link && (*link)->taken; link = find(ublk, name))
        pthread_cond_wait(&ublk->entry_returned, &ublk->lock);
    if (!*link) {
        *link = tb_alloc(sizeof **link);
        (*link)->name = tb_strdup(name);
        (*link)->attachment = tb_attachment_create(&ublk->site, name);
    }
    struct entry *entry = *link;
    entry->taken = true;
    pthread_mutex_unlock(&ublk->lock);
    return entry;
}

static void free_entry(struct entry *entry)
{
    tb_attachment_destroy(entry->attachment);
    free(entry->name);
    free(entry);
}

/* Ends a turn. An entry lasts as long as its record. */
static void give_back(struct tb_ublk *ublk, struct entry *entry, bool recorded)
{
    pthread_mutex_lock(&ublk->lock);
    entry->taken = false;
    entry->recorded = recorded;
    if (!recorded)
        *find(ublk, entry->name) = entry->next;
    pthread_cond_broadcast(&ublk->entry_returned);
    pthread_mutex_unlock(&ublk->lock);
    if (!recorded)
        free_entry(entry);
}

static void bring_back(void *context, const char *name)
{
    struct tb_ublk *ublk = context;
    struct entry *entry = take(ublk, name);
    tb_attachment_start(entry->attachment, false);
    give_back(ublk, entry, true);
}

int tb_ublk_start(struct tb_pool *pool, const char *pool_path, struct tb_ublk **ublk,
                  struct tb_error *error)
{
    struct tb_ublk *made = tb_alloc(sizeof *made);
    made->pool_path = realpath(pool_path, NULL);
    if (!made->pool_path)
        made->pool_path = tb_strdup(pool_path);
    made->site.pool = pool;
    made->site.records_path = tb_sprintf("%s/ublk", made->pool_path);
    pthread_mutex_init(&made->lock, NULL);
    pthread_cond_init(&made->entry_returned, NULL);
    int result = tb_ublk_record_names(made->site.records_path, bring_back, made, error);
    if (result < 0)
        tb_ublk_stop(made);
    else
        *ublk = made;
    return result;
}

void tb_ublk_interrupt(struct tb_ublk *ublk)
{
    atomic_store(&ublk->site.interrupted, true);
}

void tb_ublk_stop(struct tb_ublk *ublk)
{
    tb_ublk_interrupt(ublk);
    while (ublk->entries) {
        struct entry *entry = ublk->entries;
        ublk->entries = entry->next;
        free_entry(entry);
    }
    pthread_cond_destroy(&ublk->entry_returned);
    pthread_mutex_destroy(&ublk->lock);
    free(ublk->site.records_path);
    free(ublk->pool_path);
    free(ublk);
}

/* The volume is checked first, which also makes its name safe as a file's. */
static int check_attachable(struct tb_ublk *ublk, const char *volume, struct tb_error *error)
{
    if (atomic_load(&ublk->site.interrupted))
        return tb_fail(error, -ECANCELED, "cannot attach %s: the daemon is stopping", volume);
    struct tb_volume *opened = NULL;
    int result = tb_volume_open(ublk->site.pool, volume, &opened, error);
    if (result < 0)
        return result;
    tb_volume_close(opened);
    struct tb_error why;
    if (tb_ublk_driver_probe(&why) == 0)
        return 0;
    return tb_fail(error, why.code,
                   "cannot attach %s: %s; use NBD instead: "
                   "nbd-client -unix %s/nbd.sock /dev/nbd0 -name %s",
                   volume, why.message, ublk->pool_path, volume);
}

int tb_ublk_attach(struct tb_ublk *ublk, const char *volume, struct tb_ublk_attachment *attachment,
                   struct tb_error *error)
{
    int result = check_attachable(ublk, volume, error);
    if (result < 0)
        return result;
    struct entry *entry = take(ublk, volume);
    bool fresh = !entry->recorded;
    struct tb_error why;
    tb_attachment_start(entry->attachment, fresh);
    result = tb_attachment_await(entry->attachment, &why);
    tb_attachment_describe(entry->attachment, attachment);
    if (result < 0)
        tb_error_set(error, result, "cannot attach %s: %s", volume, why.message);
    bool undone = result < 0 && fresh && tb_attachment_remove(entry->attachment, &why) == 0;
    give_back(ublk, entry, !undone);
    return result;
}

int tb_ublk_detach(struct tb_ublk *ublk, const char *volume, struct tb_error *error)
{
    if (atomic_load(&ublk->site.interrupted))
        return tb_fail(error, -ECANCELED, "cannot detach %s: the daemon is stopping", volume);
    struct entry *entry = take(ublk, volume);
    if (!entry->recorded) {
        give_back(ublk, entry, false);
        return tb_fail(error, -ENOENT, "cannot detach %s: it is not attached", volume);
    }
    struct tb_error why;
    int result = tb_attachment_remove(entry->attachment, &why);
    give_back(ublk, entry, result < 0);
    if (result < 0)
        return tb_fail(error, result, "cannot detach %s: %s", volume, why.message);
    tb_log(LOG_INFO, "volume %s is detached", volume);
    return 0;
}

enum tb_ublk_growth tb_ublk_resize(struct tb_ublk *ublk, const char *volume)
{
    struct entry *entry = take(ublk, volume);
    enum tb_ublk_growth growth = TB_UBLK_NOT_ATTACHED;
    if (entry->recorded)
        growth = tb_attachment_fit(entry->attachment) ? TB_UBLK_GROWN : TB_UBLK_AT_NEXT_ATTACH;
    give_back(ublk, entry, entry->recorded);
    return growth;
}

void tb_ublk_list(struct tb_ublk *ublk,
                  void (*visit)(void *context, const struct tb_ublk_attachment *attachment),
                  void *context)
{
    pthread_mutex_lock(&ublk->lock);
    for (struct entry *entry = ublk->entries; entry; entry = entry->next) {
        struct tb_ublk_attachment attachment;
        tb_attachment_describe(entry->attachment, &attachment);
        if (entry->recorded)
            visit(context, &attachment);
    }
    pthread_mutex_unlock(&ublk->lock);
}

/* Rolling a volume back.
 *
 * Its commit may land without this pool hearing of it, and differs from the head where no slot
 * hides that. So the intent is made durable first, and the volume serves nothing until the janitor
 * has seen it through, after a restart if need be. */
#include "mover/shipment.h"

/* The snapshot may have been retired since, but stays on the list. */
static void choose_root(struct tb_shipment *shipment, void *context)
{
    struct tb_volume *volume = shipment->volume;
    struct tb_edit *edit = &shipment->edit;
    (void)context;
    edit->root = volume->chain.commit.checkpoint;
    if (!volume->rollback_id)
        return;
    edit->result = tb_snapshots_load(volume, &edit->asker);
    if (edit->result < 0)
        return;
    const struct tb_snapshot *snapshot =
        tb_snapshots_find_listed(&volume->snapshots, volume->rollback_id);
    if (snapshot)
        edit->root = snapshot->root;
    else
        edit->result = tb_fail(edit->asker.error, -EBADMSG,
                               "the store has lost the snapshot that volume %s rolls back to",
                               volume->chain.name);
}

int tb_rollback_finish(struct tb_volume *volume, const struct tb_asker *asker)
{
    int result = tb_ship(
        volume, (struct tb_terms){.checkpoint = true, .rollback = true, .zero_gen = TB_NEVER},
        choose_root, NULL, asker);
    tb_journal_wait_for_room(&volume->pool->hot);
    if (result < 0 || volume->state != TB_VOLUME_ROLLING)
        return result;

    /* Packs that were dead may be live again. */
    tb_garbage_forget(volume);
    tb_garbage_suspect(volume);
    volume->checkpoint_gen = volume->settled_gen = volume->gen++;
    volume->exposed_us = TB_NEVER;
    tb_set_clear(&volume->repair.unreadable);
    tb_cut_note_trouble(volume, 0, NULL);
    tb_volume_set_size(volume, volume->chain.commit.head.size_bytes);
    tb_volume_enter_state(volume, TB_VOLUME_ACTIVE);
    tb_volume_resume(volume);
    if (!volume->fresh)
        tb_volume_doubt(volume);
    return 0;
}

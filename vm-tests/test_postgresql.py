"""PostgreSQL, its write-ahead log included, on a ublk device with Ceph behind it."""

import contextlib
import re
import types

import pytest

from harness import s3
from rig.drives import make_image, volatile_drive
from rig.pool import Pool
from rig.postgres import CLIENTS, Database, Load, make_cluster

HOT_MIB = 32  # less than the cluster, so that the load evicts and rehydrates


@pytest.fixture(scope="module")
def cluster(run_dir):
    return make_cluster(run_dir / "cluster")


def recover(pool, device):
    """Checks the database and its filesystem, and returns the transactions that are there."""
    guest = pool.guest
    database = Database(guest, device, guest.ports[1]).start()
    assert "automatic recovery in progress" in database.log()
    committed = database.committed()
    database.assert_sound()
    database.stop()
    guest.run(f"e2fsck -fn {device}")
    pool.run("check --data")
    return committed


def assert_undisturbed(database, load):
    """Ends the load and the server. Every transaction must have succeeded, and be there."""
    report = load.finish()
    assert load.process.returncode == 0 and "failed transactions: 0 " in report, report
    assert database.committed() == load.acknowledged()
    database.assert_sound()
    assert not re.search("WARNING|ERROR|FATAL|PANIC", database.log())
    database.stop()


@pytest.mark.parametrize("mkfs, fsck", [("mkfs.ext4", "e2fsck -fn"), ("mkfs.xfs", "xfs_repair -n")],
                         ids=["ext4", "xfs"])
def test_killing_the_daemon_fails_no_transaction(guest, new_pool, bucket, cluster, scratch,
                                                 request, mkfs, fsck):
    pool = new_pool(bucket).init(hot=f"{HOT_MIB}M", checkpoint_interval="5s").start()
    device = pool.attach("vol", "1G")
    guest.run(f"{mkfs} -q {device}")
    database = Database(guest, device, guest.ports[0]).start(cluster)
    load = Load(database, scratch)
    request.addfinalizer(load.process.kill)
    for _ in range(3):
        load.await_commits(20)
        pool.kill()
        pool.start()
    load.await_commits(20)
    assert_undisturbed(database, load)
    guest.run(f"{fsck} {device}")


def test_a_clone_in_another_pool_starts_while_the_original_works(guest, new_pool, bucket, cluster,
                                                                 scratch, request):
    pool = new_pool(bucket).init(hot=f"{HOT_MIB}M").start()
    other = new_pool(bucket).init(hot="128M").start()
    device = pool.attach("vol", "1G")
    guest.run(f"mkfs.ext4 -q {device}")
    database = Database(guest, device, guest.ports[0]).start(cluster)
    load = Load(database, scratch)
    request.addfinalizer(load.process.kill)
    load.await_commits(50)
    before = database.committed()
    pool.run("snapshot vol@live")
    after = database.committed()
    load.await_commits(50)

    other.run("clone vol@live copy")
    cloned = recover(other, other.attach("copy"))
    for client in range(CLIENTS):  # a commit is on the device just before it can be seen
        assert before[client] <= cloned[client] <= after[client] + 1
    load.await_commits(20)
    assert_undisturbed(database, load)


@pytest.fixture(scope="module")
def crash(run_dir, ceph, boot, cluster):
    """What is left of a host that lost power under load, some time after a checkpoint."""
    directory = run_dir / "crash"
    directory.mkdir()
    left = types.SimpleNamespace(system=make_image(directory / "system.img", 128, ext4=True),
                                 hot=make_image(directory / "hot.img", HOT_MIB),
                                 bucket=s3.Bucket(ceph), bucket_copy=s3.Bucket(ceph))
    with volatile_drive(left.hot) as hot, contextlib.ExitStack() as cleanup:
        guest = boot("--disk", left.system, "--disk", hot)
        guest.mount("/dev/vmdisk0", "/mnt/pools")
        pool = Pool(guest, "/mnt/pools/pool", left.bucket).init(hot="/dev/vmdisk1").start()
        device = pool.attach("vol", "1G")
        guest.run(f"mkfs.ext4 -q {device}")
        database = Database(guest, device, guest.ports[0]).start(cluster)
        load = Load(database, directory)
        cleanup.callback(load.process.kill)
        load.await_commits(100)
        left.checkpointed = database.committed()
        pool.run("checkpoint vol")
        load.await_commits(100)
        guest.cut_power()
        load.process.communicate(timeout=60)
    left.acknowledged = load.acknowledged()
    for key in left.bucket.objects():
        left.bucket_copy.put(key, left.bucket.get(key))
    return left


def test_a_power_cut_loses_no_committed_transaction(boot, crash):
    guest = boot("--disk", crash.system, "--disk", crash.hot)
    guest.mount("/dev/vmdisk0", "/mnt/pools")
    pool = Pool(guest, "/mnt/pools/pool", crash.bucket).start()
    guest.run("until [[ -e /dev/ublkb0 ]]; do sleep 0.1; done")
    committed = recover(pool, "/dev/ublkb0")
    for client in range(CLIENTS):  # one commit of each may have been on its way
        assert committed[client] - crash.acknowledged[client] in (0, 1)
    assert guest.complaints() == []
    guest.cut_power()


def test_the_bucket_alone_holds_the_database_as_of_the_checkpoint(new_pool, crash):
    pool = new_pool(crash.bucket_copy).init(hot="128M").start()
    pool.run("adopt vol --force")
    committed = recover(pool, pool.attach("vol"))
    for client in range(CLIENTS):
        assert crash.checkpointed[client] <= committed[client] <= crash.acknowledged[client] + 1

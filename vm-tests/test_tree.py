"""A real directory tree on ext4 goes to Ceph and comes back, through each kernel driver."""

from pathlib import Path

import pytest

from harness import MIB

TREE = Path("/usr/lib/postgresql/15")


class Ublk:
    def __init__(self, pool):
        self.pool = pool

    def connect(self):
        return self.pool.attach("vol")

    def disconnect(self):
        """The device stays through a restart."""


class Nbd(Ublk):
    def connect(self):
        self.pool.guest.run(f"nbd-client -unix {self.pool.path}/nbd.sock /dev/nbd0 -name vol -C 2")
        return "/dev/nbd0"

    def disconnect(self):
        self.pool.guest.run("nbd-client -d /dev/nbd0")


@pytest.mark.parametrize("driver", [Ublk, Nbd])
def test_tree_survives_demotion_and_restart(guest, new_pool, bucket, driver):
    tree_bytes = sum(path.lstat().st_size for path in TREE.rglob("*") if not path.is_dir())
    pool = new_pool(bucket).init(hot=f"{tree_bytes // 4 // MIB}M").start()
    pool.run("create vol --size 1G")
    front = driver(pool)
    device = front.connect()
    guest.run(f"mkfs.ext4 -q -E lazy_itable_init=0 {device}; mount {device} /mnt/volume\n"
              f"cp -a {TREE} /mnt/volume/tree; umount /mnt/volume")

    pool.run("demote vol")
    stats = pool.stats("vol")
    assert stats["hot_bytes"] == 0 and stats["cold_bytes"] >= tree_bytes
    assert sum(bucket.objects().values()) > tree_bytes / 10
    front.disconnect()
    pool.stop()
    pool.start()

    assert front.connect() == device
    guest.run(f"blockdev --flushbufs {device}; e2fsck -fn {device}\n"
              f"mount {device} /mnt/volume; diff -r --no-dereference {TREE} /mnt/volume/tree\n"
              "umount /mnt/volume")
    assert pool.stats("vol")["fetched_bytes"] >= tree_bytes
    front.disconnect()

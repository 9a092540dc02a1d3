"""The directory store by itself: a root that goes, a full disk and writers that die."""

import fcntl
import itertools
import os
import shutil
import threading

import pytest

from harness import MIB, noise
from harness.store import fails, ok

pytestmark = pytest.mark.quick


@pytest.fixture
def root(scratch):
    (scratch / "cold").mkdir()
    return scratch / "cold"


def test_an_absent_root_is_refused_until_it_returns(new_store, root):
    store = new_store(f"file://{root}")
    ok(store.put("a/k"))
    away = root.rename(root.with_name("away"))
    for answer in store.get("a/k"), store.put("b"), store.page(), store.delete("a/k"):
        fails(answer, "refused", str(root))
    assert not root.exists()
    away.rename(root)
    assert ok(store.get("a/k")).data == b"data"


def test_nothing_is_left_behind(new_store, root):
    store = new_store(f"file://{root}")
    ok(store.put("a/b/k"))
    ok(store.put("a/b/k"))
    fails(store.put("a/b/k", if_absent=True), "exists")
    fails(store.put("a/b/k/under-a-file"), "refused")
    ok(store.delete("a/b/k"))
    assert os.listdir(root) == []


def test_drafts_of_dead_writers_are_swept_and_live_ones_kept(new_store, root):
    (root / ".put-dead").write_bytes(b"half")
    with open(root / ".put-live", "w") as live:
        fcntl.flock(live, fcntl.LOCK_EX)
        assert new_store(f"file://{root}").keys() == []
    assert os.listdir(root) == [".put-live"]


def test_a_put_without_room_leaves_nothing_and_may_be_tried_again(new_store, root):
    """A limit on the size of files stands in for a full disk, which takes privileges to make."""
    store = new_store(f"file://{root}", launcher=["prlimit", f"--fsize={MIB}"])
    ok(store.put("k", b"old"))
    fails(store.put("k", noise(2 * MIB)), "unavailable", str(root))
    assert os.listdir(root) == ["k"] and ok(store.get("k")).data == b"old"
    ok(store.put("k", b"new"))


def test_a_folder_larger_than_one_reading_is_listed_in_order(new_store, root):
    keys = [f"{number:0100}" for number in range(3000)]
    for key in keys:
        (root / key).touch()
    assert new_store(f"file://{root}").keys() == keys


def test_a_listing_meets_a_commit_or_its_successor(new_store, root):
    """The writer creates the next commit and then deletes the last, as fast as it can."""
    reader, writer = new_store(f"file://{root}"), new_store(f"file://{root}")
    numbers, newest = itertools.count(1), [0]
    name = "volumes/v/commits/{:08}".format
    ok(writer.put(name(0)))
    for i in range(400):  # these keep a listing busy between reading the folder and the commit
        (root / f"volumes/v/commits/-{i}").touch()

    def commit():
        while (number := next(numbers)) <= 150:
            ok(writer.put(name(number), if_absent=True))
            newest[0] = number
            ok(writer.delete(name(number - 1)))

    thread = threading.Thread(target=commit)
    thread.start()
    for capacity in itertools.cycle([1000, 401, 200]):
        known = name(newest[0])
        assert reader.keys("volumes/", capacity=capacity)[-1] >= known
        if not thread.is_alive():
            break


@pytest.mark.skipif(not shutil.which("strace"), reason="needs strace")
def test_a_put_syncs_its_data_then_links_then_syncs_each_folder(new_store, root, scratch):
    trace = scratch / "trace"
    store = new_store(f"file://{root}", env={"ASAN_OPTIONS": "detect_leaks=0"},
                      launcher=["strace", "-fqy", "-e", "fsync,linkat", "-o", trace])
    ok(store.put("a/b/k", if_absent=True))
    store.close()
    calls = [line for line in trace.read_text().splitlines() if line.endswith("= 0")]
    wanted = [("fsync", "/.put-"), ("linkat", '"a/b/k"'), ("fsync", "/a/b>"), ("fsync", "/a>"),
              ("fsync", f"{root}>")]
    assert len(calls) == len(wanted), calls
    for call, (name, argument) in zip(calls, wanted):
        assert name in call and argument in call, calls

"""Drives for a guest."""

import contextlib
import subprocess

from harness import MIB, wait_until


def make_image(path, mib, ext4=False):
    with open(path, "wb") as image:
        image.truncate(mib * MIB)
    if ext4:
        subprocess.run(["mkfs.ext4", "-q", "-m0", "-b4096", "-Elazy_itable_init=0", path],
                       check=True)
    return path


@contextlib.contextmanager
def volatile_drive(image):
    """Yields the NBD URI of a drive whose unflushed writes are lost when the block ends."""
    socket = image.with_suffix(".sock")
    drive = subprocess.Popen(["nbdkit", "--exit-with-parent", "-U", socket, "--filter=cache",
                              "file", image, "cache=writeback", "cache-min-block-size=4K"])
    try:
        wait_until(socket.exists, "nbdkit")
        yield f"nbd+unix:///?socket={socket}"
    finally:
        drive.kill()
        drive.wait()

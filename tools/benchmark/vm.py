"""Daemons and fio in an emulated guest, for what needs a kernel of its own."""

import shlex
from collections.abc import Sequence

from .rig import ROOT, Failure, Rig, run

# `start NAME SIZE OPTION...` makes and serves a pool, whose one volume is filled and is /dev/NAME.
PRELUDE = """
start() {
  export TIERBLK_POOL=/tmp/$1
  tierblk init -o checkpoint-interval=off "${@:3}"
  tierblk serve &
  until tierblk stats >/dev/null 2>&1; do kill -0 $!; sleep 0.2; done
  tierblk create vol --size "$2"
  ln -s "$(tierblk attach vol)" "/dev/$1"
  fio --name=fill --filename="/dev/$1" --direct=1 --rw=write --bs=1M --refill_buffers
}
"""

READ_RATE, WRITE_RATE = 7, 48  # fields of fio's terse output


def rates(rig: Rig, drives: Sequence[int], set_up: str,
          jobs: Sequence[tuple[str, float, str]]) -> list[float]:
    """Boots with NVMe drives of these sizes, /dev/vmdisk0 and so on, and runs `set_up`. Then
    each job, which is a device, seconds and fio's options, sends it requests of 4 KiB. Returns
    their requests a second."""
    options: list[object] = []
    for number, size in enumerate(drives):
        run("truncate", "--size", size, rig.path / f"drive{number}")
        options += ["--disk", rig.path / f"drive{number}"]
    load = ("fio --minimal --thread --direct=1 --ioengine=libaio --bs=4k --time_based "
            "--randrepeat=0 --norandommap --gtod_reduce=1") + "".join(
        f" --name=job --stonewall --filename={device} --runtime={seconds * 1000:.0f}ms {more}"
        for device, seconds, more in jobs)
    script = (f"PATH={shlex.quote(str(rig.programs))}:$PATH:/usr/sbin{PRELUDE}"
              f"{{ {set_up}\n}} >&2\n{load}")
    text = run(ROOT / "vm-tests/vm-run", *options, "--timeout", 0, "--", "bash", "-ec", script)
    results = [line.split(";") for line in text.splitlines() if line.startswith("3;")]
    if len(results) != len(jobs):
        raise Failure(f"fio in the guest said: {text}")
    return [float(fields[READ_RATE]) + float(fields[WRITE_RATE]) for fields in results]

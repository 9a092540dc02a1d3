"""ublk against the kernel's NBD client on the same daemon, in an emulated guest."""

import shlex

from .report import Report
from .rig import MIB, ROOT, Rig, note, run

DRIVERS = ["ublk", "kernel NBD"]
WORKLOADS = {"4k read, depth 32": "randread", "4k write, depth 32": "randwrite"}
VOLUME_BYTES = 64 * MIB

SET_UP = f"""
export TIERBLK_POOL=/tmp/pool
tierblk init --hot /dev/vmdisk0 -o checkpoint-interval=off >&2
tierblk serve >&2 &
until tierblk stats >/dev/null 2>&1; do kill -0 $!; sleep 0.2; done
tierblk create vol --size {VOLUME_BYTES} >&2
devices=("$(tierblk attach vol)" /dev/nbd0)
nbd-client -unix /tmp/pool/nbd.sock /dev/nbd0 -name vol -connections "$(nproc)" >&2
load() {{ fio --name=job --direct=1 --ioengine=libaio --minimal "$@"; }}
load --filename="${{devices[0]}}" --rw=write --bs=1M --refill_buffers >/dev/null
"""

READ_RATE, WRITE_RATE = 7, 48  # fields of fio's terse output


def measure(rig: Rig, report: Report) -> None:
    note("the guest")
    samples = [(workload, driver) for workload in WORKLOADS for driver in rig.turns(DRIVERS)]
    script = f"PATH={shlex.quote(str(rig.programs))}:$PATH:/usr/sbin{SET_UP}" + "".join(
        f'load --filename="${{devices[{DRIVERS.index(driver)}]}}" --rw={WORKLOADS[workload]} '
        f"--bs=4k --iodepth=32 --time_based --runtime={rig.seconds * 1500:.0f}ms\n"
        for workload, driver in samples)
    run("truncate", "--size", 4 * VOLUME_BYTES, rig.path / "drive")
    lines = run(ROOT / "vm-tests/vm-run", "--disk", rig.path / "drive", "--", "bash", "-ec", script)

    table = report.table("Requests a second, emulated", DRIVERS)
    results = [line.split(";") for line in lines.splitlines() if line.startswith("3;")]
    for (workload, driver), fields in zip(samples, results, strict=True):
        table.add(workload, driver, float(fields[READ_RATE]) + float(fields[WRITE_RATE]))
    for workload in WORKLOADS:
        report.target(f"{workload}, ublk over NBD", table.ratio(workload, *DRIVERS), "≥", 1.3)

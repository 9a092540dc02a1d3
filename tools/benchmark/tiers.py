"""One fast and two slow devices, as hot and warm classes against one flat ring, in a guest."""

from . import vm
from .report import Report
from .rig import MIB, Rig, note

POOLS = {"tiers": "/dev/tiers", "flat ring": "/dev/flat"}
WORKLOADS = {"4k zipf read, depth 8": ("--rw=randread", 2.2),
             "4k zipf write, depth 8": ("--rw=randwrite", 1.7)}
FAST_BYTES, SLOW_BYTES, VOLUME_BYTES = 32 * MIB, 64 * MIB, 96 * MIB

# With a centre, each job draws other requests but has the same popular blocks.
ZIPF = "--random_distribution=zipf:0.99:0.5"

# For anything shorter, Linux 6.12's dm-delay spins, and takes the emulated processor for itself.
DELAY_MS = 50

# The devices are slowed once they are filled.
SET_UP = f"""
modprobe dm-delay
slow() {{
  dmsetup --noudevsync "$1" "slow$2" --table "0 {SLOW_BYTES // 512} delay /dev/vmdisk$2 0 $3"
}}
for n in 2 3 4 5; do slow create $n 0; done
start tiers {VOLUME_BYTES} --hot /dev/vmdisk0 --warm /dev/dm-0 --warm /dev/dm-1
start flat {VOLUME_BYTES} --hot /dev/vmdisk1 --hot /dev/dm-2 --hot /dev/dm-3
for n in 2 3 4 5; do slow reload $n {DELAY_MS}; dmsetup --noudevsync resume slow$n; done
"""


def measure(rig: Rig, report: Report) -> None:
    note("tiers, in the guest")
    table = report.table("Requests a second, emulated", list(POOLS))
    samples = [(workload, pool) for workload in WORKLOADS for pool in rig.turns(table.columns)]
    jobs = [(POOLS[pool], 2 * rig.seconds, f"{WORKLOADS[workload][0]} --iodepth=8 {ZIPF}")
            for workload, pool in samples]
    warm_up = (POOLS["tiers"], 25 * rig.seconds, f"--rw=randread --iodepth=64 {ZIPF}")
    rates = vm.rates(rig, 2 * [FAST_BYTES] + 4 * [SLOW_BYTES], SET_UP, [warm_up, *jobs])
    for (workload, pool), rate in zip(samples, rates[1:]):
        table.add(workload, pool, rate)
    for workload, (_, wanted) in WORKLOADS.items():
        report.target(f"{workload}, tiers over the flat ring", table.ratio(workload, *POOLS), "≥",
                      wanted)

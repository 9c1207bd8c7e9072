"""The long checks, on real Mosquitto, InfluxDB and PostgreSQL: `python -m tests.soak [--kills N] [--faults N] ...`."""

import argparse
import math
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.benchmarks.service import memory_mb
from tests.integration.fault_run import fault_run
from tests.integration.soak import soak

MOST_MB = 150
MOST_GROWTH_MB = 5
MOST_TAKEOVER_S = 5

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--kills", type=int, default=200, help="how often to kill the service; 0 leaves that out")
parser.add_argument("--intervals", type=int, default=10_000, help="hours to simulate; 0 leaves that out")
parser.add_argument("--faults", type=int, default=500, help="how many to give two replicas; 0 leaves that out")
parser.add_argument("--seed", type=int, default=0, help="of those faults")
arguments = parser.parse_args()

if arguments.intervals:
    with TemporaryDirectory() as folder:
        tenths_mb = memory_mb(Path(folder), arguments.intervals)
    print(f"Resident MB after each tenth of {arguments.intervals:,} intervals:", *(f"{mb:.1f}" for mb in tenths_mb))
    assert max(tenths_mb) < MOST_MB
    assert tenths_mb[-1] - tenths_mb[1] < MOST_GROWTH_MB
if arguments.kills:
    with TemporaryDirectory() as folder:
        print(*(f"{name}: {count:,}" for name, count in soak(Path(folder), arguments.kills).items()), sep="\n")
if arguments.faults:
    with TemporaryDirectory() as folder:
        counts, takeovers_s = fault_run(Path(folder), arguments.faults, arguments.seed)
    print(*(f"{name}: {count:,}" for name, count in counts.items()), sep="\n")
    if takeovers_s:
        median_s, p99_s, worst_s = (sorted(takeovers_s)[math.ceil(p * len(takeovers_s)) - 1] for p in (0.5, 0.99, 1))
        print(f"{len(takeovers_s)} takeovers: median {median_s:.2f} s, 99% {p99_s:.2f} s, worst {worst_s:.2f} s")
        assert p99_s <= MOST_TAKEOVER_S
print("Every check passed.")

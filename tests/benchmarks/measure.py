"""What the benchmarks share: timing, rows of the table, and fleets."""

import json
import os
import statistics
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tests.fleets import loads_mw, random_units


class Row(NamedTuple):
    work: str
    ours: str
    peer: str
    result: str
    target: str
    met: bool | None


def timed(work, clock=time.perf_counter):
    started_s = clock()
    answer = work()
    return clock() - started_s, answer


def median_s(work, cases, clock=time.perf_counter):
    """The median time over `cases`, after one run to warm up, and the answers."""
    work(cases[-1])
    times_s, answers = zip(*(timed(lambda case=case: work(case), clock) for case in cases), strict=True)
    return statistics.median(times_s), answers


def span(seconds):
    return f"{seconds:.3g} s" if seconds >= 1 else f"{seconds * 1e3:.3g} ms"


def faster(work, ours_s, peer, peer_s, target, at_least=False):
    ratio = peer_s / ours_s
    result = f"{'over ' if at_least else ''}{ratio:,.{0 if ratio > 20 else 1}f} times as fast"
    return Row(
        work,
        span(ours_s),
        f"{peer}: {span(peer_s)}",
        result,
        f"{target:,}" if target else "",
        target and ratio >= target,
    )


def agree(ours, theirs, within=1e-6):
    if not np.allclose(ours, theirs, rtol=within, atol=0):
        raise SystemExit(f"The answers differ: ours {ours}, the peer's {theirs}")


def quadratic_units(count):
    rng = np.random.default_rng(count)
    lows_mw, widths_mw, c1, c2 = rng.uniform([10, 50, 5, 0.002], [100, 400, 40, 0.05], (count, 4)).T
    ramps = {"ramp_up_mw_per_h": 120, "ramp_down_mw_per_h": 120}
    return [
        {
            "id": f"G{i}",
            "p_min_mw": lows_mw[i],
            "p_max_mw": lows_mw[i] + widths_mw[i],
            **ramps,
            "cost": {"c1": c1[i], "c2": c2[i]},
        }
        for i in range(count)
    ]


def public_case(name, count, kind):
    """A label, units and hourly loads: the public system where its data is at hand, else a generated stand-in."""
    if folder := os.environ.get("DISPATCHD_REFERENCE_DATA"):
        day = Path(folder, f"loads/{name}.csv")
        units = json.loads(Path(folder, f"fleets/{name}.json").read_text())["units"]
        return f"{count} units", units, loads_mw(day)[:24] if day.exists() else [10_500.0]
    units = random_units(np.random.default_rng(0), count, [kind], ramps=kind != "valve")
    low_mw, high_mw = (sum(unit[key] for unit in units) for key in ("p_min_mw", "p_max_mw"))
    return (
        f"{count} generated units",
        units,
        (low_mw + (high_mw - low_mw) * (0.5 + 0.3 * np.sin(np.arange(24) / 2))).tolist(),
    )

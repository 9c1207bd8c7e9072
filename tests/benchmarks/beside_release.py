"""Beside the first release, which is taken from git. Each side runs in a process of its own."""

import json
import os
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from tests.benchmarks.measure import Row, agree, faster, span
from tests.fleets import CONFIG, loads_mw

RELEASE = "3c67b34"
ROOT = Path(__file__).parents[2]
SEEDS = range(3)


@contextmanager
def _both_sides():
    """A function that runs one of `either_source` with today's source and then with the release's."""
    with TemporaryDirectory() as scratch:
        archive = subprocess.check_output(["git", "archive", RELEASE, "daemon"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", scratch], input=archive, check=True)

        def run(*given):
            command = [
                sys.executable,
                "-P",
                Path(__file__).with_name("either_source.py"),
                json.dumps(given, default=str),
            ]
            sides = [os.environ | {"PYTHONPATH": str(Path(source, "daemon"))} for source in (ROOT, scratch)]
            return [json.loads(subprocess.check_output(command, env=side).splitlines()[-1]) for side in sides]

        yield run


def six_units_with_losses():
    with _both_sides() as run:
        runs = [run("each_hour", CONFIG / "six-unit.toml", loads_mw(CONFIG / "six-unit-day.csv")) for _ in range(7)]
    (ours_s, cost), (release_s, release_cost) = np.median(runs, axis=0)
    agree(cost, release_cost, within=1e-9)
    yield faster("Direct method, six units with losses", ours_s, f"release {RELEASE}", release_s, 2)


def valve_point_days():
    days = {"5 units": "dynamic5", "5 units with losses": "dynamic5-loss", "10 units": "dynamic10"}
    if not (folder := os.environ.get("DISPATCHD_REFERENCE_DATA")):
        yield Row("Valve-point days", "", "", "not run: no DISPATCHD_REFERENCE_DATA", "", None)
        return
    with _both_sides() as run:
        for label, name in days.items():
            day = Path(folder, f"fleets/{name}.json"), loads_mw(Path(folder, f"loads/{name.removesuffix('-loss')}.csv"))
            ours, release = np.median([run("whole_day", *day, seed) for seed in SEEDS], axis=0)
            figures = [f"{span(seconds)}, cost {cost:,.2f}, gap {gap:.2%}" for seconds, cost, gap in (ours, release)]
            time_share, cost_share, gap_share = ours / release
            yield Row(
                f"A day with valve points, {label}",
                figures[0],
                f"release {RELEASE}: {figures[1]}",
                f"{gap_share:.2f} of the gap, in {time_share:.2f} of the time",
                "half the gap; no dearer or slower",
                bool(gap_share <= 0.5 and time_share <= 1 and cost_share <= 1 + 1e-9),
            )

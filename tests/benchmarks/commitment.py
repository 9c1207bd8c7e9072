"""Commitment on the public instances of PGLib-UC, and beside Egret with the same HiGHS."""

import json
import os
import subprocess
import sys
import warnings
from pathlib import Path

from dispatchd import commit, load_fleet
from tests.benchmarks.measure import Row, faster, span, timed

INSTANCES = "rts_gmlc/2020-07-06.json", "rts_gmlc/2020-01-27.json", "ca/2014-09-01_reserves_3.json"
GAP, TIME_LIMIT_S = 0.01, 120
EGRET_TIMES_OURS = 4
"""Egret is stopped when it has taken this many times as long, or after `TIME_LIMIT_S` if that is later."""

FOLDER = (data := os.environ.get("DISPATCHD_REFERENCE_DATA")) and Path(data, "commitment")
NOT_RUN = Row("Commitment", "", "", "not run: no DISPATCHD_REFERENCE_DATA", "", None)


def known(name):
    return json.loads((FOLDER / "expected.json").read_text())["instances"][name]


def ours(name, **keywords):
    """From the file to the checked schedule, with the start of its process. Each bound is tested against the other."""
    with warnings.catch_warnings(action="ignore"):
        seconds, run = timed(lambda: commit(FOLDER / name, time_limit=TIME_LIMIT_S, **keywords))
    if run.total_cost < known(name)["lower_bound"] or run.lower_bound > known(name)["best_cost"]:
        raise SystemExit(f"{name}: a cost of {run.total_cost} and a bound of {run.lower_bound} cannot both be right")
    if any(each.status != "ok" or each.to_dict().get("reserve_shortfall_mw") for each in run.dispatches):
        raise SystemExit(f"{name}: the schedule misses the load or the reserve")
    return seconds, run


def public_instances():
    if not FOLDER:
        yield NOT_RUN
        return
    fleet = load_fleet(FOLDER / "ten-unit.json")
    seconds, run = timed(lambda: commit(fleet, FOLDER / "ten-unit.csv", gap=1e-6))
    met = round(run.total_cost, 2) == round(known("ten-unit.json")["best_cost"], 2) and run.gap <= 1e-6
    yield Row("Commitment, ten units, proved to 1e-6", span(seconds), "", f"{run.total_cost:,.2f}", "the optimum", met)
    for name in INSTANCES:
        seconds, run = ours(name)
        above = run.total_cost / known(name)["lower_bound"] - 1
        yield Row(
            f"Commitment, `{name.removesuffix('.json')}`, {len(run.unit_ids)} units, default gap",
            f"{span(seconds)}, cost {run.total_cost:,.0f}, gap {run.gap:.2%}",
            f"best known: {known(name)['best_cost']:,.0f}",
            f"{above:.2%} above the best known bound",
            f"1% in {TIME_LIMIT_S} s",
            above <= GAP and seconds <= TIME_LIMIT_S,
        )


def beside_egret():
    if not FOLDER:
        yield NOT_RUN
        return
    for name in INSTANCES:
        ours_s, run = ours(name, gap=GAP)
        limit_s = max(EGRET_TIMES_OURS * ours_s, TIME_LIMIT_S)
        command = [sys.executable, "-m", "tests.benchmarks.egret_day", FOLDER / name, str(GAP)]
        try:
            built_s, peer_s, cost, bound = json.loads(
                subprocess.check_output(command, timeout=limit_s).splitlines()[-1]
            )
        except subprocess.TimeoutExpired:
            peer, peer_s, stopped = "Egret, stopped", limit_s, True
        else:
            peer, stopped = f"Egret, of which {span(built_s)} to build", False
            if bound > run.total_cost or run.lower_bound > cost:
                raise SystemExit(f"{name}: ours {run.lower_bound} to {run.total_cost}, Egret's {bound} to {cost}")
        row = faster(f"Commitment to a gap of 1%, `{name.removesuffix('.json')}`", ours_s, peer, peer_s, 3, stopped)
        yield row._replace(met=row.met and run.gap <= GAP)

"""Small non-smooth horizons beside SCIP."""

import json
from pathlib import Path
from time import process_time

import numpy as np

from tests.benchmarks.measure import Row, agree, faster, median_s
from tests.benchmarks.scip import day_by_scip
from tests.fleets import loads_mw, total_cost
from tests.horizons import Day

CASES = Path(__file__).parents[1] / "engine" / "cases"
RANDOM_DAYS, SCIP_LIMIT_S = 90, 3
SCIP_TOLERANCE = 2e-6
"""SCIP may break each of its rows by a millionth, which makes its plans look that much cheaper."""


def two_units_for_four_hours():
    data = json.loads((CASES / "slow-2unit.json").read_text())
    day, times_s = Day(data["units"], data["losses"], loads_mw(CASES / "slow-2unit.csv")), []
    for _ in range(9):
        (ours_s, [whole]), theirs = median_s(Day.planned, [day], process_time), day_by_scip(day, 60)
        agree([total_cost(whole), total_cost(whole) * (1 - whole[0].gap)], theirs.bound)
        times_s.append((ours_s, theirs.seconds))
    ours_s, peer_s = np.median(times_s, axis=0)
    yield faster("Two units with zones and losses, four hours, proved to 1e-7", ours_s, "SCIP", peer_s, 1)


def random_bounds():
    """Each side's bound must lie under the other's plan. Cost sharing is asked too, though branching is enough."""
    compared = proved = proved_by_scip = 0
    for seed in range(RANDOM_DAYS):
        day = Day.random(seed, 2 + seed // 30, 4)
        whole, theirs = day.planned(), day_by_scip(day, SCIP_LIMIT_S)
        if any(each.notices for each in whole):
            if theirs.setpoints_mw is not None:
                raise SystemExit(f"Random day {seed} misses something that SCIP meets")
            continue
        cost, plan_mw = total_cost(whole), np.array([each.setpoints_mw for each in whole])
        bounds = [cost * (1 - whole[0].gap), *day.bounds(plan_mw)]
        their_cost = np.inf if theirs.setpoints_mw is None else day.cost(theirs.setpoints_mw.reshape(plan_mw.shape))
        if max(bounds) > their_cost * (1 + SCIP_TOLERANCE) or theirs.bound > cost * (1 + SCIP_TOLERANCE):
            raise SystemExit(
                f"Random day {seed}: our bounds {bounds} and cost {cost}; SCIP's {theirs.bound}, {their_cost}"
            )
        compared, proved = compared + 1, proved + (whole[0].gap <= 1e-6)
        proved_by_scip += theirs.gap <= 1e-6
    work = f"{compared} random horizons of 2 to 4 units, with zones, losses, reserve and caps"
    peer = f"SCIP, {SCIP_LIMIT_S} s each: {proved_by_scip} proved"
    yield Row(work, f"{proved} proved to 1e-6", peer, "no bound is above the other's cost", "valid bounds", True)

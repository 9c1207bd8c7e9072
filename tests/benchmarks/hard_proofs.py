"""The proof of one interval with reserve, a cap, nearly identical units or losses, beside SCIP."""

import json
import os
import statistics
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from dispatchd.engine.solve import solve
from dispatchd.model.inputs import Demand, Inputs
from dispatchd.model.options import Options
from tests.benchmarks.measure import Row, faster, span
from tests.benchmarks.scip import by_scip, cross_check, piecewise_cost
from tests.fleets import CONVEX, random_losses, random_units
from tests.hard_cases import NEEDS, Case, any_units, random_case, sisters, with_offers_and_rates

TARGET = 20
SCIP_TIMES_OURS = 200
"""SCIP is stopped when it has taken this many times as long."""

PUBLIC_CASES = [
    ("valve13", 1800, {"reserve_mw": 290}),
    ("valve13", 1800, {"cap_t_per_h": 1200}),
    ("valve40", 10_500, {"reserve_mw": 1100}),
    ("valve40", 10_500, {"cap_t_per_h": 6950}),
    ("multifuel10", 2700, {"reserve_mw": 355}),
    ("multifuel10", 2700, {"cap_t_per_h": 1900}),
]


def public_fleet(name):
    folder = os.environ.get("DISPATCHD_REFERENCE_DATA")
    return json.loads(Path(folder, f"fleets/{name}.json").read_text()) if folder else None


def ours(case, runs=1):
    """The median processor time of a whole dispatch with default settings, and its result."""
    fleet, options, times_s = case.fleet, Options.model_validate(case.options), []
    for _ in range(runs):
        started_s = time.process_time()
        result = solve(fleet, Inputs(Demand(case.load_mw)), options, np.inf)
        times_s.append(time.process_time() - started_s)
    if result.notices or not case.keeps(result.setpoints_mw, within=1e-6):
        raise SystemExit(f"A dispatch misses what it was asked for: {result.notices}")
    return statistics.median(times_s), result


def beside_scip(work, case, gap=1e-6, target=TARGET):
    ours_s, result = ours(case, runs=5)
    peer = by_scip(case, min(SCIP_TIMES_OURS * ours_s, 15), gap)
    cross_check(result, peer)
    row = faster(
        f"{work}, proved to {gap:.0e}".replace("e-0", "e-"), ours_s, peer.name, peer.seconds, target, peer.stopped
    )
    return row._replace(target=row.target or "proved", met=result.gap <= gap and (row.met or not target))


def with_reserve_or_a_cap():
    for name, load_mw, needs in PUBLIC_CASES:
        rng, is_reserve = np.random.default_rng(0), "reserve_mw" in needs
        if data := public_fleet(name):
            case = Case(with_offers_and_rates(data["units"], rng), load_mw, **needs)
        else:
            units = random_units(rng, int(name[-2:]), ["valve" if "valve" in name else "fuels"], ramps=False)
            name, case = f"like {name}", random_case(rng, units, ["reserve" if is_reserve else "cap"])
        what = f"{case.reserve_mw:,.0f} MW of reserve" if is_reserve else f"a cap of {case.cap_t_per_h:,.0f} t/h"
        yield beside_scip(f"`{name}` at {case.load_mw:,.0f} MW with {what}", case)
        if "valve" in name:
            peer = by_scip(case, 10, cost_of=piecewise_cost)
            yield faster("The same", ours(case, 5)[0], "SCIP, piecewise model", peer.seconds, None, peer.stopped)


def sister_units():
    for count, load_mw in (14, 1764), (20, 2520):
        units = json.loads((Path(__file__).parents[1] / f"engine/cases/sisters{count}.json").read_text())["units"]
        units = with_offers_and_rates(units, np.random.default_rng(0))
        yield beside_scip(f"{count} nearly identical units with valve points", Case(units, load_mw))


def with_losses():
    rng, data = np.random.default_rng(0), public_fleet("valve13")
    units = data["units"] if data else random_units(rng, 13, ["valve"], ramps=False)
    case, name = Case(with_offers_and_rates(units, rng), 1800 if data else 1200), "`valve13`" if data else "13 units"
    tables = {"the same B for every unit": np.eye(13) * 4e-5 + 1e-5}
    tables["a random B"] = np.diag(rng.uniform(3e-5, 5e-5, 13)) + rng.uniform(0, 2e-5, (13, 13))
    if data:
        tables["the B of the first 13 of `zones15`"] = np.array(public_fleet("zones15")["losses"]["b"])[:13, :13]
    for table, b in tables.items():
        yield beside_scip(f"{name} with {table}", replace(case, losses={"b": b.tolist()}), 1e-4, None)


def with_indefinite_losses():
    valve13, results = public_fleet("valve13"), []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        count = rng.integers(5, 21)
        fleets = [any_units(rng, count), random_units(rng, count, CONVEX, ramps=False), sisters(rng, count)]
        units = [*fleets, valve13["units"] if valve13 else fleets[0]][seed % 4]
        losses = random_losses(rng, len(units), convex=False)
        losses["b"] = (np.array(losses["b"]) * rng.uniform(1, 5)).tolist()
        case = random_case(rng, units, ("reserve", "cap"), losses)
        results.append(ours(case))
    times_s, gaps = [seconds for seconds, _ in results], [np.inf if r.gap is None else r.gap for _, r in results]
    yield Row(
        "40 fleets of 5 to 20 units with an indefinite B, reserve and a cap",
        f"median {span(statistics.median(times_s))}, at worst {span(max(times_s))}",
        "",
        f"{sum(gap <= 1e-6 for gap in gaps)} proved to 1e-6; the worst gap is {max(gaps):.1g}",
        "under 1%",
        max(gaps) < 0.01,
    )


def bounds_against_scip():
    """A bound above the other side's cost ends the run."""
    compared = finished = proved = 0
    for seed in range(150):
        rng = np.random.default_rng(seed)
        units = any_units(rng, rng.integers(3, 8)) if seed % 4 else sisters(rng, 5, kind=rng.choice(["valve", "zone"]))
        losses = random_losses(rng, len(units), seed % 3 == 1) if seed % 3 else None
        case = random_case(rng, units, NEEDS[seed % 5], losses)
        peer = by_scip(case, 1)
        if peer.setpoints_mw is not None:
            cross_check(result := ours(case)[1], peer)
            compared, finished, proved = compared + 1, finished + (not peer.stopped), proved + (result.gap <= 1e-6)
    yield Row(
        f"{compared} random fleets of 3 to 7 units, with reserve, a cap and losses",
        f"{proved} proved",
        f"SCIP, 1 s each: {finished} proved",
        "no bound is above the other's cost",
        "none",
        True,
    )

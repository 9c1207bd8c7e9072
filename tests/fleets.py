"""Small fleets for tests: the two-unit example, the shipped ones and random ones."""

from itertools import pairwise
from pathlib import Path

import numpy as np

from dispatchd import Fleet, load_fleet
from dispatchd.engine.solve import solve
from dispatchd.model.inputs import CarriedOver, Demand, Inputs
from dispatchd.model.options import Options
from tests.reference import reference_path

CONFIG = Path(__file__).parents[1] / "config"
RAMPS = {"ramp_up_mw_per_h": 60, "ramp_down_mw_per_h": 60}
A = {"id": "A", "p_min_mw": 50, "p_max_mw": 200, **RAMPS, "cost": {"c1": 10, "c2": 0.01}}
B = {"id": "B", "p_min_mw": 20, "p_max_mw": 150, **RAMPS, "cost": {"c1": 10, "c2": 0.02}}
FIVE_MINUTES = {"interval_h": 1 / 12}
WIDE_ZONE = {"prohibited_zones_mw": [[130, 155]]}
CHEAP = {"id": "A", "p_min_mw": 50, "p_max_mw": 200, "cost": {"c0": 70, "c1": 10}}
DEAR = {"id": "B", "p_min_mw": 0, "p_max_mw": 300, "cost": {"c1": 20}}


def fleet_of(*units, **rest):
    return Fleet.from_dict({"units": list(units), **rest})


def two_units(a=None, b=None):
    return fleet_of(A | (a or {}), B | (b or {}))


def shipped(name):
    return load_fleet(CONFIG / f"{name}.toml")


def reference_fleet(name):
    return load_fleet(reference_path(f"fleets/{name}.json"))


def loads_mw(path):
    return [float(line.split(",")[1]) for line in path.read_text().split()[1:]]


def as_demand(load):
    return load if load is None or isinstance(load, Demand) else Demand(load)


def one(fleet, load, last=(160, 80), options=None, ahead=(), **inputs):
    """One dispatch that no solver failed to make, and on which the clock had no say."""
    carry = last if last is None or isinstance(last, CarriedOver) else CarriedOver(np.array(last, dtype=float))
    frozen = Inputs(as_demand(load), last=carry, ahead=tuple(map(as_demand, ahead)), **inputs)
    dispatch = solve(fleet, frozen, Options.model_validate(options or {}), stop_at_step=np.inf)
    assert not {"solver_failed", "horizon_failed"} & codes(dispatch), dispatch.notices
    return dispatch


def series(fleet, loads, last=(160, 80), **given):
    dispatches = []
    for load in loads:
        dispatches.append(one(fleet, load, dispatches[-1].carried_over if dispatches else last, **given))
    return dispatches


def codes(dispatch):
    return {notice.code for notice in dispatch.notices}


def limits_of(dispatch):
    return [unit["limited_by"] for unit in dispatch.to_dict()["units"]]


def random_cost(rng, low, high, kinds):
    kind = rng.choice(kinds)
    quadratic = {"c0": rng.uniform(0, 200), "c1": rng.uniform(5, 15), "c2": 10 ** rng.uniform(-3.5, -1.3)}
    if kind == "linear":
        return {"c1": float(rng.integers(8, 14))}
    if kind == "valve":
        return quadratic | {"valve_e": 10 ** rng.uniform(0, 2.4), "valve_f": rng.uniform(0.03, 0.15)}
    if kind == "concave":
        return quadratic | {"c2": -0.005}
    if kind == "quadratic" or low == high:
        return quadratic
    edges = [low, *np.sort(rng.choice(np.arange(low + 1, high), 2, replace=False)).tolist(), high]
    if kind == "fuels":
        ranges = pairwise(edges)
        return {
            "fuels": [
                {"p_min_mw": a, "p_max_mw": b, **random_cost(rng, a, b, ["quadratic", "valve"])} for a, b in ranges
            ]
        }
    slopes = rng.integers(6, 18, 3)
    costs = np.cumsum([100, *(np.diff(edges) * (np.sort(slopes) if kind == "points" else slopes))])
    return {"points": [[float(mw), float(cost)] for mw, cost in zip(edges, costs, strict=True)]}


CONVEX = ["quadratic", "linear", "points"]
ANY_COST = [*CONVEX, "valve", "valve", "fuels", "jagged", "concave"]


def random_units(rng, count, kinds, zones=False, ramps=True):
    units = []
    for number in range(count):
        low = int(rng.integers(0, 80))
        high = low + int(rng.integers(20, 200)) * int(number == 0 or rng.random() > 0.05)
        unit = {"id": f"G{number}", "p_min_mw": low, "p_max_mw": high, "cost": random_cost(rng, low, high, kinds)}
        if ramps and rng.random() < 0.8:
            unit |= {"ramp_up_mw_per_h": int(rng.integers(15, 90)), "ramp_down_mw_per_h": int(rng.integers(15, 90))}
        if zones and high > low and rng.random() < 0.6:
            edges = np.sort(rng.choice(np.arange(low, high + 1), 2 * rng.integers(1, 3), replace=False))
            unit["prohibited_zones_mw"] = edges.reshape(-1, 2).tolist()
        units.append(unit)
    return units


def random_losses(rng, count, convex=True):
    root = rng.normal(size=(count, count if rng.random() < 0.7 else 1))
    b = root @ root.T / root.shape[1] if convex else rng.normal(size=(count, count))
    return {"b": (b * 1e-4 / max(count / 3, 1)).tolist(), "b0": rng.normal(0, 1e-3, count).tolist(), "b00": 0.3}


def planned(fleet, loads, last=None, **given):
    """Every interval of one plan."""
    first = one(fleet, loads[0], last, ahead=loads[1:], **given)
    return [first, *first.plan]


def case(name):
    """A fleet and its hourly loads from `tests/engine/cases`."""
    path = Path(__file__).parent / "engine" / "cases" / name
    return load_fleet(path.with_suffix(".json")), loads_mw(path.with_suffix(".csv"))


def total_cost(dispatches):
    return sum(each.cost_per_h for each in dispatches)

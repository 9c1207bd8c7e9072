"""Intervals as SCIP is given them, from a fleet's plain data: every form of cost, zones, losses, reserve and a cap."""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pyscipopt
from pyscipopt import quicksum

from tests import oracles
from tests.hard_cases import Case


class Answer(NamedTuple):
    seconds: float
    """Processor time, without that of building the model."""
    stopped: bool
    bound: float
    cost: float
    gap: float
    setpoints_mw: np.ndarray | None

    @property
    def name(self):
        return "SCIP" + (f", stopped at a gap of {self.gap:.2%}" if self.stopped else "")


def sine_cost(model, unit, mw):
    """The cost as it is published. Each fuel, and each stretch between two points, is chosen by a binary variable."""
    cost = unit["cost"]
    if "points" in cost:
        slopes = [(x0, x1, y0, (y1 - y0) / (x1 - x0)) for (x0, y0), (x1, y1) in pairwise(cost["points"])]
        parts = [{"p_min_mw": x0, "p_max_mw": x1, "c0": y0 - c1 * x0, "c1": c1} for x0, x1, y0, c1 in slopes]
    elif not (parts := cost.get("fuels")):
        return _formula(model, cost, unit["p_min_mw"], mw, 1)
    shares = _one_of(model, mw, [(part["p_min_mw"], part["p_max_mw"]) for part in parts])
    return quicksum(_formula(model, part, part["p_min_mw"], *share) for part, share in zip(parts, shares, strict=True))


def _formula(model, cost, from_mw, mw, chosen):
    total, ripple = model.addVar(lb=None), 0
    if cost.get("valve_e"):
        ripple, wave = model.addVar(), cost["valve_e"] * pyscipopt.sin(cost["valve_f"] * (from_mw * chosen - mw))
        model.addCons(ripple >= wave)
        model.addCons(ripple >= -wave)
    model.addCons(total >= cost.get("c0", 0) * chosen + cost.get("c1", 0) * mw + cost.get("c2", 0) * mw * mw + ripple)
    return total


def _one_of(model, mw, ranges_mw):
    """For each range, the output if it lies there and else 0, and a binary variable that says which."""
    shares = [(model.addVar(ub=high), model.addVar(vtype="B")) for _, high in ranges_mw]
    for (part, chosen), (low, high) in zip(shares, ranges_mw, strict=True):
        model.addCons(part >= low * chosen)
        model.addCons(part <= high * chosen)
    model.addCons(quicksum(chosen for _, chosen in shares) == 1)
    model.addCons(quicksum(part for part, _ in shares) == mw)
    return shares


def piecewise_cost(model, unit, mw):
    """Eight chords to a hump, in the incremental formulation."""
    step_mw = math.pi / unit["cost"].get("valve_f", 1) / 8
    knots_mw = np.r_[np.arange(unit["p_min_mw"], unit["p_max_mw"], step_mw), unit["p_max_mw"]]
    costs = oracles.unit_cost(unit, knots_mw)
    fills = [model.addVar(ub=1) for _ in knots_mw[1:]]
    for lower, upper in pairwise(fills):
        full = model.addVar(vtype="B")
        model.addCons(upper <= full)
        model.addCons(full <= lower)
    model.addCons(mw == knots_mw[0] + pyscipopt.quicksum(w * f for w, f in zip(np.diff(knots_mw), fills, strict=True)))
    return costs[0] + pyscipopt.quicksum(c * f for c, f in zip(np.diff(costs), fills, strict=True))


def by_scip(case, limit_s, gap=1e-6, cost_of=sine_cost):
    model = _model(limit_s, gap)
    return _solved(model, *_interval(model, case, cost_of))


def day_by_scip(day, limit_s, gap=1e-7):
    """The intervals of a `Day`, joined by their ramps."""
    # A unit offers the reserve that it can reach in ten minutes.
    units = [unit | {"reserve_max_mw": unit["ramp_up_mw_per_h"] / 6} for unit in day.units]
    model = _model(limit_s, gap)
    cases = [Case(units, mw, day.losses, day.reserve_mw, cap_t_per_h=day.cap_t_per_h) for mw in day.loads_mw]
    outputs, costs = zip(*(_interval(model, case, sine_cost) for case in cases), strict=True)
    for befores, afters in pairwise([[unit.get("initial_mw") for unit in units], *outputs]):
        for unit, before, after in zip(units, befores, afters, strict=True):
            if before is not None:
                model.addCons(after - before <= unit["ramp_up_mw_per_h"])
                model.addCons(before - after <= unit["ramp_down_mw_per_h"])
    return _solved(model, [mw for row in outputs for mw in row], quicksum(costs))


def _model(limit_s, gap):
    model = pyscipopt.Model()
    model.hideOutput()
    model.setParams({"limits/time": limit_s, "limits/gap": gap, "timing/clocktype": 1})
    return model


def _interval(model, case, cost_of):
    """Its outputs and its cost."""
    units = case.units
    outputs = [model.addVar(lb=unit["p_min_mw"], ub=unit["p_max_mw"]) for unit in units]
    each = list(zip(units, outputs, strict=True))
    for unit, mw in each:
        if zones := unit.get("prohibited_zones_mw"):
            _one_of(model, mw, np.reshape([unit["p_min_mw"], *np.ravel(zones), unit["p_max_mw"]], (-1, 2)).tolist())
    model.addCons(quicksum(outputs) - _loss(case.losses, outputs) == case.load_mw)
    if case.reserve_mw or case.largest_unit:
        offers = [model.addVar(ub=unit.get("reserve_max_mw")) for unit in units]
        model.addCons(quicksum(offers) >= case.reserve_mw)
        for (unit, mw), offer in zip(each, offers, strict=True):
            model.addCons(mw + offer <= unit["p_max_mw"])
            if case.largest_unit:
                model.addCons(mw + offer <= quicksum(offers))
    if case.cap_t_per_h is not None:
        model.addCons(quicksum(unit["co2_t_per_mwh"] * mw for unit, mw in each) <= case.cap_t_per_h)
    return outputs, quicksum(cost_of(model, unit, mw) for unit, mw in each)


def _solved(model, outputs, cost):
    model.setObjective(cost)
    model.optimize()
    setpoints_mw = np.array([model.getVal(mw) for mw in outputs]) if model.getNSols() else None
    bounds = model.getDualbound(), model.getPrimalbound(), model.getGap()
    return Answer(model.getSolvingTime(), model.getStatus() == "timelimit", *bounds, setpoints_mw)


def cross_check(result, peer):
    """Each side's bound must lie under the other's dispatch, but for what SCIP's tolerances let it save."""
    within = 2e-6 * abs(result.cost_per_h)
    if peer.bound > result.cost_per_h + within:
        raise SystemExit(f"SCIP's bound of {peer.bound} is above our cost of {result.cost_per_h}")
    if peer.setpoints_mw is not None and result.lower_bound_per_h > peer.cost + within:
        raise SystemExit(f"Our bound of {result.lower_bound_per_h} is above SCIP's cost of {peer.cost}")


def _loss(losses, outputs):
    if not losses:
        return 0
    base, b0 = losses.get("base_mva", 1), losses.get("b0", [0] * len(outputs))
    squares = quicksum(b / base * outputs[i] * outputs[j] for (i, j), b in np.ndenumerate(losses["b"]))
    return squares + quicksum(b * mw for b, mw in zip(b0, outputs, strict=True)) + losses.get("b00", 0) * base

"""Intervals that ramps, reserve or an emission cap tie together."""

from dataclasses import replace

import numpy as np

from dispatchd.model.arrays import Floats
from dispatchd.model.options import SolverOptions
from dispatchd.solvers import auto
from dispatchd.solvers.common.budget import Budget
from dispatchd.solvers.common.problem import Solution
from dispatchd.solvers.convex.segments import Segments
from dispatchd.solvers.horizon.convex import Optimum, best_possible
from dispatchd.solvers.horizon.nonconvex import Search
from dispatchd.solvers.horizon.polish import polished, steadied
from dispatchd.solvers.horizon.problem import Horizon, Misses, Plan
from dispatchd.solvers.horizon.shortfalls import stop_if_late


def solve(horizon: Horizon, options: SolverOptions, budget: Budget) -> Plan:
    """Try each interval on its own first: if that breaks nothing, it is the optimum."""
    apart = _apart(horizon, options, budget)
    plan_mw = np.array([solution.setpoints_mw for solution in apart])
    gaps = [solution.gap_per_h for solution in apart if solution.gap_per_h is not None]
    gap = sum(gaps) if len(gaps) == len(apart) else None
    if horizon.keeps_ramps(plan_mw) and not horizon.beyond(plan_mw, horizon.nothing_missed()).any():
        prices = [solution.price_per_mwh for solution in apart]
        return Plan(plan_mw, apart[0].method, gap, prices, [0.0] * len(apart))
    if all(step.convex for step in horizon.steps):
        segments = [Segments.within(step.curves, step.windows.low_mw, step.windows.high_mw) for step in horizon.steps]
        optimum, allowed = best_possible(horizon, segments, plan_mw, budget)
        plan_mw = polished(horizon, optimum.plan_mw, plan_mw, allowed)
        return _priced(plan_mw, "qp", 0.0 if optimum.proved and not optimum.missed else None, optimum, allowed)
    search = Search(horizon, plan_mw, budget)
    search.run(options.seed, -np.inf if gap is None else horizon.cost(plan_mw) - gap)
    plan_mw = steadied(horizon, search.plan_mw, search.allowed)
    bounded = np.isfinite(search.bound) and not horizon.beyond(plan_mw, search.allowed).any()
    gap = max(horizon.cost(plan_mw) - search.bound, 0.0) if bounded else None
    return _priced(plan_mw, search.method, gap, search.local, search.allowed)


def _apart(horizon: Horizon, options: SolverOptions, budget: Budget) -> list[Solution]:
    solutions: list[Solution] = []
    work_s = 0.15 * budget.work_s / len(horizon.steps)
    for step in horizon.steps:
        stop_if_late(horizon, budget)
        if solutions:
            step = replace(step, last_mw=solutions[-1].setpoints_mw)
        solutions.append(auto.solve(step, options, budget, work_s))
    return solutions


def _priced(plan_mw: Floats, method: str, gap: float | None, optimum: Optimum | None, allowed: Misses) -> Plan:
    """What cannot be had has no price."""
    prices = np.full((2, len(plan_mw)), np.nan)
    if optimum:
        prices[:] = optimum.prices_per_mwh, np.where(allowed.reserve_mw > 1e-6, np.nan, optimum.reserve_prices_per_mwh)
    energy, reserve = ([None if np.isnan(price) else price for price in row] for row in prices.tolist())
    return Plan(plan_mw, method, gap, energy, reserve)

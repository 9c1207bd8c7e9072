"""Look-ahead, reserve and the emission cap: from a situation to a horizon, and from its plan to checked dispatches."""

from dataclasses import replace

import numpy as np

from dispatchd.engine.conclude import conclude
from dispatchd.engine.outlook import Outlook
from dispatchd.engine.planned_crossings import barriers, with_planned_crossings
from dispatchd.engine.prepare import problem_for, situation_for
from dispatchd.model.arrays import BALANCE_MW, Floats
from dispatchd.model.inputs import Carry, Inputs
from dispatchd.model.result import Dispatch
from dispatchd.model.situation import Notice, Situation
from dispatchd.model.times import iso
from dispatchd.model.windows import windows
from dispatchd.solvers import horizon as solver
from dispatchd.solvers.common.balance import balanced
from dispatchd.solvers.common.budget import Budget
from dispatchd.solvers.common.problem import Solution
from dispatchd.solvers.horizon.problem import Horizon, Plan

FOLLOWED_MW = 1e-4


def plan(first: Situation, budget: Budget) -> Dispatch:
    """The first interval's dispatch, with the others as its plan."""
    outlook = with_planned_crossings(Outlook(_situations(first)), budget)
    horizon = Horizon(
        steps=outlook.steps,
        down_mw=outlook.ramps_mw[0],
        up_mw=outlook.ramps_mw[1],
        reserves=tuple(situation.reserve for situation in outlook.situations),
        co2_t_per_mwh=first.fleet.co2_t_per_mwh,
        cap_t_per_h=first.options.emissions.cap_t_per_h,
        last_plan_mw=_last_plan_mw(first, len(outlook.steps)),
    )
    found = solver.solve(horizon, first.options.solver, budget)
    # The bound covers only plans that cross the same wide zones at the same times.
    if first.inputs.ahead and (outlook.planned or any(barriers(outlook))):
        found = replace(found, gap=None)
    return _follow(outlook, found, budget)


def _next(first: Situation, last: Carry, step: int) -> Situation:
    inputs = Inputs(first.inputs.ahead[step - 1], first.inputs.interval_h, last=last, units=first.inputs.units)
    return situation_for(first.fleet, inputs, first.options)


def _situations(first: Situation) -> tuple[Situation, ...]:
    situations = [first]
    for step in range(1, len(first.inputs.ahead) + 1):
        before, demand = situations[-1], situations[-1].inputs.demand
        assert demand
        loss_mw = before.estimated_loss_mw
        if loss_mw is None and first.fleet.losses and first.options.solver.loss_model != "exact":
            loss_mw = float(first.fleet.losses.at(balanced(problem_for(before), before.windows.low_mw)))
        last = Carry(before.windows.high_mw, {}, None if loss_mw is None else (demand.load_mw, loss_mw))
        situations.append(_next(first, last, step))
    return tuple(situations)


def _last_plan_mw(first: Situation, count: int) -> Floats | None:
    """The last plan, cut or stretched to this horizon; without one, the last setpoints throughout."""
    last = first.inputs.last
    if last is None:
        return None
    rows_mw = last.setpoints_mw[None] if last.plan_mw is None else last.plan_mw
    return None if np.isnan(rows_mw).any() else rows_mw[np.minimum(np.arange(count), len(rows_mw) - 1)]


def _follow(outlook: Outlook, found: Plan, budget: Budget) -> Dispatch:
    """Take each interval through the same windows and the same check as a dispatch of its own."""
    first, dispatches = outlook.situations[0], list[Dispatch]()
    convex, followed, crossed = all(step.convex for step in outlook.steps), True, False
    for t, row_mw in enumerate(found.setpoints_mw):
        situation = _next(first, dispatches[-1].carry, t) if t else first
        if beginning := outlook.beginning(t):
            crossings = {**beginning, **situation.crossings}
            situation = replace(
                situation, crossings=crossings, windows=windows(situation.limits, situation.reach_mw, crossings)
            )
        setpoints_mw = balanced(problem_for(situation), row_mw)
        strays = np.abs(setpoints_mw - row_mw).max() > FOLLOWED_MW
        followed, crossed = followed and not strays, crossed or bool(t and situation.crossings)
        if strays and crossed:
            # A crossing that the horizon did not foresee has overtaken its setpoints and prices.
            dispatches.append(replace(plan(situation, budget), lower_bound_per_h=None))
        else:
            prices = found.prices_per_mwh[t], found.reserve_prices_per_mwh[t]
            dispatches.append(conclude(situation, Solution(setpoints_mw, found.method, None, *prices), convex))
    if followed and found.gap is not None and not first.options.solver.efficiency_weighting:
        share = found.gap / (sum(abs(dispatch.cost_per_h) for dispatch in dispatches) or 1)
        dispatches = [replace(d, lower_bound_per_h=d.cost_per_h - share * abs(d.cost_per_h)) for d in dispatches]
    now, *later = dispatches
    return replace(now, plan=tuple(later), notices=(*now.notices, *_early_warning(first, later)))


def _early_warning(first: Situation, later: list[Dispatch]) -> list[Notice]:
    off = [
        (step, d.imbalance_mw) for step, d in enumerate(later, 1) if d.imbalance_mw and abs(d.imbalance_mw) > BALANCE_MW
    ]
    if not off:
        return []
    (step, imbalance_mw), start_s, hours = off[0], first.inputs.start_s, first.inputs.interval_h
    when = (
        f"{step * hours * 60:g} minutes on" if start_s is None else f"from {iso(start_s + round(step * hours * 3600))}"
    )
    what = "short" if imbalance_mw < 0 else "in surplus"
    more = f"; {len(off) - 1} more of the planned intervals are off balance" if len(off) > 1 else ""
    return [Notice("shortfall_ahead", f"the interval {when} will be {abs(imbalance_mw):.6g} MW {what}{more}")]

"""One interval that needs the proof anyway is proved with its reserve and cap from the start."""

from dispatchd.model.result import Dispatch
from dispatchd.model.situation import Situation
from dispatchd.solvers import auto, direct, exact
from dispatchd.solvers.common.budget import Budget
from dispatchd.solvers.common.problem import Problem, Solution
from dispatchd.solvers.horizon.constraints import CONSTRAINTS
from dispatchd.solvers.horizon.constraints.emission_cap import EmissionCap
from dispatchd.solvers.horizon.constraints.reserve import SpinningReserve
from dispatchd.solvers.nonconvex.rows import Cap, Constrained

MOST_UNITS_WITH_LOSSES = 200
"""Losses join every unit to every other, and beyond this the proof's descents would take up all of its time."""


def proved(situation: Situation, problem: Problem, budget: Budget) -> Solution | None:
    """The cheapest dispatch that keeps the reserve and the cap. None if none is found, or another way is better."""
    options, losses = situation.options, problem.losses
    cap_t_per_h = options.emissions.cap_t_per_h
    if situation.reserve is None and cap_t_per_h is None:
        return None
    if situation.inputs.ahead or situation.is_split or options.solver.method not in ("auto", "exact"):
        return None
    if problem.convex and (losses is None or losses.convex):
        return None
    if losses and len(situation.fleet) > MOST_UNITS_WITH_LOSSES:
        return None
    cap = None if cap_t_per_h is None else Cap(situation.fleet.co2_t_per_mwh, cap_t_per_h)
    constrained = Constrained.of(problem, situation.reserve, cap)
    if problem.convex:
        alone = direct.solve(problem, options.solver, budget)
        if auto.is_proved(problem, alone) and constrained.allows(alone.setpoints_mw):
            return None
    return exact.solve_constrained(constrained, budget)


def another_constraint_binds(dispatch: Dispatch) -> bool:
    """If one does, reserve or the cap may have to give way to it, and a bound that counts on them no longer holds."""
    return any(each.binds(dispatch) for each in CONSTRAINTS if each not in (SpinningReserve, EmissionCap))

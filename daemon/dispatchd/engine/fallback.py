"""A dispatch that needs no search and no solver library, for when the solver has given none in time."""

from dataclasses import replace

from dispatchd.engine.conclude import conclude
from dispatchd.engine.prepare import attainable
from dispatchd.model.result import Dispatch
from dispatchd.model.situation import Situation
from dispatchd.solvers import direct, merit_order
from dispatchd.solvers.common.balance import balanced
from dispatchd.solvers.common.budget import Budget
from dispatchd.solvers.common.problem import Problem, Solution
from dispatchd.solvers.horizon.constraints import CONSTRAINTS

METHOD = "fallback"


def fallback(situation: Situation, problem: Problem, budget: Budget) -> Dispatch:
    """Meet this interval's load as far as the units can. It is checked, and has a notice for each thing that it misses.

    With convex costs it is the cheapest dispatch for the load alone, if that misses nothing. Otherwise the last
    setpoints, which took account of lines, reserve and stores, are moved just enough to meet the load.
    """
    problem, options, candidates = attainable(problem), situation.options.solver, []
    if problem.convex:
        cheapest = _checked(situation, direct.solve(problem, options, budget), convex=True)
        # The cheapest for one interval would empty a store that the plan was keeping for later.
        if not any(_misses(cheapest)) and not (situation.fleet.stores and problem.last_mw is not None):
            return cheapest
        candidates.append(cheapest)
    from_mw = merit_order.solve(problem, options, budget).setpoints_mw if problem.last_mw is None else problem.last_mw
    moved = _checked(situation, Solution(balanced(problem, from_mw), METHOD), problem.convex)
    return min([moved, *candidates], key=_misses)


def _checked(situation: Situation, solution: Solution, convex: bool) -> Dispatch:
    return replace(conclude(situation, solution._replace(method=METHOD), convex), reserve_price_per_mwh=None)


def _misses(dispatch: Dispatch) -> list[bool]:
    """Whether it misses each constraint, in their order of priority."""
    return [bool(constraint.notices(dispatch)) for constraint in CONSTRAINTS]

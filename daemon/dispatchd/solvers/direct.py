"""The direct method: exact for quadratic, linear and convex piecewise-linear costs in any mix."""

from functools import lru_cache

from dispatchd.model.curves import Curves
from dispatchd.model.options import SolverOptions
from dispatchd.solvers.common.budget import Budget
from dispatchd.solvers.common.problem import Problem, Solution
from dispatchd.solvers.convex.penalty_factors import with_losses
from dispatchd.solvers.convex.segments import Segments
from dispatchd.solvers.convex.supply import Supply


def solve(problem: Problem, _options: SolverOptions, _budget: Budget) -> Solution:
    solution, last_mw = optimum(problem), problem.last_mw
    # Ramps move a tied band with its unit, so sharing the same tie afresh would shift the setpoints for nothing.
    if problem.steady and last_mw is not None and problem.allows(last_mw):
        cost = problem.cost_per_h(solution.setpoints_mw)
        if problem.cost_per_h(last_mw) <= cost + 1e-12 * abs(cost):
            return solution._replace(setpoints_mw=last_mw.copy())
    return solution


def optimum(problem: Problem) -> Solution:
    segments = Segments.within(problem.curves, problem.windows.low_mw, problem.windows.high_mw)
    return on_segments(problem, segments, _supply_of(problem.curves))


def on_segments(problem: Problem, segments: Segments, supply: Supply, method: str = "direct") -> Solution:
    """Meet the problem's load and losses from `segments`, whatever its own costs and windows are."""
    total_mw = problem.load_mw
    if len(segments.unit) > len(segments.floor_mw):
        total_mw += float(segments.low_mw.sum() - segments.floor_mw.sum())
    levels_mw = supply.meet(segments.low_mw, segments.high_mw, total_mw)
    if problem.losses:
        return with_losses(problem, problem.losses, segments, levels_mw, type(supply), method)
    return Solution(segments.outputs_mw(levels_mw), method, 0.0, segments.price_per_mwh(levels_mw))


@lru_cache(maxsize=4)
def _supply_of(curves: Curves) -> Supply:
    # The merit order depends on the costs alone, so it is sorted once for each fleet.
    return Supply(curves.c1, curves.c2)

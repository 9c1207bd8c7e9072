"""The direct method: exact for quadratic, linear and convex piecewise-linear costs in any mix."""

from functools import lru_cache

from dispatchd.model.arrays import Floats
from dispatchd.model.curves import Curves
from dispatchd.model.options import SolverOptions
from dispatchd.solvers.common.budget import Budget
from dispatchd.solvers.common.problem import Problem, Solution
from dispatchd.solvers.convex.optimum import meet_load, with_bound
from dispatchd.solvers.convex.segments import Segments
from dispatchd.solvers.convex.supply import Supply


def solve(problem: Problem, _options: SolverOptions, _budget: Budget) -> Solution:
    """Two units costing `10 P + 0.01 P^2` and `10 P + 0.02 P^2` meet 240 MW at 160 and 80 MW, both at 13.2 per MWh."""
    segments = Segments.within(problem.curves, problem.windows.low_mw, problem.windows.high_mw)
    output_mw, price = meet_load(problem, segments, _supply_of(problem.curves))
    last_mw = problem.last_mw
    # Ramps move a tied band with its unit, so sharing the same tie afresh would shift the setpoints for nothing.
    if problem.steady and last_mw is not None and problem.allows(last_mw):
        cost = problem.cost_per_h(output_mw)
        if problem.cost_per_h(last_mw) <= cost + 1e-12 * abs(cost):
            output_mw = last_mw.copy()
    return with_bound(problem, segments, output_mw, price, "direct")


def optimum_mw(problem: Problem) -> Floats:
    """The cheapest outputs alone, with no price or bound."""
    segments = Segments.within(problem.curves, problem.windows.low_mw, problem.windows.high_mw)
    return meet_load(problem, segments, _supply_of(problem.curves))[0]


@lru_cache(maxsize=4)
def _supply_of(curves: Curves) -> Supply:
    # The merit order depends on the costs alone, so it is sorted once for each fleet.
    return Supply(curves.c1, curves.c2)

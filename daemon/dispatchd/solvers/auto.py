"""The direct method where costs are convex; otherwise a short search, which `exact` then proves or improves."""

from dispatchd.model.options import SolverOptions
from dispatchd.solvers import direct, exact, pso
from dispatchd.solvers.common.budget import Budget
from dispatchd.solvers.common.problem import Problem, Solution
from dispatchd.solvers.nonconvex.finish import finish
from dispatchd.solvers.nonconvex.incumbent import Incumbent
from dispatchd.solvers.nonconvex.search_space import Space

SHORT_SEARCH = 2_000
"""Evaluations. The proof finds better dispatches faster than a longer search would."""


def solve(problem: Problem, options: SolverOptions, budget: Budget, work_s: float | None = None) -> Solution:
    convex = direct.solve(problem, options, budget) if problem.convex else None
    # Losses that are not convex can leave the direct method's answer unproved.
    if convex and convex.gap_per_h is not None:
        return convex
    best = Incumbent(problem)
    if convex:
        best.offer(problem.windows.nearest(convex.setpoints_mw), convex.method)
    best.offer_start("pso")
    assert best.output_mw is not None
    starts = [best.output_mw, exact.relaxation_mw(best)]
    space = Space(problem, options.seed, min(SHORT_SEARCH, options.search.evaluations), budget, starts)
    pso.search(space, options.search)
    best.offer(finish(problem, best.pieces, space.result_mw(), budget), "pso")
    return best.solution(exact.prove(best, budget, work_s))

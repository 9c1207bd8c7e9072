"""The papers' searches. Each is a function `search(space, options)` that leaves its best candidate in the space."""

from collections.abc import Callable

from dispatchd.model.options import SearchOptions, SolverOptions
from dispatchd.solvers.common.balance import balanced
from dispatchd.solvers.common.budget import Budget
from dispatchd.solvers.common.problem import Problem, Solution, Solver
from dispatchd.solvers.nonconvex.finish import finish
from dispatchd.solvers.nonconvex.incumbent import Incumbent
from dispatchd.solvers.nonconvex.search_space import Space

Search = Callable[[Space, SearchOptions], None]


def as_solver(name: str, search: Search) -> Solver:
    """Make a method of a search: run it, balance its best candidate, and apply the finish if that is on."""

    def solve(problem: Problem, options: SolverOptions, budget: Budget) -> Solution:
        space = Space(problem, options.seed, options.search.evaluations, budget)
        search(space, options.search)
        best = Incumbent(problem)
        best.offer(space.result_mw(), name)
        # A search can settle in a local optimum that the finish cannot leave, so its earlier bests are finished too.
        for output_mw in (space.best_mw, *space.milestones_mw) if options.finish else ():
            best.offer(finish(problem, best.pieces, balanced(problem, output_mw), budget), name)
        if best.output_mw is None:
            best.offer_start(name)
        return best.solution(bound=None, polish=options.finish)

    return solve

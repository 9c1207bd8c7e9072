"""The two ways of sharing load by hand that the papers measure against. Neither seeks the least cost."""

from collections.abc import Callable

import numpy as np

from dispatchd.model.arrays import Floats, clip
from dispatchd.model.options import SolverOptions
from dispatchd.solvers.balance import best_bands, toward
from dispatchd.solvers.budget import Budget
from dispatchd.solvers.problem import Problem, Solution

Rule = Callable[[float, Floats, Floats], Floats]
"""The dispatch at a loading from 0 (every unit at the bottom of its range) to 1 (every unit at the top)."""


def merit_order(problem: Problem, _options: SolverOptions, _budget: Budget) -> Solution:
    """Load the units one after another, cheapest first by average cost at full output."""
    curves, idle_mw = problem.curves, np.minimum(problem.windows.low_mw, 0)
    full_mw = np.maximum(problem.capacity_mw, 1e-9)
    # A unit that can consume ranks by its average cost from full consumption to full output.
    added_per_h = curves.cost_per_h(full_mw) - np.where(idle_mw < 0, curves.cost_per_h(idle_mw), 0)
    averages, rank = np.unique(added_per_h / (full_mw - idle_mw), return_inverse=True)

    def rule(loading: float, low_mw: Floats, high_mw: Floats) -> Floats:
        return low_mw + clip(loading * len(averages) - rank.astype(float), 0, 1) * (high_mw - low_mw)

    return Solution(_follow(problem, rule), "merit-order")


def proportional(problem: Problem, _options: SolverOptions, _budget: Budget) -> Solution:
    """Run every unit at the same share of its capacity, as far as its window allows."""
    idle_mw = np.minimum(problem.windows.low_mw, 0)

    def rule(loading: float, low_mw: Floats, high_mw: Floats) -> Floats:
        return clip(idle_mw + loading * (problem.capacity_mw - idle_mw), low_mw, high_mw)

    return Solution(_follow(problem, rule), "proportional")


def _follow(problem: Problem, rule: Rule) -> Floats:
    def within(low_mw: Floats, high_mw: Floats) -> Floats:
        low, high = 0.0, 1.0
        for _ in range(50):
            middle = (low + high) / 2
            short = problem.delivered_mw(rule(middle, low_mw, high_mw)) < problem.load_mw
            low, high = (middle, high) if short else (low, middle)
        return toward(problem, rule(low, low_mw, high_mw), rule(high, low_mw, high_mw))

    windows = problem.windows
    output_mw = within(windows.low_mw, windows.high_mw)
    return within(*best_bands(problem, windows.nearest(output_mw))) if windows.holes_mw else output_mw

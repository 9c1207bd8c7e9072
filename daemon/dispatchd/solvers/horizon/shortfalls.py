"""What cannot be helped: the least that a horizon must miss, in order of priority and then of time."""

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

from dispatchd.model.arrays import Floats
from dispatchd.solvers.common.budget import Budget
from dispatchd.solvers.common.problem import SolverError
from dispatchd.solvers.convex.segments import Segments
from dispatchd.solvers.horizon.problem import Horizon, Misses
from dispatchd.solvers.horizon.program import Program

NOTHING = 1e-8
AT_ONCE = 12
"""Intervals ranked in one LP. Each weighs more than all later ones, and more would exceed the solver's precision."""


def least_misses(horizon: Horizon, tangent_mw: Floats, budget: Budget) -> Misses:
    """A miss that cannot be avoided later never causes one earlier."""
    units = np.arange(tangent_mw.shape[1])
    free = np.zeros(len(units))
    boxes = [Segments(units, a, b, free, free, a) for a, b in zip(horizon.low_mw, horizon.high_mw, strict=True)]
    program = Program(horizon, boxes, tangent_mw)
    most = program.x_upper.copy()
    # With losses, a kW given up in one interval can buy many MW in the next, so no weight is great enough.
    at_once = 1 if any(step.losses for step in horizon.steps) else AT_ONCE
    slacks = np.full((4, program.count), np.inf)
    for kind in (slice(0, 2), slice(2, 3), slice(3, 4)):
        first = 0
        while (missed := np.flatnonzero(slacks[kind, first:].max(axis=0) > NOTHING)).size:
            first += int(missed[0])
            program.slacks(most)[kind, :first] = slacks[kind, :first]
            weights = np.zeros(len(most))
            ranks = np.arange(min(at_once, program.count - first))
            program.slacks(weights)[kind, first + ranks] = 2.5 ** ranks[::-1]
            slacks = _least(horizon, program, weights, most, budget)
            first += at_once
        program.slacks(most)[kind] = slacks[kind]
    return Misses(slacks[1] - slacks[0], slacks[2], slacks[3])


def _least(horizon: Horizon, program: Program, weights: Floats, most: Floats, budget: Budget) -> Floats:
    rows = LinearConstraint(program.matrix, program.lower, program.upper)
    # An earlier answer, now a bound, may have been feasible only to within the solver's tolerance.
    for ease in (0, 1e-7, 1e-5):
        program.slacks(most)[:] += ease
        limit_s = budget.remaining_s() if program.count > 1 else np.inf
        answer = milp(weights, constraints=rows, bounds=Bounds(0, most), options={"time_limit": limit_s})
        stop_if_late(horizon, budget)
        if answer.success:
            return np.maximum(program.slacks(answer.x), 0)
    raise SolverError(f"the LP solver found no plan: {answer.message}")


def stop_if_late(horizon: Horizon, budget: Budget) -> None:
    """One interval is always seen through: it is quick, and it is what a late horizon falls back on."""
    if len(horizon.steps) > 1 and budget.expired():
        raise SolverError("it ran out of time")

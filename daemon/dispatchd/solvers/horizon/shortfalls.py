"""What cannot be helped: the least that a horizon must miss, in order of priority and then of time."""

from collections.abc import Sequence

import numpy as np

from dispatchd.model.arrays import Floats, Ints
from dispatchd.model.situation import Situation
from dispatchd.solvers.common.budget import Budget
from dispatchd.solvers.common.problem import SolverError
from dispatchd.solvers.convex.segments import Segments
from dispatchd.solvers.horizon.constraints.base import Constraint
from dispatchd.solvers.horizon.highs import Highs
from dispatchd.solvers.horizon.problem import Horizon, Shortfalls
from dispatchd.solvers.horizon.program import Program

NOTHING = 1e-8
LOSS_ROUNDS = 4
"""How often losses are made linear afresh where each round needs branching."""


def least_shortfalls(
    horizon: Horizon, about_mw: Floats, budget: Budget, keep_zones: bool = False
) -> tuple[Shortfalls, Floats]:
    """The shortfalls, and a plan that has them.

    Only with `keep_zones`, which is slower, do prohibited zones count and stores keep to one direction at a time.
    """
    ranking = _Ranking(horizon, np.stack((horizon.low_mw, horizon.high_mw), axis=1), about_mw, budget, keep_zones)
    for slacks in ranking.program.slacks:
        x = ranking.make_least(slacks)
    # What may be missed at a penalty is never allowed for nothing. It was made least only to rank above the rest.
    return np.where(horizon.at_a_penalty[:, None], 0, ranking.program.shortfalls(x)), ranking.program.plan_mw(x)


def best_balanced_near(horizon: Horizon, wanted_mw: Floats, about_mw: Floats, budget: Budget) -> Floats:
    """Of the plans with the least imbalance, the nearest to `wanted_mw`: each interval's lowest and highest outputs."""
    keep_zones = any(step.windows.zones_mw for step in horizon.steps)
    for _ in range(LOSS_ROUNDS if horizon.steps[0].losses else 1):
        ranking = _Ranking(horizon, wanted_mw, about_mw, budget, keep_zones)
        for slacks in ranking.program.slacks[: horizon.balance_rank + 1]:
            ranking.make_least(slacks)
        about_mw = ranking.program.plan_mw(ranking.minimise(ranking.program.costs()[0]))
    return about_mw


class _Ranking:
    """An LP in which each shortfall is made least and then fixed, so that a later one never worsens an earlier one.

    Its own cost is the distance of the outputs from `wanted_mw`.
    """

    def __init__(self, horizon: Horizon, wanted_mw: Floats, about_mw: Floats, budget: Budget, keep_zones: bool) -> None:
        units = about_mw.shape[1]
        unit, slopes = np.repeat(np.arange(units), 3), np.tile([-1.0, 0.0, 1.0], units)
        segments = []
        for low_mw, high_mw, between_mw in zip(horizon.low_mw, horizon.high_mw, wanted_mw, strict=True):
            ends_mw = np.array([low_mw, *np.clip(between_mw, low_mw, high_mw), high_mw]).T
            segments.append(Segments(unit, ends_mw[:, :-1].ravel(), ends_mw[:, 1:].ravel(), slopes, 0 * slopes, low_mw))
        zones = _Zones(horizon.situations, horizon.steps)
        has_zones = keep_zones and any(step.windows.zones_mw for step in horizon.steps)
        self.program = program = Program(horizon, segments, about_mw, [zones] if has_zones else [])
        self._highs, self._most = Highs(program.matrix, program.lower, program.upper), program.x_upper.copy()
        self._budget = budget
        if has_zones:
            self._highs.make_integer(program.columns(zones.sides))
        if keep_zones and horizon.storage:
            self._highs.make_integer(program.columns(program.shared["discharges"]))

    def make_least(self, slacks: Ints) -> Floats:
        """Settle one requirement's shortfalls, in order of time."""
        intervals, costs = self.program.intervals, np.zeros(len(self._most))
        # All intervals at once first, which shows those that need miss nothing.
        costs[slacks] = np.linspace(2, 1, intervals)
        x = self.minimise(costs)
        for columns in slacks.T:
            if x[columns].max() > NOTHING and intervals > 1:
                costs[slacks], costs[columns] = 0, 1
                x = self.minimise(costs)
            self._most[columns] = x[columns]
        return x

    def minimise(self, costs: Floats) -> Floats:
        horizon = self.program.horizon
        # An earlier answer, now a limit, may have been feasible only to within the solver's tolerance.
        for ease in (0, 1e-7, 1e-5):
            self._most[self.program.first_slack :] += ease
            x = self._highs.minimise(costs, np.zeros(len(costs)), self._most, time_left_s(horizon, self._budget))
            stop_if_late(horizon, self._budget)
            if x is not None:
                return np.maximum(x, 0)
        raise SolverError("the LP solver found no plan")


class _Zones(Constraint):
    """Each prohibited zone in reach has a variable that is 0 where its unit is below it, and 1 where it is above."""

    name = "zones"

    @staticmethod
    def applies(situations: Sequence[Situation]) -> bool:
        return bool(situations[0].limits.zones_mw)

    def add_rows(self, program: Program) -> None:
        zones = [
            (t * program.units + unit, *zone_mw)
            for t, step in enumerate(self.steps)
            for unit, zones_mw in step.windows.zones_mw.items()
            for zone_mw in zones_mw
        ]
        numbers, from_mw, to_mw = np.array(zones).T
        outputs = numbers.astype(np.intp)
        floor_mw, top_mw = program.floor_mw.ravel()[outputs], program.top_mw.ravel()[outputs]
        self.sides = program.variables(np.ones(len(zones)))
        program.add(program.output_rows("below_zone", outputs, -np.inf, from_mw), self.sides, from_mw - top_mw)
        program.add(program.output_rows("above_zone", outputs, floor_mw, np.inf), self.sides, floor_mw - to_mw)


def stop_if_late(horizon: Horizon, budget: Budget) -> None:
    """One interval is always seen through: it is quick, and it is what a late horizon falls back on."""
    if len(horizon.steps) > 1 and budget.expired():
        raise SolverError("it ran out of time")


def time_left_s(horizon: Horizon, budget: Budget) -> float:
    """For a library that keeps its own clock."""
    return budget.remaining_s() if len(horizon.steps) > 1 else np.inf

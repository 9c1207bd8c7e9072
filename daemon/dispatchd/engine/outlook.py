"""Where each unit could be in each interval of a horizon."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dispatchd.engine.prepare import attainable, problem_for
from dispatchd.model.arrays import Floats
from dispatchd.model.inputs import Crossing
from dispatchd.model.situation import Situation
from dispatchd.model.windows import Windows, windows, zone_around
from dispatchd.solvers.common.balance import balanced
from dispatchd.solvers.common.problem import SLACK_MW, Problem


@dataclass(frozen=True, slots=True)
class PlannedCrossing:
    """In interval `step`, a unit sets off from `from_mw`."""

    step: int
    unit: int
    from_mw: float
    crossing: Crossing


@dataclass(frozen=True, eq=False)
class Outlook:
    situations: tuple[Situation, ...]
    """Of all but the first, only the limits, costs and reserve count: where the units will be is not known yet."""
    planned: tuple[PlannedCrossing, ...] = ()

    @cached_property
    def ramps_mw(self) -> Floats:
        """How far each unit may fall, then rise, into each interval after the first."""
        first, *later = self.situations
        rates = [[each.limits.ramp_down_mw_per_h for each in later], [each.limits.ramp_up_mw_per_h for each in later]]
        ramps_mw: Floats = first.inputs.interval_h * np.array(rates, dtype=float).reshape(
            2, len(later), len(first.fleet)
        )
        return ramps_mw

    @cached_property
    def asked(self) -> list[Problem]:
        return [problem_for(situation) for situation in self.situations]

    @cached_property
    def steps(self) -> tuple[Problem, ...]:
        """Each interval's windows: all that the one before could reach, less what would miss a later limit."""
        steps: list[Problem] = []
        crossings = dict(self.situations[0].crossings)
        for t, (situation, problem, wanted_mw) in enumerate(
            zip(self.situations, self.asked, self._wanted_mw(), strict=True)
        ):
            limits = situation.limits
            if steps:
                before_mw = steps[-1].windows.low_mw
                crossings = {unit: way for unit, way in crossings.items() if zone_around(limits, unit, before_mw[unit])}
                problem = replace(problem, last_mw=None)
            crossings |= self.beginning(t)
            problem = attainable(replace(problem, windows=windows(limits, self.reach_mw(steps, t), crossings)))
            if steps:
                problem = replace(problem, steady=problem.load_mw == steps[-1].load_mw)
            steps.append(_narrowed(problem, wanted_mw, settled=not steps))
        return tuple(steps)

    def reach_mw(self, steps: Sequence[Problem], t: int) -> tuple[Floats, Floats]:
        if not t:
            return self.situations[0].reach_mw
        (down_mw, up_mw), before = self.ramps_mw[:, t - 1], steps[t - 1].windows
        return before.low_mw - down_mw, before.high_mw + up_mw

    def beginning(self, t: int) -> dict[int, Crossing]:
        return {each.unit: each.crossing for each in self.planned if each.step == t}

    def _wanted_mw(self) -> Floats:
        """For each interval, the lowest and highest outputs from which later limits and crossings can be kept."""
        wanted_mw = np.full((len(self.situations), 2, len(self.situations[0].fleet)), np.inf)
        wanted_mw[:, 0] = -np.inf
        for t in range(len(self.situations) - 1, 0, -1):
            limits, (down_mw, up_mw) = self.situations[t].limits, self.ramps_mw[:, t - 1]
            wanted_mw[t - 1] = np.clip(wanted_mw[t], limits.p_min_mw, limits.p_max_mw) + np.array([-up_mw, down_mw])
            for each in self.planned:
                if each.step == t:
                    wanted_mw[t - 1, :, each.unit] = each.from_mw
        return wanted_mw


def _narrowed(problem: Problem, wanted_mw: Floats, settled: bool) -> Problem:
    """Making ready for a later limit gives way to the load. A `settled` interval at a corner is put there."""
    wide, (low_mw, high_mw) = problem.windows, wanted_mw
    least_mw, most_mw = problem.range_mw
    if settled and problem.load_mw in (least_mw, most_mw):
        corner_mw = wide.low_mw if problem.load_mw == least_mw else wide.high_mw
        return replace(problem, windows=Windows(corner_mw, corner_mw, {}))
    if (low_mw <= wide.low_mw).all() and (high_mw >= wide.high_mw).all():
        return problem
    narrow = replace(problem, windows=wide.narrowed(low_mw, high_mw))
    nearest_mw = balanced(narrow, narrow.windows.low_mw)
    if problem.miss_mw(nearest_mw, nearest_mw) <= SLACK_MW:
        return narrow
    needed_mw = balanced(problem, nearest_mw)
    moved = needed_mw != nearest_mw
    ends_mw = (np.where(moved, needed_mw, end_mw) for end_mw in (narrow.windows.low_mw, narrow.windows.high_mw))
    return replace(problem, windows=wide.narrowed(*ends_mw))

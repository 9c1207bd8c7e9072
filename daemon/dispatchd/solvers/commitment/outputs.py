"""Each unit's output: its limits, its caps around a start and a stop, its ramps and its prohibited zones.

Output is `low * on` and the segments of cost that are filled above it. Every limit is a multiple of `on`, `start` and
`stop`, so that a unit that is half on can do only half as much. That is what keeps the relaxation's bound close.
"""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from dispatchd.model.arrays import ROUNDING_MW, Bools, Floats, Ints
from dispatchd.model.commitment import CommitmentProblem
from dispatchd.model.windows import bands
from dispatchd.solvers.commitment.costs import Segments
from dispatchd.solvers.commitment.milp import ABSENT, Milp, shifted, values
from dispatchd.solvers.commitment.switching import Switching


class Outputs:
    """The variables for output, and the rows that each unit keeps on its own."""

    def __init__(self, milp: Milp, problem: CommitmentProblem, switching: Switching, segments: Segments) -> None:
        self.milp, self.problem, self.switching, self._segments = milp, problem, switching, segments
        self._place = segments.interval, segments.unit
        cost = segments.slope_per_mwh * problem.interval_h
        self._filled = milp.variables(np.ones(len(cost), dtype=bool), high=segments.width_mw, cost=cost)
        self._stop_next = shifted(switching.stop, -1)
        self._add_segment_limits()
        self._add_ramps_down()
        self._add_zones()

    def add(self, rows: Ints, factors: ArrayLike = 1) -> None:
        """Add a multiple of each output to its row. `rows` broadcasts to an interval a row and a unit a column."""
        self.milp.add(rows, self.switching.on, np.multiply(factors, self.problem.low_mw))
        self.add_above_low(rows, factors)

    def add_above_low(self, rows: Ints, factors: ArrayLike = 1) -> None:
        """The same for the part of each output that is above the unit's lowest."""
        row, factor = (np.broadcast_to(each, self.problem.shape)[self._place] for each in (rows, factors))
        self.milp.add(row, self._filled, factor)

    @cached_property
    def variables(self) -> Ints:
        """One for each whole output. A row with a term for every unit is much shorter over these."""
        everywhere = np.ones(self.problem.shape, dtype=bool)
        variables, rows = self.milp.variables(everywhere, low=-np.inf), self.milp.rows(everywhere, 0, 0)
        self.add(rows)
        self.milp.add(rows, variables, -1)
        return variables

    def output_mw(self, x: Floats) -> Floats:
        """The outputs in a solution."""
        output_mw = self.problem.low_mw * x[self.switching.on]
        np.add.at(output_mw, self._place, x[self._filled])
        return output_mw

    def interval_costs(self, x: Floats) -> Floats:
        """What a solution pays in each interval, as if every start were cold."""
        paid = self.milp.cost * x
        fixed: Floats = (values(paid, self.switching.on) + values(paid, self.switching.start)).sum(axis=1)
        return fixed + np.bincount(self._segments.interval, paid[self._filled], len(fixed))

    def add_ceilings(self, offers: Ints) -> None:
        """The ramps up, and the ceilings after a start and before a stop. `offers` of reserve must fit under both."""
        self._add_ramps_up(offers)
        problem, (_, start, _) = self.problem, self.switching
        could_switch = ((start != ABSENT) | (self._stop_next != ABSENT)).any(axis=0)
        slow = (problem.start_mw + problem.up_mw < problem.high_mw) & (problem.min_up > 1) & could_switch
        self._add_after_starts(slow | (offers != ABSENT), offers)
        self._add_before_stops(
            (problem.stop_mw + problem.down_mw < problem.high_mw) & (problem.min_up > 1) & could_switch
        )

    def could_bind_upward(self) -> Bools:
        """Where a ramp or a cap could keep a running unit below its maximum."""
        problem = self.problem
        capped: Bools = (problem.start_mw < problem.high_mw) & (self.switching.start != ABSENT)
        capped |= (problem.stop_mw < problem.high_mw) & (self._stop_next != ABSENT)
        return capped | self._could_rise_too_far()

    def _add_segment_limits(self) -> None:
        """A segment is empty while the unit is off, and its part above a cap is empty where that applies."""
        problem, segments, place = self.problem, self._segments, self._place
        top_mw = segments.from_mw + segments.width_mw
        start, stop = self.switching.start[place], self._stop_next[place]
        cut_by_start = np.clip(top_mw - problem.start_mw[place], 0, segments.width_mw) * (start != ABSENT)
        cut_by_stop = np.clip(top_mw - problem.stop_mw[place], 0, segments.width_mw) * (stop != ABSENT)
        needed = ~problem.must_be_on[place] | (cut_by_start > 0) | (cut_by_stop > 0)
        brief = problem.min_up[segments.unit] == 1
        for where, at_start, at_stop in _either_cap(needed, brief, cut_by_start, cut_by_stop):
            rows = self.milp.rows(where, upper=0)
            self.milp.add(rows, self._filled)
            self.milp.add(rows, self.switching.on[place], -segments.width_mw)
            self.milp.add(rows, start, at_start)
            self.milp.add(rows, stop, at_stop)

    def _under_maximum(self, where: Bools) -> Ints:
        rows = self.milp.rows(where, upper=0)
        self.add_above_low(rows)
        self.milp.add(rows, self.switching.on, self.problem.low_mw - self.problem.high_mw)
        return rows

    def _add_after_starts(self, where: Bools, offers: Ints) -> None:
        """A unit that started `ago` intervals back is at most that many ramps above its start cap."""
        problem, start = self.problem, self.switching.start
        cut_by_start, cut_by_stop = problem.high_mw - problem.start_mw, problem.high_mw - problem.stop_mw
        for rows_where, at_start, at_stop in _either_cap(where, problem.min_up == 1, cut_by_start, cut_by_stop):
            rows = self._under_maximum(rows_where)
            self.milp.add(rows, offers)
            self.milp.add(rows, start, at_start)
            self.milp.add(rows, self._stop_next, at_stop)
            reach_mw = problem.start_mw
            # Within the minimum up time less one, a start rules out both another start and a stop next.
            for ago in range(1, min(int(problem.min_up.max()) - 1, len(start))):
                reach_mw = np.roll(reach_mw, 1, axis=0) + problem.up_mw
                cut_mw = np.maximum(problem.high_mw - reach_mw, 0) * (ago < problem.min_up - 1)
                self.milp.add(rows, shifted(start, ago), cut_mw)

    def _add_before_stops(self, where: Bools) -> None:
        """A unit that has `more` intervals to run after this one is at most that many ramps above its stop cap."""
        problem, rows, reach_mw = self.problem, self._under_maximum(where), self.problem.stop_mw
        last = np.zeros(problem.shape, dtype=np.intp)
        for more in range(min(int(problem.min_up.max()), len(rows))):
            cut_mw = np.maximum(problem.high_mw - reach_mw, 0) * (more < problem.min_up)
            self.milp.add(rows, shifted(self._stop_next, -more), cut_mw)
            last[cut_mw > 0] = more
            reach_mw = np.roll(reach_mw + problem.down_mw, -1, axis=0)
        self.milp.add(rows, self.switching.start, (problem.high_mw - problem.start_mw) * (last < problem.min_up - 1))

    def _before_mw(self, limits_mw: Floats) -> Floats:
        """These limits in the interval before. Before the first, a running unit's output, and else NaN."""
        known_mw = np.where(self.problem.was_on, self.problem.situations[0].starting.mw, np.nan)
        return np.vstack((known_mw, limits_mw[:-1]))

    def _could_rise_too_far(self) -> Bools:
        problem = self.problem
        return problem.high_mw - self._before_mw(problem.low_mw) > problem.up_mw + ROUNDING_MW

    def _add_ramps_up(self, offers: Ints) -> None:
        problem, (on, start, _) = self.problem, self.switching
        rows = self.milp.rows(self._could_rise_too_far(), upper=0)
        rise_mw = problem.up_mw + self._before_mw(problem.low_mw) - problem.low_mw
        self.add_above_low(rows)
        self.add_above_low(shifted(rows, -1), -1)
        self.milp.add(rows, offers)
        self.milp.add(rows, on, -rise_mw)
        self.milp.add(rows, start, rise_mw - (problem.start_mw - problem.low_mw))

    def _add_ramps_down(self) -> None:
        problem, (on, _, stop) = self.problem, self.switching
        low_before_mw = self._before_mw(problem.low_mw)
        could_fall_too_far = self._before_mw(problem.high_mw) - problem.low_mw > problem.down_mw + ROUNDING_MW
        rows = self.milp.rows(could_fall_too_far, upper=0)
        self.add_above_low(shifted(rows, -1))
        self.add_above_low(rows, -1)
        # A unit that runs in both intervals has `on - start` of 1 in the later one.
        fall_mw = problem.down_mw + problem.low_mw - low_before_mw
        self.milp.add(rows, on, -fall_mw)
        self.milp.add(rows, self.switching.start, fall_mw)
        self.milp.add(rows[1:], stop[1:], (problem.low_mw - problem.stop_mw)[:-1])

    def _add_zones(self) -> None:
        """A running unit is in just one of the bands that its zones leave."""
        problem, milp = self.problem, self.milp
        allowed = {
            (t, unit): bands(problem.low_mw[t, unit], problem.high_mw[t, unit], zones)
            for t, zones_mw in enumerate(problem.zones_mw)
            for unit, zones in zones_mw.items()
        }
        ends_mw = np.full((max(map(len, allowed.values()), default=0), 2, *problem.shape), np.nan)
        for (t, unit), own in allowed.items():
            if len(own) > 1:
                ends_mw[: len(own), :, t, unit] = own
        in_band = milp.variables(~np.isnan(ends_mw[:, 0]), high=1, whole=True)
        zoned = (in_band != ABSENT).any(axis=0)
        one_band, above, below = milp.rows(zoned, 0, 0), milp.rows(zoned, lower=0), milp.rows(zoned, upper=0)
        milp.add(one_band, in_band)
        milp.add(one_band, self.switching.on, -1)
        for rows, end in ((above, 0), (below, 1)):
            self.add(rows)
            milp.add(rows, in_band, -ends_mw[:, end])


def _either_cap(
    where: Bools, brief: Bools, cut_by_start: Floats, cut_by_stop: Floats
) -> list[tuple[Bools, Floats, Floats]]:
    """Rows as their places and what a start and a stop take off a limit.

    A `brief` unit may start and stop again at once. Then only the greater cut applies, which takes two rows to say.
    """
    beyond_start, beyond_stop = np.maximum(cut_by_stop - cut_by_start, 0), np.maximum(cut_by_start - cut_by_stop, 0)
    return [
        (where, cut_by_start, np.where(brief, beyond_start, cut_by_stop)),
        (where & brief & (cut_by_start > 0) & (cut_by_stop > 0), beyond_stop, cut_by_stop),
    ]

"""A horizon as sparse matrices, for a QP or LP solver. Each constraint adds its own rows, and none is known here."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from dispatchd.model.arrays import Bools, Floats, Ints
from dispatchd.solvers.convex.segments import Segments
from dispatchd.solvers.horizon.constraints.base import Constraint
from dispatchd.solvers.horizon.problem import Horizon, Shortfalls

Matrix = Any


class Program:
    """`lower <= matrix @ x <= upper` and `0 <= x <= x_upper`.

    The variables are how far each segment of cost is filled, then those that the constraints ask for, and last the
    slacks by which each requirement may be missed, so that there is always an answer.

    Constraints write their rows over the units' outputs, and call an output `interval * units + unit`. Whatever is not
    linear is taken as linear about the plan `about_mw`.
    """

    def __init__(
        self, horizon: Horizon, segments: Sequence[Segments], about_mw: Floats, more: Sequence[Constraint] = ()
    ) -> None:
        self.horizon, self.about_mw = horizon, about_mw
        self.intervals, self.units = about_mw.shape
        self.floor_mw = np.array([part.floor_mw for part in segments])
        """Each output with all of its segments empty."""
        self._lay_out(segments)
        self.top_mw = self.plan_mw(self._x_upper[0])
        """Each output with all of its segments full."""
        self.rows: dict[str, Ints] = {}
        self.shared: dict[str, Ints] = {}
        """Variables that one constraint offers to those after it, by name."""
        self.shared_floor: dict[str, Floats] = {}
        """What each of those stands for when it is 0."""
        self._outputs_of_rows: dict[str, Ints] = {}
        self._entries: list[tuple[Ints, Ints, Floats]] = []
        self._lower: list[Floats] = []
        self._upper: list[Floats] = []
        for constraint in (*horizon.constraints, *more):
            constraint.add_rows(self)
        self.first_slack = sum(map(len, self._x_upper))
        self.slacks = [self._add_slacks(each.name, each.both_ways) for each in horizon.requirements]
        """For each requirement, the columns of its slacks: one interval a column, and a second row for an excess."""
        self._assemble()

    def new_rows(self, name: str, lower: Floats | float, upper: Floats | float, count: int) -> Ints:
        """Add empty rows."""
        first = sum(map(len, self._lower))
        self._lower.append(np.full(count, lower, float))
        self._upper.append(np.full(count, upper, float))
        self.rows[name] = np.arange(first, first + count)
        return self.rows[name]

    def interval_rows(self, name: str, lower: Floats | float, upper: Floats | float) -> Ints:
        """Add an empty row for each interval."""
        return self.new_rows(name, lower, upper, self.intervals)

    def output_rows(self, name: str, outputs: Ints, lower: Floats | float, upper: Floats | float) -> Ints:
        """Add a row for each of `outputs`, which begins as that output alone."""
        rows = self.new_rows(name, lower, upper, len(outputs))
        self._outputs_of_rows[name] = outputs
        self.add(rows, outputs, 1)
        return rows

    def variables(self, upper: Floats, now: Floats | float = 0) -> Ints:
        """Add variables from 0 to `upper`, whose values at `about_mw` are `now`."""
        first = self.floor_mw.size + sum(map(len, self._x_upper[1:]))
        self._x_upper.append(upper)
        self._x_now.append(np.full(len(upper), now, float))
        return np.arange(first, first + len(upper))

    def add(self, rows: Ints, terms: Ints, factors: Floats | float) -> None:
        """Add a multiple of an output or a variable to each row."""
        self._entries.append((rows, terms, np.full(len(rows), factors, float)))

    def add_sums(self, rows: Ints, factors: Floats) -> None:
        """Add a weighted sum of each interval's outputs to that interval's row."""
        self.add(np.repeat(rows, self.units), np.arange(factors.size), factors.ravel())

    def columns(self, variables: Ints) -> Ints:
        """Where variables stand in `x`."""
        return variables - self.floor_mw.size + len(self.slope)

    def plan_mw(self, x: Floats) -> Floats:
        """The outputs that a solver's variables stand for."""
        filled_mw = np.bincount(self.output, x[: len(self.slope)], self.floor_mw.size)
        return self.floor_mw + filled_mw.reshape(self.floor_mw.shape)

    def costs(self) -> tuple[Floats, Floats]:
        """Over the cost of the floors, `x` costs `linear @ x + square @ x**2` for each hour.

        Slacks are free, unless their requirement has a penalty.
        """
        linear, square = np.zeros((2, len(self.x_upper)))
        linear[: len(self.slope)], square[: len(self.slope)] = self.slope, self.c2
        for requirement, slacks in zip(self.horizon.requirements, self.slacks, strict=True):
            linear[slacks] = requirement.penalty or 0
        return linear, square

    def shortfalls(self, x: Floats) -> Shortfalls:
        """The shortfalls that a solver's slacks stand for."""
        return np.array([x[slacks[0]] - x[slacks[1:]].sum(axis=0) for slacks in self.slacks])

    def must_be_met(self) -> Bools:
        """Which variables are slacks of requirements that have no penalty."""
        flags = np.zeros(len(self.x_upper), dtype=bool)
        for requirement, slacks in zip(self.horizon.requirements, self.slacks, strict=True):
            flags[slacks] = requirement.penalty is None
        return flags

    def row_limits(self, allowed: Shortfalls) -> tuple[Floats, Floats]:
        """`lower` and `upper`, eased by the shortfalls that cannot be helped."""
        lower, upper = self.lower.copy(), self.upper.copy()
        for requirement, shortfalls in zip(self.horizon.requirements, allowed, strict=True):
            lower[self.rows[requirement.name]] -= shortfalls
            upper[self.rows[requirement.name]] -= shortfalls
        return lower, upper

    def multipliers(self, duals: Floats) -> dict[str, Floats]:
        """The rows' duals by name: one for each interval, or a plan's shape for rows that belong to outputs."""
        named = {name: duals[rows] for name, rows in self.rows.items()}
        for name, outputs in self._outputs_of_rows.items():
            named[name] = np.zeros_like(self.floor_mw)
            named[name].flat[outputs] = duals[self.rows[name]]
        for constraint in self.horizon.constraints:
            named |= constraint.proof(self, duals)
        return named

    def _lay_out(self, segments: Sequence[Segments]) -> None:
        """One variable for each segment that has any width."""
        output = np.concatenate([t * self.units + part.unit for t, part in enumerate(segments)])
        parts = zip(segments, self.about_mw, strict=True)
        table = np.concatenate([[s.low_mw, s.high_mw, s.c1, s.c2, s.levels_mw(row)] for s, row in parts], axis=1)
        wide = table[1] > table[0]
        low_mw, high_mw, c1, self.c2, level_mw = table[:, wide]
        self.slope: Floats = c1 + 2 * self.c2 * low_mw
        self.output: Ints = output[wide]
        """The output that each segment is part of, in rising order."""
        self._x_upper: list[Floats] = [high_mw - low_mw]
        self._x_now: list[Floats] = [level_mw - low_mw]

    def _add_slacks(self, name: str, both_ways: bool) -> Ints:
        slacks = []
        for sign in (1, -1) if both_ways else (1,):
            slacks.append(self.variables(np.full(self.intervals, np.inf)))
            self.add(self.rows[name], slacks[-1], sign)
        return self.columns(np.array(slacks))

    def _assemble(self) -> None:
        """Put each output's segments in its place."""
        rows, terms, factors = map(np.concatenate, zip(*self._entries, strict=True))
        lower, upper, outputs = np.concatenate(self._lower), np.concatenate(self._upper), self.floor_mw.size
        at_floor = np.bincount(rows, factors * np.append(self.floor_mw, 0)[np.minimum(terms, outputs)], len(lower))
        # SciPy could do this as a product of matrices, but its checks take longer than a small horizon takes to solve.
        widths = np.append(np.bincount(self.output, minlength=outputs), np.ones(sum(map(len, self._x_upper[1:])), int))
        counts = widths[terms] * (factors != 0)
        entry = np.repeat(np.arange(len(terms)), counts)
        columns = np.arange(len(entry)) + (widths.cumsum()[terms] - counts.cumsum())[entry]
        self.matrix: Matrix = sparse.csr_matrix((factors[entry], (rows[entry], columns)), (len(lower), widths.sum()))
        self.lower: Floats = lower - at_floor
        self.upper: Floats = upper - at_floor
        self.x_upper: Floats = np.concatenate(self._x_upper)
        self.x_now: Floats = np.concatenate(self._x_now)

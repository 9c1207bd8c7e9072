"""A horizon's constraints as sparse matrices, for a QP or LP solver."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from dispatchd.model.arrays import Floats, Ints
from dispatchd.solvers.convex.segments import Segments
from dispatchd.solvers.horizon.problem import Horizon, Misses

Matrix = Any


class Program:
    """The variables are how far each segment is filled; each unit's reserve; what the largest output adds to each
    requirement; and last, four slacks an interval, so that there is always an answer. All start at 0. An output's
    place is `interval * units + unit`.

    The rows of `matrix` are each interval's balance, then each cap, then each reserve, then the rest. Losses are taken
    as linear about `tangent_mw`.
    """

    def __init__(self, horizon: Horizon, segments: Sequence[Segments], tangent_mw: Floats) -> None:
        self._horizon = horizon
        self.count, units = tangent_mw.shape
        place = np.concatenate([step * units + part.unit for step, part in enumerate(segments)])
        low, high, c1, c2 = np.concatenate([[s.low_mw, s.high_mw, s.c1, s.c2] for s in segments], axis=1)
        wide = high > low
        self.slope, self.c2, self.width_mw = (c1 + 2 * c2 * low)[wide], c2[wide], (high - low)[wide]
        self.floor_mw = np.array([part.floor_mw for part in segments])
        self.outputs: Matrix = _entries(place[wide], np.arange(len(self.c2)), 1, (tangent_mw.size, len(self.c2)))
        self._top_mw = self.plan_mw(self.width_mw)
        self._triples: list[tuple[Ints, Ints, Floats]] = []
        self._lower: list[Floats] = []
        self._upper: list[Floats] = []
        self._x_upper: list[Floats] = []
        self._balance(tangent_mw)
        self._cap()
        self._reserve()
        self._ramps()
        self._assemble()

    def plan_mw(self, x: Floats) -> Floats:
        plan_mw: Floats = self.floor_mw + (self.outputs @ x[: len(self.c2)]).reshape(self.floor_mw.shape)
        return plan_mw

    def slacks(self, x: Floats) -> Floats:
        """Rows: short, surplus, reserve missed, cap exceeded. A view, so it can set their costs or bounds too."""
        return x[-4 * self.count :].reshape(4, self.count)

    def row_limits(self, allowed: Misses) -> tuple[Floats, Floats]:
        lower, upper = self.lower.copy(), self.upper.copy()
        shift = np.concatenate((allowed.imbalance_mw, allowed.cap_t_per_h, -allowed.reserve_mw))
        lower[: len(shift)] += shift
        upper[: len(shift)] += shift
        return lower, upper

    def _rows(self, lower: Floats | float, upper: Floats | float, size: int) -> Ints:
        first = sum(map(len, self._lower))
        self._lower.append(np.broadcast_to(lower, size))
        self._upper.append(np.broadcast_to(upper, size))
        return np.arange(first, first + size)

    def _variables(self, upper: Floats) -> Ints:
        first = self.floor_mw.size + sum(map(len, self._x_upper))
        self._x_upper.append(upper)
        return np.arange(first, first + len(upper))

    def _add(self, rows: Ints, columns: Ints, values: Floats | float) -> None:
        self._triples.append((rows, columns, np.broadcast_to(values, len(rows))))

    def _sums(self, rows: Ints, weights: Floats) -> None:
        """Put a weighted sum of each interval's outputs in its row."""
        self._add(np.repeat(rows, weights.shape[1]), np.arange(weights.size), weights.ravel())

    def _balance(self, tangent_mw: Floats) -> None:
        steps = list(zip(self._horizon.steps, tangent_mw, strict=True))
        share = np.array([s.losses.delivered_share(row) if s.losses else np.ones(len(row)) for s, row in steps])
        need_mw = np.array([step.load_mw - step.delivered_mw(row) for step, row in steps]) + (share * tangent_mw).sum(1)
        self._sums(self._rows(need_mw, need_mw, self.count), share)

    def _reserve(self) -> None:
        reserves, units = self._horizon.reserves, self.floor_mw.shape[1]
        ceiling_mw = np.array([r.ceiling_mw if r else np.full(units, np.inf) for r in reserves])
        most_mw = np.array([r.most_mw if r else np.zeros(units) for r in reserves])
        # Only a unit that can move into its last `most_mw` needs a variable; the others offer a constant.
        varies = (most_mw > 0) & (self._top_mw > ceiling_mw - most_mw) & (self._top_mw > self.floor_mw)
        constant_mw = np.where(varies, 0, np.clip(ceiling_mw - self._top_mw, 0, most_mw)).sum(axis=1)
        least_mw = np.array([r.least_mw if r else -1.0 for r in reserves])
        largest = np.array([bool(r and r.covers_largest) for r in reserves])
        least_mw = np.where(largest, np.maximum(least_mw, self.floor_mw.max(axis=1)), least_mw)
        totals = self._rows(least_mw - constant_mw, np.inf, self.count)
        place = np.flatnonzero(varies)
        offers = self._variables(most_mw[varies])
        self._add(totals[place // units], offers, 1)
        headroom = self._rows(-np.inf, ceiling_mw[varies], len(place))
        self._add(headroom, place, 1)
        self._add(headroom, offers, 1)
        if largest.any():
            further = self._variables(np.full(self.count, np.inf))
            self._add(totals, further, -1)
            place = np.flatnonzero(largest[:, None] & (self._top_mw > least_mw[:, None]))
            covered = self._rows(-np.inf, least_mw[place // units], len(place))
            self._add(covered, place, 1)
            self._add(covered, further[place // units], -1)

    def _cap(self) -> None:
        cap = self._horizon.cap_t_per_h
        rows = self._rows(-np.inf, 1 if cap is None else cap, self.count)
        if cap is not None:
            self._sums(rows, np.tile(self._horizon.co2_t_per_mwh, (self.count, 1)))

    def _ramps(self) -> None:
        up_mw, down_mw, floor_mw, top_mw = self._horizon.up_mw, self._horizon.down_mw, self.floor_mw, self._top_mw
        rises, falls = top_mw[1:] - floor_mw[:-1] > up_mw + 1e-9, top_mw[:-1] - floor_mw[1:] > down_mw + 1e-9
        binds = rises | falls
        place = np.flatnonzero(binds)
        rows = self._rows(np.where(falls, -down_mw, -np.inf)[binds], np.where(rises, up_mw, np.inf)[binds], len(place))
        self._add(rows, place + floor_mw.shape[1], 1)
        self._add(rows, place, -1)

    def _assemble(self) -> None:
        """Add the slacks, and put segments in the place of outputs."""
        step, size = np.arange(self.count), self.floor_mw.size
        slacks = self._variables(np.full(4 * self.count, np.inf))
        rows = np.concatenate((step, step, step + 2 * self.count, step + self.count))
        self._add(rows, slacks, np.repeat([1.0, -1.0, 1.0, -1.0], self.count))
        rows, columns, values = map(np.concatenate, zip(*self._triples, strict=True))
        lower, upper = np.concatenate(self._lower), np.concatenate(self._upper)
        matrix = _entries(rows, columns, values, (len(lower), slacks[-1] + 1)).tocsc()
        at_floor = matrix[:, :size] @ self.floor_mw.ravel()
        self.matrix: Matrix = sparse.hstack((matrix[:, :size] @ self.outputs, matrix[:, size:]), format="csr")
        self.lower: Floats = lower - at_floor
        self.upper: Floats = upper - at_floor
        self.x_upper: Floats = np.concatenate((self.width_mw, *self._x_upper))


def _entries(rows: Ints, columns: Ints, values: Floats | float, shape: tuple[int, int]) -> Matrix:
    return sparse.csr_matrix((np.broadcast_to(values, len(rows)).astype(float), (rows, columns)), shape=shape)

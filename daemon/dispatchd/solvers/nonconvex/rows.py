"""What a dispatch must keep to besides the balance. Each is a sum over the units, so a price can stand in for it."""

from collections.abc import Callable, Collection, Hashable, Iterable
from dataclasses import dataclass, fields
from typing import NamedTuple, Self

import numpy as np

from dispatchd.model.arrays import Floats, Ints, clip
from dispatchd.model.situation import Reserve
from dispatchd.solvers.common.problem import Problem
from dispatchd.solvers.nonconvex.pieces import Pieces

MET = 1e-7
"""A row that is missed by no more than this, in its own unit, is met."""

TRIPS_AT_ONCE = 4


class Row(NamedTuple):
    """What the units give must add up to `least`. On each piece, what a unit gives is linear in its output."""

    gives: Callable[[Ints, Floats], Floats]
    """What some units give at some outputs."""
    least: float
    size_mw: float = 1.0
    """About how many MW must move to change the sum by 1."""

    def spare(self, output_mw: Floats) -> float:
        """By how much a dispatch exceeds `least`."""
        return float(self.gives(np.arange(len(output_mw)), output_mw).sum()) - self.least


def lines_on(rows: Iterable[Row], unit: Ints, low_mw: Floats, high_mw: Floats) -> tuple[Floats, Floats]:
    """`a0, a1` such that a unit gives `a0 + a1 P` between the ends of a piece: a row each, with a column to a piece."""
    ends_mw = np.array([low_mw, high_mw])
    given = np.array([row.gives(unit, ends_mw) for row in rows]).reshape(-1, *ends_mw.shape)
    slope = (given[:, 1] - given[:, 0]) / np.maximum(high_mw - low_mw, 1e-12)
    return given[:, 0] - slope * low_mw, slope


class Cap(NamedTuple):
    """The most that the fleet may emit."""

    rates_t_per_mwh: Floats
    most_t_per_h: float


@dataclass(frozen=True, eq=False)
class Constrained(Problem):
    """One interval with spinning reserve, an emission cap or both."""

    reserve: Reserve | None = None
    cap: Cap | None = None

    @classmethod
    def of(cls, problem: Problem, reserve: Reserve | None, cap: Cap | None) -> Self:
        """The same problem with these to keep."""
        return cls(**{field.name: getattr(problem, field.name) for field in fields(Problem)}, reserve=reserve, cap=cap)

    def rows_near(self, output_mw: Floats, within: float, most_trips: int) -> dict[Hashable, Row]:
        """The rows that a dispatch exceeds by less than `within`. Of those for the trip of a unit, only the worst."""
        rows: dict[Hashable, Row] = {}
        if (cap := self.cap) and cap.most_t_per_h - cap.rates_t_per_mwh @ output_mw < within:
            size_mw = 1 / (float(np.ptp(cap.rates_t_per_mwh)) or 1)
            rows["cap"] = Row(lambda unit, mw: -cap.rates_t_per_mwh[unit] * mw, -cap.most_t_per_h, size_mw)
        if reserve := self.reserve:
            offered_mw = reserve.offers_mw(output_mw).sum() - reserve.unsustained_mw(output_mw)
            if offered_mw - reserve.least_mw < within:
                rows["reserve"] = Row(self._offers_mw, reserve.least_mw)
            if reserve.covers_largest:
                spare_mw = offered_mw - reserve.lost_mw(output_mw)
                worst = np.argsort(spare_mw, kind="stable")[:most_trips]
                rows |= {("trip", unit): self._trip_row(unit) for unit in worst[spare_mw[worst] < within].tolist()}
        return rows

    def rows_broken_by(self, output_mw: Floats, known: Collection[Hashable]) -> dict[Hashable, Row]:
        """The rows that a dispatch breaks, other than those that are known."""
        rows = self.rows_near(output_mw, -MET, TRIPS_AT_ONCE)
        return {key: row for key, row in rows.items() if key not in known}

    def allows(self, output_mw: Floats) -> bool:
        """Whether these outputs also hold the reserve and keep under the cap."""
        if self.reserve and self.reserve.spare_mw(output_mw) < -MET:
            return False
        if self.cap and self.cap.rates_t_per_mwh @ output_mw > self.cap.most_t_per_h + MET:
            return False
        return super().allows(output_mw)

    def pieces(self) -> Pieces:
        """The windows' pieces, also cut at the corners of the units' offers."""
        pieces = Pieces.cut(self.curves, self.windows)
        if reserve := self.reserve:
            for at_mw in reserve_corners_mw(reserve):
                cut_mw = at_mw[pieces.unit]
                inside = np.flatnonzero((pieces.low_mw < cut_mw) & (cut_mw < pieces.high_mw))
                pieces = pieces.split(inside, cut_mw[inside])
        return pieces

    def _offers_mw(self, unit: Ints, mw: Floats) -> Floats:
        return self._headroom_mw(unit, mw) - self._unsustained_mw(unit, mw)

    def _trip_row(self, tripped: int) -> Row:
        def gives(unit: Ints, mw: Floats) -> Floats:
            return np.where(unit == tripped, -mw, self._headroom_mw(unit, mw)) - self._unsustained_mw(unit, mw)

        return Row(gives, 0.0)

    def _headroom_mw(self, unit: Ints, mw: Floats) -> Floats:
        assert self.reserve
        return clip(self.reserve.top_mw[unit] - mw, 0, self.reserve.most_mw[unit])

    def _unsustained_mw(self, unit: Ints, mw: Floats) -> Floats | float:
        assert self.reserve
        return 0.0 if self.reserve.sustained_mw is None else np.maximum(mw - self.reserve.sustained_mw[unit], 0)


def reserve_corners_mw(reserve: Reserve) -> list[Floats]:
    """Where output begins to come out of each unit's offer, where none is left, and where a store gives too much."""
    return [
        reserve.top_mw - reserve.most_mw,
        reserve.top_mw,
        *([] if reserve.sustained_mw is None else [reserve.sustained_mw]),
    ]

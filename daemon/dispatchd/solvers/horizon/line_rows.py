"""Some of one interval's line limits, written as rows over the units' outputs."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from dispatchd.model.arrays import Floats, Ints
from dispatchd.model.grid.outages import BLOCK
from dispatchd.model.grid.state import GridState

NO_EFFECT = 1e-12
"""A sensitivity below this is rounding."""


class Limit(NamedTuple):
    """A limit on a line or corridor in one direction. With several outages, it is on the mean flow after them."""

    path: int
    direction: int
    outages: tuple[int, ...]


class LineRows:
    """`per_unit @ output_mw <= room_mw`, with one row for each limit."""

    def __init__(self, state: GridState) -> None:
        self.state = state
        self.limits: list[Limit] = []
        self.per_unit: Floats = np.zeros((0, len(state.grid.unit_bus)))
        """The flow that each unit's next MW adds."""
        self.room_mw: Floats = np.zeros(0)
        """The limit, less the flow that the loads and phase shifters cause."""
        self.limit_mw: Floats = np.zeros(0)
        self.outages: Floats = np.zeros(0)
        """How many outages each row stands for; 1 for the intact grid."""
        self.group: Ints = np.zeros(0, dtype=np.intp)
        """Rows for the same line and direction have the same number."""
        self._groups: dict[tuple[int, int], int] = {}
        self._weights: list[tuple[Ints, Floats]] = []
        """Each row as a weighted sum of the intact grid's flows: its lines, and their weights."""

    def __len__(self) -> int:
        return len(self.limits)

    def named(self, names: Iterable[tuple[str, int, str | None]]) -> list[Limit]:
        """The limits with these names that the grid still has."""
        state, index, limits = self.state, self.state.grid.path_index, []
        for line, direction, outage in names:
            if outage is None and line in index:
                limits.append(Limit(index[line], direction, ()))
            elif state.secure and line in state.grid.line_index and outage in state.grid.line_index:
                limit = Limit(index[line], direction, (index[outage or ""],))
                limits += [limit] if state.topology.outages.studied[limit.outages[0]] else []
        return [limit for limit in limits if np.isfinite(self._limit_mw(limit))]

    def add(self, limits: Sequence[Limit], most: int | None = None) -> bool:
        """Give rows to those of `limits` that have none, up to `most`. False if there were none."""
        known = set(self.limits)
        new = [limit for limit in dict.fromkeys(limits) if limit not in known][:most]
        for first in range(0, len(new), BLOCK):
            self._add_block(new[first : first + BLOCK])
        return bool(new)

    def excess_mw(self, output_mw: Floats) -> Floats:
        """Each row's flow less its limit."""
        return self.per_unit @ output_mw - self.room_mw

    def by_line_mw(self, excess_mw: Floats) -> Floats:
        """From each row's excess, each line's overload summed over its outages. Columns are separate cases."""
        overloads_mw = np.zeros((len(self._groups), excess_mw.shape[1]))
        np.maximum.at(overloads_mw, self.group, excess_mw * self.outages[:, None])
        return overloads_mw

    def overloads_mw(self, output_mw: Floats) -> dict[tuple[int, int], float]:
        """The overload that the rows count, by line and direction."""
        return dict(zip(self._groups, self.by_line_mw(self.excess_mw(output_mw)[:, None])[:, 0].tolist(), strict=True))

    def line_charges(self, prices_per_mwh: Floats) -> Floats:
        """A price on each row, as a price on each line's flow in the intact grid."""
        charges = np.zeros(len(self.state.grid.line_ids))
        for row in np.flatnonzero(prices_per_mwh):
            lines, weights = self._weights[row]
            charges[lines] += prices_per_mwh[row] * weights
        return charges

    def _limit_mw(self, limit: Limit) -> float:
        return float((self.state.emergency_limit_mw if limit.outages else self.state.limit_mw)[limit.path])

    def _add_block(self, limits: list[Limit]) -> None:
        state, weights = self.state, self._line_weights(limits)
        per_unit = state.sensitivities(weights.T)[state.grid.unit_bus].T
        per_unit[np.abs(per_unit) < NO_EFFECT] = 0
        limit_mw = np.array([self._limit_mw(limit) for limit in limits])
        groups = [self._groups.setdefault(limit[:2], len(self._groups)) for limit in limits]
        self.limits += limits
        self._weights += [(np.flatnonzero(row), row[row != 0]) for row in weights]
        self.per_unit, self.limit_mw = np.vstack((self.per_unit, per_unit)), np.append(self.limit_mw, limit_mw)
        self.room_mw = np.append(self.room_mw, limit_mw - weights @ state.flow_without_units_mw)
        self.outages = np.append(self.outages, [len(limit.outages) or 1 for limit in limits])
        self.group = np.append(self.group, groups)

    def _line_weights(self, limits: list[Limit]) -> Floats:
        grid = self.state.grid
        lines = len(grid.line_ids)
        weights = np.zeros((len(limits), lines))
        if limits[0].outages:
            factors = self.state.topology.outages.factors(np.array([limit.path for limit in limits]))
            for row, limit in enumerate(limits):
                weights[row, limit.outages] = factors[row, limit.outages] / len(limit.outages)
        for row, limit in enumerate(limits):
            for line, sign in ({limit.path: 1.0} if limit.path < lines else grid.corridors[limit.path - lines]).items():
                weights[row, line] = sign
            weights[row] *= limit.direction
        return weights

"""The check's own power flow, which shares neither factors nor sensitivities with the one that the solvers use."""

from functools import lru_cache
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from dispatchd.model.arrays import Floats, Ints
from dispatchd.model.grid.grid import TOPOLOGIES_KEPT, Grid

RADIAL = 1e-7


class Angles:
    """The bus angles of a grid with some lines out. One bus in each island is tied to an angle of 0."""

    def __init__(self, grid: Grid, lines_out: frozenset[int]) -> None:
        self._grid, buses = grid, len(grid.bus_ids)
        self._b = grid.mw_per_rad.copy()
        self._b[list(lines_out)] = 0
        closed = self._b != 0
        i, j, b = grid.from_bus[closed], grid.to_bus[closed], self._b[closed]
        _, self._island = connected_components(sparse.coo_matrix((np.abs(b), (i, j)), (buses, buses)), directed=False)
        tied = buses - 1 - np.unique(self._island[::-1], return_index=True)[1]
        values = np.concatenate((b, b, -b, -b, np.full(len(tied), np.abs(b).max(initial=1))))
        places = np.concatenate((i, j, i, j, tied)), np.concatenate((i, j, j, i, tied))
        self._lu: Any = splu(sparse.csc_matrix((values, places), (buses, buses)), permc_spec="MMD_AT_PLUS_A")

    def flows_mw(self, output_mw: Floats, load_mw: Floats) -> Floats:
        """Each island's loads draw just what its units give."""
        grid, shifted_mw = self._grid, self._b * self._grid.shift_rad
        injection_mw = np.bincount(grid.unit_bus, output_mw, len(load_mw)) - load_mw
        injection_mw -= np.bincount(self._island, injection_mw)[self._island] * self._shares(load_mw)
        angles = self._lu.solve(injection_mw + self._at_buses(shifted_mw))
        flow_mw: Floats = self._b * (angles[grid.from_bus] - angles[grid.to_bus]) - shifted_mw
        return flow_mw

    def after_outages_mw(self, flow_mw: Floats, outages: Ints) -> Floats:
        """A column of flows for each outage: power is sent between the line's ends until it alone carries it all."""
        grid, columns = self._grid, np.arange(len(outages))
        sent = np.zeros((len(grid.bus_ids), len(outages)), order="F")
        sent[grid.from_bus[outages], columns], sent[grid.to_bus[outages], columns] = 1, -1
        angles = self._lu.solve(sent)
        shares = self._b[:, None] * (angles[grid.from_bus] - angles[grid.to_bus])
        elsewhere = 1 - shares[outages, columns]
        studied = np.abs(elsewhere) > RADIAL
        after_mw: Floats = flow_mw[:, None] + shares * (flow_mw[outages] / np.where(studied, elsewhere, 1))
        after_mw[outages, columns] = 0
        return after_mw[:, studied]

    def unit_charges(self, line_charges: Floats, load_mw: Floats) -> Floats:
        """What each unit's next MW pays, if every line's flow is charged for."""
        by_bus = self._lu.solve(self._at_buses(self._b * line_charges))
        by_bus -= np.bincount(self._island, by_bus * self._shares(load_mw))[self._island]
        charges: Floats = by_bus[self._grid.unit_bus]
        return charges

    def _at_buses(self, by_line: Floats) -> Floats:
        grid, buses = self._grid, len(self._island)
        return np.subtract(np.bincount(grid.from_bus, by_line, buses), np.bincount(grid.to_bus, by_line, buses))

    def _shares(self, load_mw: Floats) -> Floats:
        drawn_mw, first = np.maximum(load_mw, 0), np.unique(self._island, return_index=True)[1]
        drawn_mw[first[np.bincount(self._island, drawn_mw) == 0]] = 1
        shares: Floats = drawn_mw / np.bincount(self._island, drawn_mw)[self._island]
        return shares


angles_of = lru_cache(TOPOLOGIES_KEPT)(Angles)

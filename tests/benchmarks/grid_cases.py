"""Grids as MATPOWER's matrices, public or generated, from which each side builds its own model."""

import os
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import brentq
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.sparse.linalg import spsolve
from scipy.spatial import Delaunay

# Columns of `bus`, `gen`, `gencost` and `branch`.
NUMBER, KIND, PD, GS = 0, 1, 2, 4
AT_BUS, RUNNING, P_MAX, P_MIN = 0, 7, 8, 9
C2, C1, C0 = 4, 5, 6
FROM, TO, X, RATE, TAP, CLOSED = 0, 1, 3, 5, 8, 10


class Case(NamedTuple):
    """Only what is in service. Costs are quadratic or linear, and there is no phase shifter."""

    label: str
    bus: np.ndarray
    gen: np.ndarray
    gencost: np.ndarray
    branch: np.ndarray

    def with_limits_scaled(self, scale):
        branch = self.branch.copy()
        branch[:, RATE] *= scale
        return self._replace(branch=branch)

    def fleet_data(self):
        """What a fleet file would hold."""
        units = [
            {
                "id": f"G{i}",
                "bus": f"{gen[AT_BUS]:.0f}",
                "p_min_mw": gen[P_MIN],
                "p_max_mw": gen[P_MAX],
                "cost": {"c0": cost[C0], "c1": cost[C1], "c2": cost[C2]},
            }
            for i, (gen, cost) in enumerate(zip(self.gen.tolist(), self.gencost.tolist(), strict=True), 1)
        ]
        buses = [{"id": f"{bus[NUMBER]:.0f}", "load_mw": bus[PD] + bus[GS]} for bus in self.bus.tolist()]
        lines = [
            {"id": f"L{i}", "from": f"{row[FROM]:.0f}", "to": f"{row[TO]:.0f}", "x": row[X], "limit_mw": row[RATE]}
            | ({"tap": row[TAP]} if row[TAP] else {})
            for i, row in enumerate(self.branch.tolist(), 1)
        ]
        return {"units": units, "grid": {"buses": buses, "lines": lines}}


def public_grid(name, buses):
    """The public system where its data is at hand, else a generated stand-in."""
    if not (folder := os.environ.get("DISPATCHD_REFERENCE_DATA")):
        return generated_grid(buses)
    text = re.sub("%.*", "", Path(folder, name).read_text())
    bus, gen, gencost, branch = (
        np.loadtxt(re.search(rf"mpc\.{matrix} = \[(.*?)\]", text, re.DOTALL)[1].replace(";", "").splitlines())
        for matrix in ("bus", "gen", "gencost", "branch")
    )
    running = gen[:, RUNNING] > 0
    return Case(f"{buses:,} buses", bus, gen[running], gencost[running], branch[branch[:, CLOSED] > 0])


def generated_grid(buses):
    """A planar grid with 1.4 lines for each bus and a unit at every tenth, rated for other fuel prices than today's.

    Each line has room for the cheapest dispatch at those other prices, so the limits can be met. Today's prices differ
    from them by up to 10% for each unit, so some lines are in the way.
    """
    rng = np.random.default_rng(buses)
    bus = np.zeros((buses, 13))
    bus[:, NUMBER], bus[:, KIND], bus[:, PD] = np.arange(1, buses + 1), 1, rng.exponential(15, buses)
    bus[:, [6, 7, 9, 10, 11, 12]] = 1, 1, 230, 1, 1.1, 0.9  # The area, the zone and voltages, which DC does not use.
    at = rng.choice(buses, buses // 10, replace=False)
    bus[at, KIND], bus[at[0], KIND] = 2, 3

    gen, gencost = np.zeros((len(at), 10)), np.zeros((len(at), 7))
    sizes = rng.uniform(1, 8, len(at))
    gen[:, AT_BUS], gen[:, 5:8], gen[:, P_MAX] = at + 1, (1, 100, 1), sizes * 1.5 * bus[:, PD].sum() / sizes.sum()
    gen[:, P_MIN] = 0.2 * gen[:, P_MAX]
    gencost[:, [0, 3]] = 2, 3  # A polynomial of three terms.
    gencost[:, C1], gencost[:, C2] = rng.uniform(10, 40, len(at)), rng.uniform(2, 8, len(at)) / gen[:, P_MAX]

    ends, lengths = _planar_lines(rng.uniform(0, np.sqrt(buses), (buses, 2)), round(1.4 * buses), rng)
    branch = np.zeros((len(ends), 13))
    branch[:, [FROM, TO]], branch[:, X], branch[:, CLOSED:] = ends + 1, 0.005 + 0.02 * lengths, (1, -360, 360)
    other_c1 = gencost[:, C1] * rng.uniform(0.9, 1.1, len(at))
    injection_mw = np.bincount(at, _cheapest_mw(gen, other_c1, gencost[:, C2], bus[:, PD].sum()), buses) - bus[:, PD]
    branch[:, RATE] = 50 * np.ceil(1.2 * np.abs(_flows_mw(ends, branch[:, X], injection_mw)) / 50 + 0.5)
    return Case(f"{buses:,} generated buses", bus, gen, gencost, branch)


def _planar_lines(places, count, rng):
    """Lines between neighbours, none crossing another: the shortest tree, and more that tend to be short."""
    triangles = Delaunay(places).simplices
    ends = np.unique(np.sort(np.vstack([triangles[:, pair] for pair in ([0, 1], [1, 2], [0, 2])])), axis=0)
    lengths = np.linalg.norm(places[ends[:, 0]] - places[ends[:, 1]], axis=1)
    tree = minimum_spanning_tree(sparse.csr_matrix((lengths, ends.T), (len(places), len(places))))
    in_tree = np.asarray((tree + tree.T)[ends[:, 0], ends[:, 1]]).ravel() > 0
    chosen = np.argsort(np.where(in_tree, 0, lengths * rng.uniform(0.1, 1, len(ends))))[:count]
    return ends[chosen], lengths[chosen]


def _cheapest_mw(gen, c1, c2, load_mw):
    def output_mw(price):
        return np.clip((price - c1) / (2 * c2), gen[:, P_MIN], gen[:, P_MAX])

    return output_mw(brentq(lambda price: output_mw(price).sum() - load_mw, 0, 1000))


def _flows_mw(ends, x, injection_mw):
    lines = np.arange(len(ends))
    incidence = sparse.csc_array((np.tile([1.0, -1.0], len(ends)), (lines.repeat(2), ends.ravel())))[:, 1:]
    per_angle = sparse.diags_array(1 / x) @ incidence
    return per_angle @ spsolve((incidence.T @ per_angle).tocsc(), injection_mw[1:])

"""A convex function that lies under a non-convex cost: the relaxation that bounds a horizon."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dispatchd.model.arrays import Floats
from dispatchd.model.hull import lower_hull
from dispatchd.solvers.convex.segments import Segments
from dispatchd.solvers.nonconvex.pieces import Pieces

# Where the tangents at the ends, quarters and middle of a parabola meet, as shares of its width.
_CORNERS = np.array([0, 1 / 8, 3 / 8, 5 / 8, 7 / 8, 1])
_SAG = np.array([0, 1, 1, 1, 1, 0]) / 64


class Envelope(NamedTuple):
    pieces: Pieces
    segments: Segments
    floor_costs_per_h: Floats

    def costs_per_h(self, output_mw: Floats) -> Floats:
        s = self.segments
        level_mw = s.levels_mw(output_mw)
        added = (level_mw - s.low_mw) * (s.c1 + s.c2 * (level_mw + s.low_mw))
        return self.floor_costs_per_h + np.bincount(s.unit, added)


def envelope(pieces: Pieces) -> Envelope:
    """Exact for a convex curve, zones aside; the piece's own estimate for a unit with one; else a lower hull."""
    curves, unit = pieces.curves, pieces.unit
    low_mw, high_mw = pieces.box_mw()
    q0, q1, q2 = pieces.under_estimate()
    smooth = Segments.within(curves, low_mw, high_mw)
    alone = (np.bincount(unit) == 1) & ~curves.convex
    parts = [
        np.array([smooth.unit, smooth.low_mw, smooth.high_mw, smooth.c1, smooth.c2])[:, curves.convex[smooth.unit]],
        np.array([unit, pieces.low_mw, pieces.high_mw, q1, q2])[:, alone[unit]],
    ]
    width_mw = (pieces.high_mw - pieces.low_mw)[:, None]
    x = pieces.low_mw[:, None] + width_mw * _CORNERS
    y = q0[:, None] + x * (q1[:, None] + x * q2[:, None]) - q2[:, None] * width_mw**2 * _SAG
    floor_costs = np.where(curves.convex, curves.cost_per_h(low_mw), y[pieces.first, 0])
    ends = [*pieces.first[1:], len(unit)]
    for i in np.flatnonzero(~alone & ~curves.convex):
        own = slice(pieces.first[i], ends[i])
        hull = lower_hull(sorted(zip(x[own].ravel().tolist(), y[own].ravel().tolist(), strict=True)))
        floor_costs[i] = hull[0][1]
        rows = [(i, a, b, (yb - ya) / (b - a), 0) for (a, ya), (b, yb) in pairwise(hull)]
        parts.append(np.array(rows or [(i, low_mw[i], low_mw[i], 0, 0)]).T)
    table = np.concatenate(parts, axis=1)
    owner, low, high, c1, c2 = table[:, np.argsort(table[0], kind="stable")]
    return Envelope(pieces, Segments(owner.astype(np.intp), low, high, c1, c2, low_mw), floor_costs)

"""The test of a lower bound on convex costs.

Charge each constraint to the units at its dual price. Each unit then has a cheapest output of its own, and no dispatch
that keeps the constraints can save more than the units would by all going there.

At a price of 13.2, a unit costing `10 P + 0.01 P^2` is best off at 160 MW. If it is set to 150 MW, it could save 1 per
hour, so the dispatch is not proved to within less than that.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dispatchd.model.arrays import Floats, clip
from dispatchd.model.curves import Curves
from dispatchd.model.result import Dispatch
from dispatchd.model.windows import Windows

ROUNDING = 1e-9
"""The share of a cost that is lost in working it out."""

SLIP_MW = 1e-4
"""How far the solvers' tolerances may leave a constraint from where its dual price was found."""


class Charge(NamedTuple):
    """What one constraint adds to the units' costs in one interval."""

    per_mwh: Floats | float
    size: float
    """The sum of its dual prices, without their signs."""
    unused_per_h: float = 0.0
    """The value, at those prices, of the room that the dispatch leaves in the constraint."""
    step: tuple[Floats, Floats] | None = None
    """For each unit, an output in MW, and a further charge on each MWh above it."""


def most_saving_per_h(dispatch: Dispatch, windows: Windows, charges: Sequence[Charge]) -> float:
    """The most that another dispatch within `windows` could save in this interval, as the charges prove it."""
    curves, mw = dispatch.situation.curves, dispatch.setpoints_mw
    unused_per_h = sum(charge.unused_per_h for charge in charges)
    stepped = [charge.step for charge in charges if charge.step]
    per_mwh = sum(charge.per_mwh for charge in charges)
    if curves.one_piece_each and not stepped:
        # Almost always each unit is at the price or pressed against a limit, which is quicker to see.
        slope = (curves.c2 + curves.c2) * mw + (curves.c1 + per_mwh)
        rising = np.maximum(slope, 0)
        on_tangents = float(slope @ mw - rising @ windows.low_mw - (slope - rising) @ windows.high_mw)
        if on_tangents <= ROUNDING / 10 * abs(dispatch.cost_per_h):
            return unused_per_h + on_tangents
    return unused_per_h + _saving_on_curves(curves, mw, windows, per_mwh + np.zeros(len(mw)), stepped)


def _saving_on_curves(
    curves: Curves, mw: Floats, windows: Windows, per_mwh: Floats, stepped: Sequence[tuple[Floats, Floats]]
) -> float:
    """Find the least charged cost on every piece of every curve, between each step in the charges and the next."""
    unit = curves.unit

    def added_per_h(at_mw: Floats) -> Floats:
        """The change in charged cost, if each piece's unit moved to `at_mw`."""
        added = curves.on_piece(slice(None), at_mw) - costs_per_h[unit] + per_mwh[unit] * (at_mw - mw[unit])
        for above_mw, step in stepped:
            added += step[unit] * (np.maximum(at_mw, above_mw[unit]) - np.maximum(mw, above_mw)[unit])
        return added

    costs_per_h, least = curves.cost_per_h(mw), np.zeros(len(mw))
    low_mw, high_mw = np.maximum(curves.low_mw, windows.low_mw[unit]), np.minimum(curves.high_mw, windows.high_mw[unit])
    movable = low_mw < high_mw
    for from_mw in (windows.low_mw, *(above_mw for above_mw, _ in stepped)):
        slope = per_mwh + sum(step * (from_mw >= above_mw) for above_mw, step in stepped)
        flat_mw = -(curves.c1 + slope[unit]) / np.maximum(2 * curves.c2, 1e-200)
        # The least is where the charged cost is flat, or else at a step or an end.
        for at_mw in (flat_mw, from_mw[unit]):
            np.minimum.at(least, unit[movable], added_per_h(clip(at_mw, low_mw, high_mw))[movable])
    return -float(least.sum())

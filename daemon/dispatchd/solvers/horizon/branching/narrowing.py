"""Narrowing each output to what the ramps and the balance leave it.

If the load is 100 MW and one of two units can give 76 MW at most, the other must give at least 24 MW. If that one can
rise by 94 MW an hour, that in turn may rule out a whole side of its prohibited zone in the next hour.
"""

import numpy as np

from dispatchd.model.arrays import BALANCE_MW, Floats
from dispatchd.model.losses import Losses, delivered_mw
from dispatchd.solvers.horizon.problem import MET, Horizon
from dispatchd.solvers.nonconvex.pieces import Pieces

ROUNDS = 4
WORTHWHILE = 0.01
"""An interval's pieces are cut only if that takes this share off some unit's range."""


def narrowed(horizon: Horizon, pieces: list[Pieces], loads_mw: Floats) -> list[Pieces] | None:
    """Each interval's pieces, less outputs that are in no plan for `loads_mw`; None if there is no such plan."""
    pieces = list(pieces)
    for _ in range(ROUNDS):
        low_mw, high_mw = np.array([each.box_mw() for each in pieces]).transpose(1, 0, 2)
        width_mw = high_mw - low_mw
        _keep_ramps(horizon, low_mw, high_mw)
        for t, step in enumerate(horizon.steps):
            low_mw[t], high_mw[t] = _balancing_mw(loads_mw[t], step.losses, low_mw[t], high_mw[t])
        if (low_mw > high_mw).any():
            return None
        changed = np.flatnonzero((high_mw - low_mw < (1 - WORTHWHILE) * width_mw - BALANCE_MW).any(axis=1)).tolist()
        for t in changed:
            if (left := pieces[t].narrowed(low_mw[t, pieces[t].unit], high_mw[t, pieces[t].unit])) is None:
                return None
            pieces[t] = left
        if not changed:
            break
    return pieces


def _keep_ramps(horizon: Horizon, low_mw: Floats, high_mw: Floats) -> None:
    """Narrow each range, in place, to what can be reached from the one before and can reach the one after."""
    down_mw, up_mw = horizon.down_mw + MET, horizon.up_mw + MET
    for t in range(len(up_mw)):
        np.maximum(low_mw[t + 1], low_mw[t] - down_mw[t], out=low_mw[t + 1])
        np.minimum(high_mw[t + 1], high_mw[t] + up_mw[t], out=high_mw[t + 1])
    for t in reversed(range(len(up_mw))):
        np.maximum(low_mw[t], low_mw[t + 1] - up_mw[t], out=low_mw[t])
        np.minimum(high_mw[t], high_mw[t + 1] + down_mw[t], out=high_mw[t])


def _balancing_mw(load_mw: float, losses: Losses | None, low_mw: Floats, high_mw: Floats) -> tuple[Floats, Floats]:
    """How low each unit may go with the others at their highest, and how high with them at their lowest."""
    fall_mw: Floats = delivered_mw(high_mw, losses) - load_mw + BALANCE_MW
    rise_mw: Floats = load_mw - delivered_mw(low_mw, losses) + BALANCE_MW
    if losses:
        if (losses.b0 + 2 * np.maximum(losses.b * low_mw, losses.b * high_mw).sum(axis=1) >= 1).any():
            # More output could deliver less, so the highest outputs need not deliver the most.
            return low_mw, high_mw
        fall_mw = _move_mw(fall_mw, losses.delivered_share(high_mw), losses.b.diagonal())
        rise_mw = _move_mw(rise_mw, losses.delivered_share(low_mw), -losses.b.diagonal())
    return np.maximum(low_mw, high_mw - fall_mw), np.minimum(high_mw, low_mw + rise_mw)


def _move_mw(change_mw: Floats, share: Floats, bend: Floats) -> Floats:
    """The move x at which `share x + bend x^2` comes to `change_mw`; if it never does, one beyond the unit's range."""
    move_mw: Floats = 2 * change_mw / (share + np.sqrt(np.maximum(share**2 + 4 * bend * change_mw, 0)))
    return move_mw

"""When a unit must go through a zone that is wider than its reach in one interval."""

import math
from dataclasses import replace

import numpy as np

from dispatchd.model.arrays import BALANCE_MW, ROUNDING_MW, Floats
from dispatchd.model.fleet import Limits
from dispatchd.model.inputs import Crossing
from dispatchd.model.losses import Losses, unmet_mw
from dispatchd.model.windows import Windows, allowed_bands, windows, zone_around


def with_needed_crossings(
    limits: Limits,
    reach_mw: tuple[Floats, Floats],
    under_way: dict[int, Crossing],
    interval_h: float,
    load_mw: float,
    losses: Losses | None,
) -> dict[int, Crossing]:
    """Add crossings, quickest first, while the load cannot be met.

    Each must bring this interval nearer to balance, and must not leave the fleet further from the load once the
    ramps have run out; otherwise a load that lies in a zone would send its unit to and fro for ever.
    """
    present = windows(limits, reach_mw, under_way)
    if abs(unmet_mw(load_mw, losses, present.low_mw, present.high_mw)) <= BALANCE_MW:
        return under_way
    crossings, ranges_mw = dict(under_way), _ranges_mw(limits, reach_mw, under_way, interval_h)
    now_mw, lasting_mw = (unmet_mw(load_mw, losses, *range_mw) for range_mw in ranges_mw)
    upward = now_mw > 0
    rate = limits.ramp_up_mw_per_h if upward else limits.ramp_down_mw_per_h
    blocked = [
        ((zone[1] - zone[0]) / rate[unit], unit, Crossing(upward, zone[upward]))
        for unit in limits.zones_mw
        if unit not in under_way and rate[unit] > 0 and (zone := zone_around(limits, unit, reach_mw[upward][unit]))
    ]
    for hours, unit, crossing in sorted(blocked, key=lambda entry: entry[:2]):
        if hours <= interval_h * (1 + ROUNDING_MW):
            continue
        alone, trial_mw = replace(limits, zones_mw={unit: limits.zones_mw[unit]}), ranges_mw.copy()
        trial_mw[..., unit] = _ranges_mw(alone, reach_mw, {unit: crossing}, interval_h)[..., unit]
        trial_now_mw, trial_lasting_mw = (unmet_mw(load_mw, losses, *range_mw) for range_mw in trial_mw)
        nearer_now = abs(trial_now_mw) < abs(now_mw) - BALANCE_MW
        if nearer_now and pays_in_the_end(lasting_mw, trial_lasting_mw):
            crossings[unit], ranges_mw, now_mw, lasting_mw = crossing, trial_mw, trial_now_mw, trial_lasting_mw
    return crossings


def pays_in_the_end(unmet_without_mw: float, unmet_with_mw: float) -> bool:
    return abs(unmet_with_mw) < max(abs(unmet_without_mw) - BALANCE_MW, BALANCE_MW)


def _ranges_mw(
    limits: Limits, reach_mw: tuple[Floats, Floats], crossings: dict[int, Crossing], interval_h: float
) -> Floats:
    """Each unit's lowest and highest output: first now, then in time."""
    now = windows(limits, reach_mw, crossings)
    return np.array([[now.low_mw, now.high_mw], spans_mw(limits, now, crossings, interval_h)])


def spans_mw(limits: Limits, now: Windows, crossings: dict[int, Crossing], interval_h: float) -> Floats:
    """The lowest and highest output that each unit can get to in time, without a further crossing."""
    lowest_mw, highest_mw = limits.p_min_mw.copy(), limits.p_max_mw.copy()
    for unit, zones in limits.zones_mw.items():
        bands = allowed_bands(limits, unit)
        ends_mw = [crossings[unit].exit_mw] * 2 if unit in crossings else [now.low_mw[unit], now.high_mw[unit]]
        down_mw, up_mw = limits.ramp_down_mw_per_h[unit] * interval_h, limits.ramp_up_mw_per_h[unit] * interval_h
        floor_mw = max((b for a, b in zones if b <= ends_mw[0] and b - a > down_mw + ROUNDING_MW), default=-math.inf)
        ceiling_mw = min((a for a, b in zones if a >= ends_mw[1] and b - a > up_mw + ROUNDING_MW), default=math.inf)
        lowest_mw[unit] = min(max(bands[0][0], floor_mw), bands[-1][1])
        highest_mw[unit] = max(min(bands[-1][1], ceiling_mw), bands[0][0])
    return np.array([lowest_mw, highest_mw])

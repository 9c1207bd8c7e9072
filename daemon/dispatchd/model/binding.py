"""Which limit holds each unit at its setpoint."""

import numpy as np

from dispatchd.model.arrays import BALANCE_MW, Bools, Floats
from dispatchd.model.situation import Reserve, Situation

_NAMES = np.array(
    [
        "offline",
        "crossing",
        "ramp_down",
        "ramp_up",
        "fixed",
        "p_max",
        "p_min",
        "zone",
        "ramp_up",
        "ramp_down",
        "reserve",
        None,
    ]
)


def limited_by(situation: Situation, setpoints_mw: Floats) -> list[str | None]:
    limits, reserve = situation.limits, situation.reserve
    down_mw, up_mw = situation.reach_mw
    in_zone, on_edge, for_reserve = np.zeros((3, len(setpoints_mw)), dtype=bool)
    for unit, zones in limits.zones_mw.items():
        in_zone[unit] = any(a + BALANCE_MW < setpoints_mw[unit] < b - BALANCE_MW for a, b in zones)
        on_edge[unit] = any(abs(edge - setpoints_mw[unit]) <= BALANCE_MW for zone in zones for edge in zone)
    if reserve and reserve.spare_mw(setpoints_mw) <= 10 * BALANCE_MW:
        for_reserve = _held_for_reserve(reserve, setpoints_mw)
    reasons = np.array(
        [
            ~limits.online & (np.abs(setpoints_mw) <= BALANCE_MW),
            in_zone,
            setpoints_mw > limits.p_max_mw + BALANCE_MW,
            setpoints_mw < limits.p_min_mw - BALANCE_MW,
            limits.p_min_mw == limits.p_max_mw,
            setpoints_mw >= limits.p_max_mw - BALANCE_MW,
            setpoints_mw <= limits.p_min_mw + BALANCE_MW,
            on_edge,
            setpoints_mw >= up_mw - BALANCE_MW,
            setpoints_mw <= down_mw + BALANCE_MW,
            for_reserve,
            np.ones_like(in_zone),
        ]
    )
    names: list[str | None] = _NAMES[reasons.argmax(axis=0)].tolist()
    return names


def _held_for_reserve(reserve: Reserve, setpoints_mw: Floats) -> Bools:
    """Where reserve has nothing to spare, the units whose next MW would leave it short."""
    near_mw, required_mw = 10 * BALANCE_MW, reserve.required_mw(setpoints_mw)
    uses_its_offer = (reserve.most_mw > 0) & (setpoints_mw >= reserve.ceiling_mw - reserve.most_mw - near_mw)
    if not reserve.covers_largest:
        return uses_its_offer
    return uses_its_offer | (reserve.lost_mw(setpoints_mw) >= required_mw - near_mw)

"""Which limit holds each unit at its setpoint."""

import numpy as np

from dispatchd.model.arrays import BALANCE_MW, Floats
from dispatchd.model.situation import Situation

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
    if reserve and reserve.offers_mw(setpoints_mw).sum() <= reserve.required_mw(setpoints_mw) + 10 * BALANCE_MW:
        # These units would use up reserve, or raise the requirement, with their next MW.
        for_reserve = (reserve.most_mw > 0) & (setpoints_mw >= reserve.ceiling_mw - reserve.most_mw - 10 * BALANCE_MW)
        if reserve.covers_largest:
            for_reserve |= setpoints_mw >= reserve.required_mw(setpoints_mw) - 10 * BALANCE_MW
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

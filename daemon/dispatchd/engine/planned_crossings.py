"""Crossings that a horizon shows to be needed, begun early enough to keep the balance.

A start is judged with all the other units taken as one, which needs no solver and errs on the hopeful side.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dispatchd.engine.crossing import pays_in_the_end, spans_mw
from dispatchd.engine.outlook import Outlook, PlannedCrossing
from dispatchd.model.arrays import BALANCE_MW, ROUNDING_MW, Floats
from dispatchd.model.inputs import Crossing
from dispatchd.model.losses import unmet_mw
from dispatchd.model.windows import zone_around
from dispatchd.solvers.common.budget import Budget


def with_planned_crossings(outlook: Outlook, budget: Budget) -> Outlook:
    """Take each spell of imbalance in turn, and add crossings for as long as they lessen it."""
    since = 0
    while len(outlook.steps) > 1 and outlook.situations[0].limits.zones_mw and not budget.expired():
        lacks_mw = np.array(
            [asked.load_mw - step.load_mw for asked, step in zip(outlook.asked, outlook.steps, strict=True)]
        )
        off = np.flatnonzero(np.abs(lacks_mw[since:]) > BALANCE_MW) + since
        if not len(off):
            break
        ends = np.flatnonzero(np.append(lacks_mw[off[0] :], 0) * np.sign(lacks_mw[off[0]]) <= BALANCE_MW)
        spell = slice(int(off[0]), int(off[0] + ends[0]))
        if best := _best_start(outlook, lacks_mw, spell):
            outlook = replace(outlook, planned=(*outlook.planned, best))
        else:
            since = spell.stop
    return outlook


def barriers(outlook: Outlook) -> Iterator[PlannedCrossing]:
    """Every unit, interval and direction in which a full ramp would end inside a zone too wide for it."""
    for t, situation in enumerate(outlook.situations):
        limits, reach_mw = situation.limits, outlook.reach_mw(outlook.steps, t)
        for upward in (False, True):
            ramp_mw = outlook.ramps_mw[int(upward), max(t - 1, 0)]
            for unit in limits.zones_mw:
                zone = zone_around(limits, unit, reach_mw[upward][unit])
                if zone and zone[1] - zone[0] > ramp_mw[unit] + ROUNDING_MW and ramp_mw[unit] > 0:
                    from_mw = reach_mw[upward][unit] + (-1 if upward else 1) * ramp_mw[unit]
                    yield PlannedCrossing(t, unit, float(from_mw), Crossing(upward, zone[upward]))


def _best_start(outlook: Outlook, lacks_mw: Floats, spell: slice) -> PlannedCrossing | None:
    """The start that leaves least unmet by the time that both it and the spell are over, then with most room."""
    boxes_mw = np.array([[step.windows.low_mw, step.windows.high_mw] for step in outlook.steps])
    peak = spell.start + int(np.abs(lacks_mw[spell]).argmax())
    starts = list(_worthwhile(outlook, spell, peak, upward=bool(lacks_mw[peak] > 0)))
    if not starts:
        return None
    units = [start.unit for start, _ in starts]
    staying_mw = boxes_mw[:, :, units].transpose(2, 0, 1)
    paths = [
        _path_mw(outlook, start, box_mw, span_mw) for (start, span_mw), box_mw in zip(starts, staying_mw, strict=True)
    ]
    before_mw = _room_mw(outlook, units, staying_mw, staying_mw)
    after_mw = _room_mw(outlook, units, staying_mw, np.array([path_mw for path_mw, _ in paths]))
    ranks = {}
    for (start, _), (_, across), was_mw, room_mw in zip(starts, paths, before_mw, after_mw, strict=True):
        end = max(spell.stop, across + 1)
        change_mw = (np.minimum(was_mw, 0) - np.minimum(room_mw, 0))[:end]
        changed_mw = change_mw[np.abs(change_mw) > BALANCE_MW]
        # A later imbalance is never traded for an earlier one.
        if len(changed_mw) and changed_mw[0] < 0 and changed_mw.sum() < 0:
            ranks[start] = round(changed_mw.sum(), 6), -room_mw[start.step : end].min()
    return min(ranks, key=ranks.__getitem__, default=None)


def _worthwhile(outlook: Outlook, spell: slice, peak: int, upward: bool) -> Iterator[tuple[PlannedCrossing, Floats]]:
    """The starts after which the fleet could stay nearer to the spell's worst load, each with its unit's span then."""
    asked, limits, hours = outlook.asked[peak], outlook.situations[peak].limits, outlook.situations[0].inputs.interval_h
    windows = outlook.steps[peak].windows
    lasting_mw = spans_mw(limits, windows, {}, hours)
    busy_until = {each.unit: each.step for each in outlook.planned}
    for start in barriers(outlook):
        unit, now_mw = start.unit, outlook.steps[start.step].windows.low_mw[start.unit]
        if start.crossing.upward != upward or not busy_until.get(unit, -1) < start.step < spell.stop:
            continue
        if (
            zone_around(limits, unit, now_mw)
            or not limits.p_min_mw[unit] <= start.crossing.exit_mw <= limits.p_max_mw[unit]
        ):
            continue
        alone, beyond_mw = replace(limits, zones_mw={unit: limits.zones_mw[unit]}), lasting_mw.copy()
        beyond_mw[:, unit] = spans_mw(alone, windows, {unit: start.crossing}, hours)[:, unit]
        if pays_in_the_end(*(unmet_mw(asked.load_mw, asked.losses, *span_mw) for span_mw in (lasting_mw, beyond_mw))):
            yield start, beyond_mw[:, unit]


def _room_mw(outlook: Outlook, units: list[int], boxes_mw: Floats, paths_mw: Floats) -> Floats:
    """How far inside the fleet's range each load lies, with one of `units` on its path and the rest moving as one."""
    others_mw = np.array([step.range_mw for step in outlook.steps]) - boxes_mw
    ramps_mw = np.minimum(outlook.ramps_mw, outlook.situations[0].fleet.nameplate.swing_mw)
    swings_mw = ramps_mw.sum(axis=2, keepdims=True) - ramps_mw[:, :, units]
    room_mw, (low_mw, high_mw) = np.empty(paths_mw.shape[:2]), others_mw[:, 0].T
    for t, problem in enumerate(outlook.asked):
        if t:
            low_mw, high_mw = np.clip([low_mw - swings_mw[0, t - 1], high_mw + swings_mw[1, t - 1]], *others_mw[:, t].T)
        most_mw, least_mw = problem.load_mw - paths_mw[:, t].T
        room_mw[:, t] = np.minimum(most_mw - low_mw, high_mw - least_mw)
        low_mw, high_mw = np.clip([least_mw, most_mw], low_mw, high_mw)
    return room_mw


def _path_mw(outlook: Outlook, start: PlannedCrossing, box_mw: Floats, beyond_mw: Floats) -> tuple[Floats, int]:
    """The unit's lowest and highest output in each interval if it makes this start, and when it is across."""
    sign = 1 if start.crossing.upward else -1
    ramp_mw = outlook.ramps_mw[int(start.crossing.upward), max(start.step - 1, 0), start.unit]
    line_mw = start.from_mw + sign * ramp_mw * (np.arange(len(box_mw)) - start.step + 1)
    # Worked out as a rise, which a fall is in a mirror.
    line_mw, (exit_mw, top_mw), path_mw = sign * line_mw, (sign * beyond_mw)[::sign], (sign * box_mw)[:, ::sign]
    path_mw[: start.step, 0] = np.clip(line_mw[: start.step], *path_mw[: start.step].T)
    path_mw[start.step :] = np.minimum(
        line_mw[start.step :, None], [sign * start.crossing.exit_mw, max(top_mw, exit_mw)]
    )
    return (sign * path_mw)[:, ::sign], int(np.searchsorted(line_mw, sign * start.crossing.exit_mw - ROUNDING_MW))

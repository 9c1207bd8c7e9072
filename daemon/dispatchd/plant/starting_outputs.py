"""Where each unit ramps from: fresh telemetry, else its place on the last ramp sent, else `initial_mw`."""

from typing import NamedTuple

import numpy as np

from dispatchd.model.arrays import ROUNDING_MW, Bools, Floats, clip
from dispatchd.model.fleet import Fleet
from dispatchd.model.inputs import RampSource, StartingOutputs, UnitState
from dispatchd.plant.ramps_under_way import RampsUnderWay, RecentMoves
from dispatchd.plant.readings import Findings, Readings
from dispatchd.plant.sent_ramps import HIGH, LIKELY, LOW, SentRamps
from dispatchd.plant.timing import Timing
from dispatchd.plant.unit_states import NAMEPLATE, is_stopped, swing_mw_per_h

_SOURCES: tuple[RampSource, ...] = ("initial", "dispatch", "telemetry", "telemetry")

AS_READ_SHARE = 0.1
"""Of the grace: a reading this recent is the present output of a unit that is on its ramp."""


class Start(NamedTuple):
    """Where a dispatch finds the units."""

    outputs: StartingOutputs
    position_mw: Floats
    """Where the new ramp begins."""
    measured: Bools
    findings: Findings
    out_of_reach_either_way: Bools
    """Units that may have missed a setpoint, with too little time left to be in reach of both outcomes."""


def starting_outputs(
    fleet: Fleet, states: dict[str, UnitState], ramps: RampsUnderWay, readings: Readings, timing: Timing
) -> Start:
    sent, moves = ramps.sent, ramps.moves
    position_mw = sent.position_mw(timing.now_s)
    position_mw = np.where(np.isnan(position_mw), fleet.initial_mw, position_mw)
    from_mw = position_mw[LIKELY]
    mw_per_s = swing_mw_per_h(fleet, states) / 3600
    swing_mw = mw_per_s * timing.reach_s + ROUNDING_MW
    stopped = np.zeros(len(fleet), dtype=bool)
    for name in {*states, *fleet.offline_ids}:
        stopped[fleet.index[name]] = is_stopped(fleet.spec.units[fleet.index[name]], states.get(name, NAMEPLATE))

    usable, findings, read_mw = readings.usable(timing.now_s) & ~stopped, readings.findings, readings.output_mw
    # A reading that a dispatch has used is in the sent already: that dispatch's ramp began from it.
    new = usable & ((readings.time_s != findings.time_s) | (read_mw != findings.output_mw))
    if usable.any():
        moved_mw = _brought_up_to_date(sent, moves, readings, mw_per_s, timing.now_s)
        findings = _judged(readings, new, moved_mw, position_mw, readings.time_s < moves.known_from_s)
        # Where it is unsure how far the ramps took a unit, it is nearest to where they alone would have put it.
        moved_mw = np.where(np.isnan(position_mw), read_mw, clip(position_mw, moved_mw[LOW], moved_mw[HIGH]))
        # A dispatch that is on time has some slack in time, and its reading has the same.
        slack_s = timing.grace_s * np.where(findings.off_ramp, 1, AS_READ_SHARE)
        moved_mw = np.where(timing.on_time & (timing.now_s - readings.time_s <= slack_s), read_mw, moved_mw)
        position_mw = np.where(new, moved_mw, position_mw)
        # A unit that is off_ramp may have stayed where it was read, or gone on as it was told to. Ramping from the
        # reading alone, each revision would hand out again the reach that the ones before it had used.
        either_mw = np.array(
            [position_mw[LIKELY], np.minimum(position_mw[LOW], read_mw), np.maximum(position_mw[HIGH], read_mw)]
        )
        # Where setpoints have since taken it so far that nothing is in reach of both places, they count.
        both = usable & findings.off_ramp & (either_mw[HIGH] - either_mw[LOW] <= swing_mw)
        position_mw = np.where(both, either_mw, position_mw)
        from_mw = np.where(both, read_mw, position_mw[LIKELY])
    position_mw, from_mw = np.where(stopped, 0.0, position_mw), np.where(stopped, 0.0, from_mw)

    width_mw = position_mw[HIGH] - position_mw[LOW]
    doubt_mw = (position_mw[LOW], position_mw[HIGH]) if (width_mw > 0).any() else None
    as_read = usable & (np.abs(from_mw - read_mw) <= ROUNDING_MW)
    sources = tuple(_SOURCES[kind] for kind in (sent.dispatched + 2 * as_read).tolist())
    outputs = StartingOutputs(
        np.where(as_read, read_mw, from_mw), sources[0] if len(set(sources)) == 1 else sources, doubt_mw
    )
    return Start(outputs, position_mw, new, findings, sent.in_doubt & (width_mw > swing_mw))


def _brought_up_to_date(
    sent: SentRamps, moves: RecentMoves, readings: Readings, mw_per_s: Floats, now_s: float
) -> Floats:
    """Where each unit is if it has moved as asked since it was read; by ramps that are forgotten, as fast as it can."""
    forgotten_s = np.maximum(moves.known_from_s - readings.time_s, 0)
    unknown_mw = np.where(forgotten_s > 0, mw_per_s, 0) * forgotten_s
    moves_mw = moves.since_mw(sent, readings.time_s, now_s)
    moves_mw[LOW] -= unknown_mw
    moves_mw[HIGH] += unknown_mw
    return np.asarray(np.maximum(readings.output_mw + moves_mw, readings.floor_mw))


def _judged(readings: Readings, new: Bools, moved_mw: Floats, position_mw: Floats, unproven: Bools) -> Findings:
    """The findings, with those on the `new` readings."""
    before, read_mw = readings.findings, readings.output_mw
    off_mw = np.maximum(moved_mw[LOW] - position_mw[HIGH], position_mw[LOW] - moved_mw[HIGH])
    # A ramp that began from a stuck unit's reading agrees with it at first, and a slow one is long within tolerance.
    behind_mw = np.where(before.off_ramp, np.abs(position_mw[LIKELY] - read_mw), off_mw)
    stuck = np.abs(read_mw - before.output_mw) < behind_mw - ROUNDING_MW
    missed = np.where(stuck, np.maximum(behind_mw, off_mw), off_mw) > readings.tolerance_mw
    return Findings(
        np.where(new, readings.time_s, before.time_s),
        np.where(new, read_mw, before.output_mw),
        np.where(new, missed | stuck | unproven, before.off_ramp),
        np.where(new, missed, before.missed),
    )

"""Where each unit ramps from: fresh telemetry, else its place on the last ramp sent, else `initial_mw`."""

from typing import NamedTuple

import numpy as np

from dispatchd.model.arrays import ROUNDING_MW, Bools, Floats, clip
from dispatchd.model.fleet import Fleet
from dispatchd.model.inputs import RampSource, StartingOutputs, UnitState
from dispatchd.service.readings import Readings, Verdicts
from dispatchd.service.slot import Slot
from dispatchd.service.track import HIGH, LIKELY, LOW, Track
from dispatchd.service.units import NAMEPLATE, is_stopped, swing_mw_per_h

_SOURCES: tuple[RampSource, ...] = ("initial", "dispatch", "telemetry", "telemetry")

AS_READ_SHARE = 0.1
"""Of the grace: a reading this recent is the present output of a unit that is on its ramp."""


class Travel:
    """How far the ramps of the last moments have asked each unit to move, which a reading may not show yet."""

    def __init__(self, track: Track) -> None:
        self._legs: list[tuple[float, float, Floats]] = []
        self.known_from_s = track.ramps[-1].from_s if track.last and track.ramps else -np.inf
        """Earlier ramps went with the last process, so it is not known what they asked."""

    def leave(self, track: Track, at_s: float, keep_s: float) -> None:
        """A new ramp takes the place of those of `track`."""
        self._legs = [leg for leg in self._until(track, at_s) if leg[1] > at_s - keep_s]

    def since_mw(self, track: Track, then_s: Floats, now_s: float) -> Floats:
        """Likely, least and most."""
        moves = (
            rate * np.maximum(end - np.maximum(start, then_s), 0) for start, end, rate in self._until(track, now_s)
        )
        return sum(moves, np.zeros((3, len(then_s))))

    def _until(self, track: Track, time_s: float) -> list[tuple[float, float, Floats]]:
        if not track.ramps:
            return self._legs
        return [*self._legs, (track.ramps[-1].from_s, min(track.ramps[-1].end_s, time_s), track.mw_per_s)]


class Anchored(NamedTuple):
    anchor: StartingOutputs
    position_mw: Floats
    """Where the new ramp begins."""
    measured: Bools
    verdicts: Verdicts
    irreconcilable: Bools
    """Units that may have missed a setpoint, with too little time left to be in reach of both outcomes."""


def anchors(
    fleet: Fleet, states: dict[str, UnitState], track: Track, travel: Travel, readings: Readings, slot: Slot
) -> Anchored:
    position_mw = track.position_mw(slot.now_s)
    position_mw = np.where(np.isnan(position_mw), fleet.initial_mw, position_mw)
    from_mw = position_mw[LIKELY]
    mw_per_s = swing_mw_per_h(fleet, states) / 3600
    swing_mw = mw_per_s * slot.reach_s + ROUNDING_MW
    stopped = np.zeros(len(fleet), dtype=bool)
    for name in {*states, *fleet.offline_ids}:
        stopped[fleet.index[name]] = is_stopped(fleet.spec.units[fleet.index[name]], states.get(name, NAMEPLATE))

    usable, verdicts, read_mw = readings.usable(slot.now_s) & ~stopped, readings.verdicts, readings.output_mw
    # A reading that a dispatch has used is in the track already: that dispatch's ramp began from it.
    new = usable & ((readings.time_s != verdicts.time_s) | (read_mw != verdicts.output_mw))
    if usable.any():
        moved_mw = _brought_up_to_date(track, travel, readings, mw_per_s, slot.now_s)
        verdicts = _judged(readings, new, moved_mw, position_mw, readings.time_s < travel.known_from_s)
        # Where it is unsure how far the ramps took a unit, it is nearest to where they alone would have put it.
        moved_mw = np.where(np.isnan(position_mw), read_mw, clip(position_mw, moved_mw[LOW], moved_mw[HIGH]))
        # A dispatch that is on time has some slack in time, and its reading has the same.
        slack_s = slot.grace_s * np.where(verdicts.astray, 1, AS_READ_SHARE)
        moved_mw = np.where(slot.on_time & (slot.now_s - readings.time_s <= slack_s), read_mw, moved_mw)
        position_mw = np.where(new, moved_mw, position_mw)
        # A unit that is astray may have stayed where it was read, or gone on as it was told to. Ramping from the
        # reading alone, each revision would hand out again the reach that the ones before it had used.
        either_mw = np.array(
            [position_mw[LIKELY], np.minimum(position_mw[LOW], read_mw), np.maximum(position_mw[HIGH], read_mw)]
        )
        # Where setpoints have since taken it so far that nothing is in reach of both places, they count.
        both = usable & verdicts.astray & (either_mw[HIGH] - either_mw[LOW] <= swing_mw)
        position_mw = np.where(both, either_mw, position_mw)
        from_mw = np.where(both, read_mw, position_mw[LIKELY])
    position_mw, from_mw = np.where(stopped, 0.0, position_mw), np.where(stopped, 0.0, from_mw)

    width_mw = position_mw[HIGH] - position_mw[LOW]
    doubt_mw = (position_mw[LOW], position_mw[HIGH]) if (width_mw > 0).any() else None
    as_read = usable & (np.abs(from_mw - read_mw) <= ROUNDING_MW)
    sources = tuple(_SOURCES[kind] for kind in (track.dispatched + 2 * as_read).tolist())
    anchor = StartingOutputs(
        np.where(as_read, read_mw, from_mw), sources[0] if len(set(sources)) == 1 else sources, doubt_mw
    )
    return Anchored(anchor, position_mw, new, verdicts, track.in_doubt & (width_mw > swing_mw))


def _brought_up_to_date(track: Track, travel: Travel, readings: Readings, mw_per_s: Floats, now_s: float) -> Floats:
    """Where each unit is if it has moved as asked since it was read; by ramps that are forgotten, as fast as it can."""
    forgotten_s = np.maximum(travel.known_from_s - readings.time_s, 0)
    unknown_mw = np.where(forgotten_s > 0, mw_per_s, 0) * forgotten_s
    moves_mw = travel.since_mw(track, readings.time_s, now_s)
    moves_mw[LOW] -= unknown_mw
    moves_mw[HIGH] += unknown_mw
    return np.asarray(np.maximum(readings.output_mw + moves_mw, readings.floor_mw))


def _judged(readings: Readings, new: Bools, moved_mw: Floats, position_mw: Floats, unproven: Bools) -> Verdicts:
    """The verdicts, with those on the `new` readings."""
    before, read_mw = readings.verdicts, readings.output_mw
    off_mw = np.maximum(moved_mw[LOW] - position_mw[HIGH], position_mw[LOW] - moved_mw[HIGH])
    # A ramp that began from a stuck unit's reading agrees with it at first, and a slow one is long within tolerance.
    behind_mw = np.where(before.astray, np.abs(position_mw[LIKELY] - read_mw), off_mw)
    stuck = np.abs(read_mw - before.output_mw) < behind_mw - ROUNDING_MW
    missed = np.where(stuck, np.maximum(behind_mw, off_mw), off_mw) > readings.tolerance_mw
    return Verdicts(
        np.where(new, readings.time_s, before.time_s),
        np.where(new, read_mw, before.output_mw),
        np.where(new, missed | stuck | unproven, before.astray),
        np.where(new, missed, before.missed),
    )

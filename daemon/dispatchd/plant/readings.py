"""Where a reading is judged: it is trusted only as far as physics allows.

Say that a unit of 50 to 300 MW moves 20 MW an interval, and was last read at 200 MW.

| It now reads | That is | So it is |
|---|---|---|
| 215 MW, an interval later | within its reach | trusted |
| 140 MW | out of its reach, but in its range | set aside until further readings confirm it |
| 440 MW | out of its range | set aside |
| 0 MW | a dead meter or a lost unit | set aside until a trip or an operator explains it |
"""

from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from dispatchd.model.arrays import Bools, Floats
from dispatchd.model.fleet import Fleet
from dispatchd.model.situation import Notice
from dispatchd.model.spec import Unit
from dispatchd.model.times import iso
from dispatchd.plant.meter_noise import MeterNoise
from dispatchd.plant.ramps_under_way import RampsUnderWay
from dispatchd.plant.saved import Saved
from dispatchd.plant.sent_ramps import HIGH, LIKELY, LOW
from dispatchd.protocol.messages import Telemetry
from dispatchd.settings.service import Settings

OWN_USE_SHARE = 0.05
"""A stopped unit draws power, so a meter may read this far below 0, as a share of the unit's rating."""

CONFIRMING_READINGS = 2
"""So many further readings must agree with one that was set aside."""


class SetAside(NamedTuple):
    """A run of readings of one unit that agree with each other, and not with where the unit could be."""

    since_s: float
    time_s: float
    output_mw: float
    regulation_mw: float
    further: int
    may_be_true: bool
    """It is within the unit's range, and is not a zero."""
    is_zero: bool
    alarming: bool


def replaces(reading: Telemetry, latest: Telemetry | None, now_s: float) -> bool:
    """The later stamp wins, but one from the future shadows nothing."""
    return latest is None or latest.time <= reading.time or latest.time.timestamp() > now_s


def built_for(unit: Unit) -> str:
    """For an alarm about a figure that the unit cannot reach."""
    consuming = f"{unit.p_min_mw:g} to " if unit.p_min_mw < 0 else ""
    return f"is built for {consuming}{unit.p_max_mw:g} MW"


class Readings:
    """Each unit's trusted reading, and those that are set aside. Arrays are in fleet order, with NaN for none."""

    def __init__(self, settings: Settings, fleet: Fleet, saved: Saved) -> None:
        self._settings, self._confirm_after_s = settings.telemetry, settings.confirm_after_s
        self._fleet, self._saved = fleet, saved
        plate, count = fleet.nameplate, len(fleet)
        rating_mw = np.maximum(plate.p_max_mw, -plate.p_min_mw)
        self.tolerance_mw = np.maximum(self._settings.tolerance_mw, self._settings.tolerance_share * rating_mw)
        self.floor_mw = np.where(plate.p_min_mw < 0, -np.inf, 0.0)
        """No unit is taken to be below 0, unless it is one that can consume."""
        self.top_mw = plate.p_max_mw
        """The most that each unit is built to give, or that its status says it can."""
        self._own_use_mw = OWN_USE_SHARE * rating_mw
        self._thermal = np.array([unit.kind == "thermal" for unit in fleet.spec.units])
        self.noise = MeterNoise(self.tolerance_mw, fleet.initial_mw)

        self.time_s, self.output_mw = np.full((2, count), np.nan)
        """When each trusted reading was last known to hold, and what it was."""
        self.regulation_mw = np.zeros(count)
        self.was_on_ramp = np.ones(count, dtype=bool)
        """Whether each trusted reading agreed with its ramp when it was taken."""
        self._placed_s, self._placed_mw = np.full((2, count), np.nan)
        """When and where each unit was last known to be, however long ago. Its reach is counted from there."""
        self._tripped_s = np.array([saved.recall(f"tripped/{name}", -np.inf) for name in fleet.ids])
        self._bad, self._ignored = np.zeros((2, count), dtype=bool)
        self.latest: dict[str, Telemetry] = {}
        """As they came, trusted or not."""
        self.trusted: dict[str, Telemetry] = {}
        self.heard_s = -np.inf
        """When any unit last sent a reading that was trusted."""
        self.local: set[str] = set()
        self._set_aside: dict[int, SetAside] = {}
        self._odd_ones: dict[int, SetAside] = {}
        """A latest reading that is impossible and disagrees with its unit's run too. Alone, it does not end the run."""
        self._unannounced: dict[int, SetAside] = {}

    @property
    def noise_mw(self) -> Floats:
        """How far a reading may be from the truth. A unit that reports by exception keeps quiet about small changes."""
        band_mw = self.noise.band_mw
        return np.maximum(band_mw, self.tolerance_mw) if self._settings.by_exception else band_mw

    @property
    def band_mw(self) -> Floats:
        """A unit whose reading is this near to its ramp is on it."""
        return np.maximum(self.tolerance_mw, self.noise.band_mw)

    @property
    def unregulated_mw(self) -> Floats:
        """Each trusted reading, less what a generation controller has added. It is this that follows the setpoints."""
        return np.asarray(self.output_mw - self.regulation_mw)

    def take(self, readings: Mapping[str, Telemetry], ramps: RampsUnderWay, now_s: float) -> None:
        """Judge at most one new reading of each unit."""
        time_s, read_mw, regulation_mw = self._as_arrays(readings, now_s)
        if not (new := ~np.isnan(read_mw)).any():
            return
        position_mw = ramps.position_when_mw(time_s, now_s, self._fleet.initial_mw)
        on_ramp = _outside_mw(read_mw - regulation_mw, position_mw[LOW], position_mw[HIGH]) <= self.band_mw
        out_of_range_mw = self._out_of_range_mw(read_mw, position_mw)
        out_of_reach_mw = np.where(on_ramp, 0, self._out_of_reach_mw(read_mw, time_s))
        sudden_zero = ~on_ramp & self._is_sudden_zero(read_mw, position_mw, out_of_reach_mw)
        impossible_mw, in_range = np.maximum(out_of_range_mw, out_of_reach_mw), out_of_range_mw <= self.band_mw
        suspect = new & ((impossible_mw > self.band_mw) | sudden_zero)

        for unit in {*np.flatnonzero(suspect).tolist(), *(unit for unit in self._set_aside if new[unit])}:
            alarming = bool(sudden_zero[unit] or impossible_mw[unit] > self.noise.alarm_mw[unit])
            figures = float(time_s[unit]), float(time_s[unit]), float(read_mw[unit]), float(regulation_mw[unit])
            run = SetAside(
                *figures, 0, bool(in_range[unit] and not sudden_zero[unit]), bool(sudden_zero[unit]), alarming
            )
            suspect[unit] = self._keep_aside(unit, run, bool(suspect[unit]), bool(on_ramp[unit] and in_range[unit]))

        self.noise.add(new & ~suspect, read_mw - regulation_mw, read_mw - regulation_mw - position_mw[LIKELY])
        trusted = new & ~suspect
        self._trust(trusted, time_s, read_mw, regulation_mw)
        self.was_on_ramp |= trusted & on_ramp
        self.heard_s = min(float(time_s[trusted].max(initial=self.heard_s)), now_s)
        ids = self._fleet.ids
        self.trusted |= {ids[unit]: readings[ids[unit]] for unit in np.flatnonzero(trusted).tolist()}
        # A reading that is on its ramp differs from it by noise, so the ramp says better where the unit is.
        self._placed_mw = np.where(trusted & on_ramp, position_mw[LIKELY] + regulation_mw, self._placed_mw)

    def extend(self, until_s: Floats, now_s: float) -> None:
        """For units that report by exception: their last readings are known to have held until these times."""
        unchanged = ~np.isnan(self.time_s) & ~self._bad & ~self.is_set_aside
        self.time_s = np.where(unchanged, np.fmax(self.time_s, until_s), self.time_s)
        self._placed_s = np.where(unchanged & (self.time_s > self._tripped_s), self.time_s, self._placed_s)
        for unit, odd in list(self._odd_ones.items()):
            if now_s - odd.since_s >= self._confirm_after_s:
                self._set_aside[unit] = self._odd_ones.pop(unit)
        for unit, run in list(self._set_aside.items()):
            self._set_aside[unit] = run = run._replace(time_s=max(now_s, run.time_s), further=CONFIRMING_READINGS)
            if run.may_be_true and self._has_lasted(run) and unit not in self._odd_ones:
                self._trust_run(unit)

    def allow_up_to(self, maxima_mw: Mapping[str, float]) -> None:
        """A status may say that a unit can give more than its nameplate."""
        self.top_mw = self._fleet.nameplate.p_max_mw.copy()
        for name, mw in maxima_mw.items():
            self.top_mw[self._fleet.index[name]] = max(self.top_mw[self._fleet.index[name]], mw)

    def forget(self, units: Bools) -> None:
        """These readings no longer say where their units are."""
        self.time_s = np.where(units, np.nan, self.time_s)

    def ignore(self, names: Collection[str]) -> None:
        """The meters that operators have ordered to be ignored, and no others."""
        self._ignored = np.zeros(len(self._fleet), dtype=bool)
        for unit in (self._fleet.index[name] for name in names if name in self._fleet.index):
            self._ignored[unit], self._bad[unit] = True, False
            self.time_s[unit] = self._placed_s[unit] = self._placed_mw[unit] = np.nan
            self._end_run(unit)

    def tripped(self, name: str, time_s: float, now_s: float) -> None:
        """What the unit gave before its trip says nothing of where it is, even if it was stamped a little ahead."""
        unit = self._fleet.index[name]
        self._tripped_s[unit] = time_s = float(self.time_s[unit]) if self.time_s[unit] > now_s else time_s
        self._saved.remember(f"tripped/{name}", time_s)
        self._placed_s[unit], self._placed_mw[unit] = time_s, 0
        if self._settings.by_exception:
            self.time_s[unit] = np.nan
        if unit in self._set_aside and self._set_aside[unit].is_zero:
            self._trust_run(unit)
        self._end_run(unit)
        self._unannounced.pop(unit, None)

    def fresh(self, now_s: float) -> Bools:
        """Which units have a trusted reading that is no older than `telemetry.fresh_for`."""
        return np.asarray((self.time_s >= now_s - self._settings.fresh_for) & ~self._bad)

    def usable(self, now_s: float) -> Bools:
        """Which fresh readings can serve as a starting output."""
        return np.asarray(self.fresh(now_s) & (self.time_s > self._tripped_s))

    def reporting(self, now_s: float) -> Bools:
        """Which meters are alive, even if their latest reading is set aside."""
        reporting = self.fresh(now_s)
        for unit, run in (self._set_aside | self._odd_ones).items():
            reporting[unit] |= run.time_s >= now_s - self._settings.fresh_for
        return reporting

    @property
    def is_set_aside(self) -> Bools:
        units = np.zeros(len(self._fleet), dtype=bool)
        units[list(self._set_aside)] = True
        return units

    def lasting_zeros(self) -> list[str]:
        """The units that may have been lost, though no trip was reported."""
        return [self._fleet.ids[unit] for unit, run in self._set_aside.items() if run.is_zero and self._has_lasted(run)]

    def notices(self, now_s: float, setpoints_mw: Floats, stopped: Collection[str]) -> Iterator[Notice]:
        """One that was set aside is told of at least once, even if a good reading has followed it since."""
        ids, runs, self._unannounced = self._fleet.ids, self._unannounced | self._set_aside, {}
        for unit, run in runs.items():
            if ids[unit] not in stopped and (run.alarming or run.further >= CONFIRMING_READINGS):
                yield self._notice_of(unit, run, float(setpoints_mw[unit]))
        for unit in np.flatnonzero(self._bad | (~np.isnan(self.time_s) & ~self.reporting(now_s))).tolist():
            what = "has a meter of bad quality" if self._bad[unit] else f"was last read at {iso(self.time_s[unit])}"
            yield Notice("telemetry_stale", f"{ids[unit]} {what}; it ramps from its last setpoint", ids[unit])
        for name in sorted(self.local.difference(stopped)):
            yield Notice("local_control", f"{name} is in local control, and is taken as fixed at its output", name)

    def remembered(self) -> dict[str, list[Any]]:
        """By unit, as plain data: what a restart or a reload must not forget."""
        trusted = self.time_s, self.output_mw, self.regulation_mw
        columns = np.array([self._placed_s, self._placed_mw, *trusted, self.noise.band_mw])
        known = ~np.isnan(self._placed_s) | self.is_set_aside
        known[[self._fleet.index[name] for name in self.local]] = True
        rows = np.where(np.isnan(columns), np.array(None), columns).T[known].tolist()
        return {
            self._fleet.ids[unit]: [row, self._set_aside.get(unit), self._fleet.ids[unit] in self.local]
            for unit, row in zip(np.flatnonzero(known).tolist(), rows, strict=True)
        }

    def recall(self, remembered: Mapping[str, list[Any]]) -> None:
        """Go on from what `remembered` gave, under the units' present ids."""
        for name, (row, run, local) in remembered.items():
            if (unit := self._fleet.index.get(name)) is not None:
                figures = np.array(row, dtype=float)
                self._placed_s[unit], self._placed_mw[unit], self.time_s[unit], self.output_mw[unit] = figures[:4]
                self.regulation_mw[unit] = figures[4]
                self.noise.recall(unit, figures[5])
                # By exception, the report that took back a wild reading may have gone with the last process.
                if run and (self._has_lasted(SetAside(*run)) or not self._settings.by_exception):
                    self._set_aside[unit] = SetAside(*run)
                self.local |= {name} if local else set()

    def carry_on_from(self, old: "Readings") -> None:
        """After a reload, keep the messages themselves too."""
        index, renamed, self.heard_s = self._fleet.index, self._fleet.renamed, old.heard_s
        for mine, theirs in ((self.latest, old.latest), (self.trusted, old.trusted)):
            mine |= {renamed.get(name, name): each for name, each in theirs.items() if renamed.get(name, name) in index}

    def _as_arrays(self, readings: Mapping[str, Telemetry], now_s: float) -> tuple[Floats, Floats, Floats]:
        """The time, output and regulation of those that are news and have an output. Quality and control are noted."""
        count = len(self._fleet)
        time_s, read_mw, regulation_mw = np.full(count, now_s), np.full(count, np.nan), np.zeros(count)
        for name, reading in readings.items():
            unit = self._fleet.index.get(name)
            if unit is None or not replaces(reading, self.latest.get(name), now_s):
                continue
            self.latest[name], stamp_s, good = reading, reading.time.timestamp(), reading.quality == "good"
            if reading.control == "local":
                self.local.add(name)
            elif reading.control or good:
                self.local.discard(name)
            self._bad[unit] = not good and not self._ignored[unit]
            if good and not self._ignored[unit]:
                time_s[unit], read_mw[unit] = stamp_s, reading.output_mw
                regulation_mw[unit] = reading.regulation_mw or 0
        return time_s, read_mw, regulation_mw

    def _out_of_range_mw(self, read_mw: Floats, position_mw: Floats) -> Floats:
        """A unit is outside its limits only where its own ramp has it, as after a reload that lowered them."""
        plate, share = self._fleet.nameplate, self._settings.plausible_share
        lowest_mw = np.fmin(np.minimum(plate.p_min_mw, 0), position_mw[LOW])
        outside_mw = _outside_mw(read_mw, lowest_mw, np.fmax(self.top_mw, position_mw[HIGH]))
        outside_mw = np.where((read_mw < 0) & (read_mw >= -self._own_use_mw), 0, outside_mw)
        absurd = _outside_mw(read_mw, share * np.minimum(plate.p_min_mw, 0), share * plate.p_max_mw) > 0
        return np.where(absurd & (np.abs(read_mw) > self._own_use_mw), np.inf, outside_mw)

    def _out_of_reach_mw(self, read_mw: Floats, time_s: Floats) -> Floats:
        """Beyond a full ramp from where the unit was last known to be. The wind and the sun keep to no ramp."""
        plate, hours = self._fleet.nameplate, np.maximum(np.abs(time_s - self._placed_s), 1e-3) / 3600
        lowest_mw = self._placed_mw - plate.ramp_down_mw_per_h * hours
        highest_mw = self._placed_mw + plate.ramp_up_mw_per_h * hours
        outside_mw = _outside_mw(np.maximum(read_mw, self.floor_mw), lowest_mw, highest_mw)
        return np.where(self._thermal & ~np.isnan(outside_mw), outside_mw, 0)

    def _is_sudden_zero(self, read_mw: Floats, position_mw: Floats, out_of_reach_mw: Floats) -> Bools:
        """A running unit does not pass below its minimum unseen, however fast it can ramp or seldom it is read."""
        was_mw, minimum_mw = np.fmin(self._placed_mw, position_mw[LOW]), self._fleet.nameplate.p_min_mw
        was_running = (minimum_mw > 0) & (was_mw >= minimum_mw - self.band_mw) & (was_mw > self.band_mw)
        reads_zero = (read_mw <= self.tolerance_mw) & (read_mw >= -self._own_use_mw)
        return np.asarray(self._thermal & reads_zero & (was_running | (out_of_reach_mw > self.band_mw)))

    def _keep_aside(self, unit: int, new: SetAside, suspect: bool, on_ramp: bool) -> bool:
        """Whether a reading is to be set aside, now that it is seen beside those that are already."""
        run, odd = self._set_aside.get(unit), self._odd_ones.get(unit)
        self._end_run(unit)
        agreeing = (each for each in (run, odd) if each and not on_ramp and self._agrees(unit, each, new))
        if earlier := next(agreeing, None):
            # The time that passes brings anything within reach, so a run stays aside until it is confirmed.
            further = earlier.further + (new.time_s > earlier.time_s)
            self._set_aside[unit] = new = earlier._replace(
                time_s=new.time_s, output_mw=new.output_mw, regulation_mw=new.regulation_mw, further=further
            )
            if new.may_be_true and self._has_lasted(new):
                self._end_run(unit)
                return False
        elif not suspect:
            return False
        elif run:
            self._set_aside[unit], self._odd_ones[unit] = run, new
        else:
            self._set_aside[unit] = new
        if new.alarming:
            self._unannounced[unit] = new
        return True

    def _agrees(self, unit: int, run: SetAside, new: SetAside) -> bool:
        band_mw = float(self.band_mw[unit])
        if run.is_zero:
            return abs(new.output_mw - run.output_mw) <= band_mw
        plate, hours = self._fleet.nameplate, max(new.time_s - run.time_s, 1e-3) / 3600
        rate_mw_per_h = plate.ramp_up_mw_per_h if new.output_mw > run.output_mw else plate.ramp_down_mw_per_h
        within_reach = abs(new.output_mw - run.output_mw) <= rate_mw_per_h[unit] * hours + 2 * band_mw
        return bool(within_reach) and new.may_be_true == run.may_be_true

    def _has_lasted(self, run: SetAside) -> bool:
        return run.further >= CONFIRMING_READINGS and run.time_s - run.since_s >= self._confirm_after_s

    def _trust(
        self, units: Bools, time_s: Floats | float, read_mw: Floats | float, regulation_mw: Floats | float
    ) -> None:
        self.time_s = np.where(units, time_s, self.time_s)
        self.output_mw = np.where(units, np.maximum(read_mw, self.floor_mw), self.output_mw)
        self.regulation_mw = np.where(units, regulation_mw, self.regulation_mw)
        self.was_on_ramp &= ~units
        after_trip = units & (self.time_s > self._tripped_s)
        self._placed_s = np.where(after_trip, self.time_s, self._placed_s)
        self._placed_mw = np.where(after_trip, self.output_mw, self._placed_mw)

    def _end_run(self, unit: int) -> None:
        self._set_aside.pop(unit, None)
        self._odd_ones.pop(unit, None)

    def _trust_run(self, unit: int) -> None:
        run = self._set_aside.pop(unit)
        self._trust(np.arange(len(self._fleet)) == unit, run.time_s, run.output_mw, run.regulation_mw)

    def _notice_of(self, unit: int, run: SetAside, setpoint_mw: float) -> Notice:
        name, built = self._fleet.ids[unit], built_for(self._fleet.spec.units[unit])
        if run.is_zero and self._has_lasted(run):
            message = (
                f"{name} has read 0 since {iso(run.since_s)} with no trip reported, so {abs(setpoint_mw):.6g} MW may "
                "be lost. Its setpoint stays and it offers no reserve: take it out if it is, or else ignore its meter"
            )
            return Notice("output_in_doubt", message, name)
        cause = "could not have got there" if run.may_be_true else "no trip is reported" if run.is_zero else built
        return Notice(
            "telemetry_implausible", f"{name} reads {run.output_mw:g} MW, but {cause}; the reading is set aside", name
        )


def _outside_mw(mw: Floats, low_mw: Floats, high_mw: Floats) -> Floats:
    """How far each output is outside its range; NaN where either is unknown."""
    return np.maximum(np.maximum(low_mw - mw, mw - high_mw), 0)

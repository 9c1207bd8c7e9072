"""Readings that cannot be believed as they stand, kept until further ones confirm or end them."""

from collections.abc import Collection, Iterator
from typing import NamedTuple

from dispatchd.model.arrays import Floats
from dispatchd.model.fleet import Fleet
from dispatchd.model.situation import Notice
from dispatchd.model.times import iso
from dispatchd.plant.possible_outputs import built_for

CONFIRMING_READINGS = 2
"""So many further readings must agree with one that was set aside."""


class Series(NamedTuple):
    """Readings of one unit in a row, which agree with each other and not with where the unit could be."""

    since_s: float
    time_s: float
    output_mw: float
    regulation_mw: float
    further: int
    may_be_true: bool
    """It is within the unit's range, and is not a zero."""
    is_zero: bool
    alarming: bool


class SetAside:
    """At most one series of each unit. Units are known by their places in the fleet."""

    def __init__(self, fleet: Fleet, confirm_after_s: float) -> None:
        self._fleet, self._confirm_after_s = fleet, confirm_after_s
        self.series: dict[int, Series] = {}
        self._odd_ones: dict[int, Series] = {}
        """A latest reading that is impossible and disagrees with its unit's series too. Alone, it does not end that."""
        self._unannounced: dict[int, Series] = {}

    def keeps(self, unit: int, new: Series, suspect: bool, on_ramp: bool, band_mw: float) -> bool:
        """Whether a new reading is set aside, now that it is seen beside those that are already."""
        series, odd = self.series.get(unit), self._odd_ones.get(unit)
        self.end(unit)
        agreeing = (each for each in (series, odd) if each and not on_ramp and self._agrees(unit, each, new, band_mw))
        if earlier := next(agreeing, None):
            # The time that passes brings anything within reach, so a series stays aside until it is confirmed.
            further = earlier.further + (new.time_s > earlier.time_s)
            new = earlier._replace(
                time_s=new.time_s, output_mw=new.output_mw, regulation_mw=new.regulation_mw, further=further
            )
            if new.may_be_true and self.has_lasted(new):
                return False
            self.series[unit] = new
        elif not suspect:
            return False
        elif series:
            self.series[unit], self._odd_ones[unit] = series, new
        else:
            self.series[unit] = new
        if new.alarming:
            self._unannounced[unit] = new
        return True

    def confirmed_by_silence(self, now_s: float) -> dict[int, Series]:
        """For units that report by exception, silence repeats a reading. Gives up the series that it has confirmed."""
        for unit, odd in list(self._odd_ones.items()):
            if now_s - odd.since_s >= self._confirm_after_s:
                self.series[unit] = self._odd_ones.pop(unit)
        confirmed = {}
        for unit, series in list(self.series.items()):
            self.series[unit] = series = series._replace(time_s=max(now_s, series.time_s), further=CONFIRMING_READINGS)
            if series.may_be_true and self.has_lasted(series) and unit not in self._odd_ones:
                confirmed[unit] = self.series.pop(unit)
        return confirmed

    def tripped(self, unit: int) -> Series | None:
        """A trip ends the unit's series. Gives it if it was of zeros, which were right after all."""
        series = self.series.get(unit)
        self.end(unit)
        self._unannounced.pop(unit, None)
        return series if series and series.is_zero else None

    def end(self, unit: int) -> None:
        self.series.pop(unit, None)
        self._odd_ones.pop(unit, None)

    def heard_since(self, time_s: float) -> list[int]:
        """The units whose latest reading is set aside, and is no older than that."""
        return [unit for unit, series in (self.series | self._odd_ones).items() if series.time_s >= time_s]

    def lasting_zeros(self) -> list[str]:
        """The units that may have been lost, though no trip was reported."""
        return [self._fleet.ids[unit] for unit, each in self.series.items() if each.is_zero and self.has_lasted(each)]

    def notices(self, setpoints_mw: Floats, stopped: Collection[str]) -> Iterator[Notice]:
        """One that was set aside is told of at least once, even if a good reading has followed it since."""
        to_tell, self._unannounced = self._unannounced | self.series, {}
        for unit, series in to_tell.items():
            if self._fleet.ids[unit] not in stopped and (series.alarming or series.further >= CONFIRMING_READINGS):
                yield self._notice_of(unit, series, float(setpoints_mw[unit]))

    def _agrees(self, unit: int, series: Series, new: Series, band_mw: float) -> bool:
        if series.is_zero:
            return abs(new.output_mw - series.output_mw) <= band_mw
        plate, hours = self._fleet.nameplate, max(new.time_s - series.time_s, 1e-3) / 3600
        rate_mw_per_h = plate.ramp_up_mw_per_h if new.output_mw > series.output_mw else plate.ramp_down_mw_per_h
        within_reach = abs(new.output_mw - series.output_mw) <= rate_mw_per_h[unit] * hours + 2 * band_mw
        return bool(within_reach) and new.may_be_true == series.may_be_true

    def has_lasted(self, series: Series) -> bool:
        return series.further >= CONFIRMING_READINGS and series.time_s - series.since_s >= self._confirm_after_s

    def _notice_of(self, unit: int, series: Series, setpoint_mw: float) -> Notice:
        name, built = self._fleet.ids[unit], built_for(self._fleet.spec.units[unit])
        if series.is_zero and self.has_lasted(series):
            message = (
                f"{name} has read 0 since {iso(series.since_s)} with no trip reported, so {abs(setpoint_mw):.6g} MW "
                "may be lost. Its setpoint stays and it offers no reserve: take it out if it is, or else ignore its "
                "meter"
            )
            return Notice("output_in_doubt", message, name)
        cause = "could not have got there" if series.may_be_true else "no trip is reported" if series.is_zero else built
        message = f"{name} reads {series.output_mw:g} MW, but {cause}; the reading is set aside"
        return Notice("telemetry_implausible", message, name)

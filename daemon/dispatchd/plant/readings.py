"""Each unit's latest telemetry, and what is wrong with it."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from dispatchd.fuel.network import Networks, Prediction, Reading
from dispatchd.model.arrays import Bools, Floats
from dispatchd.model.fleet import Fleet
from dispatchd.model.situation import Notice
from dispatchd.model.spec import Unit
from dispatchd.model.times import iso
from dispatchd.plant.saved import Saved
from dispatchd.protocol.messages import Telemetry
from dispatchd.settings.service import TelemetrySettings

OWN_USE_SHARE = 0.05
"""A stopped unit draws power, so a meter may read this far below 0, as a share of the unit's rating."""

ALARM_CODES = ("telemetry_implausible", "telemetry_stale", "not_following")


class Findings(NamedTuple):
    """The reading that a dispatch last used for each unit, and what it showed. A reading is judged only once."""

    time_s: Floats
    output_mw: Floats
    off_ramp: Bools
    """The unit cannot be counted on to have gone where its setpoints have sent it since."""
    missed: Bools
    """It was further from its ramp than the tolerance."""


def replaces(reading: Telemetry, latest: Telemetry | None, now_s: float) -> bool:
    """The later stamp wins, but one from the future shadows nothing."""
    return latest is None or latest.time <= reading.time or latest.time.timestamp() > now_s


def built_for(unit: Unit) -> str:
    """For an alarm about a figure that the unit cannot reach."""
    consuming = f"{unit.p_min_mw:g} to " if unit.p_min_mw < 0 else ""
    return f"is built for {consuming}{unit.p_max_mw:g} MW"


class Readings:
    def __init__(self, settings: TelemetrySettings, fleet: Fleet, saved: Saved) -> None:
        self._settings, self._saved = settings, saved
        self._latest: dict[str, Telemetry] = {}
        self._implausible: dict[str, str] = {}
        self._previous: dict[str, Reading] = {}
        self.use_fleet(fleet)

    def use_fleet(self, fleet: Fleet) -> None:
        self._fleet, latest, self._latest = fleet, self._latest, {}
        self.time_s, self.output_mw, self._counted_s, never = np.full((4, len(fleet)), np.nan)
        self.findings = Findings(never, fleet.initial_mw, *np.zeros((2, len(fleet)), dtype=bool))
        plate, settings = fleet.nameplate, self._settings
        rating_mw = np.maximum(plate.p_max_mw, -plate.p_min_mw)
        self.tolerance_mw = np.maximum(settings.tolerance_mw, settings.tolerance_share * rating_mw)
        self.floor_mw = np.where(plate.p_min_mw < 0, -np.inf, 0.0)
        """No unit is taken to be below 0, unless it is one that can consume."""
        own_use_mw = OWN_USE_SHARE * rating_mw
        self._plausible_from_mw = np.minimum(settings.plausible_share * plate.p_min_mw, -own_use_mw)
        self._plausible_to_mw = np.maximum(settings.plausible_share * plate.p_max_mw, own_use_mw)
        self._tripped_s = np.array([self._saved.recall(f"tripped/{name}", -np.inf) for name in fleet.ids])
        self._misses = np.zeros(len(fleet), dtype=int)
        self._implausible.clear()
        self.take(latest, np.inf)

    def take(self, readings: Mapping[str, Telemetry], now_s: float) -> None:
        for name, reading in readings.items():
            unit = self._fleet.index.get(name)
            if unit is None or not replaces(reading, self._latest.get(name), now_s):
                continue
            if not self._plausible_from_mw[unit] <= reading.output_mw <= self._plausible_to_mw[unit]:
                built = built_for(self._fleet.spec.units[unit])
                self._implausible[name] = f"{name} reads {reading.output_mw:g} MW, but {built}"
                continue
            self._implausible.pop(name, None)
            self._latest[name] = reading
            self.time_s[unit] = reading.time.timestamp()
            self.output_mw[unit] = max(reading.output_mw, self.floor_mw[unit])

    def tripped(self, name: str, time_s: float, now_s: float) -> None:
        """What the unit gave before its trip says nothing of where it is, even if it was stamped a little ahead."""
        unit = self._fleet.index[name]
        self._tripped_s[unit] = time_s = float(self.time_s[unit]) if self.time_s[unit] > now_s else time_s
        self._saved.remember(f"tripped/{name}", time_s)

    def usable(self, now_s: float) -> Bools:
        """As a starting output."""
        return np.asarray(self.fresh(now_s) & (self.time_s > self._tripped_s))

    def fresh(self, now_s: float) -> Bools:
        return np.asarray(self.time_s >= now_s - self._settings.fresh_for)

    def coal(self, now_s: float) -> Iterator[tuple[str, Telemetry]]:
        """The fresh readings that give a calorific value."""
        fresh, index = self.fresh(now_s), self._fleet.index
        return ((name, each) for name, each in self._latest.items() if each.gcv_kcal_per_kg and fresh[index[name]])

    def predict(self, networks: Networks, name: str, gcv: float | None, now_s: float) -> Prediction:
        """A unit's curve, from its present reading and the one of the interval before."""
        if not (present := self._for_network(name, gcv, now_s)):
            lack = "there is no fresh reading with a cost and a calorific value"
            return Prediction(None, f"network not used, so the fleet's curve stands: {lack}")
        return networks.predict(name, self._previous.get(name, present), present)

    def keep_for_networks(self, gcvs: Mapping[str, float | None], now_s: float) -> None:
        """At the start of an interval: the present readings become the previous ones."""
        readings = {name: self._for_network(name, gcv, now_s) for name, gcv in gcvs.items()}
        self._previous = {name: reading for name, reading in readings.items() if reading}

    def count_misses(self, now_s: float) -> None:
        """At the end of an interval. One with no new reading neither adds to a run of misses nor ends it."""
        judged_s = self.findings.time_s
        misses = np.where(judged_s == self._counted_s, self._misses, (self._misses + 1) * self.findings.missed)
        self._misses, self._counted_s = misses * self.usable(now_s), judged_s

    def notices(self, now_s: float) -> Iterator[Notice]:
        for name, message in self._implausible.items():
            yield Notice("telemetry_implausible", f"{message}; the reading is set aside", name)
        for unit in np.flatnonzero(self.time_s < now_s - self._settings.fresh_for):
            name = self._fleet.ids[unit]
            message = f"{name} was last read at {iso(self.time_s[unit])}; it ramps from its last setpoint"
            yield Notice("telemetry_stale", message, name)
        for unit in np.flatnonzero(self._misses >= self._settings.missed_intervals):
            name, misses = self._fleet.ids[unit], self._misses[unit]
            yield Notice("not_following", f"{name} has missed its setpoint {misses} intervals running", name)

    def _for_network(self, name: str, gcv: float | None, now_s: float) -> Reading | None:
        reading = self._latest.get(name)
        if not reading or reading.cost_per_h is None or not gcv:
            return None
        fresh = reading.time.timestamp() >= now_s - self._settings.fresh_for
        return Reading(reading.output_mw, gcv, reading.cost_per_h) if fresh else None

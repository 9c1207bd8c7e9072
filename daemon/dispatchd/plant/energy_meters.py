"""Where a reading of stored energy is judged.

Say that a store of 200 MWh and 50 MW was read at 80 MWh a minute ago.

| It now reads | That is | So it is |
|---|---|---|
| 79 MWh | within its reach | trusted |
| 120 MWh | out of its reach | set aside until further readings confirm it |
| 300 MWh | more than it holds | set aside |
| 80 MWh, and goes on so while 10 MWh flow | a frozen meter | corrected by the metered output |
"""

from dataclasses import dataclass

from dispatchd.model.spec import Unit
from dispatchd.plant.set_aside import CONFIRMING_READINGS
from dispatchd.settings.service import Settings


@dataclass
class EnergyMeter:
    """What one store's readings have shown. It is plain data, which the journal keeps."""

    time_s: float | None = None
    """When it was last trusted, with that reading's two figures."""
    read_mwh: float = 0.0
    output_mw: float = 0.0
    unseen_mwh: float = 0.0
    """What the metered output has added since the reading last changed."""
    aside_since_s: float | None = None
    """When a run of readings began that agree with each other, and not with what the store could hold."""
    aside_s: float = 0.0
    aside_mwh: float = 0.0
    further: int = 0

    def take(self, unit: Unit, settings: Settings, time_s: float, read_mwh: float, output_mw: float) -> float | None:
        """The energy that a new reading shows; None if it is set aside."""
        assert unit.storage
        possible = read_mwh <= unit.storage.capacity_mwh + tolerance_mwh(unit, settings)
        last_mwh = self.read_mwh + self.unseen_mwh
        in_reach = read_mwh == self.read_mwh or _within_reach(unit, settings, self.time_s, last_mwh, time_s, read_mwh)
        if not (possible and in_reach):
            self._set_aside(unit, settings, time_s, read_mwh)
            lasted = (
                self.further >= CONFIRMING_READINGS and time_s - (self.aside_since_s or 0) >= settings.confirm_after_s
            )
            if not (possible and lasted):
                return None
        mean_mw = (output_mw + self.output_mw) / 2
        if read_mwh != self.read_mwh or self.time_s is None:
            self.unseen_mwh = 0.0
        elif output_mw * self.output_mw > 0 and abs(mean_mw) > settings.telemetry.tolerance_mw:
            # Only if both readings show power flowing the same way is it sure to have flowed between them.
            per_mwh = unit.storage.charge_efficiency if mean_mw < 0 else 1 / unit.storage.discharge_efficiency
            self.unseen_mwh -= mean_mw * per_mwh * (time_s - self.time_s) / 3600
        self.time_s, self.read_mwh, self.output_mw, self.aside_since_s = time_s, read_mwh, output_mw, None
        return read_mwh + self.unseen_mwh

    def step_clock(self, step_s: float) -> None:
        """So that the time between two readings is the time that passed."""
        self.aside_s += step_s
        if self.time_s is not None:
            self.time_s += step_s
        if self.aside_since_s is not None:
            self.aside_since_s += step_s

    def fault(self, unit: Unit, settings: Settings) -> str | None:
        """What is wrong with its latest reading, for an alarm."""
        assert unit.storage
        if self.aside_since_s is not None:
            too_much = self.aside_mwh > unit.storage.capacity_mwh
            cause = f"holds {unit.storage.capacity_mwh:g} MWh at most" if too_much else "could not have got there"
            return f"{unit.id} reads {self.aside_mwh:g} MWh, but {cause}; its energy is counted from its setpoints"
        if abs(self.unseen_mwh) > tolerance_mwh(unit, settings):
            return (
                f"{unit.id} goes on reading {self.read_mwh:g} MWh as power flows; its energy is counted from its output"
            )
        return None

    def _set_aside(self, unit: Unit, settings: Settings, time_s: float, read_mwh: float) -> None:
        if self.aside_since_s is not None and _within_reach(
            unit, settings, self.aside_s, self.aside_mwh, time_s, read_mwh
        ):
            self.further += 1
        else:
            self.aside_since_s, self.further = time_s, 0
        self.aside_s, self.aside_mwh = time_s, read_mwh


def tolerance_mwh(unit: Unit, settings: Settings) -> float:
    """Two figures for a store's energy that are this near agree."""
    assert unit.storage
    return settings.telemetry.tolerance_share * unit.storage.capacity_mwh


def _within_reach(
    unit: Unit, settings: Settings, from_s: float | None, from_mwh: float, time_s: float, mwh: float
) -> bool:
    assert unit.storage
    if from_s is None:
        return True
    fastest_mw = -unit.p_min_mw if mwh > from_mwh else unit.p_max_mw / unit.storage.discharge_efficiency
    return abs(mwh - from_mwh) <= fastest_mw * (time_s - from_s) / 3600 + tolerance_mwh(unit, settings)

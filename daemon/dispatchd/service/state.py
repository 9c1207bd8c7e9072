"""All that the service knows. One thread owns it."""

from collections import Counter
from dataclasses import dataclass, field

from dispatchd.model.arrays import ROUNDING_MW
from dispatchd.model.inputs import UnitState
from dispatchd.service.alarms import Alarms
from dispatchd.service.anchors import Travel
from dispatchd.service.clock import Clock
from dispatchd.service.folder import Claim
from dispatchd.service.forecasts import Forecasts
from dispatchd.service.journal import Journal
from dispatchd.service.link import Link
from dispatchd.service.readings import Readings
from dispatchd.service.revisions import Revisions
from dispatchd.service.settings import Settings
from dispatchd.service.setup import Setup
from dispatchd.service.slot import Slot, Standing
from dispatchd.service.track import HIGH, LOW, Track
from dispatchd.service.units import Units


@dataclass
class State:
    settings: Settings
    clock: Clock
    link: Link
    claim: Claim
    journal: Journal
    counters: Counter[str]
    alarms: Alarms
    setup: Setup
    forecasts: Forecasts
    units: Units
    readings: Readings
    revisions: Revisions
    track: Track
    travel: Travel
    standing: Standing | None
    seq: int
    """The last that was used."""
    held_by: str | None
    blind: bool
    """The record of what was sent is lost, and nothing has yet said where the units are."""
    journalled_track: Track | None = None
    overruns: int = 0
    """Solves in a row that ended too late to be sent."""
    recent_commands_s: dict[str, float] = field(default_factory=dict)

    def slot(self) -> Slot:
        return Slot.at(self.clock.now_s(), self.settings.schedule, self.standing)

    def unit_states(self, now_s: float) -> dict[str, UnitState]:
        position_mw = self.track.position_mw(now_s)
        running = self.track.dispatched & ((position_mw[HIGH] > ROUNDING_MW) | (position_mw[LOW] < -ROUNDING_MW))
        return self.units.states(self.setup, self.readings, running, now_s)

    def journal_track(self) -> None:
        """Once before each commit, however often the track has changed."""
        if self.track is not self.journalled_track:
            self.journal.remember("track", self.track.to_plain())
            self.journalled_track = self.track

    def keep_hold(self, held_by: str | None) -> None:
        self.held_by = held_by
        self.journal.remember("held_by", held_by)

    def keep_blind(self, blind: bool) -> None:
        self.blind = blind
        self.journal.remember("blind", blind or None)

"""Between dispatches: conditions that call for an alarm, samples for the dashboards, retention, and the view."""

import math
import sqlite3

import numpy as np

from dispatchd.model.situation import Notice
from dispatchd.model.times import iso
from dispatchd.service import readings
from dispatchd.service.alarms import LONG_S
from dispatchd.service.journal import JournalError
from dispatchd.service.presence import Presence
from dispatchd.service.retention import prune, size_bytes
from dispatchd.service.state import State
from dispatchd.service.view import COUNTERS, Health, Snapshot
from dispatchd.service.view import State as Activity

PRUNE_EVERY_S = 60.0


class Watch:
    def __init__(self, state: State, presence: Presence) -> None:
        self._state, self._presence = state, presence
        self._started_s = state.clock.now_s()
        self._sampled_s = self._pruned_s = -math.inf
        self._recorded_s = np.empty(0)
        self._journal_bytes = 0

    def raise_conditions(self) -> None:
        state, slot = self._state, self._state.slot()
        alarms, standing, now_s = state.alarms, state.standing, slot.now_s
        alarms.set_all(readings.ALARM_CODES, state.readings.notices(now_s))
        offline = [name for name in state.units.offline(now_s) if name in state.setup.fleet.index]
        alarms.set_all(
            ["unit_offline"], (Notice("unit_offline", f"{name} is reported offline", name) for name in offline)
        )
        alarms.set("operator_hold", state.held_by and f"{state.held_by} has put the setpoints on hold")
        behind_s = standing.made_s - state.clock.now_s() if standing else 0
        alarms.set("clock_behind", f"the clock is {behind_s:,.0f} s behind the last dispatch" if behind_s > 1 else None)
        # Until then, what the broker retains may still put these right.
        if self._presence.settled:
            age_s = state.forecasts.age_s(slot.start_s, now_s)
            outcome = "the last setpoints are held" if state.track.last else "nothing can be dispatched"
            missing = f"no forecast covers the interval from {iso(slot.start_s)}; {outcome}"
            alarms.set("forecast_missing", missing if age_s is None else None)
            stale = age_s is not None and age_s > state.settings.forecast.stale_after
            alarms.set("forecast_stale", f"the forecast in use is {(age_s or 0) / 3600:.1f} h old" if stale else None)
            blind = "it is not known where the units are; nothing is published until telemetry from all, or `resume`"
            alarms.set("anchor_unknown", blind if state.blind else None)
        alarms.clear_lapsed()

    def sample(self, dispatched: bool) -> None:
        """Readings and health, for InfluxDB alone."""
        state, now_s = self._state, self._state.clock.now_s()
        due = dispatched or abs(now_s - self._sampled_s) >= state.settings.telemetry.record_every
        if not (due and state.settings.influxdb):
            return
        time_s, output_mw, ids = state.readings.time_s, state.readings.output_mw, state.setup.fleet.ids
        new = ~np.isnan(time_s) & (time_s != (self._recorded_s if len(self._recorded_s) == len(ids) else np.nan))
        self._sampled_s, self._recorded_s = now_s, time_s.copy()
        sample = {
            "time": iso(now_s),
            "ready": self.ready().ok,
            "dispatch_overdue_s": max(now_s - (state.standing.end_s if state.standing else self._started_s), 0),
            "forecast_age_s": state.forecasts.age_s(state.slot().start_s, now_s),
            "backlog": self._backlog(),
            "active_alarms": len(state.alarms.active),
            "readings": {ids[unit]: (iso(time_s[unit]), float(output_mw[unit])) for unit in np.flatnonzero(new)},
        }
        state.journal.note("sample", now_s, sample)

    def keep_journal(self) -> None:
        """Commit what waits, and drop what is too old."""
        state, journal, now_s = self._state, self._state.journal, self._state.clock.now_s()
        state.journal_track()
        try:
            if journal.commit():
                state.alarms.clear("journal_failed")
            journal.announce()
            if abs(now_s - self._pruned_s) >= PRUNE_EVERY_S:
                self._prune(now_s)
        except (JournalError, sqlite3.Error) as error:
            if isinstance(error, sqlite3.Error):
                journal.recover_from(error)
            state.alarms.raise_("journal_failed", str(error))
        if journal.damage:
            state.alarms.raise_("journal_damaged", journal.damage, for_s=LONG_S, again=True)
            journal.damage = None
            state.forecasts.unjournalled = True
        if journal.dropped:
            message = f"{journal.dropped} entries were dropped while they waited for the disk"
            state.alarms.raise_("history_dropped", message, for_s=LONG_S)
            journal.dropped = 0

    def ready(self) -> Health:
        presence, active = self._presence, {alarm["code"]: alarm["message"] for alarm in self._state.alarms.active}
        if not presence.connected:
            return Health(False, presence.why_not)
        if presence.standing_by:
            return Health(False, "another service has this area")
        for code in ("journal_failed", "cycle_failed", "publish_refused", "anchor_unknown", "clock_behind"):
            if code in active:
                return Health(False, active[code])
        return Health(True, "ready") if presence.settled else Health(False, "reading what the broker has retained")

    def snapshot(self) -> Snapshot:
        state, standing, now_s = self._state, self._state.standing, self._state.clock.now_s()
        gauges = {
            "broker_connected": self._presence.connected,
            "interval_seconds": state.settings.schedule.interval,
            "last_dispatch_timestamp_seconds": standing.made_s if standing else None,
            "forecast_age_seconds": state.forecasts.age_s(state.slot().start_s, now_s),
            "fresh_readings": int(state.readings.fresh(now_s).sum()),
            "outbox_backlog": self._backlog() if state.settings.influxdb else None,
            "journal_bytes": self._journal_bytes,
        }
        return Snapshot(
            state=self._activity(now_s),
            ready=self.ready(),
            time_s=now_s,
            dispatch=standing.document if standing else None,
            plan=standing.plan if standing else None,
            revising=state.revisions.pending,
            alarms=state.alarms.active,
            counters={name: state.counters[name] for name in COUNTERS},
            gauges={name: float(value) for name, value in gauges.items() if value is not None},
        )

    def _activity(self, now_s: float) -> Activity:
        standing = self._state.standing
        if self._presence.standing_by:
            return "standby"
        if not standing or not self._presence.connected or now_s > standing.end_s + self._state.slot().grace_s:
            return "waiting"
        return "holding" if self._state.held_by or standing.document["status"] == "held" else "dispatching"

    def _backlog(self) -> int:
        return int(self._state.journal.last_entry - self._state.journal.recall("exported", 0))

    def _prune(self, now_s: float) -> None:
        state, self._pruned_s = self._state, now_s
        exported = state.journal.recall("exported", 0) if state.settings.influxdb else None
        # A clock that has leapt forward would make everything look old.
        as_of_s = 0 if "clock_stepped" in state.alarms else now_s
        more, lost = prune(state.journal, state.settings.journal, as_of_s, exported)
        self._journal_bytes = size_bytes(state.journal)
        if more:
            self._pruned_s = -math.inf
        if lost:
            message = "the journal reached journal.max_mb, and entries that InfluxDB had not taken were dropped"
            state.alarms.raise_("history_dropped", message, for_s=LONG_S)

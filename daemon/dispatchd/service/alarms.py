"""Every alarm that there is, and which are active. A new alarm is a row here and a row in the runbook."""

import logging
import math
from collections import Counter, deque
from collections.abc import Collection, Iterable
from collections.abc import Set as AbstractSet

from dispatchd.journal.interface import Journal
from dispatchd.model.errors import InputError
from dispatchd.model.situation import Notice
from dispatchd.model.times import iso
from dispatchd.protocol.messages import Severity
from dispatchd.protocol.wire import Document
from dispatchd.service.clock import Clock

log = logging.getLogger("dispatchd")

OF_A_DISPATCH: dict[str, Severity] = {
    "short": "critical",
    "surplus": "critical",
    "ramp_limited": "warning",
    "zone_crossing": "warning",
    "solver_failed": "critical",
    "solver_late": "warning",
    "time_limit": "warning",
    "horizon_failed": "warning",
    "shortfall_ahead": "warning",
    "reserve_short": "warning",
    "emission_cap_exceeded": "warning",
    "availability_missing": "warning",
    "limits_in_zone": "warning",
    "ceiling_below_minimum": "warning",
    "outage_ahead": "warning",
    "line_overloaded": "critical",
    "line_insecure": "warning",
    "island_unbalanced": "critical",
    "grid_split": "warning",
    "overload_ahead": "warning",
    "store_overrun": "critical",
    "store_short": "warning",
    "store_short_ahead": "warning",
}
ALARMS: dict[str, Severity] = OF_A_DISPATCH | {
    "forecast_missing": "critical",
    "forecast_stale": "warning",
    "forecast_mended": "warning",
    "forecast_ending": "warning",
    "outage_dropped": "warning",
    "load_implausible": "warning",
    "load_stale": "warning",
    "bias_limited": "warning",
    "message_rejected": "warning",
    "message_flood": "warning",
    "telemetry_implausible": "warning",
    "telemetry_stale": "warning",
    "stored_energy_implausible": "warning",
    "stored_energy_unknown": "warning",
    "not_following": "warning",
    "output_in_doubt": "critical",
    "local_control": "warning",
    "unit_offline": "critical",
    "line_offline": "warning",
    "line_removed": "critical",
    "gateway_down": "critical",
    "link_lost": "critical",
    "write_failed": "critical",
    "unit_removed": "critical",
    "operator_hold": "warning",
    "commitment_failed": "warning",
    "fleet_rejected": "warning",
    "intervals_missed": "warning",
    "cycle_failed": "critical",
    "broker_down": "critical",
    "broker_limited": "warning",
    "login_refused": "critical",
    "publish_refused": "critical",
    "topic_refused": "warning",
    "delivery_in_doubt": "warning",
    "area_conflict": "critical",
    "dispatch_adopted": "warning",
    "database_down": "warning",
    "database_refused": "warning",
    "points_rejected": "warning",
    "journal_filling": "warning",
    "history_dropped": "warning",
    "journal_failed": "critical",
    "journal_damaged": "critical",
    "anchor_unknown": "critical",
    "clock_stepped": "warning",
    "clock_behind": "critical",
}

BRIEF_S = 60.0
LONG_S = 3600.0
"""An alarm about an event, which has no end of its own, clears after one of these."""

MAX_UNSENT = 5000
MAX_MESSAGE = 1000
_CARRIED_OVER_S = 5.0
_NEVER_FOUND_AGAIN = ("unit_removed", "line_removed")

Key = tuple[str, str | None]


class Alarms:
    def __init__(self, clock: Clock, journal: Journal, counters: Counter[str]) -> None:
        self._clock, self._journal, self._counters = clock, journal, counters
        self._unsent: deque[Document] = deque(maxlen=MAX_UNSENT)
        self._active: dict[Key, Document] = {
            (a["code"], a["unit"]): a for a in journal.saved.recall_all("alarm/").values()
        }
        # What was active before a restart clears unless it is found again.
        self._unconfirmed = {key for key in self._active if key[0] not in _NEVER_FOUND_AGAIN}
        self._lapses_s = {
            key: clock.steady_s() + (_CARRIED_OVER_S if key in self._unconfirmed else LONG_S) for key in self._active
        }
        self._to_repeat: AbstractSet[Key] = frozenset()

    @property
    def active(self) -> tuple[Document, ...]:
        return tuple(sorted(self._active.values(), key=lambda alarm: alarm["severity"] != "critical"))

    def __contains__(self, code: str) -> bool:
        return (code, None) in self._active

    def raise_(
        self, code: str, message: str, unit: str | None = None, *, for_s: float = math.inf, again: bool = False
    ) -> None:
        """Announce an alarm, unless it is active already and not wanted `again`."""
        key, message = (code, unit), _printable(message)
        if key in self._active and not again:
            self._active[key] = self._active[key] | {"message": message}
        else:
            self._active[key] = self._announce(key, True, message)
            self._counters["alarms_raised"] += 1
        self._unconfirmed.discard(key)
        self._lapses_s[key] = self._clock.steady_s() + for_s

    def clear(self, code: str, unit: str | None = None) -> None:
        if alarm := self._active.pop((code, unit), None):
            del self._lapses_s[code, unit]
            self._announce((code, unit), False, f"cleared: {alarm['message']}")

    def set(self, code: str, message: str | None, unit: str | None = None) -> None:
        """Active while there is a message."""
        if message:
            self.raise_(code, message, unit)
        else:
            self.clear(code, unit)

    def set_all(self, codes: Collection[str], notices: Iterable[Notice]) -> None:
        """Of the alarms with these codes, exactly `notices` are active."""
        wanted = {(notice.code, notice.unit): notice.message for notice in notices}
        for key in [key for key in self._active if key[0] in codes and key not in wanted]:
            self.clear(*key)
        for (code, unit), message in wanted.items():
            self.raise_(code, message, unit)

    def acknowledge(self, code: str, unit: str | None, by: str) -> int:
        """Mark the active alarms of a code, or one unit's, and count them. Raises `InputError` if there are none."""
        keys = [key for key in self._active if key[0] == code and unit in (None, key[1])]
        if not keys:
            raise InputError(f"no alarm {code!r} is active{f' for {unit}' if unit else ''}")
        for key in keys:
            self._active[key] = self._announce(key, True, self._active[key]["message"], acknowledged_by=by)
        return len(keys)

    def clear_lapsed(self) -> None:
        steady_s = self._clock.steady_s()
        for key in [key for key, lapses_s in self._lapses_s.items() if lapses_s <= steady_s]:
            self.clear(*key)

    def repeat_active(self) -> None:
        """For a new connection: the topic is not retained, and the last one may have lost some."""
        self._to_repeat = set(self._active)

    def unsent(self) -> list[Document]:
        """A repeat says what is so now, and one from before a restart waits until it is found again."""
        due = self._to_repeat - self._unconfirmed - {(alarm["code"], alarm["unit"]) for alarm in self._unsent}
        return [*self._unsent, *(alarm for key, alarm in self._active.items() if key in due)]

    def sent(self) -> None:
        self._unsent.clear()
        self._to_repeat &= self._unconfirmed

    def _announce(self, key: Key, active: bool, message: str, acknowledged_by: str | None = None) -> Document:
        (code, unit), now_s = key, self._clock.now_s()
        severity = ALARMS.get(code, "warning")
        alarm = {"time": iso(now_s), "code": code, "severity": severity, "active": active, "unit": unit}
        alarm["message"] = message
        alarm |= {"acknowledged_by": acknowledged_by} if acknowledged_by else {}
        level = (
            logging.INFO
            if acknowledged_by or not active
            else logging.ERROR
            if severity == "critical"
            else logging.WARNING
        )
        log.log(level, "%s: %s", code, message, extra={"fields": {"alarm": code, "active": active, "unit": unit}})
        self._journal.note("alarm", now_s, alarm)
        self._journal.saved.remember(f"alarm/{code}/{unit or ''}", alarm if active else None)
        self._unsent.append(alarm)
        return alarm


def _printable(message: str) -> str:
    # A message may quote what a stranger sent.
    message = message[:MAX_MESSAGE]
    return message if message.isprintable() else "".join(c if c.isprintable() else ascii(c)[1:-1] for c in message)

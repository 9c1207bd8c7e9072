"""The one way in to the service's thread. No kind of message can crowd out another: a bad one takes no good one's
place, and only each unit's latest few readings wait.

Whoever brings a message counts it and then parses it. Of a forecast, which may be long, it reads only the first points,
since a trip may be next on the same connection.
"""

import logging
import threading
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import islice
from queue import Empty, SimpleQueue
from typing import Any, Literal, NamedTuple, TypeVar

from dispatchd.files.document import parse_json
from dispatchd.model.errors import InputError
from dispatchd.model.fleet import Fleet
from dispatchd.model.schema import M, validate
from dispatchd.plant.forecasts.partial import read_if_partial
from dispatchd.plant.lines import refuse_unknown_line
from dispatchd.plant.readings import replaces
from dispatchd.plant.statuses import precision_s
from dispatchd.protocol.forecast_message import ForecastMessage
from dispatchd.protocol.limits import MAX_VALUES, PROBLEMS_IN_AN_ALARM, dispatch_limits, refuse_large
from dispatchd.protocol.messages import (
    Command,
    DispatchDocument,
    GatewayStatus,
    LineStatus,
    LoadReading,
    OrdersDocument,
    ServiceStatus,
    Telemetry,
    UnitStatus,
)
from dispatchd.service.acknowledgements import Acknowledgement
from dispatchd.service.clock import Clock
from dispatchd.service.waiting_forecasts import Arrived, Waiting
from dispatchd.settings.service import LimitSettings

log = logging.getLogger("dispatchd")

STATUSES_PER_UNIT = 8
READINGS_PER_UNIT = 4
MAX_WAITING = 1000
REJECTIONS_AT_ONCE = 30
BURST_S = 10
SKEW_S = 1.0
"""Clocks that differ by less than this count as agreeing."""

R = TypeVar("R", Telemetry, LoadReading)
Signal = Literal["tick", "connected", "reload", "stop"]


class Disconnected(NamedTuple):
    reason: str
    refused: bool = False


class Receipt(NamedTuple):
    """The broker has answered for every setpoint of a dispatch."""

    seq: int
    refused_topics: tuple[str, ...] = ()


class Report(NamedTuple):
    """An alarm from another thread. With no message, it is cleared."""

    code: str
    message: str | None
    for_s: float = float("inf")


class Exported(NamedTuple):
    entry: int


class Rejected(NamedTuple):
    message: str
    unit: str | None = None


class Received(NamedTuple):
    message: (
        UnitStatus | LineStatus | Command | DispatchDocument | ServiceStatus | OrdersDocument | GatewayStatus | None
    )
    """None where a gateway's retained status has been cleared."""
    retained: bool
    unit: str = ""
    """The unit, line or gateway whose topic it came on."""
    stamp_precision_s: float = 0.0
    """Of a unit's or a line's status."""
    payload: bytes = b""
    """Of a dispatch, which may be adopted as it came."""
    owed: Acknowledgement | None = None
    """For a unit's or a line's status."""


Event = Signal | Disconnected | Receipt | Report | Exported | Rejected | Received | Acknowledgement


@dataclass
class _Allowance:
    """A token bucket."""

    per_s: float
    most: float
    used: float = 0.0
    at_s: float = 0.0

    def spend(self, steady_s: float) -> bool:
        self.used, self.at_s = max(self.used - max(steady_s - self.at_s, 0) * self.per_s, 0), steady_s
        allowed = self.used + 1 <= self.most
        self.used += allowed
        return allowed


class Inbox:
    def __init__(self, limits: LimitSettings, clock: Clock, fleet: Fleet) -> None:
        self.fleet = fleet
        self.retained_s = -float("inf")
        """When a retained message last came, by the steady clock."""
        self.told_to_stop = False
        self.forecasts = Waiting(MAX_WAITING, limits.forecast_bytes)
        self._limits, self._clock = limits, clock
        # SimpleQueue, because a signal handler may put while this same thread is in the middle of getting.
        self._events: SimpleQueue[Event] = SimpleQueue()
        self._bell: SimpleQueue[None] = SimpleQueue()
        self._lock = threading.Lock()
        self._readings: dict[str, list[Telemetry]] = {}
        self._loads: deque[LoadReading] = deque(maxlen=MAX_WAITING)
        self._statuses: dict[str, list[Received]] = {}
        """By topic."""
        self._owed: list[Acknowledgement] = []
        """For those statuses, and for any that they have replaced."""
        self._long_bytes = 0
        self._others: deque[Received | Rejected] = deque(maxlen=10 * MAX_WAITING)
        self._rates = {kind: self._rate() for kind in ("forecast", "command", "status", "dispatch", "orders")}
        self._rejections = _Allowance(1, REJECTIONS_AT_ONCE)
        self._unreported: tuple[int, str] = (0, "")

    def post(self, event: Event) -> None:
        if event == "stop":
            self.told_to_stop = True
        self._events.put(event)
        self._ring()

    def receive(self, topic: str, payload: bytes, retained: bool, owed: Acknowledgement | None = None) -> None:
        """Take a message from a topic under the area's. Never raises: that would end the network's thread."""
        if retained:
            self.retained_s = self._clock.steady_s()
        try:
            if self._sort(topic, payload, retained, owed):
                return
        except InputError as error:
            self.reject("; ".join(error.problems[:PROBLEMS_IN_AN_ALARM]), topic)
        except Exception as error:
            log.debug("unreadable message", exc_info=True)
            self.reject(f"{topic[:200]}: cannot be read ({type(error).__name__})", topic)
        if owed:
            owed.send()  # Nothing of it is to be kept.

    def reject(self, reason: str, topic: str = "") -> None:
        unit = topic.removeprefix("units/").rpartition("/")[0]
        with self._lock:
            if not self._rejections.spend(self._clock.steady_s()):
                self._unreported = (self._unreported[0] + 1, reason)
                return
        self._others.append(Rejected(reason, unit if unit in self.fleet.index else None))
        self._ring()

    def wait(self, timeout_s: float) -> None:
        with suppress(Empty):
            self._bell.get(timeout=timeout_s)

    def take(self) -> Iterator[Event]:
        """What has come so far, but for readings and forecasts."""
        for _ in range(self._events.qsize()):
            yield self._events.get()
        with self._lock:
            statuses, self._statuses, self._long_bytes = self._statuses, {}, 0
            owed, self._owed = self._owed, []
        for waiting in statuses.values():
            yield from waiting
        yield from owed
        for _ in range(len(self._others)):
            yield self._others.popleft()

    def trips_waiting(self) -> set[str]:
        """The topics on which a unit or a line has been reported off since the last `take`."""
        with self._lock:
            return {
                topic
                for topic, waiting in self._statuses.items()
                if any(
                    isinstance(each.message, UnitStatus | LineStatus) and each.message.online is False
                    for each in waiting
                )
            }

    def take_readings(self) -> list[dict[str, Telemetry]]:
        """Each unit's oldest waiting reading, then its next, and so on."""
        with self._lock:
            waiting, self._readings = self._readings, {}
        rounds = range(max(map(len, waiting.values()), default=0))
        return [{unit: each[i] for unit, each in waiting.items() if i < len(each)} for i in rounds]

    def take_readings_from(self, other: "Inbox") -> None:
        """Those that wait there, of units and of the load, wait here instead."""
        for readings in other.take_readings():
            for unit in readings.keys() & self.fleet.index.keys():
                self._queue_reading(unit, readings[unit], retained=True)
        self._loads.extend(other.take_loads())

    def take_loads(self) -> list[LoadReading]:
        return [self._loads.popleft() for _ in range(len(self._loads))]

    def take_unreported(self) -> tuple[int, str]:
        """How many refusals came too fast to report one by one, and the last of them."""
        with self._lock:
            unreported, self._unreported = self._unreported, (0, "")
        return unreported

    def _sort(self, topic: str, payload: bytes, retained: bool, owed: Acknowledgement | None) -> bool:
        """Gives whether the message now waits for the loop."""
        match topic.split("/"):
            case ["units" | "lines", _, _] | ["status"] | ["dispatch"] | ["orders"] | ["load"] if not payload:
                return False  # Somebody is clearing the retained message.
            case ["units", unit, _] if unit not in self.fleet.index:
                raise InputError(f"{topic[:200]!r}: the fleet has no unit {unit[:100]!r}")
            case ["units", unit, "telemetry"]:
                self._queue_reading(unit, self._checked(Telemetry, topic, self._parsed(topic, payload)), retained)
                return True  # Readings wait for the loop's next pass: they are too many to wake it.
            case ["units", unit, "status"]:
                written = self._parsed(topic, payload)
                status = self._checked(UnitStatus, topic, written)
                self._refuse_negative(topic, unit, p_min_mw=status.p_min_mw, fixed_mw=status.fixed_mw)
                self._queue_status(topic, Received(status, retained, unit, precision_s(written["time"]), owed=owed))
            case ["lines", line, "status"]:
                refuse_unknown_line(self.fleet, line, f"{topic[:200]!r}: ")
                written = self._parsed(topic, payload)
                of_line = self._checked(LineStatus, topic, written)
                self._queue_status(topic, Received(of_line, retained, line, precision_s(written["time"]), owed=owed))
            case ["forecast"]:
                self._queue_forecast(Arrived(payload, retained, owed))
            case ["command"]:
                command = self._checked(Command, topic, self._parsed(topic, payload))
                # It is queued all the same, so that whoever gave it hears the refusal.
                self._others.append(Received(command, retained))
                if command.unit:
                    self._refuse_negative(topic, command.unit, mw=command.mw)
            case ["load"]:
                if load := self._by_our_clock(
                    self._checked(LoadReading, topic, self._parsed(topic, payload)), retained
                ):
                    self._loads.append(load)
                return True
            case ["orders"]:
                self._others.append(
                    Received(self._checked(OrdersDocument, topic, self._long(topic, payload)), retained)
                )
            case ["gateways", name, "status"]:
                gateway = self._checked(GatewayStatus, topic, self._long(topic, payload)) if payload else None
                self._others.append(Received(gateway, retained, name[:100]))
            case ["status"]:
                service = self._checked(ServiceStatus, topic, self._parsed(topic, payload))
                self._others.append(Received(service, retained))
            case ["dispatch"]:
                dispatch = self._checked(DispatchDocument, topic, self._long(topic, payload))
                self._others.append(Received(dispatch, retained, payload=payload))
            case _:
                return False
        self._ring()
        return True

    def _parsed(self, topic: str, payload: bytes) -> Any:
        refuse_large(topic, payload, self._limits.message_bytes, MAX_VALUES)
        return parse_json(payload, topic)

    def _long(self, topic: str, payload: bytes) -> Any:
        """A message that may say something of every unit."""
        most_bytes, most_values = dispatch_limits(len(self.fleet))
        refuse_large(topic, payload, most_bytes, most_values)
        with self._lock:
            if self._long_bytes > most_bytes:
                raise InputError(f"{topic}: too many are waiting to be read")
            self._long_bytes += len(payload)
        return parse_json(payload, topic)

    def _checked(self, model: type[M], topic: str, written: object) -> M:
        message = validate(model, written, topic, listed=PROBLEMS_IN_AN_ALARM)
        # Another service's clock may be wrong, and it is dispatching all the same.
        if model not in (ServiceStatus, GatewayStatus) and (stamp := getattr(message, "time", None)):
            self._limits.refuse_future(topic, stamp.timestamp(), self._clock.now_s())
        self._keep_to_rate(topic)
        return message

    def _refuse_negative(self, topic: str, unit: str | None, **figures_mw: float | None) -> None:
        fleet = self.fleet
        if unit and unit in fleet.index and fleet.nameplate.p_min_mw[fleet.index[unit]] < 0:
            return
        for key, mw in figures_mw.items():
            if mw is not None and mw < 0:
                cause = "only a unit whose minimum in the fleet file is negative can consume"
                raise InputError(f"{topic}: {key}: must be greater than or equal to 0, not {mw:g}; {cause}")

    def _keep_to_rate(self, topic: str) -> None:
        if topic in self._rates and not self._rates[topic].spend(self._clock.steady_s()):
            raise InputError(f"{topic}: more than {self._limits.messages_per_s:g} messages a second")

    def _by_our_clock(self, reading: R, retained: bool) -> R | None:
        """One stamped ahead has a wrong clock. If it is live it was taken just now; if retained, nobody knows when."""
        if reading.time.timestamp() <= (now_s := self._clock.now_s()) + SKEW_S:
            return reading
        return None if retained else reading.model_copy(update={"time": datetime.fromtimestamp(now_s, UTC)})

    def _queue_reading(self, unit: str, heard: Telemetry, retained: bool) -> None:
        if not (reading := self._by_our_clock(heard, retained)):
            return
        with self._lock:
            waiting = self._readings.setdefault(unit, [])
            if replaces(reading, waiting[-1] if waiting else None, self._clock.now_s()):
                waiting[:] = *waiting[1 - READINGS_PER_UNIT :], reading

    def _queue_status(self, topic: str, status: Received) -> None:
        with self._lock:
            waiting = self._statuses.setdefault(topic, [])
            if len(waiting) >= STATUSES_PER_UNIT:
                # A later status replaces all that an earlier one says, except that there has been a trip.
                # A partial one replaces nothing, so more of those are let wait.
                statuses = [each.message for each in waiting if isinstance(each.message, UnitStatus | LineStatus)]
                trips = [each.online is False for each in statuses]
                if not any(each.partial for each in statuses) or len(waiting) >= 4 * STATUSES_PER_UNIT:
                    del waiting[1 if trips[0] and not any(trips[1:]) else 0]
            waiting.append(status)
            if status.owed:
                self._owed.append(status.owed)

    def _queue_forecast(self, forecast: Arrived) -> None:
        refuse_large("forecast", forecast.payload, self._limits.forecast_bytes)
        # Two batches see a short message to its end, and refuse at once a long one that is bad from its start.
        if not read_if_partial(forecast.payload):
            for _ in islice(ForecastMessage.for_fleet(forecast.payload, self.fleet).batches(), 2):
                pass
        self._keep_to_rate("forecast")
        for dropped in self.forecasts.put(forecast):
            cause = "long forecasts are coming faster than they can be merged; send them further apart"
            self.reject(f"forecast: one of {len(dropped.payload):,} bytes was dropped for a later one: {cause}")
            if dropped.owed:
                dropped.owed.send()

    def _rate(self) -> _Allowance:
        return _Allowance(self._limits.messages_per_s, max(BURST_S * self._limits.messages_per_s, 1))

    def _ring(self) -> None:
        if self._bell.empty():
            self._bell.put(None)

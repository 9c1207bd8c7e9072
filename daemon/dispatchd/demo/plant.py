"""A simulated plant: it follows its setpoints along straight ramps, and reports its output over MQTT."""

import logging
import time
from contextlib import closing, suppress
from typing import NamedTuple

from pydantic import ValidationError

from dispatchd.adapters.connection import Connection
from dispatchd.adapters.retained import RetainedReader
from dispatchd.adapters.unit_topics import UnitSubscription, unit_topics
from dispatchd.demo.loads import Day, at
from dispatchd.model.fleet import Fleet
from dispatchd.model.forecast import Forecast
from dispatchd.model.times import DAY_S
from dispatchd.protocol.messages import Setpoint, Telemetry, UnitStatus
from dispatchd.protocol.wire import Message, encode
from dispatchd.service.clock import Clock
from dispatchd.settings.endpoints import MqttSettings
from dispatchd.settings.service import Settings

log = logging.getLogger("dispatchd")

MOST_POINTS = 2000
RETRY_S = 2.0


class _Move(NamedTuple):
    seq: int
    from_s: float
    from_mw: float
    end_s: float
    to_mw: float


class Plant:
    def __init__(self, fleet: Fleet, clock: Clock) -> None:
        self._clock = clock
        self._moves = {u.id: _Move(0, 0, mw, 0, mw) for u in fleet.spec.units if (mw := u.initial_mw) is not None}
        self._fleet = fleet

    def connect(self, mqtt: MqttSettings, area: str) -> Connection:
        self._connection = Connection(mqtt, area, "plant", self._follow).open()
        try:
            UnitSubscription(self._connection, "setpoint", self._fleet.ids)
        except OSError:
            self._connection.close()
            raise
        return self._connection

    def read_retained_setpoints(self, mqtt: MqttSettings, area: str) -> None:
        """Before `connect`, for a broker that sends none to a wildcard. If it fails, the next dispatch will do."""
        reader = RetainedReader(mqtt, area, self._follow)
        reader.want(unit_topics(self._fleet.ids, "setpoint"))
        with suppress(ConnectionError):
            reader.read()

    def follows(self, seq: int) -> bool:
        """Whether every unit has its setpoint from this dispatch."""
        return all(name in self._moves and self._moves[name].seq >= seq for name in self._fleet.ids)

    def output_mw(self, name: str, time_s: float) -> float:
        move = self._moves[name]
        if time_s >= move.end_s:
            return move.to_mw
        done = max(time_s - move.from_s, 0) / max(move.end_s - move.from_s, 1e-9)
        return move.from_mw + done * (move.to_mw - move.from_mw)

    def send_forecast(self, forecast: Forecast) -> None:
        self._connection.deliver(Message("forecast", encode(forecast.to_dict()), retain=True))

    def send_readings(self, time_s: float) -> int:
        """One from each unit whose output is known; gives how many."""
        for name in (names := list(self._moves)):
            reading = Telemetry(time=at(time_s), output_mw=self.output_mw(name, time_s))
            payload = reading.model_dump_json(exclude_none=True).encode()
            self._connection.publish(Message(f"units/{name}/telemetry", payload))
        return len(names)

    def send_status(self, name: str, status: UnitStatus) -> None:
        if status.online is False:
            self._moves[name] = _Move(self._moves[name].seq, 0, 0.0, 0, 0.0)
        payload = status.model_dump_json(exclude_none=True).encode()
        self._connection.deliver(Message(f"units/{name}/status", payload, retain=True))

    def _follow(self, _topic: str, payload: bytes, _retained: bool) -> None:
        try:
            setpoint, now_s = Setpoint.model_validate_json(payload), self._clock.now_s()
        except ValidationError:
            return
        name, move = setpoint.unit, self._moves.get(setpoint.unit)
        if name in self._fleet.index and now_s < setpoint.valid_until.timestamp():
            from_mw = self.output_mw(name, now_s) if move else setpoint.setpoint_mw
            self._moves[name] = _Move(setpoint.seq, now_s, from_mw, setpoint.end.timestamp(), setpoint.setpoint_mw)


def run_plant(settings: Settings, fleet: Fleet, clock: Clock) -> None:
    """Stand in for the forecaster and every unit, in real time, until interrupted."""
    plant, day, schedule = Plant(fleet, clock), Day(fleet), settings.schedule
    count = min(2 * DAY_S // schedule.interval, MOST_POINTS)
    forecast_every_s, read_every_s = min(count * schedule.interval / 4, 3600), min(schedule.interval / 10, 5)
    while True:
        try:
            plant.read_retained_setpoints(settings.mqtt, settings.area)
            with closing(plant.connect(settings.mqtt, settings.area)) as connection:
                log.info("simulating %d units of area %s; every figure is generated", len(fleet), settings.area)
                issued_s = 0.0
                while not connection.ended.is_set():
                    if abs((now_s := clock.now_s()) - issued_s) >= forecast_every_s:
                        plant.send_forecast(day.forecast(now_s, schedule.start_s(now_s), schedule.interval, count))
                        issued_s = now_s
                    plant.send_readings(now_s)
                    time.sleep(read_every_s)
        except OSError as error:
            log.warning("%s", error)
        time.sleep(RETRY_S)

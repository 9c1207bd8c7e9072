"""A day through the real service and a real broker. The clock moves on only when all have done their part, so the
result is the same on any machine."""

import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

from dispatchd.adapters.runtime import connected
from dispatchd.demo.loads import Day, at
from dispatchd.demo.plant import Plant
from dispatchd.model.fleet import Fleet
from dispatchd.model.schema import validate
from dispatchd.protocol.messages import UnitStatus
from dispatchd.protocol.wire import Document, encode
from dispatchd.service.clock import DrivenClock
from dispatchd.service.inbox import SKEW_S
from dispatchd.service.loop import Service
from dispatchd.service.view import Snapshot
from dispatchd.settings.endpoints import HttpSettings, MqttSettings
from dispatchd.settings.service import ScheduleSettings, Settings, TelemetrySettings

HOST = "127.0.0.1"
HOUR_S = 3600
LOOK_AHEAD = 6
PATIENCE_S = 120.0
USUAL_GCV_KCAL_PER_KG = 4000.0


class Incident(NamedTuple):
    hour: float
    unit: str
    status: dict[str, object]
    story: str


def incidents(fleet: Fleet) -> list[Incident]:
    """A smaller unit trips and returns, and the largest gets poorer coal."""
    units = sorted((unit for unit in fleet.spec.units if unit.online), key=lambda unit: -unit.p_max_mw)
    if not units:
        return []
    burner, tripper = units[0], units[len(units) * 2 // 3]
    gcv = max(round(0.85 * (burner.gcv_kcal_per_kg or USUAL_GCV_KCAL_PER_KG)), 500)
    return [
        Incident(1.5, tripper.id, {"online": False}, f"{tripper.id} trips"),
        Incident(4.5, tripper.id, {"online": True}, f"{tripper.id} returns"),
        Incident(6.5, burner.id, {"gcv_kcal_per_kg": gcv}, f"{burner.id} gets poorer coal, of {gcv:,} kcal/kg"),
    ]


class Stage:
    def __init__(self, service: Service, clock: DrivenClock, plant: Plant, day: Day, url: str) -> None:
        self.url, self.day = url, day
        self._service, self._clock, self._plant = service, clock, plant
        self._readings = 0

    def play(self, hours: int, script: list[Incident]) -> Iterator[Document | str]:
        """Each dispatch as it reaches the plant, and the story of each incident."""
        start_s = self.day.start_s
        self._until("the service to connect", lambda now: now.ready.ok)
        for hour in range(hours):
            if hour:
                self._move_to(start_s + hour * HOUR_S)
            if hour % 24 == 0:
                self._send_forecast(start_s + hour * HOUR_S)
            yield self._dispatch_after(self._clock.time_s)
            for incident in (each for each in script if hour <= each.hour < hour + 1):
                self._move_to(time_s := start_s + incident.hour * HOUR_S)
                yield incident.story
                self._report(incident.unit, UnitStatus.model_validate({"time": at(time_s)} | incident.status))
                if "online" in incident.status and (revision := self._revision(time_s)):
                    yield revision

    def _send_forecast(self, now_s: float) -> None:
        taken = self._service.view.snapshot.counters["forecasts"]
        self._plant.send_forecast(self.day.forecast(now_s, now_s, HOUR_S, 48))
        self._until("the forecast to arrive", lambda now: now.counters["forecasts"] > taken)

    def _move_to(self, time_s: float) -> None:
        # The readings go first, or the tick might come before them.
        self._clock.time_s = time_s - SKEW_S / 2
        self._readings += self._plant.send_readings(time_s)
        self._until("telemetry to arrive", lambda now: now.counters["readings"] >= self._readings)
        self._clock.time_s = time_s

    def _report(self, unit: str, status: UnitStatus) -> None:
        taken = self._service.view.snapshot.counters["statuses"]
        self._plant.send_status(unit, status)
        self._until("a status to arrive", lambda now: now.counters["statuses"] > taken)

    def _revision(self, time_s: float) -> Document | None:
        now = self._until("a revision", lambda now: not now.revising)
        return self._dispatch_after(time_s) if now.gauges["last_dispatch_timestamp_seconds"] >= time_s else None

    def _dispatch_after(self, time_s: float) -> Document:
        now = self._until("a dispatch", lambda now: now.gauges.get("last_dispatch_timestamp_seconds", 0) >= time_s)
        assert now.dispatch
        seq = now.dispatch["seq"]
        self._until("the setpoints to reach the plant", lambda _: self._plant.follows(seq))
        return now.dispatch

    def _until(self, what: str, reached: Callable[[Snapshot], bool]) -> Snapshot:
        deadline_s = time.monotonic() + PATIENCE_S
        while not reached(now := self._service.view.snapshot):
            failures = [alarm["message"] for alarm in now.alarms if alarm["code"].endswith(("_failed", "_rejected"))]
            if time.monotonic() > deadline_s or any(alarm["code"] == "cycle_failed" for alarm in now.alarms):
                raise TimeoutError(f"gave up waiting for {what}: {'; '.join(failures) or now.ready.reason}")
            self._service.inbox.post("tick")
            time.sleep(0.01)
        return now


@contextmanager
def staged(fleet: Fleet, listen: str) -> Iterator[Stage]:
    """Everything running, in a folder that is removed afterwards."""
    day = Day(fleet)
    clock = DrivenClock(day.start_s)
    with ExitStack() as stack:
        folder = Path(stack.enter_context(TemporaryDirectory(prefix="dispatchd-demo-")))
        settings = _settings(fleet, folder, stack.enter_context(_broker()), listen)
        service, url = stack.enter_context(connected(settings, clock))
        plant = Plant(fleet, clock)
        stack.enter_context(closing(plant.connect(settings.mqtt, settings.area)))
        thread = threading.Thread(target=service.run, name="service", daemon=True)
        thread.start()
        stack.callback(thread.join)
        stack.callback(service.inbox.post, "stop")
        yield Stage(service, clock, plant, day, url or "")


def with_coal(fleet: Fleet) -> Fleet:
    """A change of coal needs a coal to change from."""
    units = [{"gcv_kcal_per_kg": USUAL_GCV_KCAL_PER_KG} | u.model_dump(exclude_unset=True) for u in fleet.spec.units]
    return Fleet.from_dict(fleet.spec.to_dict() | {"units": units})


def _settings(fleet: Fleet, folder: Path, port: int, listen: str) -> Settings:
    (path := folder / "fleet.json").write_bytes(encode(fleet.spec.to_dict()))
    # Planning a non-smooth fleet takes seconds for each interval, which a demo does not have.
    smooth = fleet.curves.all_convex and not fleet.nameplate.zones_mw
    # Built without validation of the whole, which would read DISPATCHD_* variables meant for a real service.
    return Settings.model_construct(
        area="demo",
        fleet=path,
        state_dir=folder,
        schedule=ScheduleSettings(look_ahead=LOOK_AHEAD if smooth else 0),
        # The clock leaps an hour at a time.
        telemetry=TelemetrySettings.model_validate({"fresh_for": "2h"}),
        mqtt=MqttSettings.model_validate({"host": HOST, "port": port, "protocol": "3.1.1", "timeout": "60s"}),
        http=validate(HttpSettings, {"listen": listen}, "--listen"),
    )


@contextmanager
def _broker() -> Iterator[int]:
    try:
        from iotcore import Broker
    except ImportError:
        raise OSError(
            'the demo needs its embedded broker: in a checkout, run `make demo` or `pip install ".[demo]"`; '
            "beside an installed dispatchd, `pip install iotcore`"
        ) from None
    with socket.socket() as probe:
        probe.bind((HOST, 0))
        port = probe.getsockname()[1]
    try:
        broker = Broker(port=port, listen=HOST, max_payload_size=64_000_000).start(PATIENCE_S)
    except RuntimeError as error:
        raise OSError(f"the embedded broker did not start: {error}") from None
    with broker:
        yield port

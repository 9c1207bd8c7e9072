"""The real service on a clock and a broker that the test controls, with no threads."""

import copy
import json
from collections import namedtuple
from dataclasses import dataclass
from datetime import datetime

from dispatchd.journal import replay
from dispatchd.journal.opening import reading
from dispatchd.model.times import iso
from dispatchd.service.intake.inbox import Disconnected, Receipt
from dispatchd.service.loop import Service
from dispatchd.service.setup import load_setup
from dispatchd.settings.service import load_settings

HOUR = 3600
NOON = datetime.fromisoformat("2026-01-05T12:00:00Z").timestamp()

Sent = namedtuple("Sent", "time_s topic body retain expiry_s")


def two_units(a=None, b=None, ramp=60):
    """At a load of 240 they run at (160, 80), which is where they start."""
    ramps = {"ramp_up_mw_per_h": ramp, "ramp_down_mw_per_h": ramp}
    first = {"id": "A", "p_min_mw": 50, "p_max_mw": 200, "initial_mw": 160, "cost": {"c1": 10, "c2": 0.01}}
    second = {"id": "B", "p_min_mw": 20, "p_max_mw": 150, "initial_mw": 80, "cost": {"c1": 10, "c2": 0.02}}
    return {"units": [first | ramps | (a or {}), second | ramps | (b or {})]}


def write_settings(folder, fleet, **tables):
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "fleet.json").write_text(json.dumps(fleet))
    (folder / "settings.json").write_text(json.dumps({"area": "north", "fleet": "fleet.json"} | tables))
    return folder / "settings.json"


def setpoints(dispatch):
    return tuple(round(unit["setpoint_mw"], 6) for unit in dispatch["units"])


def seconds(text):
    return datetime.fromisoformat(text).timestamp()


class Crash(BaseException):
    """Nothing in the service catches it, and nothing runs after it: kill -9."""


@dataclass
class FakeClock:
    time_s: float
    steady: float = 0.0
    step_s: float = 0.0

    def now_s(self):
        return self.time_s

    def steady_s(self):
        return self.steady

    def stepped_s(self):
        step_s, self.step_s = self.step_s, 0.0
        return step_s

    def advance(self, by_s):
        self.time_s += by_s
        self.steady += by_s

    def set_by(self, step_s):
        self.time_s += step_s
        self.step_s += step_s


class FakeBroker:
    """`fate` decides what becomes of the next batch of setpoints: how many arrive, and what happens then."""

    def __init__(self, clock):
        self.clock, self.up, self.inbox = clock, True, None
        self.sent, self.retained, self.denied = [], {}, set()
        self.fate = None
        self.on_setpoint = lambda body: None

    def confirm(self, message):
        return self.publish([message])

    def publish(self, messages, receipt=None):
        if not self.up:
            return False
        arriving, then = len(messages), None
        if receipt and self.fate:
            (arriving, then), self.fate = self.fate, None
        for message in messages[:arriving]:
            if message.topic not in self.denied:
                self._take(message)
        if then == "crash":
            raise Crash
        if then in ("down", "refuse"):
            self.go_down()
            return then == "down"
        if receipt:
            self.inbox.post(Receipt(receipt, tuple(m.topic for m in messages if m.topic in self.denied)))
        return True

    def connect(self):
        self.up = True
        self.inbox.post("connected")
        for topic, payload in self.retained.items():
            if not topic.endswith(("setpoint", "plan")):
                self.inbox.receive(topic, payload, True)

    def go_down(self):
        self.up = False
        self.inbox.post(Disconnected("the connection was lost"))

    def _take(self, message):
        if not message.payload:
            self.retained.pop(message.topic, None)
            return
        body = json.loads(message.payload)
        self.sent.append(Sent(self.clock.time_s, message.topic, body, message.retain, message.expiry_s))
        if message.retain:
            self.retained[message.topic] = message.payload
        if message.topic.endswith("setpoint"):
            self.on_setpoint(body)


class Rig:
    def __init__(self, folder, fleet=None, at_s=NOON, start=True, **tables):
        self.folder, self.fleet = folder, copy.deepcopy(fleet or two_units())
        self.path = write_settings(folder, self.fleet, **tables)
        self.settings = load_settings(self.path)
        self.clock = FakeClock(at_s)
        self.broker = FakeBroker(self.clock)
        self.service, self._commands = None, 0
        if start:
            self.start()

    def start(self):
        self.settings = load_settings(self.path)
        self.clock.step_s = 0.0
        self.service = Service(self.settings, load_setup(self.settings), self.clock, self.broker)
        self.broker.inbox = self.service.inbox
        if self.broker.up:
            self.broker.connect()
        self.settle()

    def kill(self):
        if self.service:
            self.service.close()
            self.service = None

    def restart(self):
        self.kill()
        self.start()

    def reload(self, fleet):
        (self.folder / "fleet.json").write_text(fleet if isinstance(fleet, str) else json.dumps(fleet))
        self.service.inbox.post("reload")
        self.settle()

    def settle(self):
        """Let every short wait of the service run out, while the wall clock stands still."""
        for _ in range(3):
            self.service.step()
            self.clock.steady += 0.7
        self.service.step()

    def wait(self, by_s):
        self.clock.advance(by_s)
        self.settle()

    def next_interval(self):
        schedule, now_s = self.settings.schedule, self.clock.time_s
        self.wait(schedule.start_s(now_s) + schedule.interval - now_s)
        return self.last

    def send(self, topic, body, retained=False, settle=True):
        payload = body if isinstance(body, bytes) else json.dumps(body).encode()
        self.service.inbox.receive(topic, payload, retained)
        if settle:
            self.settle()

    def forecast_body(self, *loads, start_s=None, issued_s=None, step_s=None):
        """A load is a number, or a point without its start."""
        step_s = step_s or self.settings.schedule.interval
        start_s = self.settings.schedule.start_s(self.clock.time_s) if start_s is None else start_s
        points = [
            {"start": iso(start_s + i * step_s)} | (load if isinstance(load, dict) else {"load_mw": load})
            for i, load in enumerate(loads)
        ]
        return {"issued_at": iso(issued_s or self.clock.time_s), "points": points}

    def forecast(self, *loads, settle=True, **when):
        self.send("forecast", self.forecast_body(*loads, **when), settle=settle)

    def status(self, unit, settle=True, age_s=0, **fields):
        self.send(f"units/{unit}/status", {"time": iso(self.clock.time_s - age_s)} | fields, settle=settle)

    def reading(self, unit, output_mw, age_s=0, settle=False, **fields):
        body = {"time": iso(self.clock.time_s - age_s), "output_mw": output_mw} | fields
        self.send(f"units/{unit}/telemetry", body, settle=settle)

    def command(self, action, retained=False, **fields):
        self._commands += 1
        body = {"id": f"c{self._commands}", "time": iso(self.clock.time_s), "action": action, "by": "desk 2"} | fields
        self.send("command", body, retained)
        return (self.published("command/ack") or [None])[-1]

    def published(self, topic):
        return [message.body for message in self.broker.sent if message.topic == topic]

    @property
    def dispatches(self):
        return list({dispatch["seq"]: dispatch for dispatch in self.published("dispatch")}.values())

    @property
    def last(self):
        return (self.dispatches or [None])[-1]

    @property
    def active(self):
        """What a subscriber to the alarms would take to be active: (code, unit) -> message."""
        latest = {(alarm["code"], alarm["unit"]): alarm for alarm in self.published("alarms")}
        return {key: alarm["message"] for key, alarm in latest.items() if alarm["active"]}

    def raised(self, code):
        return [alarm["message"] for alarm in self.published("alarms") if alarm["code"] == code and alarm["active"]]

    def replay(self):
        with reading(self.settings) as reader:
            return list(replay.replay(reader, reader.records()))


def deliveries(rig):
    with reading(rig.settings) as reader:
        return [record.delivery for record in reader.records()]

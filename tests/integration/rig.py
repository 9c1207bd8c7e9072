"""`dispatchd run` as a black box: a process, and a client that watches the broker."""

import json
import os
import subprocess
import sys
import time
from collections import defaultdict, namedtuple

from paho.mqtt.client import Client, MQTTv5
from paho.mqtt.enums import CallbackAPIVersion

from dispatchd.model.times import iso
from tests.integration.servers import HOST, wait_for
from tests.service.rig import seconds, two_units, write_settings

Heard = namedtuple("Heard", "time_s topic body retained expiry_s")

RAMP_MW = 60
"""What the units of `quick_fleet` can move in one second, which is one interval."""


def quick_fleet(a=None, b=None):
    return two_units(a, b, ramp=RAMP_MW * 3600)


def many_units(count):
    """A0, B0, A1, B1 and so on: copies of `quick_fleet`, in balance at 120 MW a unit."""
    return {"units": [unit | {"id": f"{unit['id']}{i}"} for i in range(count // 2) for unit in quick_fleet()["units"]]}


def half_way():
    """A schedule whose present hour is half gone."""
    return {"offset": f"{int(time.time() - 1800) % 3600}s"}


class Daemon:
    def __init__(self, folder, broker, fleet=None, **tables):
        tables = {"schedule": {"interval": "1s"}} | tables
        tables["mqtt"] = {"host": HOST, "port": broker.port} | tables.get("mqtt", {})
        self.folder, self.log = folder, folder / "log"
        self.config = write_settings(folder, fleet or quick_fleet(), **tables)
        self.process = None

    def start(self, **environment):
        with self.log.open("ab") as log:
            self.process = subprocess.Popen(self._command("run"), env=os.environ | environment, stdout=log, stderr=log)
        return self

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait()

    def stop(self):
        self.process.terminate()
        return self.process.wait(30)

    def cli(self, *arguments):
        return subprocess.run(self._command(*arguments), capture_output=True, text=True, timeout=120, check=False)

    def _command(self, *arguments):
        return [sys.executable, "-m", "dispatchd", *map(str, arguments), "-c", str(self.config)]


class Watcher:
    """Hears everything of the area, and speaks for the forecaster and the plants."""

    def __init__(self, port, prepare=lambda client: None):
        self.heard, self.subscriptions = [], 0
        self.client = client = Client(CallbackAPIVersion.VERSION2, protocol=MQTTv5)
        client.on_connect = lambda *_: client.subscribe("dispatch/north/#", 1)
        client.on_subscribe, client.on_message = self._subscribed, self._hear
        client.reconnect_delay_set(0.02, 0.02)
        prepare(client)
        client.connect(HOST, port)
        client.loop_start()
        wait_for(lambda: self.subscriptions, "the watcher to subscribe")

    def close(self):
        self.client.disconnect()
        self.client.loop_stop()

    def send(self, topic, body, retain=False):
        payload = body if isinstance(body, bytes) else json.dumps(body)
        self.client.publish(f"dispatch/north/{topic}", payload, 1, retain).wait_for_publish(30)

    def forecast(self, load_mw, from_s=None, retain=True, **more):
        now_s = time.time()
        point = {"start": iso(from_s or now_s - 3600), "end": iso(now_s + 7200), "load_mw": load_mw} | more
        self.send("forecast", {"issued_at": iso(now_s), "points": [point]}, retain)

    def trip(self, unit, retain=True):
        self.send(f"units/{unit}/status", {"time": iso(time.time()), "online": False}, retain)

    def of(self, topic, since=0):
        return [each.body for each in self.heard[since:] if each.topic == topic]

    def wait(self, topic, since=0, **wanted):
        """The first message of a topic with these values, from position `since` in `heard`."""

        def found():
            return next((body for body in self.of(topic, since) if wanted.items() <= body.items()), None)

        return wait_for(found, f"{topic} with {wanted}")

    def next(self, topic, **wanted):
        return self.wait(topic, len(self.heard), **wanted)

    def check(self, ramp_mw=RAMP_MW):
        """No setpoint was out of reach or came after it had expired, and no number had two meanings."""
        meanings, ends = {}, defaultdict(dict)
        for time_s, topic, body, retained, _ in self.heard[:]:
            if topic == "dispatch":
                assert meanings.setdefault(body["seq"], body) == body
            if not topic.endswith("/setpoint"):
                continue
            assert meanings.setdefault((body["seq"], body["unit"]), body) == body
            # A second allows for a busy machine, and is less than any outage in these tests.
            assert retained or time_s < seconds(body["valid_until"]) + 1
            history = ends[body["unit"]]
            assert body["start"] >= max(history, default="")
            before = max((start for start in history if start < body["start"]), default=None)
            assert before is None or abs(body["setpoint_mw"] - history[before]) <= ramp_mw + 1e-6
            history[body["start"]] = body["setpoint_mw"]
        assert meanings

    def _subscribed(self, *_):
        self.subscriptions += 1

    def _hear(self, _client, _data, message):
        topic = message.topic.removeprefix("dispatch/north/")
        if message.payload and not topic.endswith(("forecast", "telemetry")):
            expiry_s = getattr(message.properties, "MessageExpiryInterval", None)
            self.heard.append(Heard(time.time(), topic, json.loads(message.payload), message.retain, expiry_s))

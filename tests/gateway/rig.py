"""A gateway under test, and a client that stands in for the service."""

import asyncio
import json
import subprocess
import sys
import threading
import time

import tomlkit

from dispatchd.gateway.config.checks import load_checked
from dispatchd.gateway.process import Gateway
from dispatchd.model.times import iso
from dispatchd.service.clock import SystemClock
from tests.integration.rig import Heard, Watcher
from tests.integration.servers import HOST, wait_for

QUICK = {"poll": "0.1s", "timeout": "2s"}


def write_gateway(folder, broker_port, links, **keys):
    document = {"area": "north"} | keys | {"mqtt": {"host": HOST, "port": broker_port} | keys.get("mqtt", {})}
    (path := folder / "gateway.toml").write_text(tomlkit.dumps(document | {"links": [QUICK | x for x in links]}))
    return path


def setpoint(unit, mw, seq, end_s, valid_until_s, start_s=None):
    times = {"start": start_s or min(time.time(), end_s) - 1, "end": end_s, "valid_until": valid_until_s}
    document = {"schema": 1, "unit": unit, "seq": seq, "status": "ok", "setpoint_mw": mw}
    return document | {key: iso(time_s) for key, time_s in times.items()}


class InThread:
    """The gateway in this process, which spares each test the start of another."""

    def __init__(self, config):
        self.gateway = Gateway(*load_checked(config, lambda _: None), SystemClock())
        self._loop, self._stop = asyncio.new_event_loop(), asyncio.Event()
        self._thread = threading.Thread(target=self._loop.run_until_complete, args=(self.gateway.run(self._stop),))
        self._thread.start()

    def stop(self):
        if not self._loop.is_closed():
            self._loop.call_soon_threadsafe(self._stop.set)
            self._thread.join()
            self._loop.close()


class GatewayProcess:
    """`dispatchd gateway` as a black box."""

    def __init__(self, config, *flags):
        self.log, self.output = config.with_name("gateway.log"), config.with_name("gateway.out")
        command = [sys.executable, "-m", "dispatchd", "gateway", "-c", str(config), *flags]
        with self.log.open("ab") as log, self.output.open("ab") as output:
            self.process = subprocess.Popen(command, stdout=output, stderr=log)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()
        print(self.log.read_text())

    def kill(self):
        self.process.kill()
        self.process.wait()


class Dispatcher(Watcher):
    """Sends setpoints as the service does, and hears all that the gateway says."""

    def set(self, unit, mw, seq, for_s=600):
        end_s = time.time() + for_s
        self.send(f"units/{unit}/setpoint", setpoint(unit, mw, seq, end_s, end_s + for_s / 10), retain=True)
        return end_s + for_s / 10

    def reading(self, unit, **wanted):
        return self.next(f"units/{unit}/telemetry", **wanted)

    def polls(self, count, unit="G1"):
        """Wait for so many, to show that something does not happen."""
        for _ in range(count):
            self.reading(unit)

    def status(self):
        return (self.of("gateways/main/status") or [{"faults": [], "state": None}])[-1]

    def faults(self, code=None, unit=None):
        return [f for f in self.status()["faults"] if code in (None, f["code"]) and unit in (None, f["unit"])]

    def fault(self, code, unit=None):
        """The message of such a fault, once there is one."""
        return wait_for(lambda: self.faults(code, unit), f"the fault {code}")[0]["message"]

    def all_clear(self):
        wait_for(lambda: self.status()["state"] == "running" and not self.faults(), "the faults to clear")

    def _hear(self, _client, _data, message):
        if message.payload.startswith(b"{"):
            topic = message.topic.removeprefix("dispatch/north/")
            self.heard.append(Heard(time.time(), topic, json.loads(message.payload), message.retain, None))

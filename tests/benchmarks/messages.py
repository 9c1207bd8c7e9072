"""`dispatchd run` on real Mosquitto under the worst messages that its limits let in: its memory, and its delays."""

import re
import shutil
import socket
import sys
import time
from contextlib import ExitStack, closing
from itertools import cycle
from pathlib import Path
from tempfile import TemporaryDirectory

from dispatchd.model.times import iso
from dispatchd.service.counts import dispatch_limits
from dispatchd.service.link import encode
from dispatchd.service.settings import LimitSettings
from tests.benchmarks.measure import Row
from tests.benchmarks.service import UNITS, generated_fleet
from tests.service.large_messages import bad_forecasts, forecast, point, valid_forecasts
from tests.service.rig import seconds

CAP_MB = 512
IN_A_ROW = 8
SIZE = LimitSettings().forecast_bytes


def worst_messages():
    if not shutil.which("mosquitto"):
        yield Row("The worst messages within the limits", "", "", "not run: no Mosquitto", "", None)
        return
    fleet = generated_fleet(UNITS)
    load_mw = round(sum(unit["p_max_mw"] for unit in fleet["units"]) / 2)
    for name, messages in _trials(load_mw, [unit["id"] for unit in fleet["units"]]):
        with TemporaryDirectory() as scratch:
            peak_mb, trip_ms, tick_ms, taken = _under(Path(scratch), fleet, load_mw, messages)
        print(f"{name}: {taken} forecasts taken", file=sys.stderr)
        late = f"at worst, a trip answered in {trip_ms:.0f} ms and an interval begun {tick_ms:.0f} ms late"
        yield Row(f"Messages: {name}", f"{peak_mb:.0f} MB", "", late, f"under {CAP_MB} MB", peak_mb < CAP_MB)


def _trials(load_mw, ids):
    """Each is a name, and the topics and payloads that are sent back to back."""
    now_s = time.time() // 60 * 60
    most_bytes, most_values = dispatch_limits(UNITS)
    dispatches = [encode({"units": [{}] * (most_values // 2 - 2)}), encode({"reason": "x" * (most_bytes - 20)})]
    yield "none", []
    yield "500,000 empty points", [("forecast", forecast(["{}"] * 500_000, now_s))]
    bad = [("forecast", make()) for make, _ in bad_forecasts(SIZE, now_s).values()]
    yield "every bad shape of 16 MB, in a row", bad + [("dispatch", payload) for payload in dispatches * IN_A_ROW]
    del bad
    for shape in valid_forecasts(SIZE, now_s, load_mw, ids):
        # Two stretches of time by turns, which fill what may be in force and then replace it.
        starts_s = time.time() // 60 * 60, now_s + 4 * 10**7
        both = [
            forecast(valid_forecasts(SIZE * share, start_s, load_mw, ids)[shape](), now_s)
            for start_s, share in zip(starts_s, (1, 0.55), strict=True)
        ]
        yield f"{IN_A_ROW} valid in a row, {shape}", [("forecast", both[i % 4 == 1]) for i in range(IN_A_ROW)]


def _under(folder, fleet, load_mw, messages):
    """Units trip and return by turns until the service has answered for every message."""
    from tests.integration.rig import Daemon, Watcher
    from tests.integration.servers import Mosquitto

    with Mosquitto(folder) as broker, ExitStack() as stack:
        watcher, sender = (stack.enter_context(closing(Watcher(broker.port))) for _ in range(2))
        for each in watcher, sender:
            each.client.unsubscribe("dispatch/north/#")
        watcher.client.subscribe("dispatch/north/units/G0/setpoint", 1)
        watcher.client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        daemon = Daemon(folder / "service", broker, fleet, schedule={"interval": "5s"}).start()
        stack.callback(daemon.kill)
        old_s = time.time() - 7200
        watcher.send("forecast", forecast([point(old_s + 3600 * i, load_mw) for i in range(5)], old_s), retain=True)
        watcher.wait("units/G0/setpoint", seq=2)
        for topic, payload in messages:
            sender.client.publish(f"dispatch/north/{topic}", payload, 1)
        first, trips_ms, until_s = len(watcher.heard), [], time.time() + 10
        for online in cycle((False, True)):
            heard, sent_s = len(watcher.heard), time.time()
            watcher.send("units/G0/status", {"time": iso(sent_s), "online": online, "ramp_up_mw_per_h": 1e7})
            while not (answers := [h for h in watcher.heard[heard:] if (h.body["setpoint_mw"] > 0) == online]):
                assert daemon.process.poll() is None, daemon.log.read_text()
                time.sleep(0.005)
            trips_ms += [] if online else [1000 * (answers[0].time_s - sent_s)]
            time.sleep(0.3)
            log = daemon.log.read_text()
            taken = log.count("forecast of ") - 1
            if time.time() > until_s and taken + len(re.findall("message_rejected: (?!cleared)", log)) >= len(messages):
                break
        begun_s = {each.body["start"]: each.time_s for each in reversed(watcher.heard)}
        starts = {each.body["start"] for each in watcher.heard[first:]}
        tick_ms = max(1000 * (begun_s[start] - seconds(start)) for start in starts)
        peak_kb = int(re.search(r"VmHWM:\s+(\d+)", Path(f"/proc/{daemon.process.pid}/status").read_text())[1])
    return peak_kb * 1024e-6, max(trips_ms), tick_ms, taken


if __name__ == "__main__":
    for row in worst_messages():
        print(f"{row.work}: {row.ours}; {row.result}", flush=True)

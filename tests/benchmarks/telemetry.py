"""Whether a reading each second from 1,000 units delays the ticks of `dispatchd run`, on real Mosquitto."""

import json
import random
import shutil
import statistics
import subprocess
import sys
import time
from contextlib import ExitStack, closing
from pathlib import Path
from tempfile import TemporaryDirectory

from dispatchd.model.times import iso
from tests.benchmarks.measure import Row, span
from tests.benchmarks.service import bare_client, generated_fleet
from tests.benchmarks.whole import slower
from tests.integration.rig import Daemon, Watcher
from tests.integration.servers import Mosquitto, fetch, free_port
from tests.service.rig import seconds

UNITS = 1000
INTERVAL_S = 3
TICKS = 15
BATCHES = {"none": 0, "spread": 50, "together": 1}
"""In how many batches each second's readings are sent. One batch comes at the very tick, which is the worst time."""


def ticks_under_readings():
    work = f"Tick to last setpoint, {UNITS:,} units, each with a reading a second"
    if not shutil.which("mosquitto"):
        yield Row(work, "", "", "not run: no Mosquitto", "", None)
        return
    with TemporaryDirectory() as scratch:
        ticks = measure(Path(scratch))
    sent_s = {
        name: statistics.median(each.time_s - seconds(each.body["start"]) for each in ticks[name]) for name in ticks
    }
    yield slower(f"{work}, median", sent_s["spread"], "no readings", sent_s["none"], 1.5)
    row = slower(
        "The same, with all readings sent at the very tick", sent_s["together"], "no readings", sent_s["none"], 0
    )
    yield row._replace(target="", met=None)
    frozen_s = {
        name: [seconds(each.body["time"]) - seconds(each.body["start"]) for each in ticks[name]] for name in ticks
    }
    both_s = frozen_s["spread"] + frozen_s["together"]
    late = sum(delay_s > INTERVAL_S / 10 for delay_s in both_s)
    beside, result = f"no readings: {span(max(frozen_s['none']))}", f"{late} of {len(both_s)} ticks late"
    yield Row(
        "The same, either way: tick to frozen inputs, at worst", span(max(both_s)), beside, result, "none", not late
    )


def measure(folder):
    """The dispatches of `TICKS` intervals in a row, as they were heard, for each way of sending the readings."""
    fleet, ticks, http_port = generated_fleet(UNITS), {}, free_port()
    with Mosquitto(folder) as broker, closing(Watcher(broker.port)) as watcher, ExitStack() as stack:
        watcher.client.unsubscribe("dispatch/north/#")
        watcher.client.subscribe("dispatch/north/dispatch", 1)
        tables = {"schedule": {"interval": f"{INTERVAL_S}s"}, "http": {"listen": f"127.0.0.1:{http_port}"}}
        stack.callback(Daemon(folder / "service", broker, fleet, **tables).start().kill)
        watcher.forecast(sum(unit["p_max_mw"] for unit in fleet["units"]) / 2)
        outputs_mw = {unit["id"]: unit["setpoint_mw"] for unit in watcher.wait("dispatch", seq=2)["units"]}
        for name, batches in BATCHES.items():
            command = [sys.executable, "-m", __name__, str(broker.port), str(batches), json.dumps(outputs_mw)]
            with subprocess.Popen(command) as meters:
                try:
                    watcher.next("dispatch")
                    watcher.next("dispatch")
                    heard, taken, from_s = len(watcher.heard), readings_taken(http_port), time.time()
                    for _ in range(TICKS):
                        watcher.next("dispatch", revision=0)
                    per_s = (readings_taken(http_port) - taken) / (time.time() - from_s)
                finally:
                    meters.kill()
            ticks[name] = [each for each in watcher.heard[heard:] if not each.body["revision"]][:TICKS]
            starts_s = [seconds(each.body["start"]) for each in ticks[name]]
            if starts_s[-1] - starts_s[0] != (TICKS - 1) * INTERVAL_S:
                raise SystemExit(f"An interval was missed, with readings: {name}")
            if batches and per_s < 0.9 * UNITS:
                raise SystemExit(f"The service took only {per_s:.0f} readings a second")
    return ticks


def readings_taken(http_port):
    lines = fetch(f"http://127.0.0.1:{http_port}/metrics").splitlines()
    return float(next(line for line in lines if line.startswith("dispatchd_readings_total")).split()[-1])


def send_readings(port, batches, outputs_mw):
    """In a process of its own, until it is killed. Each reading has 1% noise."""
    client, draw, units = bare_client(port), random.Random(0), list(outputs_mw.items())
    while batches:
        second_s = time.time() // 1 + 1
        for batch in range(batches):
            time.sleep(max(second_s + batch / batches - time.time(), 0))
            for name, output_mw in units[batch::batches]:
                reading = {"time": iso(time.time()), "output_mw": output_mw * draw.uniform(0.99, 1.01)}
                client.publish(f"dispatch/north/units/{name}/telemetry", json.dumps(reading), 1)


if __name__ == "__main__":
    send_readings(*map(json.loads, sys.argv[1:]))

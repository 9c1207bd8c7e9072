"""Kill the service at random moments, then check all that was published and stored."""

import json
import random
import time
from collections import Counter
from contextlib import closing

from dispatchd.journal.sqlite_reader import reading
from dispatchd.model.times import iso
from tests.integration.rig import Daemon, Watcher, quick_fleet
from tests.integration.servers import InfluxDB, Mosquitto, wait_for

PAIRS = 20


def soak(folder, kills, seed=0):
    draw = random.Random(seed)
    units = [unit | {"id": f"{unit['id']}{i}"} for i in range(PAIRS) for unit in quick_fleet()["units"]]
    with Mosquitto(folder) as broker, InfluxDB(folder) as influxdb, closing(Watcher(broker.port)) as watcher:
        daemon = Daemon(folder / "service", broker, {"units": units}, influxdb={"url": influxdb.url, "api": "v1"})
        try:
            for _ in range(kills):
                _swing_the_load(watcher, draw)
                _kill_at_random(daemon, watcher, draw)
            daemon.start()
            last_seq = max((each["seq"] for each in watcher.of("dispatch")), default=0) + 3
            watcher.wait("dispatch", seq=last_seq)
            with reading(daemon.folder / "state") as reader:
                records = list(reader.records())
            sent = {record.seq for record in records if record.delivery != "unsent"}
            wait_for(lambda: sent <= {row["seq"] for row in influxdb.query("SELECT seq FROM dispatch")}, "every point")
            assert daemon.stop() == 0
        finally:
            daemon.kill()
        watcher.check()
    assert [record.seq for record in records] == list(range(1, len(records) + 1))
    documents = {record.seq: json.loads(record.document) for record in records}
    assert all(documents[each["seq"]] == each for each in watcher.of("dispatch") if each["seq"] <= len(records))
    assert not {"journal_damaged", "cycle_failed"} & {alarm["code"] for alarm in watcher.of("alarms")}
    assert daemon.cli("replay").returncode == 0
    return {
        "kills": kills,
        "dispatches": len(records),
        "setpoints checked": sum(each.topic.endswith("setpoint") for each in watcher.heard),
        **Counter(record.delivery for record in records),
    }


def _swing_the_load(watcher, draw):
    """So widely that the ramps always bind."""
    now_s = int(time.time())
    points = [{"start": iso(now_s + i), "load_mw": PAIRS * draw.choice([70, 350])} for i in range(120)]
    watcher.send("forecast", {"issued_at": iso(time.time()), "points": points}, retain=True)


def _kill_at_random(daemon, watcher, draw):
    heard = len(watcher.heard)
    daemon.start()
    moment = draw.random()
    if moment < 0.2:
        time.sleep(draw.uniform(0, 1.5))  # While it starts.
    else:
        watcher.wait("dispatch", heard)
        # Left to chance, few kills would fall in the milliseconds between a tick and the last acknowledgement.
        time.sleep(draw.random() if moment < 0.4 else 1 - time.time() % 1 + draw.uniform(0, 0.02))
    daemon.kill()

"""Random faults on two replicas, their broker and their database, while forecasts, statuses and orders keep coming."""

import itertools
import json
import random
import threading
import time
from collections import Counter
from contextlib import ExitStack, closing, suppress

from dispatchd.model.times import iso
from tests.integration import fault_judge
from tests.integration.fault_judge import MARK_MW, MARKED_UNIT
from tests.integration.postgres import PostgreSQL
from tests.integration.replicas import Pair
from tests.integration.rig import Watcher, many_units
from tests.integration.servers import InfluxDB, Mosquitto, wait_for

PAIRS = 5
FAULTS = {
    "kill": 4,
    "freeze": 4,
    "cut from the broker": 2,
    "cut from the database": 2,
    "restart of the broker": 1,
    "restart of the database": 1,
    "clean stop": 1,
}
"""How often each is drawn."""


def fault_run(folder, events, seed=0, lease_s=3, durable=True):
    """Gives what was counted, and the seconds that each takeover took. Raises if a promise was broken."""
    cheapest = {"id": MARKED_UNIT, "p_min_mw": 0, "p_max_mw": 100, "cost": {"c1": 1}}
    fleet = {"units": [*many_units(2 * PAIRS)["units"], cheapest]}
    with ExitStack() as stack:
        broker, influxdb = stack.enter_context(Mosquitto(folder)), stack.enter_context(InfluxDB(folder))
        postgres = stack.enter_context(PostgreSQL(durable=durable))
        watcher = stack.enter_context(closing(Watcher(broker.port)))
        tables = {"journal": {"lease": f"{lease_s}s"}, "influxdb": {"url": influxdb.url, "api": "v1"}}
        pair = stack.enter_context(Pair(folder, broker, postgres, fleet, **tables))
        faults = Faults(pair, broker, postgres, watcher, random.Random(seed), lease_s)
        pair.settled()
        with Senders(watcher, random.Random(seed)):
            watcher.wait("dispatch")
            for _ in range(events):
                faults.next()
            faults.mend_all()
        last_seq = watcher.next("dispatch")["seq"]
        last_seq = wait_for(lambda: (seq := watcher.of("dispatch")[-1]["seq"]) > last_seq and seq)
        for replica in reversed(pair.settled()):
            fault_judge.wait_for_influxdb(pair, influxdb, last_seq)
            assert replica.stop() == 0
        counts = fault_judge.judge(pair, watcher, fleet)
    return {"events": events, **faults.counts, **counts}, faults.takeovers_s


class Faults:
    """A third of them come while an earlier one still lasts."""

    def __init__(self, pair, broker, postgres, watcher, draw, lease_s):
        self.pair, self.broker, self.postgres, self.watcher = pair, broker, postgres, watcher
        self.draw, self.lease_s = draw, lease_s
        self.counts, self.takeovers_s = Counter(), []
        self._lasting = {}
        """By what is broken: when it is to be mended, and how."""

    def next(self):
        draw = self.draw
        # Always the same draws, so that a seed gives the same faults however the run is timed.
        (kind,) = draw.choices(list(FAULTS), list(FAULTS.values()))
        overlaps, hits_leader, aimed, silent, brief = (draw.random() < p for p in (0.33, 0.75, 0.6, 0.5, 0.25))
        pause_s, aim_s, for_s = draw.uniform(0, 1.5), draw.uniform(0, 0.015), draw.uniform(0.1, 1.7 * self.lease_s)
        if all_well := not (overlaps and self.counts):
            self.mend_all()
        self._pause(pause_s)
        leader, other = self._leader_and_other()
        replica = leader if hits_leader else other
        broken = {
            "restart of the broker": self.broker,
            "restart of the database": self.postgres,
            "cut from the broker": replica.to_broker,
            "cut from the database": replica.to_database,
        }.get(kind, replica)
        self._mend(broken)
        if aimed:
            # Left to chance, few would fall in the milliseconds between a tick and the last acknowledgement.
            time.sleep(1 - time.time() % 1 + aim_s)
        heard, began_s = len(self.watcher.heard), time.time()
        mend = self._break(kind, broken, silent)
        self.counts[kind] += 1
        if all_well and hits_leader and (kind == "kill" or (kind == "freeze" and not brief)):
            self.takeovers_s.append(self._first_setpoint_s(other, heard) - began_s)
            for_s /= 5
        self._lasting[broken] = time.monotonic() + for_s / (1 if kind.startswith(("cut", "freeze")) else 3), mend

    def mend_all(self):
        """Each at its time. Then there is a leader that dispatches, and a standby."""
        while self._lasting:
            self._pause(0.05)
        self.pair.settled()
        self.watcher.next("units/A0/setpoint")
        self.pair.settled()

    def _break(self, kind, broken, silent):
        if kind.startswith("cut"):
            broken.cut(silent)
            return broken.mend
        if kind == "freeze":
            broken.freeze()
            return broken.thaw
        if kind == "kill":
            broken.kill()
        else:
            broken.stop()
        return broken.start

    def _leader_and_other(self):
        instance = [each["instance"] for each in self.watcher.of("status") if each["state"] == "online"][-1]
        return sorted(self.pair, key=lambda replica: replica.instance != instance)

    def _first_setpoint_s(self, successor, heard):
        """When the plant first heard one from it."""
        online = self.watcher.wait("status", heard, state="online", instance=successor.instance)
        heard = next(i for i, each in enumerate(self.watcher.heard[heard:], heard) if each.body is online)
        setpoint = self.watcher.wait("units/A0/setpoint", heard)
        return next(each.time_s for each in self.watcher.heard[heard:] if each.body is setpoint)

    def _pause(self, for_s):
        until_s = time.monotonic() + for_s
        while time.monotonic() < until_s:
            time.sleep(0.01)
            for broken in [each for each, (due_s, _) in self._lasting.items() if due_s <= time.monotonic()]:
                self._mend(broken)

    def _mend(self, broken):
        if lasting := self._lasting.pop(broken, None):
            lasting[1]()


class Senders(threading.Thread):
    """A forecaster, a plant and an operator. Each message bears its number in a figure that a dispatch shows.

    None is retained, and the plant sends no readings, so a successor has only the journal and the session to go by.
    """

    def __init__(self, watcher, draw):
        super().__init__(daemon=True)
        self._client, self._draw, self._stopping = watcher.client, draw, threading.Event()

    def __enter__(self):
        self.start()

    def __exit__(self, *_):
        self._stopping.set()
        self.join()

    def run(self):
        for number in itertools.count(1):
            now_s, mark_mw = time.time(), number * MARK_MW
            # So widely that the ramps always bind.
            loads_mw = (PAIRS * self._draw.choice([90, 340]) + mark_mw for _ in range(90))
            points = [{"start": iso(int(now_s) + i), "load_mw": mw} for i, mw in enumerate(loads_mw)]
            self._send("forecast", {"issued_at": iso(now_s), "points": points})
            self._send(f"units/{MARKED_UNIT}/status", {"time": iso(time.time()), "p_max_mw": 50 + mark_mw})
            order = {"id": str(number), "time": iso(time.time()), "by": "desk 2", "action": "bias", "mw": mark_mw}
            self._send("command", order)
            if self._stopping.is_set():
                return

    def _send(self, topic, body):
        with suppress(OSError):
            self._client.publish(f"dispatch/north/{topic}", json.dumps(body), 1)
        self._stopping.wait(self._draw.uniform(0, 0.5))

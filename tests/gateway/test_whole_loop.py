"""Forecast, service, broker, gateway and a plant on all four protocols, while each part is killed in turn."""

import json
import threading
import time
from contextlib import ExitStack, closing, suppress

import pytest

from tests.gateway.peers import PEERS
from tests.gateway.rig import Dispatcher, GatewayProcess, write_gateway
from tests.integration.rig import Daemon
from tests.integration.servers import wait_for
from tests.service.rig import seconds

INTERVAL_S = 2
DELAY_S = 1.0
"""Allowed for a write to reach its device on a busy machine. Every outage here is longer."""
FLEET = {
    "units": [
        {"id": name, "p_min_mw": 50, "p_max_mw": 300, "initial_mw": 100, "cost": {"c1": 10, "c2": 0.01 + rank / 1000}}
        for rank, name in enumerate(PEERS)
    ]
}


class Plant:
    """One unit behind each protocol, and named after it. Each goes to the setpoint that its device holds."""

    def __init__(self, peers):
        self.peers, self.running = peers, True
        self.thread = threading.Thread(target=self._follow)
        self.thread.start()

    def close(self):
        self.running = False
        self.thread.join()

    def output_mw(self):
        return sum(peer.values[name, "output"] for name, peer in self.peers.items())

    def _follow(self):
        while self.running:
            for name, peer in self.peers.items():
                with suppress(AssertionError, AttributeError, OSError):  # Its device has been killed.
                    if (written := peer.written(name)) and written[-1] != peer.values[name, "output"]:
                        peer.set(name, "output", written[-1])
            time.sleep(0.05)


def sent_setpoints(daemon):
    """By unit: the seq, MW and times of every setpoint, from the journal, which an outage of the broker cannot hide."""
    sent = {name: [] for name in PEERS}
    for listed in json.loads(daemon.cli("history", "--json", "--limit", "1000").stdout):
        for unit in listed["units"]:
            valid_until_s = seconds(listed["end"]) + INTERVAL_S / 10
            sent[unit["id"]].append((listed["seq"], unit["setpoint_mw"], seconds(listed["time"]), valid_until_s))
    return sent


def test_no_stale_setpoint_is_written_and_no_lost_link_is_read_as_zero(tmp_path, broker):
    with ExitStack() as stack:
        peers = {name: stack.enter_context(peer(tmp_path, [name])) for name, peer in PEERS.items()}
        plant, watcher = (
            stack.enter_context(closing(Plant(peers))),
            stack.enter_context(closing(Dispatcher(broker.port))),
        )
        daemon = Daemon(tmp_path / "service", broker, FLEET, schedule={"interval": f"{INTERVAL_S}s"}).start()
        stack.callback(lambda: print(daemon.log.read_text()))
        stack.callback(daemon.kill)
        config = write_gateway(tmp_path, broker.port, [peer.link(poll="0.2s") for peer in peers.values()])
        loads_mw = iter(range(420, 1000, 7))

        def new_load():
            watcher.forecast(load_mw := next(loads_mw))
            return load_mw

        def comes_into_balance():
            load_mw = new_load()
            wait_for(
                lambda: plant.output_mw() == pytest.approx(load_mw, abs=0.01), f"the plant to give {load_mw} MW", 60
            )

        def outage(alarm, since):
            """Several different setpoints come and expire meanwhile."""
            watcher.wait("alarms", since, code=alarm, active=True)
            for _ in range(2):
                watcher.next("dispatch", forecast_mw=new_load())
                watcher.next("dispatch", revision=0)

        gateway = stack.enter_context(GatewayProcess(config))
        comes_into_balance()
        wait_for(lambda: all(unit["measured_mw"] for unit in watcher.next("dispatch")["units"]), "readings to count")

        since = len(watcher.heard)
        gateway.kill()
        outage("gateway_down", since)
        stack.enter_context(GatewayProcess(config))
        comes_into_balance()
        watcher.wait("alarms", since, code="gateway_down", active=False)

        since = len(watcher.heard)
        for peer in peers.values():
            peer.stop()
        outage("link_lost", since)
        for name, peer in peers.items():
            watcher.wait("alarms", since, code="write_failed", unit=name, active=True)
            peer.start()
        comes_into_balance()
        watcher.wait("alarms", since, code="link_lost", active=False)

        broker.stop()
        time.sleep(2.5 * INTERVAL_S)
        subscriptions = watcher.subscriptions
        broker.start()
        wait_for(lambda: watcher.subscriptions > subscriptions)
        comes_into_balance()

        peers["iec104"].set("iec104", "online", 0)
        wait_for(lambda: 0 in peers["iec104"].written("iec104"), "the trip to reach the dispatch")
        tripped_s = next(each.time_s for each in peers["iec104"].writes() if each[2:] == ("setpoint", 0))
        comes_into_balance()
        assert daemon.stop() == 0

    sent = sent_setpoints(daemon)
    for name, peer in peers.items():
        readings = [each for each in watcher.heard if each.topic == f"units/{name}/telemetry"]
        assert any(each.body["quality"] == "bad" for each in readings)
        assert all(each.body.get("output_mw", 50) >= 50 or each.time_s > tripped_s for each in readings)
        highest_seq, last_mw, restarts = 0, None, 0
        for time_s, _, signal, value in peer.writes():
            valid = [(seq, mw) for seq, mw, made_s, until_s in sent[name] if made_s <= time_s < until_s + DELAY_S]
            assert valid, f"{name}: {signal} written at {time_s} with no valid setpoint"
            if signal == "setpoint":
                seqs = [seq for seq, mw in valid if seq >= highest_seq and mw == pytest.approx(value, abs=1e-3)]
                # Only after its restart does a device get its unit's present output, which is the last value it had.
                restarts += not seqs
                assert seqs or (value == last_mw and restarts == 1), f"{name}: {value} MW at {time_s} is stale"
                highest_seq, last_mw = min(seqs, default=highest_seq), value
    assert not [alarm for alarm in watcher.of("alarms") if alarm["code"] == "message_rejected"]

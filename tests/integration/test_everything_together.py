"""A grid, a battery, valve points, reserve and look-ahead, through the gateway, on two replicas.

A meter goes bad, a line trips, and the leader is killed. The simulated plant's true output is the judge.
"""

import math
import threading
import time
from contextlib import ExitStack, closing

from dispatchd.demo.physics import SimulatedPlant
from dispatchd.journal.replay import replay
from dispatchd.model.fleet import Fleet
from dispatchd.model.times import iso
from tests.gateway.peers import ModbusDevice
from tests.gateway.rig import GatewayProcess, write_gateway
from tests.integration.replicas import Pair
from tests.integration.servers import wait_for

INTERVAL_S, RAMP_MW, LINE_MW, LOAD_MW, RESERVE_MW = 3, 80, 120, 300, 40
MIN_MWH = 0.3
LATE_MWH = 0.15
"""What the battery gives at full power in eleven seconds, which covers a takeover on a busy machine."""
RAMPS = dict.fromkeys(("ramp_up_mw_per_h", "ramp_down_mw_per_h"), RAMP_MW * 3600 / INTERVAL_S)
STORAGE = {"capacity_mwh": 1, "initial_mwh": 0.55, "min_mwh": MIN_MWH, "value_per_mwh": 20}
CIRCUIT = {"from": "north", "to": "south", "x": 0.1, "limit_mw": LINE_MW}
FLEET = {
    "units": [
        {"id": "Coal", "bus": "north", "p_min_mw": 50, "p_max_mw": 300, "initial_mw": 200, **RAMPS}
        | {"cost": {"c1": 10, "c2": 0.002, "valve_e": 40, "valve_f": 0.08}},
        {"id": "Gas", "bus": "south", "p_min_mw": 20, "p_max_mw": 250, "initial_mw": 100, **RAMPS}
        | {"cost": {"c1": 10, "c2": 0.05, "valve_e": 20, "valve_f": 0.1}},
        {"id": "Battery", "bus": "south", "p_min_mw": -50, "p_max_mw": 50, "initial_mw": 0, "kind": "storage"}
        | {"storage": STORAGE | {"charge_efficiency": 0.8, "discharge_efficiency": 0.9}},
    ],
    "grid": {
        "buses": [{"id": "north"}, {"id": "south", "load_mw": 1}],
        "lines": [{"id": name} | CIRCUIT for name in ("L1", "L2")],
    },
}
SETTINGS = {
    "schedule": {"interval": f"{INTERVAL_S}s", "look_ahead": 2},
    "reserve": {"mw": RESERVE_MW, "sustain_minutes": 0.2},
    # In so short an interval, the time that a setpoint takes to arrive shows in the readings.
    "telemetry": {"tolerance_mw": 30},
}


class Plant:
    """The simulated units behind a Modbus controller. Each ramps to what is written, by the end of the interval."""

    def __init__(self, device):
        self.simulated = SimulatedPlant(Fleet.from_dict(FLEET), lambda _: LOAD_MW)
        self.true_mw, self.stored_mwh = {}, STORAGE["initial_mwh"]
        self._device, self._running, self._followed = device, True, 0
        self._step()
        self._thread = threading.Thread(target=self._run)
        self._thread.start()

    def close(self):
        self._running = False
        self._thread.join()

    def is_balanced_with(self, lowest_flow_mw, highest_flow_mw):
        true_mw = self.true_mw
        return abs(sum(true_mw.values()) - LOAD_MW) < 0.5 and lowest_flow_mw < true_mw["Coal"] < highest_flow_mw + 0.01

    def _run(self):
        while self._running:
            self._step()
            time.sleep(0.05)

    def _step(self):
        writes, now_s, units = self._device.writes(), time.time(), self.simulated.units
        for write in (write for write in writes[self._followed :] if write.signal == "setpoint"):
            units[write.unit].follow(write.value, now_s, math.ceil(write.time_s / INTERVAL_S) * INTERVAL_S)
        self._followed, self.stored_mwh = len(writes), units["Battery"].stored_mwh(now_s)
        self.true_mw = {name: unit.output_mw(now_s) for name, unit in units.items()}
        for name, mw in self.true_mw.items():
            self._device.set(name, "output", self.simulated.meters[name].read(mw))
        self._device.set("Battery", "stored", max(self.stored_mwh, 0))


def test_everything_together(tmp_path, broker, watcher, postgres):
    with ExitStack() as stack:
        device = stack.enter_context(ModbusDevice(tmp_path, [unit["id"] for unit in FLEET["units"]]))
        plant = stack.enter_context(closing(Plant(device)))
        stack.enter_context(GatewayProcess(write_gateway(tmp_path, broker.port, [device.link(poll="0.2s")])))
        pair = stack.enter_context(Pair(tmp_path, broker, postgres, FLEET, **SETTINGS))
        leader, standby = pair.settled()
        watcher.forecast(LOAD_MW)
        wait_for(lambda: plant.is_balanced_with(2 * LINE_MW - 1, 2 * LINE_MW), "cheap coal to fill both lines")
        watcher.next("dispatch", revision=0)

        plant.simulated.meters["Gas"].always_reads_mw = 900
        watcher.wait("alarms", code="telemetry_implausible", unit="Gas", active=True)
        watcher.send("lines/L1/status", {"time": iso(time.time()), "online": False})
        wait_for(lambda: plant.true_mw["Battery"] > 10, "the battery to help behind the full line")

        leader.kill()
        killed = len(watcher.heard)
        standby.wait_to_lead()
        wait_for(lambda: plant.stored_mwh < MIN_MWH + 0.03 and abs(plant.true_mw["Battery"]) < 3, "it to empty", 90)
        wait_for(lambda: plant.is_balanced_with(100, LINE_MW), "the load to be met over one line")
        last = watcher.next("dispatch", status="ok", overload_mw=0, reserve_shortfall_mw=0)
        assert watcher.next("plan")["intervals"]
        assert standby.stop() == 0

        assert plant.simulated.units["Battery"].energy_range_mwh[0] > MIN_MWH - LATE_MWH
        assert [line["id"] for line in last["lines"] if not line.get("online", True)] == ["L1"]
        assert [unit["measured_mw"] is None for unit in last["units"]] == [False, True, False]
        assert last["units"][2]["stored_source"] == "telemetry"
        assert last["reserve_mw"] >= RESERVE_MW
        dispatches = {each["seq"]: each for each in watcher.of("dispatch")}
        assert all(dispatches[each["seq"]] == each for each in watcher.of("dispatch"))
        assert any(each["gap"] is not None for each in watcher.of("dispatch", killed))
        assert not {"area_conflict", "cycle_failed", "message_rejected"} & {a["code"] for a in watcher.of("alarms")}
        with pair.reading() as reader:
            assert dispatches.keys() <= {record.seq for record in reader.records()}
            assert set(replay(reader, reader.records())) == {None}

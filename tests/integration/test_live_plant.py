"""Meters that lie and units that stick, through real Mosquitto, judged by the simulated plant's true output.

A is 50-300 MW at 200, B 40-200 at 100, C 20-150 at 50. Each moves 20 MW an interval, and the load is 350.
"""

from contextlib import ExitStack

import pytest

from dispatchd.demo.lockstep import in_lockstep
from dispatchd.demo.physics import SimulatedPlant
from dispatchd.model.fleet import Fleet
from dispatchd.model.forecast import Forecast
from dispatchd.model.times import iso
from dispatchd.settings.service import load_settings
from tests.service.rig import NOON, setpoints, write_settings
from tests.service.three_units import INTERVAL_S, three_units

READINGS = 5
RISING_MW = [350, 350, 380, 410, 440]


class Area:
    """The service and the plant after their first interval. The last of `loads_mw` goes on."""

    def __init__(self, stack, folder, broker, watcher, loads_mw=(350,), deadband_mw=None, **tables):
        self.watcher, self.now_s, self._commands = watcher, NOON, 0
        loads_mw = [*loads_mw, *[loads_mw[-1]] * 40]
        self.plant = SimulatedPlant(
            Fleet.from_dict(three_units()), lambda time_s: loads_mw[int((time_s - 1e-3 - NOON) // INTERVAL_S)]
        )
        for meter in self.plant.meters.values():
            meter.deadband_mw = deadband_mw
        tables |= {"schedule": {"interval": f"{INTERVAL_S}s"}, "mqtt": {"port": broker.port, "timeout": "60s"}}
        settings = load_settings(write_settings(folder, three_units(), **tables))
        self.lockstep = stack.enter_context(in_lockstep(settings, self.plant, NOON))
        points = [{"start": iso(NOON + i * INTERVAL_S), "load_mw": mw} for i, mw in enumerate(loads_mw)]
        self.lockstep.send_forecast(Forecast.model_validate({"issued_at": iso(NOON), "points": points}))
        self.lockstep.dispatch()
        self.play(1)

    def read(self, times=1):
        for _ in range(times):
            self.now_s += INTERVAL_S / READINGS
            self.lockstep.move_to(self.now_s)
            self.lockstep.snapshot()
            self.lockstep.revision()

    def play(self, intervals):
        """Gives the dispatch then in force, as a subscriber heard it."""
        self.read(intervals * READINGS)
        return self.last

    @property
    def last(self):
        return self.watcher.wait("dispatch", seq=self.lockstep.snapshot().dispatch["seq"])

    @property
    def imbalance_mw(self):
        return self.plant.imbalance_mw(self.now_s)

    @property
    def alarms(self):
        """The active ones, each as a subscriber heard it."""
        active = self.lockstep.snapshot().alarms
        return {(a["code"], a["unit"]): self.watcher.wait("alarms", code=a["code"], unit=a["unit"]) for a in active}

    def command(self, action, **fields):
        self._commands += 1
        name = f"c{self._commands}"
        self.watcher.send("command", {"id": name, "time": iso(self.now_s), "action": action, "by": "desk 2"} | fields)
        assert self.watcher.wait("command/ack", id=name)["accepted"]
        self.lockstep.revision()


@pytest.fixture
def make_area(tmp_path, broker, watcher):
    with ExitStack() as stack:
        yield lambda **options: Area(stack, tmp_path / "service", broker, watcher, **options)


@pytest.mark.parametrize("read_mw", [0, 440])
def test_one_wild_reading_is_set_aside_with_an_alarm_and_moves_nothing(make_area, watcher, read_mw):
    area = make_area()
    area.read(READINGS - 1)
    area.plant.meters["A"].next_reads_mw = read_mw  # The last before a dispatch.
    area.read()
    assert f"{read_mw} MW" in area.alarms["telemetry_implausible", "A"]["message"]
    area.play(2)
    assert {setpoints(each) for each in watcher.of("dispatch")} == {(200, 100, 50)}
    assert area.plant.outputs_mw(area.now_s) == pytest.approx([200, 100, 50])


@pytest.mark.parametrize("lost", [False, True], ids=["dead meter", "lost unit"])
def test_a_lasting_zero_is_put_to_the_operator(make_area, watcher, lost):
    area = make_area(reserve={"mw": 20})
    assert area.last["units"][0]["reserve_mw"] > 0
    if lost:
        area.plant.units["A"].trip()
    else:
        area.plant.meters["A"].always_reads_mw = 0
    assert area.play(4)["units"][0]["reserve_mw"] == 0
    assert {setpoints(each) for each in watcher.of("dispatch")} == {(200, 100, 50)}
    alarm = area.alarms["output_in_doubt", "A"]
    assert (alarm["severity"], "200 MW" in alarm["message"]) == ("critical", True)

    area.command("take_out" if lost else "ignore_meter", unit="A")
    area.play(6)  # B and C need five intervals to make up 200 MW.
    assert ("output_in_doubt", "A") not in area.alarms
    assert area.plant.outputs_mw(area.now_s) == pytest.approx([0, 200, 150] if lost else [200, 100, 50])


@pytest.mark.parametrize("by_exception", [False, True])
def test_a_sudden_fall_is_believed_once_it_is_confirmed(make_area, by_exception):
    area = make_area(deadband_mw=1 if by_exception else None, telemetry={"by_exception": by_exception})
    area.plant.units["A"].stick(area.now_s, 140)
    area.read()
    assert ("telemetry_implausible", "A") in area.alarms
    area.read(READINGS - 1)
    assert (area.last["units"][0]["ramp_from_mw"], area.last["units"][0]["measured_mw"]) == (140, 140)
    area.play(4)
    assert area.imbalance_mw == pytest.approx(0, abs=1e-3)


@pytest.mark.parametrize("by_exception", [False, True])
def test_others_cover_a_stuck_unit_until_it_moves_again(make_area, watcher, by_exception):
    options = {"deadband_mw": 1 if by_exception else None, "telemetry": {"by_exception": by_exception}}
    area = make_area(loads_mw=RISING_MW, **options)
    area.plant.units["A"].stick(area.now_s)
    area.play(3)
    assert area.imbalance_mw < -15
    covering = area.play(4)
    assert area.imbalance_mw == pytest.approx(0, abs=1e-3)
    assert [unit["expected_mw"] for unit in covering["units"]] == pytest.approx([200, 160, 80])
    assert covering["units"][0]["setpoint_mw"] == pytest.approx(220)
    assert " MW" in area.alarms["not_following", "A"]["message"]

    area.plant.units["A"].free(area.now_s)
    area.play(6)
    assert area.plant.outputs_mw(area.now_s) == pytest.approx([440 * share / 7 for share in (4, 2, 1)])
    assert not area.alarms
    about_units = [(alarm["code"], alarm["unit"], alarm["active"]) for alarm in watcher.of("alarms") if alarm["unit"]]
    assert about_units == [("not_following", "A", True), ("not_following", "A", False)]

"""One wild reading, a restart or a step in the load does not undo what the readings before it have shown."""

import random

import pytest

from dispatchd.model.times import iso
from tests.service.rig import NOON, setpoints
from tests.service.three_units import INTERVAL_S, Site


def read_in_turn(rig, *outputs_mw):
    for output_mw in outputs_mw:
        rig.clock.advance(20)
        rig.reading("A", output_mw, settle=True)


def test_a_wild_reading_does_not_end_the_doubt_of_a_lasting_zero(make_rig):
    rig = Site(make_rig).rig
    read_in_turn(rig, 0, 0, 0)
    seq = rig.last["seq"]
    read_in_turn(rig, 440, 0)
    assert [alarm["active"] for alarm in rig.published("alarms") if alarm["code"] == "output_in_doubt"] == [True]
    assert rig.last["seq"] == seq


@pytest.mark.parametrize("outputs_mw", [(140, 440, 140, 140), (440, 140, 140, 140), (140, 140, 0, 140)])
def test_a_wild_reading_does_not_put_off_belief_in_a_sudden_fall(make_rig, outputs_mw):
    rig = Site(make_rig).rig
    read_in_turn(rig, *outputs_mw)
    rig.command("redispatch")
    assert rig.last["units"][0]["measured_mw"] == 140


def test_a_wild_reading_does_not_put_off_belief_in_a_step_of_the_load(make_rig):
    rig = Site(make_rig).rig
    for load_mw in (350, 400, 400, 0, 400):
        rig.clock.advance(INTERVAL_S / 5)
        rig.send("load", {"time": iso(rig.clock.time_s), "load_mw": load_mw})
    assert rig.last["bias_mw"] == pytest.approx(50)


def test_a_step_of_the_load_that_was_forecast_is_believed_at_once(make_rig):
    site = Site(make_rig, loads=[350, 350, *[400] * 6])
    site.load_mw = lambda time_s: 30 + (350 if time_s < NOON + 2 * INTERVAL_S else 400)
    site.run(4)
    assert not site.rig.raised("load_implausible")


def test_a_reading_of_a_moment_ago_costs_a_unit_on_its_ramp_no_reach(make_rig):
    rig = Site(make_rig, loads=[500] * 6).rig
    rig.clock.advance(INTERVAL_S)
    rig.reading("A", 219.8, age_s=3, settle=True)
    assert setpoints(rig.last)[0] == 240


def test_a_restart_does_not_forget_how_noisy_a_meter_is(make_rig):
    site, draw = Site(make_rig), random.Random(0)
    site.meters["A"] = lambda mw: mw + draw.gauss(0, 3)
    site.run(6)
    site.rig.restart()
    site.rig.clock.advance(INTERVAL_S)
    site.rig.reading("A", 208, settle=True)
    assert site.of("A", "ramp_from_mw") == pytest.approx(200)

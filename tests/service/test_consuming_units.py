"""Pumps and dispatchable loads, whose output is negative; and a net load, which may be negative too."""

import json
import math

import jsonschema
import pytest

from dispatchd.cli.schema import schemas
from tests.service.rig import HOUR, setpoints


def with_pump(**pump):
    """Pumping is worth 30 and generation costs 10, so P pumps all that it can."""
    ramps = {"ramp_up_mw_per_h": 30, "ramp_down_mw_per_h": 30}
    generator = {"id": "A", "p_min_mw": 0, "p_max_mw": 300, "cost": {"c1": 10}}
    pumping = {"id": "P", "p_min_mw": -50, "p_max_mw": 0, "initial_mw": -50, "cost": {"c1": 30}}
    return {"units": [generator, pumping | ramps | pump]}


@pytest.fixture
def pumping(make_rig):
    rig = make_rig(with_pump())
    rig.forecast(*[100] * 6)
    assert setpoints(rig.last) == (150, -50)
    return rig


def test_a_net_load_needs_its_setting_and_survives_a_restart(make_rig):
    refusing, taking = make_rig(with_pump()), make_rig(with_pump(), forecast={"net_load": True})
    for rig in refusing, taking:
        rig.forecast(-20, -35)
    assert refusing.last is None
    assert "forecast.net_load" in refusing.active["message_rejected", None]
    assert (taking.last["load_mw"], setpoints(taking.last), taking.last["status"]) == (-20, (30, -50), "ok")
    taking.restart()
    assert setpoints(taking.next_interval()) == (15, -50)
    assert taking.replay() == [None, None]


def test_negative_figures_fit_the_published_schemas(make_rig):
    rig, every = make_rig(with_pump(), forecast={"net_load": True}, schedule={"look_ahead": 1}), schemas()
    rig.forecast(-20, -35)
    time = rig.last["time"]
    payloads = {
        "dispatch": rig.last,
        "plan": rig.published("plan")[-1],
        "unit-setpoint": rig.published("units/P/setpoint")[-1],
        "forecast": rig.forecast_body(-20),
        "unit-telemetry": {"time": time, "output_mw": -50},
        "unit-status": {"time": time, "p_min_mw": -40, "fixed_mw": -30},
        "command": {"id": "1", "time": time, "action": "fix", "by": "desk 2", "unit": "P", "mw": -30},
    }
    for name, payload in payloads.items():
        assert ": -" in json.dumps(payload)
        jsonschema.validate(payload, every[name])


def test_a_pump_ramps_from_its_negative_reading(pumping):
    pumping.clock.advance(HOUR)
    pumping.reading("P", -12, settle=True)
    unit = pumping.last["units"][1]
    assert (unit["ramp_from_mw"], unit["ramp_source"], unit["setpoint_mw"]) == (-12, "telemetry", -42)
    assert setpoints(pumping.next_interval()) == (150, -50)


def test_a_reading_in_mid_interval_is_carried_on_below_zero(pumping):
    pumping.wait(HOUR / 2)
    pumping.reading("P", -44, age_s=30)
    pumping.command("redispatch")
    assert pumping.last["units"][1]["ramp_from_mw"] == pytest.approx(-44)


@pytest.mark.parametrize(("mw", "plausible"), [(-76, False), (-56, False), (-51, True), (2, True), (3, False)])
def test_what_a_pump_can_read(pumping, mw, plausible):
    pumping.reading("P", mw, settle=True)
    alarm = pumping.active.get(("telemetry_implausible", "P"))
    assert alarm is None if plausible else "built for -50 to 0 MW" in alarm


def test_a_pump_that_trips_and_returns_at_once_starts_again_from_zero(pumping):
    pumping.wait(HOUR / 2)
    pumping.status("P", online=False, settle=False)
    pumping.status("P", online=True)
    assert (pumping.last["reason"], setpoints(pumping.last)) == ("P tripped", pytest.approx((115, -15)))


def test_a_pump_that_the_fleet_file_takes_offline_ramps_to_zero(pumping):
    pumping.wait(HOUR / 2)
    pumping.reload(with_pump(online=False))
    assert setpoints(pumping.last) == pytest.approx((135, -35))


@pytest.mark.parametrize("key", ["p_min_mw", "fixed_mw"])
def test_a_status_may_be_negative_only_for_a_unit_that_can_consume(pumping, key):
    pumping.status("A", **{key: -1})
    pumping.status("P", **{key: -500})
    assert f"{key}: must be greater than or equal to 0, not -1" in pumping.active["message_rejected", "A"]
    assert f"{key} is -500, but P is built for -50 to 0 MW" in pumping.active["message_rejected", "P"]
    assert len(pumping.dispatches) == 1
    pumping.status("P", **{key: -30})
    assert setpoints(pumping.last) == (130, -30)


def test_an_order_may_be_negative_only_for_a_unit_that_can_consume(pumping):
    assert not pumping.command("fix", unit="A", mw=-1)["accepted"]
    assert "mw: must be greater than or equal to 0" in pumping.active["message_rejected", None]
    assert "range of -50 to 0 MW" in pumping.command("fix", unit="P", mw=-51)["reason"]
    assert pumping.command("fix", unit="P", mw=-25)["accepted"]
    pumping.restart()
    assert setpoints(pumping.next_interval()) == (125, -25)


def test_a_negative_derate_keeps_a_pump_consuming(make_rig):
    rig = make_rig(with_pump(cost={"c1": 5}, initial_mw=-10))
    rig.forecast(100, 100)
    assert setpoints(rig.last) == (100, 0)
    assert rig.command("derate", unit="P", mw=-20)["accepted"]
    assert setpoints(rig.last) == (120, -20)


@pytest.mark.parametrize("unknown", [math.nan, None, "NaN", -999])
def test_night_solar_costs_no_load(make_rig, unknown):
    solar = {"id": "PV", "kind": "renewable", "p_min_mw": 0, "p_max_mw": 50}
    rig = make_rig({"units": [with_pump()["units"][0], solar]})
    rig.forecast(*({"load_mw": 240, "available_mw": {"PV": mw}} for mw in (-0.02, unknown, 30)))
    [warning] = rig.raised("forecast_mended")
    assert "12:00:00Z: available_mw of 'PV' is below 0" in warning
    assert "13:00:00Z: available_mw of 'PV' is not known" in warning
    rig.restart()
    assert [setpoints(each) for each in (rig.last, rig.next_interval(), rig.next_interval())] == [
        (240, 0),
        (240, 0),
        (210, 30),
    ]
    assert len(set(rig.raised("availability_missing"))) == 1
    assert not rig.raised("message_rejected")

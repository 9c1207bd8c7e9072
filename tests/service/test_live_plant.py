import json

import pytest

from dispatchd.model.times import iso
from tests.service.rig import HOUR, NOON, Crash, setpoints, two_units


def sources(dispatch):
    return [(unit["ramp_from_mw"], unit["ramp_source"]) for unit in dispatch["units"]]


@pytest.mark.parametrize(("age_s", "anchor"), [(59, (100, "telemetry")), (61, (pytest.approx(160), "dispatch"))])
def test_a_unit_ramps_from_its_reading_while_that_is_fresh(rig, age_s, anchor):
    rig.wait(HOUR - age_s)
    rig.reading("A", 100)
    assert sources(rig.next_interval()) == [anchor, (pytest.approx(80), "dispatch")]
    assert (("telemetry_stale", "A") in rig.active) == (anchor[1] == "dispatch")


def test_no_setpoint_is_above_a_maximum_on_a_meters_word(rig):
    rig.forecast(260, start_s=NOON + HOUR)
    rig.wait(HOUR - 1)
    rig.reading("A", 280)
    assert setpoints(rig.next_interval()) == pytest.approx((173.333333, 86.666667))
    assert ("telemetry_implausible", "A") in rig.active


@pytest.mark.parametrize("output_mw", [301, -11])
def test_an_implausible_reading_is_set_aside_until_a_good_one_comes(rig, output_mw):
    rig.wait(HOUR - 1)
    rig.reading("A", output_mw)
    assert sources(rig.next_interval())[0][1] == "dispatch"
    assert str(output_mw) in rig.active["telemetry_implausible", "A"]
    rig.reading("A", 160, settle=True)
    assert not rig.active


def test_an_older_reading_never_replaces_a_newer(rig):
    rig.wait(HOUR - 1)
    for settle in (False, True):
        rig.reading("A", 150)
        rig.reading("A", 100, age_s=5, settle=settle)
    rig.reading("A", 100, age_s=5)
    assert sources(rig.next_interval())[0] == (150, "telemetry")


def test_a_unit_that_keeps_missing_its_setpoint_raises_an_alarm(rig):
    alarmed = []
    for output_mw in (140, 140, 140, 159):
        rig.wait(HOUR - 1)
        rig.reading("A", output_mw)
        rig.reading("B", 80.5)
        rig.next_interval()
        alarmed.append([unit for code, unit in rig.active if code == "not_following"])
    assert alarmed == [[], [], ["A"], []]


def test_a_trip_revises_at_once_with_the_reach_that_is_left(rig):
    rig.wait(HOUR / 2)
    rig.status("A", online=False)
    assert (rig.last["seq"], rig.last["revision"], setpoints(rig.last), rig.last["status"]) == (2, 1, (0, 110), "short")
    assert {("short", None), ("unit_offline", "A")} <= rig.active.keys()
    assert setpoints(rig.next_interval()) == (0, 150)


def test_a_revision_starts_from_the_place_on_the_ramp(rig):
    rig.forecast(300, start_s=NOON + HOUR)
    assert setpoints(rig.next_interval()) == (200, 100)
    rig.wait(0.75 * HOUR)
    rig.forecast(100)
    assert sources(rig.last) == [(pytest.approx(190), "dispatch"), (pytest.approx(95), "dispatch")]
    assert setpoints(rig.last) == (175, 80)


@pytest.mark.parametrize("restart", [False, True])
def test_a_unit_that_trips_and_returns_between_dispatches_starts_from_zero(rig, restart):
    rig.wait(HOUR / 2)
    rig.reading("A", 160, age_s=2)
    rig.status("A", online=False, age_s=1, settle=False)
    rig.status("A", online=True, settle=False)
    if restart:
        rig.service.step()
        rig.restart()
    rig.settle()
    assert (rig.last["revision"], sources(rig.last)[0][0], setpoints(rig.last)[0]) == (1, 0, 30)


def test_a_burst_makes_one_revision_and_a_stream_cannot_put_it_off(rig):
    for step in range(5):
        rig.status("A", p_max_mw=150 - step, settle=False)
        rig.service.step()
        rig.clock.advance(0.1)
    assert len(rig.dispatches) == 1
    for _ in range(2):
        rig.status("A", p_max_mw=145, settle=False)
        rig.service.step()
        rig.clock.advance(0.15)
    assert [setpoints(each) for each in rig.dispatches] == [(160, 80), (145, 95)]


def test_revisions_cannot_add_up_to_more_than_a_ramp_on_one_fresh_reading(make_rig):
    rig = make_rig(schedule={"interval": "1m"}, fleet=two_units(ramp=1200))
    rig.reading("A", 160)
    rig.forecast(350)
    assert setpoints(rig.last)[0] == 180
    rig.wait(30)
    rig.forecast(70)
    # Read at 160, it has since been ramping up for half a minute, and can come down only 10 MW from 170.
    assert (sources(rig.last)[0], setpoints(rig.last)[0]) == ((170, "dispatch"), 160)
    rig.wait(15)
    rig.forecast(350)
    assert setpoints(rig.last)[0] == 170


@pytest.mark.parametrize(
    ("status", "expected"),
    [
        ({"p_max_mw": 140}, (140, 100)),
        ({"p_min_mw": 180}, (180, 60)),
        ({"fixed_mw": 170}, (170, 70)),
        ({"p_max_mw": 190}, None),
        ({"ramp_up_mw_per_h": 10}, None),
        ({"online": True}, None),
        ({"efficiency": {"boiler": 0.8}}, None),
    ],
)
def test_only_a_status_that_bites_revises(rig, status, expected):
    rig.status("A", **status)
    assert [setpoints(each) for each in rig.dispatches[1:]] == ([expected] if expected else [])


def test_a_slower_ramp_revises_a_setpoint_that_is_now_out_of_reach(rig):
    rig.forecast(300, start_s=NOON + HOUR)
    rig.next_interval()
    rig.wait(HOUR / 2)
    rig.status("A", ramp_up_mw_per_h=10)
    assert setpoints(rig.last) == (185, 115)


@pytest.mark.parametrize(("load_mw", "revised"), [(240.9, False), (241.1, True)])
def test_the_forecast_deadband(rig, load_mw, revised):
    rig.forecast(load_mw)
    assert rig.last["revision"] == revised


@pytest.mark.parametrize(("look_ahead", "later_mw", "revised"), [(2, 240.9, 0), (2, 500, 1), (1, 500, 0), (0, 500, 0)])
def test_a_change_anywhere_in_the_horizon_revises(make_rig, look_ahead, later_mw, revised):
    rig = make_rig(schedule={"look_ahead": look_ahead})
    rig.forecast(240, 240, 240)
    rig.forecast(240, 240, later_mw)
    assert (rig.last["revision"], ("shortfall_ahead", None) in rig.active) == (revised, revised)
    rig.forecast(240, 240, 240)
    rig.restart()
    assert (rig.last["revision"], rig.active) == (2 * revised, {})


def test_a_forecast_that_lengthens_the_horizon_revises_the_plan(make_rig):
    rig = make_rig(schedule={"look_ahead": 2})
    rig.forecast(240)
    rig.forecast(240, 250)
    assert [each["load_mw"] for each in rig.published("plan")[-1]["intervals"]] == [250]


def test_a_status_survives_a_restart_replaces_the_last_and_expires(rig):
    rig.status("A", fixed_mw=170)
    rig.wait(1)
    rig.status("A", p_max_mw=140, until=iso(NOON + 1.5 * HOUR))
    rig.status("A", age_s=1, online=False)
    rig.restart()
    assert setpoints(rig.next_interval()) == (140, 100)
    rig.wait(HOUR / 2)
    assert (rig.last["revision"], setpoints(rig.last)) == (1, (160, 80))


def test_a_status_beyond_the_unit_is_refused(rig):
    rig.status("A", p_max_mw=200_000)
    rig.status("A", p_min_mw=100, p_max_mw=90)
    rig.status("C", online=False)
    first, second, third = rig.raised("message_rejected")
    assert ("built for 200" in first, "above p_max_mw" in second, "no unit 'C'" in third) == (True,) * 3
    assert setpoints(rig.next_interval()) == (160, 80)


def test_a_planned_outage_ramps_down(rig):
    rig.forecast(*[{"load_mw": 180, "offline": ["B"]}] * 2, start_s=NOON + HOUR)
    assert [setpoints(rig.next_interval()) for _ in range(2)] == [(160, 20), (180, 0)]


@pytest.mark.parametrize("by", ["status", "telemetry"])
def test_cost_follows_the_live_coal(make_rig, by):
    rig = make_rig(two_units({"gcv_kcal_per_kg": 4000}))
    rig.status("A", gcv_kcal_per_kg=3200) if by == "status" else rig.reading("A", 160, gcv_kcal_per_kg=3200)
    rig.forecast(240)
    # 1.25 (10 + 0.02 A) = 10 + 0.04 (240 - A)
    assert setpoints(rig.last)[0] == pytest.approx(7.1 / 0.065)


def test_a_network_gives_the_curve_only_inside_its_range(make_rig, tmp_path):
    network = {
        "lowest": [50, 3000, 500],
        "highest": [200, 5000, 3000],
        "hidden_weights": [[0] * 6],
        "hidden_biases": [0],
        "output_weights": [[0] * 3],
        "output_biases": [0, 10, 0.02],
    }
    (tmp_path / "networks.json").write_text(json.dumps({"units": {"A": network}}))
    rig = make_rig(fuel={"networks": str(tmp_path / "networks.json")})
    rig.reading("A", 160, gcv_kcal_per_kg=4000, cost_per_h=1900)
    rig.forecast(*[240] * 3)
    rig.wait(HOUR - 1)
    rig.reading("A", 120, gcv_kcal_per_kg=2500, cost_per_h=1900)
    rig.next_interval()
    rig.next_interval()
    assert [setpoints(each) for each in rig.dispatches] == [(120, 120), (160, 80), (160, 80)]
    notes = [each["units"][0]["cost_note"] for each in rig.dispatches]
    assert (notes[0], "training range" in notes[1], "no fresh reading" in notes[2]) == ("cost from the network", 1, 1)
    assert rig.replay() == [None] * 3


def test_a_hold_keeps_the_setpoints_through_a_restart_but_not_through_a_trip(rig):
    assert rig.command("hold") == {"id": "c1", "accepted": True, "reason": "the setpoints are held until `resume`"}
    rig.forecast(*[270] * 4)
    rig.restart()
    held = rig.next_interval()
    assert (held["status"], held["held_by"], setpoints(held), held["seq"]) == ("held", "desk 2", (160, 80), 2)
    assert ("operator_hold", None) in rig.active
    assert not rig.command("redispatch")["accepted"]
    rig.status("B", online=False)
    assert (rig.last["status"], setpoints(rig.last)) == ("held", (160, 0))
    rig.command("resume")
    assert (rig.last["reason"], setpoints(rig.last)[0]) == ("resume by desk 2", 200)
    assert ("operator_hold", None) not in rig.active


def test_what_a_hold_has_moved_stays_moved(rig):
    for action, unit in (("hold", {}), ("take_out", {"unit": "B"}), ("release", {"unit": "B"})):
        rig.command(action, **unit)
    assert setpoints(rig.last) == pytest.approx((160, 20), abs=1e-3)


def test_an_order_that_has_already_lapsed_is_refused_in_plain_words(rig):
    rig.command("take_out", unit="B", until="2026-01-05T11:00Z")
    assert "until (2026-01-05T11:00:00Z) had already passed" in rig.active["message_rejected", None]


def test_redispatch_revises_from_telemetry(rig):
    rig.wait(HOUR / 2)
    rig.reading("A", 100)
    assert rig.command("redispatch")["accepted"]
    assert (rig.last["revision"], setpoints(rig.last)) == (1, (130, 110))


def test_a_command_that_is_retained_old_or_repeated_is_ignored(rig):
    acks = [rig.command("hold", retained=True), rig.command("hold", time=iso(NOON - 61))]
    assert rig.command("redispatch", id="once")["accepted"]
    rig.restart()
    acks.append(rig.command("hold", id="once"))
    assert [ack["accepted"] for ack in acks] == [False] * 3
    assert rig.next_interval()["status"] == "ok"


def test_an_operator_takes_a_unit_out_derates_it_fixes_it_and_releases_it(rig):
    rig.forecast(*[180] * 8)
    rig.command("take_out", unit="B")
    rig.restart()
    assert [setpoints(rig.next_interval()) for _ in range(2)] == [(180, 0), (180, 0)]
    rig.command("release", unit="B")
    rig.command("derate", unit="A", mw=110, until=iso(NOON + 4 * HOUR))
    assert [setpoints(rig.next_interval()) for _ in range(2)] == [(110, 70), (120, 60)]
    rig.command("fix", unit="B", mw=40)
    assert setpoints(rig.last) == (140, 40)


def test_an_operator_cannot_widen_what_the_plant_allows(rig):
    rig.status("A", p_max_mw=140)
    rig.command("derate", unit="A", mw=190)
    rig.command("fix", unit="A", mw=180)
    assert setpoints(rig.last) == (140, 100)


@pytest.mark.parametrize(
    ("order", "reason"),
    [({"unit": "C", "mw": 100}, "no unit"), ({"unit": "A", "mw": 201}, "range"), ({"unit": "A", "mw": 70}, "zones")],
)
def test_an_impossible_order_is_refused(make_rig, order, reason):
    ack = make_rig(two_units({"prohibited_zones_mw": [[60, 80]]})).command("fix", **order)
    assert not ack["accepted"]
    assert reason in ack["reason"]


def test_a_reload_follows_units_by_id_and_a_bad_file_changes_nothing(rig):
    rig.reload("{")
    assert "fleet.json" in rig.active["fleet_rejected", None]
    assert setpoints(rig.next_interval()) == (160, 80)
    a, b = two_units({"initial_mw": 50})["units"]
    rig.reload({"units": [b | {"id": "C", "initial_mw": 20}, b, a]})
    assert sources(rig.last) == [(20, "initial"), (pytest.approx(80), "dispatch"), (pytest.approx(160), "dispatch")]
    assert setpoints(rig.last) == (60, 60, 120)
    rig.status("C", online=False)
    assert setpoints(rig.last)[0] == 0
    assert ("fleet_rejected", None) not in rig.active
    assert rig.replay() == [None] * 4


@pytest.mark.parametrize("how", ["reload", "restart", "reload, and a crash before it is told"])
@pytest.mark.parametrize("running", [True, False])
def test_a_unit_that_leaves_the_fleet_loses_its_setpoint_with_an_alarm_if_it_ran(rig, how, running):
    rig.status("B", online=running)
    smaller = {"units": rig.fleet["units"][:1]}
    (rig.folder / "fleet.json").write_text(json.dumps(smaller))
    if "crash" in how:
        rig.broker.fate = (0, "crash")
        with pytest.raises(Crash):
            rig.reload(smaller)
    rig.reload(smaller) if how == "reload" else rig.restart()
    assert [topic for topic in rig.broker.retained if "setpoint" in topic] == ["units/A/setpoint"]
    assert ("80 MW" in rig.active.get(("unit_removed", "B"), "")) == running
    rig.reload(rig.fleet)
    assert "units/B/setpoint" in rig.broker.retained
    assert ("unit_removed", "B") not in rig.active


def test_a_running_unit_that_a_reload_marks_offline_ramps_down(rig):
    rig.wait(HOUR / 2)
    rig.reload(two_units(b={"online": False}))
    assert [setpoints(rig.last)[1], setpoints(rig.next_interval())[1], setpoints(rig.next_interval())[1]] == [50, 0, 0]

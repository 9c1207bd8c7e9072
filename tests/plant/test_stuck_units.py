"""A unit that does not follow is covered, judged by the plant's true output."""

import numpy as np
import pytest
from pytest import approx

from tests.service.rig import setpoints
from tests.service.three_units import Site, three_units

RISE = (350, *[440] * 60)


@pytest.mark.parametrize("restart", [False, True])
@pytest.mark.parametrize("by_exception", [False, True])
def test_the_others_cover_a_stuck_unit_until_it_moves_again(make_rig, by_exception, restart):
    site = Site(make_rig, RISE, telemetry={"by_exception": by_exception}, reserve={"mw": 10})
    site.stuck.add("A")
    site.run(5)
    if restart:
        site.rig.restart()
    for _ in range(6):
        dispatch = site.run()
        assert (site.total_mw, dispatch["status"], setpoints(dispatch)) == (approx(440), "ok", (220, 160, 80))
        assert site.alarms() == {("not_following", "A")}
    assert [site.of("A", key) for key in ("expected_mw", "reserve_mw", "participation")] == [200, 0, 0]
    assert "take up the 20.0 MW" in site.rig.active["not_following", "A"]
    site.stuck.clear()
    site.run(4)
    assert (site.total_mw, site.alarms(), site.of("A", "setpoint_mw")) == (approx(440), set(), approx(440 * 4 / 7))
    assert len(site.rig.raised("not_following")) == 1 + restart
    assert not any(site.rig.replay())


def test_the_imbalance_is_measured_before_a_stuck_unit_is_covered(make_rig):
    site = Site(make_rig, (350, *[385] * 9))
    site.stuck.add("A")
    dispatch = site.run(2)
    assert (dispatch["measured_mw"], dispatch["measured_imbalance_mw"]) == approx((365, -20))


def test_a_stuck_unit_does_not_rejoin_just_because_the_load_comes_back_to_it(make_rig):
    site = Site(make_rig, (350, *[440] * 6, *[350] * 6, *[440] * 9))
    site.stuck.add("A")
    site.run(17)
    assert (len(site.rig.raised("not_following")), site.total_mw) == (1, approx(440))


@pytest.mark.parametrize("noise", [0, 0.01])
def test_a_slow_stuck_unit_is_found_and_rejoins(make_rig, noise):
    rng = np.random.default_rng(1)
    site = Site(make_rig, (350, *[420] * 90), three_units({"ramp_up_mw_per_h": 36, "ramp_down_mw_per_h": 36}))
    site.meters["A"] = lambda mw: mw * (1 + rng.normal(0, noise))
    site.stuck.add("A")
    site.run(14)
    assert (site.total_mw, site.alarms()) == (approx(420, abs=5), {("not_following", "A")})
    site.stuck.clear()
    site.run(30)
    assert (site.total_mw, site.alarms(), len(site.rig.raised("not_following"))) == (approx(420), set(), 1)


def test_when_the_sender_falls_silent_the_units_are_unmeasured_and_not_stuck(make_rig):
    site = Site(make_rig, (350, 350, *[440] * 20), telemetry={"by_exception": True})
    site.run()
    site.silent |= set("ABC")
    site.run(8)
    assert (site.total_mw, site.alarms()) == (approx(440), {("telemetry_stale", name) for name in "ABC"})
    assert not site.rig.raised("not_following")


def test_a_unit_that_a_controller_has_moved_is_neither_covered_nor_fought(make_rig):
    site = Site(make_rig)
    site.meters["A"], site.fields["A"] = lambda mw: mw + 45, {"regulation_mw": 45}
    site.run(6)
    assert ({setpoints(each) for each in site.rig.dispatches}, site.alarms()) == ({(200, 100, 50)}, set())
    assert site.of("A", "measured_mw") == 245


def test_a_unit_in_local_control_is_fixed_at_its_output(make_rig):
    site = Site(make_rig)
    site.fields["A"] = {"control": "local"}
    site.stuck.add("A")
    site.output_mw["A"] = 197
    site.run()
    site.output_mw["A"] = 191
    site.run(6)
    assert (site.of("A", "setpoint_mw"), site.of("A", "limited_by"), site.total_mw) == (191, "local", approx(350))
    assert site.alarms() == {("local_control", "A")}
    site.fields["A"] = {"control": "remote"}
    site.stuck.clear()
    assert (setpoints(site.run(2)), site.alarms()) == ((200, 100, 50), set())


@pytest.mark.parametrize(
    ("changes", "shares"),
    [
        ({}, [4 / 7, 2 / 7, 1 / 7]),
        ({"a": {"p_max_mw": 200}}, [0, 2 / 3, 1 / 3]),
        ({"b": {"cost": {"c1": 14}}}, [0, 1, 0]),
    ],
)
def test_participation_is_where_the_next_mw_goes(make_rig, changes, shares):
    site = Site(make_rig, (350, 350.5), three_units(**changes))
    before = site.rig.last
    assert [unit["participation"] for unit in before["units"]] == approx(shares)
    assert np.subtract(setpoints(site.run()), setpoints(before)) == approx(np.multiply(shares, 0.5), abs=1e-5)

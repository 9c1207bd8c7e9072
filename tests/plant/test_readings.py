"""What telemetry does to the anchors, at two-second intervals in which A can move 1 MW."""

import json

import pytest

from dispatchd.model.times import iso
from tests.service.rig import NOON, setpoints, two_units


@pytest.fixture
def short(make_rig):
    """A has set off from 160 at full ramp."""
    rig = make_rig(two_units(ramp=1800), schedule={"interval": "2s"})
    rig.forecast(*[350] * 40)
    return rig


def anchor(dispatch):
    return dispatch["units"][0]["ramp_from_mw"], dispatch["units"][0]["ramp_source"]


@pytest.mark.parametrize(("into_s", "age_s"), [(0, 0), (0.6, 0), (1.9, 0), (0.6, 3)])
def test_sparse_readings_of_a_unit_that_follows_cost_no_reach(short, into_s, age_s):
    for step in range(22):
        if step % 5 == 2:
            short.wait(into_s)
            short.reading("A", 160 + (short.clock.time_s - age_s - NOON) / 2, age_s)
        short.next_interval()
    assert [setpoints(each)[0] for each in short.dispatches] == list(range(161, 184))
    assert anchor(short.last) == (pytest.approx(182), "dispatch")
    assert not short.raised("not_following")


@pytest.mark.parametrize("stuck_mw", [100, 160])
@pytest.mark.parametrize(("into_s", "every"), [(0, 1), (0.6, 1), (1.9, 1), (0.6, 5)])
def test_a_stuck_unit_ramps_from_what_it_keeps_reporting(short, stuck_mw, into_s, every):
    for step in range(20):
        if step % every == 0:
            short.wait(into_s)
            short.reading("A", stuck_mw)
        short.next_interval()
    # A reading from the very start of the first ramp cannot show that the unit is stuck.
    assert {(anchor(each), setpoints(each)[0]) for each in short.dispatches[2:]} == {
        ((stuck_mw, "telemetry"), stuck_mw + 1)
    }


def test_only_an_output_that_was_measured_is_called_telemetry(make_rig):
    rig = make_rig(two_units(ramp=18_000), schedule={"interval": "4s"})
    rig.forecast(*[240] * 30)
    rig.wait(2)
    rig.reading("A", 100)
    anchors = [anchor(rig.next_interval()) for _ in range(17)]
    assert anchors == [(100, "telemetry")] * 15 + [(120, "dispatch"), (140, "dispatch")]
    assert not rig.raised("not_following")


def test_one_reading_on_the_ramp_is_not_held_against_later_ramps(make_rig):
    rig = make_rig(two_units(ramp=9000), schedule={"interval": "2s"})
    rig.forecast(*[350] * 9)
    rig.wait(1)
    rig.reading("A", 162.5)
    for _ in range(8):
        rig.next_interval()
    assert not rig.raised("not_following")


@pytest.mark.parametrize("ahead_s", [0.5, 240])
@pytest.mark.parametrize("settle", [False, True])
def test_a_reading_stamped_ahead_shadows_none(rig, ahead_s, settle):
    rig.reading("A", 93, age_s=-ahead_s, settle=settle)
    rig.reading("A", 90)
    rig.command("redispatch")
    assert anchor(rig.last) == (90, "telemetry")


def test_a_reading_stamped_ahead_is_fresh_no_longer_than_any_other(rig):
    rig.reading("A", 90, age_s=-240)
    rig.wait(61)
    rig.command("redispatch")
    assert anchor(rig.last)[1] == "dispatch"


@pytest.mark.parametrize(("tripped", "expected"), [(False, (100, "telemetry")), (True, (0, "dispatch"))])
def test_a_retained_reading_from_before_the_last_dispatch_counts_after_a_restart(rig, tripped, expected):
    rig.broker.retained["units/A/telemetry"] = json.dumps({"time": iso(NOON), "output_mw": 100}).encode()
    rig.reading("A", 100)
    rig.wait(5)
    rig.status("A", online=not tripped)
    rig.status("A", online=True)
    rig.command("redispatch")
    rig.restart()
    rig.command("redispatch")
    assert anchor(rig.last) == (pytest.approx(expected[0], abs=1e-3), expected[1])

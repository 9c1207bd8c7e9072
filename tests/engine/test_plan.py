"""A look-ahead makes ready for what is coming, and warns of what it cannot avoid."""

from pytest import approx

from dispatchd.model.inputs import Demand
from tests.fleets import (
    one,
    two_units,
)


def test_the_look_ahead_ramps_a_unit_down_in_time_for_its_outage_unless_the_load_needs_it():
    ahead = [Demand(150), Demand(140, offline=("A",))]
    ready = one(two_units(), 240, ahead=ahead)
    assert [step.setpoints_mw[0] for step in (ready, *ready.plan)] == approx([120, 60, 0])
    needed = one(two_units(), 300, ahead=ahead)
    assert (needed.status, needed.setpoints_mw) == ("ok", approx([160, 140]))


def test_an_unavoidable_shortfall_is_announced_with_its_time_and_size():
    [notice] = one(two_units(), 240, ahead=[300, 380], start_s=0).notices
    assert notice == ("shortfall_ahead", "the interval from 1970-01-01T02:00:00Z will be 30 MW short", None)

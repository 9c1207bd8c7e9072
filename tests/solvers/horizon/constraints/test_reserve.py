"""Spinning reserve, and cover for the trip of the largest unit."""

import numpy as np
import pytest
from pytest import approx

from dispatchd.model.inputs import Demand, UnitState
from tests.fleets import (
    CONVEX,
    codes,
    fleet_of,
    limits_of,
    one,
    random_units,
    two_units,
)


def test_reserve_that_only_a_forecast_asks_of_a_search_is_still_met():
    result = one(two_units(), Demand(300, reserve_mw=20), (170, 90), {"solver": {"method": "merit-order"}})
    assert (result.method, result.setpoints_mw) == ("qp", approx([190, 110]))


BIG = {"id": "Big", "p_min_mw": 0, "p_max_mw": 400, "cost": {"c1": 10}}


SMALL = {"id": "Small", "p_min_mw": 0, "p_max_mw": 300, "cost": {"c1": 20}, "reserve_max_mw": 120}


LARGEST = {"reserve": {"largest_unit": True}}


@pytest.mark.parametrize("zones", [[], [[30, 40]]])
def test_reserve_for_the_largest_unit_comes_from_the_others(zones):
    result = one(fleet_of(BIG | {"prohibited_zones_mw": zones}, SMALL), 200, None, LARGEST)
    assert (result.setpoints_mw, result.cost_per_h, result.notices) == (approx([120, 80]), approx(2800), ())
    assert (limits_of(result), result.price_per_mwh, result.reserve_price_per_mwh) == (
        ["reserve", None],
        approx(20),
        approx(10),
    )


def test_a_unit_alone_cannot_cover_its_own_trip():
    result = one(fleet_of(BIG), 100, None, LARGEST)
    assert (codes(result), result.to_dict()["reserve_shortfall_mw"]) == ({"reserve_short"}, 100)


def test_the_others_can_replace_any_unit_that_trips_or_an_alarm_says_so():
    held = 0
    for seed in range(25):
        rng = np.random.default_rng(seed)
        units = random_units(rng, rng.integers(3, 7), [*CONVEX, "valve"] if seed % 5 == 0 else CONVEX, ramps=False)
        fleet = fleet_of(*units)
        result = one(fleet, 0.55 * fleet.capacity_mw, None, LARGEST)
        survives = all(
            one(fleet, result.setpoints_mw.sum() - 1e-4, None, units={name: UnitState(online=False)}).status != "short"
            for name in fleet.ids
        )
        assert survives == ("reserve_short" not in codes(result)), seed
        held += survives
    assert held >= 10

"""A ceiling below the minimum, reserve for the largest unit, and units that consume."""

import numpy as np
import pytest
from pytest import approx

from dispatchd import InputError, dispatch
from dispatchd.model.inputs import Demand, UnitState
from dispatchd.solvers.registry import METHODS
from tests import oracles
from tests.fleets import CONVEX, codes, fleet_of, limits_of, one, planned, random_losses, random_units, total_cost

CHEAP = {"id": "A", "p_min_mw": 50, "p_max_mw": 200, "cost": {"c0": 70, "c1": 10}}
DEAR = {"id": "B", "p_min_mw": 0, "p_max_mw": 300, "cost": {"c1": 20}}
PUMP = {"id": "P", "p_min_mw": -50, "p_max_mw": 0, "cost": {"c1": 30}}


@pytest.mark.parametrize(
    ("load", "state"),
    [(Demand(150, available_mw={"A": 20}), UnitState()), (150, UnitState(p_max_mw=20)), (150, UnitState(p_max_mw=0))],
)
def test_a_thermal_unit_with_a_ceiling_below_its_minimum_does_not_run(load, state):
    result = one(fleet_of(CHEAP, DEAR), load, None, units={"A": state})
    assert (result.setpoints_mw.tolist(), result.cost_per_h) == ([0, 150], 3000)
    assert [(notice.code, notice.unit) for notice in result.notices] == [("ceiling_below_minimum", "A")]


def test_it_ramps_out_and_a_plan_brings_it_down_in_time():
    fleet, low = fleet_of(CHEAP | {"ramp_down_mw_per_h": 60}, DEAR), Demand(150, available_mw={"A": 20})
    assert one(fleet, low, (150, 0)).setpoints_mw.tolist() == [90, 60]
    assert [each.setpoints_mw[0] for each in planned(fleet, [150, 150, low], (150, 0))] == approx([120, 60, 0])


@pytest.mark.parametrize(
    ("unit", "state"),
    [
        (CHEAP | {"kind": "renewable"}, UnitState()),
        (CHEAP, UnitState(fixed_mw=20)),
        (CHEAP, UnitState(p_min_mw=10)),
    ],
)
def test_a_renewable_a_fixed_unit_and_a_lowered_minimum_run_at_the_ceiling(unit, state):
    result = one(fleet_of(unit, DEAR), Demand(150, available_mw={"A": 20}), None, units={"A": state})
    assert (result.setpoints_mw.tolist(), result.notices) == ([20, 130], ())


BIG = {"id": "Big", "p_min_mw": 0, "p_max_mw": 400, "cost": {"c1": 10}}
SMALL = {"id": "Small", "p_min_mw": 0, "p_max_mw": 300, "cost": {"c1": 20}, "reserve_max_mw": 120}
LARGEST = {"reserve": {"largest_unit": True}}


@pytest.mark.parametrize("zones", [[], [[30, 40]]])
def test_reserve_for_the_largest_unit_is_held_by_the_others(zones):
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


@pytest.mark.parametrize("method", METHODS)
def test_every_method_takes_a_negative_minimum(method):
    fleet = fleet_of(DEAR | {"cost": {"c1": 10}}, PUMP)
    result = one(fleet, 100, None, {"solver": {"method": method, "search": {"evaluations": 1000}}})
    assert (result.status, result.setpoints_mw[1] < 0) == ("ok", True)
    if method != "proportional":
        assert (result.setpoints_mw, result.cost_per_h) == (approx([150, -50]), approx(0, abs=1e-6))


def test_a_pump_that_trips_is_at_zero_at_once_and_one_taken_out_ramps_there():
    fleet = fleet_of(DEAR, PUMP | {"ramp_up_mw_per_h": 20})
    tripped = one(fleet, 100, (150, -50), units={"P": UnitState(online=False)})
    leaving = one(fleet, 100, (150, -50), units={"P": UnitState(taken_out=True)})
    assert (tripped.setpoints_mw.tolist(), limits_of(tripped)[1]) == ([100, 0], "offline")
    assert (leaving.setpoints_mw.tolist(), limits_of(leaving)[1]) == ([130, -30], "ramp_up")


def test_a_pump_offers_what_it_could_stop_consuming_as_reserve():
    result = one(fleet_of(DEAR | {"reserve_max_mw": 0}, PUMP | {"cost": {"c1": 5}}), 100, None, {"reserve": {"mw": 30}})
    assert (result.setpoints_mw, result.notices) == (approx([130, -30]), ())


def test_a_negative_load_must_be_called_a_net_load():
    fleet = fleet_of(DEAR, PUMP)
    assert dispatch(fleet, -20, [0, -10], net_load=True).setpoints_mw.tolist() == [30, -50]
    with pytest.raises(InputError, match="--net-load"):
        dispatch(fleet, -20)


def shifted(unit, by_mw):
    """The same unit with every output lower by `by_mw`, and the same cost at each."""

    def polynomial(terms):
        c0, c1, c2 = (terms.get(key, 0) for key in ("c0", "c1", "c2"))
        return terms | {"c0": c0 + c1 * by_mw + c2 * by_mw**2, "c1": c1 + 2 * c2 * by_mw}

    cost = unit["cost"]
    cost = {"points": [[mw - by_mw, c] for mw, c in cost["points"]]} if "points" in cost else polynomial(cost)
    zones = [[a - by_mw, b - by_mw] for a, b in unit.get("prohibited_zones_mw", [])]
    limits = {key: unit[key] - by_mw for key in ("p_min_mw", "p_max_mw")}
    return unit | limits | {"cost": cost, "prohibited_zones_mw": zones}


def test_a_fleet_moved_below_zero_costs_the_same():
    for seed in range(24):
        rng = np.random.default_rng(seed)
        units = random_units(rng, 3, [*CONVEX, "valve", "jagged"] if seed % 2 else CONVEX, zones=seed % 4 == 1)
        tops_mw = np.array([unit["p_max_mw"] for unit in units])
        last_mw = np.array([unit["p_min_mw"] for unit in units])
        loads_mw = last_mw.sum() + np.cumsum(rng.integers(5, 45, 1 if seed % 2 else 3))
        above = planned(fleet_of(*units), loads_mw.tolist(), last_mw)
        lowered = fleet_of(*(shifted(unit, unit["p_max_mw"]) for unit in units))
        below = planned(lowered, (loads_mw - tops_mw.sum()).tolist(), last_mw - tops_mw)
        assert [each.status for each in below] == [each.status for each in above], seed
        assert total_cost(below) == approx(total_cost(above), rel=1e-6), seed


def test_pumps_with_losses_and_reserve_match_an_independent_formulation():
    for seed in range(10):
        rng = np.random.default_rng(seed)
        units = [*random_units(rng, 4, CONVEX), PUMP | {"cost": {"c1": 14, "c2": 0.02}, "ramp_up_mw_per_h": 30}]
        losses, middle_mw = random_losses(rng, 5), sum(unit["p_min_mw"] + unit["p_max_mw"] for unit in units) / 2
        loads_mw = [middle_mw, middle_mw + 45]
        whole = planned(fleet_of(*units, losses=losses), loads_mw, options={"reserve": {"mw": 15}})
        least = oracles.convex_horizon(units, loads_mw, None, 15, losses=losses)
        assert total_cost(whole) == approx(least, rel=1e-6), seed

"""Pumps and dispatchable loads, whose output is below 0."""

import numpy as np
import pytest
from pytest import approx

from dispatchd import InputError, dispatch
from dispatchd.model.inputs import UnitState
from dispatchd.solvers.registry import METHODS
from tests import oracles
from tests.fleets import (
    CONVEX,
    DEAR,
    fleet_of,
    limits_of,
    one,
    planned,
    random_losses,
    random_units,
    total_cost,
)

PUMP = {"id": "P", "p_min_mw": -50, "p_max_mw": 0, "cost": {"c1": 30}}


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

"""Costs follow the coal."""

from pytest import approx

from dispatchd.model.inputs import UnitState
from tests.fleets import (
    one,
    two_units,
)


def test_cost_follows_the_coal_and_a_models_curve_takes_its_place():
    fleet = two_units({"gcv_kcal_per_kg": 4000})
    poor = one(fleet, 240, units={"A": UnitState(gcv_kcal_per_kg=3200)})
    a_mw = poor.setpoints_mw[0]
    assert poor.unit_costs_per_h[0] == approx(1.25 * (10 * a_mw + 0.01 * a_mw**2))
    assert 1.25 * (10 + 0.02 * a_mw) == approx(poor.price_per_mwh)
    modelled = one(fleet, 240, units={"A": UnitState(gcv_kcal_per_kg=3200, cost=(0, 10, 0.02), cost_note="network")})
    assert (modelled.setpoints_mw, modelled.to_dict()["units"][0]["cost_note"]) == (approx([120, 120]), "network")

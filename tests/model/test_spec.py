import numpy as np
import pytest

from dispatchd import Fleet, InputError
from tests import oracles
from tests.fleets import ANY_COST, A, B, fleet_of, random_units, two_units


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"ramp_up": 5}, r"units\[0\] \(A\): unknown key 'ramp_up'; the nearest known key is 'ramp_up_mw_per_h'"),
        ({"cost": {"valve": 1}}, "nearest known key is 'valve_"),
        ({"cost": {"a": 1, "b": 2}}, "unknown key 'a'; books differ"),
        ({"p_min_mw": 300}, "is above p_max_mw"),
        ({"p_max_mw": True}, "p_max_mw: must be a valid number"),
        ({"p_max_mw": float("inf")}, "p_max_mw: must be a finite number"),
        ({"id": "a/b"}, "only letters"),
        ({"id": "a\n"}, "only letters"),
        ({"id": "B"}, "'B' is used 2 times"),
        ({"prohibited_zones_mw": [[90, 80]]}, "from low to high"),
        ({"prohibited_zones_mw": [[0, 120], [100, 300]]}, "no allowed output"),
        ({"cost": {"c1": 1, "points": [[50, 1], [200, 2]]}}, "not a mixture"),
        ({"cost": {"points": [[200, 1], [50, 2]]}}, "rising order"),
        ({"cost": {"valve_e": 5}}, "needs valve_f"),
        ({"cost": {"fuels": [{"p_min_mw": 50, "p_max_mw": 90}, {"p_min_mw": 95, "p_max_mw": 200}]}}, "must meet"),
    ],
)
def test_a_bad_unit_is_refused_with_its_place_and_cause(change, cause):
    with pytest.raises(InputError, match=cause):
        two_units(change)


def test_every_problem_is_reported_at_once():
    with pytest.raises(InputError) as refusal:
        fleet_of(A | {"p_max_mw": -1}, {key: value for key, value in B.items() if key != "cost"}, nmae="x")
    assert len(refusal.value.problems) == 3


def test_losses_must_fit_the_fleet_and_a_base_scales_them():
    with pytest.raises(InputError, match="2 by 2"):
        fleet_of(A, B, losses={"b": [[1e-4]]})
    per_unit = fleet_of(A, losses={"b": [[0.01]], "b0": [0.02], "b00": 0.003, "base_mva": 100})
    assert per_unit.losses.at(np.array([200.0])) == pytest.approx(4 + 4 + 0.3)


@pytest.mark.parametrize("name", ["Блок 1", "इकाई-२", "发电机_3", "Süd.4"])
def test_names_may_be_in_any_script(name):
    assert two_units({"id": name}).ids[0] == name


def test_every_form_of_cost_agrees_with_its_formula_and_survives_a_round_trip():
    rng = np.random.default_rng(0)
    units = random_units(rng, 60, ANY_COST)
    fleet = Fleet.from_dict(fleet_of(*units).spec.to_dict())
    # Whole numbers, so that some fall on the joints between fuels.
    outputs_mw = rng.uniform(fleet.nameplate.p_min_mw, fleet.nameplate.p_max_mw, (500, 60)).round()
    right = np.array([oracles.unit_cost(unit, mw) for unit, mw in zip(units, outputs_mw.T, strict=True)]).T
    np.testing.assert_allclose(fleet.curves.cost_per_h(outputs_mw), right)

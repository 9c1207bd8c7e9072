import numpy as np
import pytest

from dispatchd.model.inputs import Demand
from tests import oracles
from tests.fleets import ANY_COST, CONVEX, fleet_of, one, random_losses, random_units, shipped
from tests.horizons import Day


def plan_of(result):
    return np.array([step.setpoints_mw for step in (result, *result.plan)])


def total(result, field="cost_per_h"):
    return sum(getattr(step, field) for step in (result, *result.plan))


def clean(result):
    return not any(step.notices for step in (result, *result.plan))


@pytest.mark.parametrize("lossy", [False, True])
@pytest.mark.parametrize("constraint", ["ramps", "reserve", "largest", "cap", "all"])
def test_random_convex_horizons_match_an_independent_formulation(constraint, lossy):
    coupled = 0
    for seed in range(25):
        rng = np.random.default_rng(seed)
        units = [
            u | {"co2_t_per_mwh": rng.uniform(0, 1), "reserve_max_mw": 60}
            for u in random_units(rng, rng.integers(3, 12), CONVEX)
        ]
        losses = random_losses(rng, len(units)) if lossy else None
        previous_mw = np.array([(unit["p_min_mw"] + unit["p_max_mw"]) / 2 for unit in units])
        loads_mw = (previous_mw.sum() + np.cumsum(rng.normal(3, 9, rng.integers(1, 7)) * len(units))).clip(0).tolist()
        reserve_mw = 13 * len(units) * (constraint in ("reserve", "all"))
        cap = 0.46 * max(loads_mw) if constraint in ("cap", "all") else None
        options = {
            "reserve": {"mw": reserve_mw, "largest_unit": constraint == "largest"},
            "emissions": {"cap_t_per_h": cap},
        }
        result = one(fleet_of(*units, losses=losses), loads_mw[0], previous_mw, options, loads_mw[1:])
        least = oracles.convex_horizon(units, loads_mw, previous_mw, reserve_mw, constraint == "largest", cap, losses)
        if least is None:
            assert not clean(result), seed
        elif not lossy or all((step.price_per_mwh or 0) > 0 for step in (result, *result.plan)):
            # The oracle's cone lets power be thrown away, which pays only at a negative price.
            assert clean(result), seed
            assert oracles.fleet_cost(units, plan_of(result)).sum() == pytest.approx(least, rel=1e-6), seed
            assert result.gap == 0, seed
            coupled += result.method == "qp"
    assert coupled >= 2


def test_a_later_shortfall_never_causes_one_now():
    for seed in range(40):
        rng = np.random.default_rng(seed)
        units = random_units(rng, rng.integers(2, 7), CONVEX)
        fleet = fleet_of(*units, losses=random_losses(rng, len(units)) if seed % 3 == 0 else None)
        previous_mw = np.array([(unit["p_min_mw"] + unit["p_max_mw"]) / 2 for unit in units])
        loads_mw = (previous_mw.sum() * rng.uniform(0.4, 1.6, 7)).tolist()
        options = {"reserve": {"mw": 40 * (seed % 2)}}
        ahead = [Demand(mw, offline=("G0",) if seed % 4 == 0 and t > 1 else ()) for t, mw in enumerate(loads_mw[1:])]
        planned = one(fleet, loads_mw[0], previous_mw, options, ahead)
        assert planned.imbalance_mw == pytest.approx(one(fleet, loads_mw[0], previous_mw).imbalance_mw, abs=1e-6), seed
        # The same holds from each planned interval to the next.
        shorter = one(fleet, loads_mw[0], previous_mw, options, ahead[:2])
        imbalances_mw = [[step.imbalance_mw for step in result.plan[:2]] for result in (planned, shorter)]
        assert seed % 4 == 0 or imbalances_mw[0] == pytest.approx(imbalances_mw[1], abs=1e-3), seed


def test_the_price_is_the_dual_of_the_balance():
    fleet, loads_mw = shipped("six-unit"), [900, 1230, 1000, 640]
    base = one(fleet, loads_mw[0], None, ahead=loads_mw[1:])
    assert base.method == "qp"
    for t, step in enumerate((base, *base.plan)):
        first_mw, *ahead_mw = np.array(loads_mw) + 0.01 * (np.arange(4) == t)
        assert step.price_per_mwh == pytest.approx(
            (total(one(fleet, first_mw, None, ahead=ahead_mw)) - total(base)) / 0.01, abs=0.01
        )


@pytest.mark.parametrize("lossy", [False, True])
def test_non_smooth_horizons_against_dynamic_programming_on_a_grid(lossy):
    compared = 0
    for seed in range(16):
        rng = np.random.default_rng(seed)
        units = [u | {"co2_t_per_mwh": rng.uniform(0.3, 1)} for u in random_units(rng, 2, ANY_COST, zones=seed % 2)]
        losses = random_losses(rng, 2) if lossy else None
        middle_mw = sum(unit["p_min_mw"] + unit["p_max_mw"] for unit in units) / 2
        loads_mw = (middle_mw + np.cumsum(rng.normal(0, 25, 4))).clip(0).tolist()
        reserve_mw, cap = (12, 0.75 * max(loads_mw)) if seed % 3 == 0 else (0, 1e6)
        options = {"reserve": {"mw": reserve_mw}, "emissions": {"cap_t_per_h": cap}}
        result = one(fleet_of(*units, losses=losses), loads_mw[0], None, options, loads_mw[1:])
        if np.isfinite(least := Day(units, losses, loads_mw, reserve_mw, cap).least_on_a_grid(0.5)):
            compared += 1
            assert clean(result), seed
            assert total(result, "lower_bound_per_h") <= least * (1 + 1e-9), seed
            assert oracles.fleet_cost(units, plan_of(result)).sum() <= least * (1 + 1e-5), seed
    assert compared >= 8


def test_one_non_smooth_interval_with_reserve_is_proved_against_brute_force():
    binding = 0
    for seed in range(20):
        rng = np.random.default_rng(seed)
        units = [unit | {"reserve_max_mw": 25} for unit in random_units(rng, 3, ANY_COST, zones=True, ramps=False)]
        tops_mw = np.array([unit["p_max_mw"] for unit in units])
        mw = oracles.balanced_grid(units, None, tops_mw.sum() - 80)
        mw = mw[np.minimum(tops_mw - mw, 25).sum(axis=1) >= 60]
        if len(mw):
            result = one(fleet_of(*units), tops_mw.sum() - 80, None, {"reserve": {"mw": 60}})
            assert clean(result), seed
            assert result.lower_bound_per_h <= oracles.fleet_cost(units, mw).min() * (1 + 1e-9), seed
            assert result.gap <= 1e-6, seed
            binding += result.method in ("dp", "exact")
    assert binding >= 5

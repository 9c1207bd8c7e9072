"""A miss that cannot be avoided later never worsens an earlier interval."""

import os

import numpy as np
import pytest
from pytest import approx

from dispatchd.model.inputs import Demand
from tests.fleets import ANY_COST, case, fleet_of, planned, random_units

SEEDS = int(os.environ.get("DISPATCHD_SEEDS", 30))


def imbalances_mw(dispatches):
    return [each.imbalance_mw for each in dispatches]


def test_a_zone_that_adds_to_a_later_surplus_takes_nothing_from_an_earlier_interval():
    assert imbalances_mw(planned(*case("later-causes-earlier"))) == approx([0, -48, 58])


@pytest.mark.parametrize("later", ["load", "outage"])
def test_a_longer_plan_leaves_the_earlier_intervals_as_well_balanced(later):
    missed = 0
    for seed in range(SEEDS):
        rng = np.random.default_rng(seed)
        units = random_units(rng, rng.integers(2, 4), ANY_COST if seed % 5 == 0 else ["linear"])
        for unit in units:
            # Zones that a unit can step over, so that no crossing has to be planned.
            if unit["p_max_mw"] - unit["p_min_mw"] > 30:
                from_mw = int(rng.integers(unit["p_min_mw"], unit["p_max_mw"] - 15))
                unit["prohibited_zones_mw"] = [[from_mw, from_mw + int(rng.integers(3, 15))]]
        fleet, last_mw = fleet_of(*units), [unit["p_max_mw" if rng.random() < 0.5 else "p_min_mw"] for unit in units]
        loads = [Demand(mw) for mw in (fleet.capacity_mw * rng.uniform(0.3, 1.1, 4)).round().tolist()]
        if later == "outage":
            loads[3] = Demand(loads[3].load_mw, offline=("G0",))
        whole, shorter = planned(fleet, loads, last_mw), planned(fleet, loads[:3], last_mw)
        assert np.abs(imbalances_mw(whole[:3])) == approx(np.abs(imbalances_mw(shorter)), abs=1e-4), seed
        missed += whole[3].status != "ok"
    assert missed >= SEEDS // 4

import numpy as np
from pytest import approx

from tests.fleets import A, fleet_of, one, reference_fleet, series, two_units

FIVE_MINUTES = {"interval_h": 1 / 12}
WIDE_ZONE = {"prohibited_zones_mw": [[130, 155]]}


def planned(fleet, loads, last):
    first = one(fleet, loads[0], last, ahead=loads[1:], **FIVE_MINUTES)
    return [first, *first.plan]


def unmet_mw(dispatches):
    return sum(abs(each.imbalance_mw) for each in dispatches)


def test_a_crossing_begins_in_time_to_keep_the_balance_and_the_plan_goes_on_to_the_optimum():
    fleet = two_units(WIDE_ZONE, {"ramp_down_mw_per_h": 120})
    loads = [max(240 - 7 * step, 120) for step in range(40)]
    assert unmet_mw(series(fleet, loads, **FIVE_MINUTES)) > 1
    whole = planned(fleet, loads, (160, 80))
    assert unmet_mw(whole) == approx(0, abs=1e-6)
    assert (whole[-1].setpoints_mw, whole[-1].price_per_mwh, whole[0].gap) == (approx([80, 40]), approx(11.6), None)
    rolling = []
    for step in range(40):
        last = rolling[-1].carried_over if rolling else (160, 80)
        rolling.append(one(fleet, loads[step], last, ahead=loads[step + 1 : step + 19], **FIVE_MINUTES))
    assert unmet_mw(rolling) == approx(0, abs=1e-6)


def test_a_plan_crosses_down_for_a_dip_and_back_up_after_it():
    loads = np.interp(range(80), [0, 35, 45, 79], [240, 120, 120, 290]).tolist()
    whole = planned(two_units(WIDE_ZONE), loads, (160, 80))
    assert unmet_mw(whole) == approx(0, abs=1e-6)
    assert whole[40].setpoints_mw[0] <= 130 < 155 <= whole[-1].setpoints_mw[0]


def test_no_crossing_is_planned_for_a_load_inside_the_zone_or_to_save_cost():
    assert {each.setpoints_mw[0] for each in planned(fleet_of(A | WIDE_ZONE), [148] * 3, (155,))} == {155}
    assert (
        min(each.setpoints_mw[0] for each in planned(two_units(WIDE_ZONE), [235, 228, 221] + [215] * 9, (160, 80)))
        == 155
    )


def test_on_a_steady_climb_or_fall_a_plan_is_as_balanced_as_one_interval_at_a_time_and_claims_no_false_bound():
    crossed = 0
    for seed in range(60):
        rng = np.random.default_rng(seed)
        ramps = [dict.fromkeys(("ramp_up_mw_per_h", "ramp_down_mw_per_h"), int(rng.choice([60, 120]))) for _ in "AB"]
        zone_mw = int(rng.integers(7, 12)) * 10
        fleet = two_units(ramps[0], ramps[1] | {"prohibited_zones_mw": [[zone_mw, zone_mw + 20]]})
        last = [rng.integers(6, 15) * 10, zone_mw + rng.choice([-20, -10, 0, 20, 30])]
        loads = (sum(last) + rng.choice([-9, -7, -4, 4, 7, 9]) * np.arange(1, 15)).clip(70, 350).tolist()
        whole, stepped = planned(fleet, loads, last), series(fleet, loads, last, **FIVE_MINUTES)
        assert unmet_mw(whole) <= unmet_mw(stepped) + 1e-5, seed
        if whole[0].gap is not None and unmet_mw(stepped) < 1e-5:
            assert sum(each.lower_bound_per_h for each in whole) <= sum(each.cost_per_h for each in stepped) + 1e-4, (
                seed
            )
        crossed += any(each.situation.crossings for each in whole)
    assert crossed > 15


def test_six_zoned_units_follow_a_fall_to_the_night_load_in_balance():
    whole = planned(reference_fleet("zones6"), np.interp(range(36), [0, 30], [1250, 930]).tolist(), None)
    assert unmet_mw(whole) == approx(0, abs=1e-5)

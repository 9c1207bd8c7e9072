"""Faults that users of other dispatch software have reported, on two units whose last dispatch was (160, 80)."""

import pytest
from pytest import approx

from dispatchd import InputError
from dispatchd.model.inputs import UnitState
from tests.fleets import codes, fleet_of, limits_of, one, series, two_units

NO_RAMPS = {"ramp_up_mw_per_h": None, "ramp_down_mw_per_h": None}
FIVE_MINUTES = {"interval_h": 1 / 12}


@pytest.mark.parametrize(
    ("a", "b", "given", "setpoints_mw", "imbalance_mw", "price", "limits"),
    [
        ({}, {}, {"load": 240}, [160, 80], 0, 13.2, [None, None]),
        ({}, {}, {"load": 300, "last": (100, 50)}, [160, 110], -30, None, ["ramp_up", "ramp_up"]),
        ({}, {}, {"load": 300, "interval_h": 0.25}, [175, 95], -30, None, ["ramp_up", "ramp_up"]),
        (NO_RAMPS, {}, {"load": 300, "last": (100, 50)}, [200, 100], 0, 14, ["p_max", None]),
        ({}, {}, {"load": 260, "last": (280, 80)}, [220, 40], 0, 11.6, ["ramp_down", None]),
        ({}, {}, {"load": 360}, [200, 140], -20, None, ["p_max", "ramp_up"]),
        ({}, {}, {"load": 100}, [100, 20], 20, None, ["ramp_down", "p_min"]),
        ({}, {"cost": {"c1": 13}}, {"load": 240}, [150, 90], 0, 13, [None, None]),
        ({}, {"p_min_mw": 80, "p_max_mw": 80}, {"load": 250}, [170, 80], 0, 13.4, [None, "fixed"]),
        ({"prohibited_zones_mw": [[150, 165]]}, {}, {"load": 240}, [165, 75], 0, 13, ["zone", None]),
        ({}, {}, {"load": 240, "units": {"A": UnitState(online=False)}}, [0, 140], -100, None, ["offline", "ramp_up"]),
        ({"online": False}, {}, {"load": 240}, [0, 140], -100, None, ["offline", "ramp_up"]),
        (
            {},
            {},
            {"load": 300, "last": (170, 90), "options": {"reserve": {"mw": 20}}},
            [190, 110],
            0,
            14.4,
            ["reserve", None],
        ),
    ],
)
def test_one_interval(a, b, given, setpoints_mw, imbalance_mw, price, limits):
    result = one(two_units(a, b), **given)
    assert result.setpoints_mw == approx(setpoints_mw, abs=1e-7)
    assert result.imbalance_mw == approx(imbalance_mw, abs=1e-7)
    assert result.status == ("ok" if not imbalance_mw else "short" if imbalance_mw < 0 else "surplus")
    assert result.status == "ok" or result.status in codes(result)
    assert result.price_per_mwh == (price and approx(price))
    assert limits_of(result) == limits


def test_a_unit_above_its_limit_raises_an_alarm():
    assert [(n.code, n.unit) for n in one(two_units(), 260, (280, 80)).notices] == [("ramp_limited", "A")]


def test_points_that_do_not_span_the_unit_are_refused_by_name():
    with pytest.raises(InputError, match=r"\(B\): cost spans 0-10 MW"):
        two_units(b={"cost": {"points": [[0, 0], [10, 130]]}})


@pytest.mark.parametrize("method", ["direct", "lambda", "exact"])
def test_units_tied_on_a_flat_cost_share_pro_rata_in_either_order(method):
    small, large = ({"id": f"U{mw}", "p_min_mw": 0, "p_max_mw": mw, "cost": {"c1": 13}} for mw in (100, 200))
    options = {"solver": {"method": method}}
    assert one(fleet_of(small, large), 120, None, options).setpoints_mw == approx([40, 80])
    assert one(fleet_of(large, small), 120, None, options).setpoints_mw == approx([80, 40])


def test_a_slope_that_dips_by_rounding_is_convex_and_a_real_dip_is_not():
    rounded = two_units(b={"cost": {"points": [[20, 260], [60, 780], [100, 1299.999996], [150, 1949.999996]]}})
    result = one(rounded, 240)
    assert (result.method, result.price_basis) == ("direct", "marginal")
    assert result.setpoints_mw == approx([150, 90], abs=1e-4)
    dipping = two_units(b={"cost": {"points": [[20, 260], [100, 1300], [150, 1900]]}})
    result = one(dipping, 240)
    assert result.setpoints_mw == approx([100, 140])
    assert (result.price_basis, result.gap) == ("nonconvex", approx(0, abs=1e-6))
    with pytest.raises(InputError, match="rules out B"):
        one(dipping, 240, options={"solver": {"method": "direct"}})


@pytest.mark.parametrize("method", ["auto", "exact"])
@pytest.mark.parametrize(("last", "kept"), [((160, 80), None), ((140, 95), [150, 90]), ((185, 60), [170, 70])])
def test_of_two_equal_optima_the_nearer_is_chosen_and_kept(method, last, kept):
    run = series(
        two_units({"prohibited_zones_mw": [[150, 170]]}), [240] * 10, last, options={"solver": {"method": method}}
    )
    [chosen] = {tuple(result.setpoints_mw.round(6)) for result in run}
    assert list(chosen) in ([kept] if kept else [[150, 90], [170, 70]])


def test_a_wide_zone_is_crossed_at_full_ramp_and_the_fleet_settles():
    fleet = two_units({"prohibited_zones_mw": [[130, 155]]})
    run = series(fleet, [max(240 - 6 * step, 120) for step in range(50)], **FIVE_MINUTES)
    inside = [result for result in run if 130 < result.setpoints_mw[0] < 155]
    assert [result.setpoints_mw[0] for result in inside] == approx([150, 145, 140, 135])
    assert all(limits_of(result)[0] == "crossing" and "zone_crossing" in codes(result) for result in inside)
    assert (run[-1].status, run[-1].setpoints_mw) == ("ok", approx([80, 40]))


def test_look_ahead_avoids_the_shortfall_that_one_interval_at_a_time_walks_into():
    assert series(two_units(), [240, 345])[1].imbalance_mw == approx(-5)
    now = one(two_units(), 240, ahead=[345])
    assert (now.setpoints_mw, now.plan[0].setpoints_mw) == (approx([155, 85]), approx([200, 145]))
    assert one(two_units(), 345, now.carried_over).status == "ok"

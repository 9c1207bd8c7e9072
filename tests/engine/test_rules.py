"""The rules of dispatch: anchors, reach, zones, holds and unit status."""

import numpy as np
import pytest
from pytest import approx

from dispatchd import DispatchError, InputError
from dispatchd.model.inputs import CarriedOver, Demand, Inputs, StartingOutputs, UnitState
from dispatchd.solvers.horizon.pairs import Pairs
from tests import oracles
from tests.fleets import (
    ANY_COST,
    A,
    B,
    codes,
    fleet_of,
    limits_of,
    one,
    random_losses,
    random_units,
    reference_fleet,
    series,
    shipped,
    two_units,
)

FIVE_MINUTES = {"interval_h": 1 / 12}
WIDE_ZONE = {"prohibited_zones_mw": [[130, 155]]}
WIND = {"id": "W", "kind": "renewable", "p_min_mw": 0, "p_max_mw": 150, "ramp_down_mw_per_h": 10}


def test_the_anchor_is_the_initial_output_and_an_unknown_one_sets_no_ramp():
    units = one(two_units({"initial_mw": 60}), 270, None).to_dict()["units"]
    assert [(u["ramp_source"], u["ramp_from_mw"], u["max_mw"]) for u in units] == [
        ("initial", 60, 120),
        ("none", None, 150),
    ]


def test_a_revision_has_only_the_reach_that_is_left():
    assert one(two_units(), 300, reach_h=0.1).setpoints_mw == approx([166, 86])
    assert one(two_units({"ramp_up_mw_per_h": None}), 300, reach_h=0).setpoints_mw == approx([200, 80])


def test_in_doubt_setpoints_stay_within_reach_of_both():
    doubt = StartingOutputs(np.array([160.0, 80]), doubt_mw=(np.array([120.0, 80]), np.array([160.0, 130])))
    assert one(two_units(), 400, starting=doubt).setpoints_mw == approx([180, 140])
    assert one(two_units(), 100, starting=doubt).setpoints_mw == approx([100, 70])
    assert one(two_units(), 400, starting=doubt, reach_h=0.1).setpoints_mw == approx([140, 105])


@pytest.mark.parametrize("given", [{"units": {"A": UnitState(taken_out=True)}}, {}])
def test_a_unit_taken_out_ramps_down_and_costs_nothing_once_it_has_stopped(given):
    run = series(two_units(), [Demand(140, offline=() if given else ("A",))] * 3, **given)
    assert [result.setpoints_mw[0] for result in run] == approx([100, 40, 0])
    assert [result.unit_costs_per_h[0] for result in run] == approx([1100, 416, 0])
    assert [limits_of(result)[0] for result in run] == ["ramp_down", "ramp_down", "offline"]


def test_a_returning_unit_ramps_up_to_its_minimum():
    result = one(two_units(), 100, (0, 80), interval_h=0.5)
    assert (result.setpoints_mw, codes(result)) == (approx([30, 70]), {"ramp_limited"})


@pytest.mark.parametrize(
    ("state", "a_mw", "limit"),
    [
        (UnitState(p_max_mw=140), 140, "p_max"),
        (UnitState(p_max_mw=80), 100, "ramp_down"),
        (UnitState(p_min_mw=175), 175, "p_min"),
        (UnitState(fixed_mw=120), 120, "fixed"),
        (UnitState(fixed_mw=190, p_max_mw=150), 150, "fixed"),
        (UnitState(p_max_mw=100, ramp_down_mw_per_h=10), 150, "ramp_down"),
    ],
)
def test_status_changes_the_window(state, a_mw, limit):
    result = one(two_units(), 240, units={"A": state})
    assert (result.setpoints_mw[0], limits_of(result)[0]) == (approx(a_mw), limit)


def test_a_unit_fixed_inside_a_zone_is_held_at_its_nearer_edge():
    result = one(two_units(WIDE_ZONE), 240, units={"A": UnitState(fixed_mw=150)})
    assert (result.setpoints_mw[0], codes(result)) == (155, {"limits_in_zone"})


def test_a_hold_reissues_the_last_setpoints_within_the_present_windows():
    held = one(two_units(), None, units={"B": UnitState(p_max_mw=70)})
    assert (held.status, held.setpoints_mw.tolist()) == ("held", [160, 70])
    assert (held.load_mw, held.price_per_mwh, held.lower_bound_per_h, held.gap) == (None,) * 4
    assert one(two_units(), 300, hold=True).imbalance_mw == -60
    with pytest.raises(DispatchError):
        one(two_units(), None, None)


@pytest.mark.parametrize("later", [{"load": 300}, {"load": None}, {"load": 230, "ahead": [230] * 8}])
def test_a_crossing_goes_one_way_whatever_the_load_then_does(later):
    started = one(two_units(WIDE_ZONE), 150, (155, 20), **FIVE_MINUTES)
    assert started.setpoints_mw[0] == approx(150)
    result = one(two_units(WIDE_ZONE), last=started.carried_over, **later, **FIVE_MINUTES)
    assert [step.setpoints_mw[0] for step in (result, *result.plan)][:4] == approx(
        [145, 140, 135, 130][: 1 + len(result.plan)]
    )


def test_a_caller_who_keeps_only_the_setpoints_still_gets_across():
    setpoints_mw = (155, 20)
    for _ in range(25):
        setpoints_mw = one(two_units(WIDE_ZONE), 120, setpoints_mw, **FIVE_MINUTES).setpoints_mw
    assert setpoints_mw == approx([80, 40])


def test_a_zone_is_not_crossed_to_save_cost_nor_for_a_load_inside_it():
    assert series(two_units(WIDE_ZONE), [235] * 5 + [230, 225, 220] * 4, **FIVE_MINUTES)[-1].setpoints_mw[0] >= 155
    assert {
        result.setpoints_mw[0] for result in series(fleet_of(A | WIDE_ZONE), [148] * 12, (155,), **FIVE_MINUTES)
    } == {155}


@pytest.mark.parametrize("look_ahead", [0, 3])
def test_six_zoned_units_get_down_to_the_night_load_at_five_minutes(look_ahead):
    last = series(reference_fleet("zones6"), [930] * 30, None, ahead=[930] * look_ahead, **FIVE_MINUTES)[-1]
    assert (last.status, codes(last)) == ("ok", set())


def test_random_zoned_fleets_keep_their_ramps_never_stop_in_a_zone_and_settle():
    for seed in range(25):
        rng = np.random.default_rng(seed)
        units = random_units(rng, rng.integers(1, 5), ANY_COST, zones=True)
        fleet = fleet_of(*units, losses=random_losses(rng, len(units)) if seed % 4 == 0 else None)
        start_mw, aim_mw = rng.uniform(fleet.nameplate.p_min_mw, fleet.nameplate.p_max_mw, (2, len(units)))
        run = series(fleet, [aim_mw.sum()] * 70, start_mw, interval_h=0.25, options={"solver": {"method": "exact"}})
        path_mw = np.array([start_mw, *(result.setpoints_mw for result in run)])
        for unit, mw in zip(units, path_mw.T, strict=True):
            up_mw, down_mw, change_mw = (
                unit.get("ramp_up_mw_per_h", 1e9) / 4,
                unit.get("ramp_down_mw_per_h", 1e9) / 4,
                np.diff(mw),
            )
            assert ((change_mw <= up_mw + 1e-7) & (change_mw >= -down_mw - 1e-7)).all(), seed
            full_ramp = np.isclose(change_mw, up_mw) | np.isclose(change_mw, -down_mw)
            assert (oracles.allowed(unit, mw[1:]) | full_ramp).all(), seed
        assert np.ptp(path_mw[-5:], axis=0).max() < 1e-6, seed


def test_the_wind_keeps_to_no_ramp_and_is_curtailed_only_when_it_must_be():
    fleet = fleet_of(A, B, WIND)
    calm = one(fleet, Demand(300, available_mw={"W": 5}), (160, 80, 140))
    assert (calm.setpoints_mw[2], calm.to_dict()["curtailed_mw"], codes(calm)) == (5, 0, set())
    gale = one(fleet, Demand(200, available_mw={"W": 130}), (160, 80, 20))
    assert (gale.setpoints_mw, gale.to_dict()["curtailed_mw"]) == (approx([100, 20, 80]), approx(50))


def test_wind_with_no_forecast_stays_where_it_is_with_an_alarm():
    result = one(fleet_of(A, B, WIND), 300, (160, 80, 35))
    assert (result.setpoints_mw[2], codes(result)) == (35, {"availability_missing"})


def test_the_look_ahead_ramps_a_unit_down_in_time_for_its_outage_unless_the_load_needs_it():
    ahead = [Demand(150), Demand(140, offline=("A",))]
    ready = one(two_units(), 240, ahead=ahead)
    assert [step.setpoints_mw[0] for step in (ready, *ready.plan)] == approx([120, 60, 0])
    needed = one(two_units(), 300, ahead=ahead)
    assert (needed.status, needed.setpoints_mw) == ("ok", approx([160, 140]))


def test_an_unavoidable_shortfall_is_announced_with_its_time_and_size():
    [notice] = one(two_units(), 240, ahead=[300, 380], start_s=0).notices
    assert notice == ("shortfall_ahead", "the interval from 1970-01-01T02:00:00Z will be 30 MW short", None)


def test_balance_comes_before_reserve_and_reserve_before_the_cap():
    fleet = two_units({"co2_t_per_mwh": 0.4}, {"co2_t_per_mwh": 1.0})
    result = one(fleet, 300, (170, 90), {"reserve": {"mw": 25}, "emissions": {"cap_t_per_h": 100}})
    assert (result.status, result.setpoints_mw) == ("ok", approx([190, 110]))
    assert codes(result) == {"reserve_short", "emission_cap_exceeded"}
    assert result.to_dict()["reserve_shortfall_mw"] == 5


def test_cost_follows_the_coal_and_a_models_curve_takes_its_place():
    fleet = two_units({"gcv_kcal_per_kg": 4000})
    poor = one(fleet, 240, units={"A": UnitState(gcv_kcal_per_kg=3200)})
    a_mw = poor.setpoints_mw[0]
    assert poor.unit_costs_per_h[0] == approx(1.25 * (10 * a_mw + 0.01 * a_mw**2))
    assert 1.25 * (10 + 0.02 * a_mw) == approx(poor.price_per_mwh)
    modelled = one(fleet, 240, units={"A": UnitState(gcv_kcal_per_kg=3200, cost=(0, 10, 0.02), cost_note="network")})
    assert (modelled.setpoints_mw, modelled.to_dict()["units"][0]["cost_note"]) == (approx([120, 120]), "network")


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"options": {"solver": {"method": "pso"}, "reserve": {"load_share": 0.1}}}, "'pso' cannot honour reserve"),
        ({"options": {"solver": {"method": "lambda"}}, "ahead": [240]}, "cannot honour look-ahead"),
        ({"options": {"solver": {"method": "ga"}, "emissions": {"cap_t_per_h": 0}}}, "cannot honour an emission cap"),
        ({"options": {"solver": {"loss_model": "scaled"}}}, "needs a first loss"),
        ({"options": {"solver": {"efficiency_weighting": True}}}, "needs an efficiency for A, B"),
    ],
)
def test_what_a_method_cannot_honour_is_refused(given, cause):
    with pytest.raises(InputError, match=cause):
        one(two_units(), 240, **given)


def test_reserve_that_only_a_forecast_asks_of_a_search_is_still_held():
    result = one(two_units(), Demand(300, reserve_mw=20), (170, 90), {"solver": {"method": "merit-order"}})
    assert (result.method, result.setpoints_mw) == ("qp", approx([190, 110]))


def test_inputs_come_back_from_json_to_the_last_bit():
    last = CarriedOver(np.array([1 / 3, np.nan]), plan_mw=np.array([[0.1, 0.7]]))
    inputs = Inputs(
        Demand(0.1 + 0.2, 5, {"W": 1e-7}, ("A",)), 1 / 12, last=last, units={"A": UnitState(cost=(1, 2, 3))}
    )
    again = Inputs.from_json(inputs.to_json())
    assert (again.demand, again.interval_h, again.units) == (inputs.demand, inputs.interval_h, inputs.units)
    assert again.last.setpoints_mw.tobytes() == last.setpoints_mw.tobytes()
    assert again.last.plan_mw.tolist() == [[0.1, 0.7]]


@pytest.mark.parametrize("given", [{"options": {"reserve": {"mw": 30}}}, {"ahead": [300]}])
def test_a_tie_is_still_shared_pro_rata_when_another_unit_is_constrained(given):
    tied = [{"id": f"T{mw}", "p_min_mw": 0, "p_max_mw": mw, "reserve_max_mw": 0, "cost": {"c1": 13}} for mw in (40, 80)]
    cheap = {"id": "C", "p_min_mw": 0, "p_max_mw": 100, "cost": {"c1": 5}}
    slow = {"id": "S", "p_min_mw": 0, "p_max_mw": 100, "ramp_up_mw_per_h": 50, "reserve_max_mw": 0, "cost": {"c1": 20}}
    result = one(fleet_of(*tied, cheap, slow), 160, None, **given)
    assert result.method == "qp"
    assert result.setpoints_mw[:2] == approx([30, 60] if "options" in given else [10, 20])


def test_losses_by_which_more_output_would_deliver_less_are_refused():
    with pytest.raises(InputError, match="more output from A would deliver less"):
        one(fleet_of(A, B, losses={"b": [[3e-3, 0], [0, 1e-3]]}), 100)


def test_ties_are_pro_rata_under_a_cap_and_stay_put_through_a_plan():
    tied = [{"id": f"T{mw}", "p_min_mw": 0, "p_max_mw": mw, "cost": {"c1": 13}} for mw in (100, 200)]
    fleet = fleet_of(*tied, A | {"cost": {"c1": 5}, "co2_t_per_mwh": 1})
    first = one(fleet, 330, (0, 0, 160), {"emissions": {"cap_t_per_h": 150}}, [330] * 3)
    assert [step.setpoints_mw for step in (first, *first.plan)] == [approx([60, 120, 150])] * 4


def test_a_revision_is_given_less_work(monkeypatch):
    moves = []
    monkeypatch.setattr(Pairs, "improve", lambda *_: moves.append(1))
    given = {"fleet": shipped("steam"), "load": 900, "last": None, "ahead": [1300, 900, 1300, 900]}
    one(**given, reach_h=0.5)
    urgent = len(moves)
    one(**given)
    assert 0 < urgent < (len(moves) - urgent) / 2


@pytest.mark.parametrize("ahead", [[], [240] * 3])
def test_a_steady_load_moves_no_tied_unit_though_its_window_moves_with_it(ahead):
    first, *rest = series(two_units({"cost": {"c1": 13}}, {"cost": {"c1": 13}}), [240] * 4, (190, 30), ahead=ahead)
    assert all(step.setpoints_mw == approx(first.setpoints_mw) for later in rest for step in (later, *later.plan))


@pytest.mark.parametrize(("zones", "method"), [([], "qp"), ([[175, 180]], "dp")])
def test_a_steady_load_moves_no_tied_unit_under_a_cap(zones, method):
    units = [
        A | {"id": name, "cost": {"c1": 10}, "co2_t_per_mwh": rate, "prohibited_zones_mw": zones}
        for name, rate in zip("ABC", (1, 0.4, 0.7), strict=True)
    ]
    first, *rest = series(fleet_of(*units), [400] * 4, (190, 70, 140), options={"emissions": {"cap_t_per_h": 285}})
    assert first.method == method
    assert all(later.setpoints_mw == approx(first.setpoints_mw) for later in rest)

"""PGLib-UC files: their conventions on a small instance, their errors, and one public day."""

import json
from copy import deepcopy

import pytest

from dispatchd import InputError, commit, load_fleet
from tests.reference import reference_path


def thermal(low_mw, high_mw, per_mwh, **more):
    return {
        "must_run": 0,
        "power_output_minimum": low_mw,
        "power_output_maximum": high_mw,
        **dict.fromkeys(("ramp_up_limit", "ramp_down_limit", "ramp_startup_limit", "ramp_shutdown_limit"), high_mw),
        "time_up_minimum": 1,
        "time_down_minimum": 1,
        "time_up_t0": 0,
        "time_down_t0": 9,
        "power_output_t0": 0,
        "unit_on_t0": 0,
        "startup": [{"lag": 1, "cost": 0}],
        "piecewise_production": [{"mw": mw, "cost": per_mwh * mw} for mw in (low_mw, high_mw)],
    } | more


RUNNING = {"unit_on_t0": 1, "time_up_t0": 9, "time_down_t0": 0, "power_output_t0": 50}
INSTANCE = {
    "time_periods": 3,
    "demand": [80, 80, 80],
    "reserves": [0, 0, 0],
    "thermal_generators": {"A": thermal(10, 100, 10, **RUNNING), "B": thermal(20, 100, 50)},
    "renewable_generators": {},
}


@pytest.fixture
def written(tmp_path):
    def write(a=None, b=None, **keys):
        instance = deepcopy(INSTANCE) | keys
        instance["thermal_generators"]["A"] |= a or {}
        instance["thermal_generators"]["B"] |= b or {}
        (path := tmp_path / "instance.json").write_text(json.dumps(instance))
        return path

    return write


def test_reserve_must_fit_the_hours_ramp_and_no_ten_minutes(written):
    """From 50 MW, A can reach 90 in the first hour, so at 80 it holds only 10 MW. After that it holds 20."""
    run = commit(written(a={"ramp_up_limit": 40}, reserves=[15, 15, 15]))
    assert run.setpoints_mw.tolist() == [[60, 20], [80, 0], [80, 0]]
    assert [each.price_per_mwh for each in run.dispatches] == [10, 10, 10]


def test_a_first_hour_is_capped_by_the_start_limit_and_by_the_minimum_plus_the_ramp(written):
    peak = {"demand": [80, 150, 80]}
    assert commit(written(b={"ramp_up_limit": 30}, **peak)).setpoints_mw[:, 1].tolist() == [0, 50, 0]
    assert commit(written(b={"ramp_up_limit": 29}, **peak)).setpoints_mw[:, 1].tolist() == [21, 50, 0]
    assert commit(written(b={"ramp_startup_limit": 49}, **peak)).setpoints_mw[:, 1].tolist() == [20, 50, 0]


def test_a_unit_above_its_shutdown_limit_cannot_stop_in_the_first_hour(written):
    assert commit(written(b=RUNNING | {"ramp_shutdown_limit": 49})).online[:, 1].tolist() == [True, False, False]


def test_renewables_have_hourly_minimums_and_hold_no_reserve(written):
    wind = {"W": {"power_output_minimum": [0, 75, 0], "power_output_maximum": [200, 75, 0]}}
    with pytest.warns(UserWarning, match="exceeds load and losses by 5 MW"):
        run = commit(written(a={"must_run": 1}, renewable_generators=wind, reserves=[95, 0, 0]))
    assert run.setpoints_mw.tolist() == [[10, 20, 50], [10, 0, 75], [80, 0, 0]]


@pytest.mark.parametrize(("next_lag", "restart_cost"), [(3, 10), (4, 300)])
def test_a_warm_restart_is_denied_until_the_next_lags_hour(written, next_lag, restart_cost):
    starts = {"startup": [{"lag": 1, "cost": 10}, {"lag": next_lag, "cost": 300}]}
    run = commit(written(b=starts, demand=[130, 80, 130]), gap=0)
    assert run.start_costs[:, 1].tolist() == [300, 0, restart_cost]
    assert run.lower_bound == pytest.approx(run.total_cost)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"demand": [80, 80]}, "instance.json: demand: has 2 values, but time_periods is 3"),
        ({"b": {"ramp_up_limit": "fast"}}, "thermal_generators.B.ramp_up_limit: must be a valid number"),
        ({"b": {"ramp_startup_limit": 5}}, r"thermal_generators.B: ramp_startup_limit \(5\) is below"),
        ({"b": {"shutdown_cost": 5}}, "unknown key 'shutdown_cost'"),
        ({"b": {"power_output_maximum": 120}}, r"\(B\): cost spans 20-100 MW"),
    ],
)
def test_a_bad_instance_is_refused_with_the_place(written, changes, words):
    with pytest.raises(InputError, match=words):
        commit(written(**changes))


def test_what_belongs_to_a_fleet_and_a_forecast_is_refused(written):
    with pytest.raises(InputError, match="interval: does not apply to a PGLib-UC instance"):
        commit(written(), interval="5m")
    with pytest.raises(InputError, match="give it to `dispatchd commit` with no forecast"):
        load_fleet(written())
    with pytest.raises(InputError, match="is not a PGLib-UC instance, so it needs a forecast too"):
        commit("config/six-unit.toml")


def test_a_public_day_comes_within_one_percent_with_a_valid_bound():
    name = "rts_gmlc/2020-07-06.json"
    known = json.loads(reference_path("commitment/expected.json").read_text())["instances"][name]
    run = commit(reference_path(f"commitment/{name}"), gap=0.01, time_limit=600)
    assert known["lower_bound"] <= run.total_cost <= 1.01 * known["lower_bound"]
    assert 0.99 * run.total_cost <= run.lower_bound <= known["best_cost"]
    assert not run.warnings

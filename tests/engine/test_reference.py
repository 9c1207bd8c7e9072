"""Public test systems against their known optima."""

import csv
import json

import numpy as np
import pytest
from pytest import approx

from dispatchd import Fleet
from dispatchd.engine.simulation import Run
from dispatchd.files.forecast import read_forecast
from dispatchd.model.forecast import Forecast
from dispatchd.model.options import Options
from dispatchd.model.timeline import Timeline
from tests import oracles
from tests.fleets import codes, loads_mw, one, reference_fleet
from tests.reference import expected, reference_path


def close_to(cost):
    return approx(cost, abs=max(0.01, 1e-6 * cost))


@pytest.mark.parametrize("seed", [0, 1, 2**40])
def test_every_single_interval(seed):
    for row in expected("single"):
        result = one(reference_fleet(row["fleet"]), row["load_mw"], None, {"solver": {"seed": seed}})
        assert result.cost_per_h == close_to(row["cost_per_h"]), row
        assert result.gap <= 1e-6, row


def day(name):
    return next(row for row in expected("days") if row["fleet"] == name)


@pytest.mark.parametrize("name", ["six-unit", "rts73"])
def test_days_one_interval_at_a_time(name):
    row = day(name)
    timeline = Timeline().merged(read_forecast(reference_path(row["loads"])), 3600)
    run = list(Run(reference_fleet(name), timeline, Options(), 3600).simulate(0))
    short_mw = [-hour.imbalance_mw for hour in run if hour.status != "ok"]
    assert sum(hour.cost_per_h for hour in run) == close_to(row["cost"])
    assert (len(short_mw), sum(short_mw)) == (row.get("short_intervals", 0), approx(row.get("short_mwh", 0), abs=0.01))


@pytest.mark.parametrize(
    ("name", "gap"), [("ferc978", 0), ("dynamic10", 0.0027), ("dynamic5", 0.0105), ("dynamic5-loss", 0.0117)]
)
def test_days_planned_at_once(name, gap):
    row, data = day(name), json.loads(reference_path(f"fleets/{name}.json").read_text())
    loads, units = loads_mw(reference_path(row["loads"])), data["units"]
    first = one(reference_fleet(name), loads[0], None, {"solver": {"time_limit_s": 28}}, loads[1:])
    plan_mw = np.array([step.setpoints_mw for step in (first, *first.plan)])
    cost = oracles.fleet_cost(units, plan_mw).sum()
    assert plan_mw.sum(axis=1) - oracles.loss_mw(data.get("losses"), plan_mw) == approx(loads, abs=1e-6)
    for unit, mw in zip(units, plan_mw.T, strict=True):
        assert oracles.allowed(unit, mw).all()
        assert (
            -unit["ramp_down_mw_per_h"] - 1e-7
            <= np.diff(mw).min()
            <= np.diff(mw).max()
            <= unit["ramp_up_mw_per_h"] + 1e-7
        )
    assert cost * (1 - first.gap) <= row["cost"] * (1 + 1e-9)
    assert first.gap <= gap
    assert cost <= row["cost"] * (1 + (1e-4 if gap else 1e-6))
    assert not row["optimal"] or cost >= row["cost"] * (1 - 1e-6)


def test_the_rts_gmlc_week_at_five_minutes_with_wind_reserve_and_look_ahead():
    rows = list(csv.DictReader(reference_path("rts-gmlc/real_time_5min_2020-08-23_7d.csv").read_text().splitlines()))
    points = [
        {"start": f"{r['time']}Z", "load_mw": float(r["load_mw"]), "available_mw": {"WIND": float(r["wind_mw"])}}
        for r in rows
    ]
    wind = {"id": "WIND", "kind": "renewable", "p_min_mw": 0, "p_max_mw": max(float(row["wind_mw"]) for row in rows)}
    fleet = Fleet.from_dict({"units": [*reference_fleet("rts73").spec.to_dict()["units"], wind]})
    timeline = Timeline().merged(Forecast(issued_at=points[0]["start"], points=points), 300)
    options = Options.model_validate({"reserve": {"load_share": 0.03}, "solver": {"time_limit_s": 600}})
    before_mw, count, limits = None, 0, fleet.nameplate
    for result, row in zip(Run(fleet, timeline, options, 300).simulate(12), rows, strict=True):
        mw, count = result.setpoints_mw, count + 1
        assert codes(result) <= {"surplus", "short", "reserve_short", "shortfall_ahead"}, row
        assert len(result.plan) == min(12, len(rows) - count)
        assert mw[-1] <= float(row["wind_mw"]) + 1e-9
        assert result.status != "ok" or mw.sum() == approx(float(row["load_mw"]), abs=1e-6)
        if before_mw is not None:
            assert (mw - before_mw <= limits.ramp_up_mw_per_h / 12 + 1e-7).all()
            assert (before_mw - mw <= limits.ramp_down_mw_per_h / 12 + 1e-7).all()
        before_mw = mw
    assert count == 2016

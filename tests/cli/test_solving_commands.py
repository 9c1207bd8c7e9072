import csv
import json
import re
import shutil
import sys
from pathlib import Path

import pytest
from pytest import approx

from dispatchd.cli import JOBS, output
from dispatchd.solvers.registry import METHODS
from tests.fleets import CONFIG, A, B
from tests.integration.servers import free_port


@pytest.fixture(autouse=True)
def examples(tmp_path, monkeypatch):
    shutil.copytree(CONFIG, tmp_path, dirs_exist_ok=True, ignore=shutil.ignore_patterns("state"))
    monkeypatch.chdir(tmp_path)
    Path("two.json").write_text(json.dumps({"units": [A | {"id": "-A 1"}, B]}))
    Path("gap.csv").write_text("start,load_mw\n" + "".join(f"2026-01-05T0{h}:00Z,240\n" for h in (0, 1, 3)))


def test_the_six_unit_day_as_a_table_as_json_and_as_csv(run):
    assert "Total cost 313,435.03, with 226.11 MWh of losses" in run("simulate six-unit.toml six-unit-day.csv").out
    day = run("simulate six-unit.toml six-unit-day.csv --json --csv day.csv --report day.html").json
    assert (day["total_cost"], day["total_loss_mwh"]) == approx((313_435.03, 226.11), abs=0.005)
    rows = list(csv.DictReader(Path("day.csv").read_text().splitlines()))
    assert [float(row["setpoint_mw:G1"]) for row in rows] == [d["units"][0]["setpoint_mw"] for d in day["dispatches"]]
    assert (rows[23]["seq"], rows[23]["end"]) == ("24", "2026-01-06T00:00:00Z")
    assert "six-unit" in Path("day.html").read_text()


def test_totals_count_hours_whatever_the_interval(run):
    day = run("simulate six-unit.toml six-unit-day.csv --interval 30m --json").json
    assert (len(day["dispatches"]), day["total_cost"]) == (48, approx(313_435.03, rel=1e-4))


def test_a_plan_has_a_bound_and_costs_no_more_than_one_interval_at_a_time(run):
    Path("morning.csv").write_text("\n".join(Path("six-unit-day.csv").read_text().splitlines()[:12]))
    planned, stepped = (run(f"{command} steam.toml morning.csv --json").json for command in ("plan", "simulate"))
    assert planned["lower_bound"] <= planned["total_cost"] <= stepped["total_cost"] * (1 + 1e-7)
    assert planned["gap"] < 1e-3


def test_a_late_plan_says_so_and_still_covers_every_interval(run):
    late = run("plan six-unit.toml six-unit-day.csv --time-limit 1e-9 --json")
    assert (len(late.json["dispatches"]), "gap" in late.json) == (24, False)
    assert "the look-ahead failed" in late.err


def test_a_gap_is_held_by_simulate_and_refused_by_plan(run):
    held = run("simulate two.json gap.csv --json")
    assert (held.status, [d["status"] for d in held.json["dispatches"]]) == (0, ["ok", "ok", "held", "ok"])
    assert "02:00:00Z: no forecast covers" in held.err
    refused = run("plan two.json gap.csv")
    assert (refused.status, refused.out) == (2, "")
    assert "error: a plan needs an unbroken forecast, and none covers 2026-01-05T02:00:00Z" in refused.err


def test_a_forecast_off_the_hour_is_warned_of_with_the_offset_that_fits_it(run):
    Path("india.csv").write_text(Path("six-unit-day.csv").read_text().replace("Z", "+05:30"))
    assert "--offset 30m" in run("simulate six-unit.toml india.csv").err
    fitted = run("simulate six-unit.toml india.csv --offset 30m --json")
    assert (fitted.json["total_cost"], fitted.err) == (approx(313_435.03, abs=0.005), "")


def test_a_shortfall_prints_its_result_and_exits_with_3(run):
    short = run("solve two.json --load 360 --json")
    assert (short.status, short.json["imbalance_mw"], short.json["price_per_mwh"]) == (3, -10, None)
    assert "10 MW short" in short.err
    assert not {"area", "seq", "start"} & short.json.keys()
    assert run("simulate two.json six-unit-day.csv").status == 3


def test_a_price_from_a_non_convex_solve_is_labelled(run):
    assert "not convex" in run("solve steam.toml --load 1000").out


def test_compare_gives_each_method_its_gap_to_the_proved_bound(run):
    Path("quick.toml").write_text('area = "x"\nfleet = "steam.toml"\n[solver.search]\nevaluations = 500\n')
    rows = {
        row["method"]: row
        for row in run("compare steam.toml --load 1000 --seeds 3 --no-finish -c quick.toml --json").json["methods"]
    }
    assert rows.keys() == METHODS.keys()
    assert "S1" in rows["direct"]["refused"]
    assert rows["exact"]["gap"] <= 1e-6 < rows["ga"]["gap"] < rows["proportional"]["gap"]
    assert (rows["ga"]["runs"], rows["ga"]["worst_cost_per_h"] > rows["ga"]["cost_per_h"]) == (3, True)
    assert "Left out: method 'direct'" in run("compare steam.toml --load 1000 -c quick.toml").out


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("solve nowhere.toml --load 1", "nowhere.toml"),
        ("solve two.json --load nan", "must be a finite number"),
        ("solve two.json --load 240 --interval 7m", "--interval: '7m' must"),
        ("solve two.json --load 240 --reserve -1", "--reserve: must be greater"),
        ("solve two.json --load 240 --first-loss 5", "needs --loss-model"),
        ("solve two.json --load 240 --available W", "UNIT=MW"),
        ("solve steam.toml --load 900 --method direct", "rules out S1, S2, S3, S4, S5"),
        ("simulate two.json gap.csv --look-ahead 2 --method pso", "cannot honour look-ahead"),
        ("simulate two.json gap.csv --csv nowhere/day.csv", "no such folder"),
        ("simulate two.json gap.csv --offset soon", "--offset: 'soon' is not a duration"),
        ("compare two.json --load 240 --time-limit 0", "--time-limit: must be greater"),
        ("solve two.json --load 240 --available b=5", "the nearest is 'B'"),
        ("plan two.json gap.csv", "fill the gap, or use simulate"),
        ("simulate two.json gap.csv --csv gap.csv", "would be lost"),
        ("simulate two.json gap.csv --csv two.json", "would be lost"),
    ],
)
def test_bad_input_exits_with_2_and_names_its_cause(run, line, cause):
    outcome = run(line)
    assert (outcome.status, outcome.out) == (2, "")
    assert cause in outcome.err


def test_a_long_run_on_a_terminal_shows_progress_and_loses_no_item(monkeypatch, capsys):
    monkeypatch.setattr(output, "monotonic", iter(range(100)).__next__)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    assert list(output.progress(range(9), 9)) == list(range(9))
    assert "Solving" in capsys.readouterr().err


def test_help_lists_each_command_under_its_job(run):
    panels = re.findall(r"─ ([^─]+) ─+[╮┐]\n(.*?)[╰└]", run("--help").out, re.DOTALL)
    listed = {title: re.findall(r"^│ (\w[\w-]*)", body, re.MULTILINE) for title, body in panels if title != "Options"}
    assert listed == {job: list(commands) for job, commands in JOBS.items()}


def test_a_broker_that_is_not_there_comes_with_advice(run):
    Path("s.toml").write_text(f'area = "x"\nfleet = "two.json"\n[mqtt]\nport = {free_port()}\n')
    outcome = run("forecast send gap.csv -c s.toml")
    assert outcome.status == 1
    assert "Connection refused; check that the broker is running" in outcome.err

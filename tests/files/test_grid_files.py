"""Grids in fleet files and MATPOWER cases, and the forecast's columns for them."""

import pytest

from dispatchd import Fleet, InputError, load_fleet, load_forecast
from dispatchd.files import matpower_grid
from dispatchd.files.matpower_text import MostRows
from dispatchd.model.grid.spec import MAX_BUSES
from dispatchd.model.timeline import Timeline
from tests.files.grids import CASE, TRIANGLE, changed

BRANCH = "2 3 0 0.1 0 0 0 0 0 0 1;"


@pytest.fixture
def heard():
    return []


@pytest.fixture
def fleet_of(tmp_path, heard):
    def read(text, name="case.m", grid=True):
        (tmp_path / name).write_text(text)
        return load_fleet(tmp_path / name, grid=grid, warn=heard.append)

    return read


@pytest.fixture
def forecast_of(tmp_path, heard):
    def read(titles, *rows):
        lines = [f"start,{titles}", *(f"2026-01-05T0{hour}:00Z,{row}" for hour, row in enumerate(rows))]
        (tmp_path / "day.csv").write_text("\n".join(lines))
        return load_forecast(tmp_path / "day.csv", warn=heard.append)

    return read


def test_a_case_has_the_grid_of_the_same_fleet_file(fleet_of):
    case, written = fleet_of(CASE), fleet_of(TRIANGLE, "fleet.toml")
    assert case.spec.grid.model_dump() == written.spec.grid.model_dump()
    assert [unit.bus for unit in case.spec.units] == ["1", "2"]
    assert Fleet.from_dict(case.spec.to_dict()).spec == case.spec


def test_without_the_flag_a_cases_grid_is_not_even_looked_at(fleet_of, heard):
    fleet = fleet_of(CASE + "mpc.branch(:, 4) = 0;\n", grid=False)
    assert fleet.grid is None
    assert "bus" not in fleet.spec.to_dict()["units"][0]
    assert "left out: the network" in heard[0]


def test_taps_shifts_and_lines_out_of_service(fleet_of):
    fleet = fleet_of(changed(CASE, BRANCH, "2 3 0 -0.3 0 Inf 0 0 1.05 -2 0;", "= 100;", "= 1d1;"))
    line = {"id": "L2", "from": "2", "to": "3", "x": -0.3, "tap": 1.05, "shift_deg": -2, "online": False}
    grid = fleet.spec.to_dict()["grid"]
    assert (grid["lines"][1], grid["base_mva"]) == (line, 10)


def test_an_isolated_bus_takes_its_load_lines_and_units_with_it_and_the_rest_keep_their_names(fleet_of, heard):
    fleet = fleet_of(changed(CASE, "1 3 0 0 0;", "1 4 25 0 0;"))
    assert (fleet.ids, fleet.grid.bus_ids, fleet.grid.line_ids) == (("G2",), ("2", "3"), ("L2",))
    assert fleet.grid.load_mw.sum() == 150
    assert "1 isolated buses" in heard[0]


@pytest.mark.parametrize(("rows", "warned"), [("\n1 2 1 10 10;\n", True), ("\n", False)])
def test_dc_lines_are_not_dropped_in_silence(fleet_of, heard, rows, warned):
    fleet_of(f"{CASE}mpc.dcline = [{rows}];\n")
    assert any("mpc.dcline" in line for line in heard) == warned


@pytest.mark.parametrize(
    ("old", "new", "problem"),
    [
        (BRANCH, "2 9 0 0.1 0 0 0 0 0 0 1;", "line 14 (L2): bus 9 is not in mpc.bus"),
        (BRANCH, "2 3 0 0 0 0 0 0 0 0 1;", "line 14 (L2): x: must not be zero"),
        (BRANCH, "2 2 0 0.1 0 0 0 0 0 0 1;", "line 14 (L2): has both ends at bus 2"),
        (BRANCH, "2 3 0 0.1 0 -5 0 0 0 0 1;", "line 14 (L2): limit_mw: must be greater than 0"),
        (BRANCH, "2 3 0 0.1 0 0 0 0 0 0 NaN;", "line 14 (L2): a branch needs 11 columns"),
        (BRANCH, "2 3 0 0.1 0 0 0 0 0 1;", "line 14: has 10 values"),
        (BRANCH, "2 3 0 1_0 0 0 0 0 0 0 1;", "line 14: '1_0' is not a number"),
        (BRANCH, "2 3 0 -0.2 0 0 0 0 0 0 1;", "grid: no power flow exists"),
        ("2 0 0 0 0 1 100", "7 0 0 0 0 1 100", "line 10 (G2): bus 7 is not in mpc.bus"),
        ("2 2 0 0 0;", "1 2 0 0 0;", "line 5 (bus 1): is also the bus at line 4"),
        ("2 2 0 0 0;", "2.5 2 0 0 0;", "line 5: a bus needs 5 columns, with a whole number"),
        ("140 0 10", "NaN 0 10", "line 6 (bus 3): load_mw: "),
        ("mpc.branch", "mpc.lines", "the case has no matrix mpc.branch"),
        ("mpc.baseMVA = 100;", "", "the case has no mpc.baseMVA"),
        ("= 100;", "= 50 * 2;", "baseMVA is set by code"),
        ("mpc.gencost", "mpc.bus(:, 3) = 0;\nmpc.gencost", "line 17: bus is changed by code"),
    ],
)
def test_a_bad_case_is_refused_by_its_row(fleet_of, tmp_path, old, new, problem):
    with pytest.raises(InputError) as refusal:
        fleet_of(changed(CASE, old, new))
    [line] = refusal.value.problems
    assert line.startswith(f"{tmp_path / 'case.m'}: {problem}")


@pytest.mark.parametrize(
    ("old", "new", "problem"),
    [
        ('from = "2"', 'from = "9"', "line 'L2' ends at '9', which is not among the buses"),
        ("x = 0.1, limit", "x = 0, limit", r"\(L3\).x: must not be zero"),
        ('bus = "2", ', "", "B is on no bus"),
        ('bus = "2"', 'bus = "9"', "B is on bus '9'"),
        ("x = 0.1, limit", "x = -0.2, limit", "no power flow exists.*L3"),
    ],
)
def test_a_bad_grid_is_refused_by_the_elements_name(fleet_of, old, new, problem):
    with pytest.raises(InputError, match=f"fleet.toml: .*{problem}"):
        fleet_of(changed(TRIANGLE, old, new), "fleet.toml", grid=False)


def test_too_many_buses(fleet_of, monkeypatch):
    units = [{"id": "A", "bus": "0", "p_min_mw": 0, "p_max_mw": 1, "cost": {"c1": 1}}]
    with pytest.raises(InputError, match=f"grid.buses: .*at most {MAX_BUSES}"):
        Fleet.from_dict({"units": units, "grid": {"buses": [{"id": str(n)} for n in range(MAX_BUSES + 1)]}})
    monkeypatch.setitem(matpower_grid._MATRICES, "bus", MostRows(2, "2 buses"))
    with pytest.raises(InputError, match="over the limit of 2 buses"):
        fleet_of(CASE)


@pytest.mark.parametrize(
    ("name", "text"), [("fleet.toml", TRIANGLE.partition("[grid]")[0]), ("fleet.csv", "id,pmin,pmax,c1\nA,0,100,10")]
)
def test_asking_for_a_grid_that_is_not_there(fleet_of, name, text):
    with pytest.raises(InputError, match=f"{name}: the grid was asked for .* has no grid.*--grid is grid="):
        fleet_of(text, name)


def test_pypsas_lines_are_not_dropped_in_silence(fleet_of, tmp_path, heard):
    (tmp_path / "lines.csv").write_text("name,bus0,bus1,x,s_nom\nL,a,b,0.1,50")
    fleet_of("name,p_nom,marginal_cost\ncoal,200,20", "generators.csv", grid=False)
    assert any("lines.csv beside it were not read" in line for line in heard)


def test_a_forecasts_columns(forecast_of, heard):
    forecast = forecast_of("load_mw,bus_load_mw:2,Bus load: North 1 (kW),Lines out", "150,-5,2500,", "160,,,L1; L2")
    assert [(point.load_mw, point.bus_load_mw, point.lines_out) for point in forecast.points] == [
        (150, {"2": -5, "North 1": 2.5}, None),
        (160, None, ("L1", "L2")),
    ]
    assert heard == []


@pytest.mark.parametrize(
    ("titles", "row", "problem"),
    [
        ("bus_load_mw:2", "lots", "line 2.*bus_load_mw:2.*not a number"),
        ("bus_load_mw:2,Bus load:2", "1,2", "is given twice"),
        ("lines_out,Lines Out", "L1,L2", "is given twice"),
    ],
)
def test_bad_forecast_columns(forecast_of, titles, row, problem):
    with pytest.raises(InputError, match=problem):
        forecast_of(f"load_mw,{titles}", f"150,{row}")


def test_a_misspelt_column_is_not_passed_over_in_silence(forecast_of, heard):
    forecast_of("load_mw,line_out", "150,L1")
    assert "bus_load_mw:<bus> and lines_out" in heard[0]


def test_an_interval_has_the_mean_bus_loads_and_every_outage(forecast_of):
    forecast = forecast_of("load_mw,bus_load_mw:2,lines_out", "100,10,L2", "200,40,L1")
    timeline, start_s = Timeline().merged(forecast, 3600), forecast.points[0].start.timestamp()

    def asked(hours, target):
        demand = timeline.demand(start_s, start_s + hours * 3600, target)
        return demand.bus_load_mw, demand.lines_out

    assert asked(1, "mean") == ({"2": 10}, ("L2",))
    assert asked(1.5, "mean") == ({"2": 20}, ("L1", "L2"))
    assert asked(1.5, "end") == ({"2": 40}, ("L1", "L2"))


@pytest.mark.parametrize(
    ("title", "cell", "cause"),
    [
        ("bus_load_mw:2", "150", None),
        ("bus_load_mw:2", "-20", None),
        ("bus_load_mw:3", "149.9", None),
        ("bus_load_mw:9", "10", "the grid has no bus '9'"),
        ("lines_out", "L9", "the grid has no line 'L9'"),
        ("bus_load_mw:2", "160", "adds up to 160 MW, which is more than the load_mw of 150"),
        ("bus_load_mw:3", "100", "no other bus has a load to take up the difference"),
    ],
)
def test_a_forecast_must_fit_the_grid(fleet_of, forecast_of, title, cell, cause):
    forecast = forecast_of(f"load_mw,{title}", f"150,{cell}", f"150,{cell}")
    assert [cause in misfit for misfit in forecast.misfits(fleet_of(CASE))] == ([True] if cause else [])
    [misfit] = forecast.misfits(fleet_of(CASE, grid=False))
    assert f"{title.partition(':')[0]} is given, but the fleet has no grid" in misfit

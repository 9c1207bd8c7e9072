"""No field of a point that was replaced passes for a current one, on a real InfluxDB."""

import json
import random
import re
import shutil
from contextlib import closing

import pytest

from deploy.grafana.generate import history
from dispatchd.adapters.influx import Outbox
from dispatchd.adapters.points import points
from dispatchd.journal.interface import Record
from dispatchd.journal.sqlite_writer import SqliteJournal
from dispatchd.model.times import iso
from dispatchd.service.intake.inbox import Exported
from dispatchd.settings.service import load_settings
from tests.console.grids import chain
from tests.integration.servers import InfluxDB, wait_for
from tests.integration.test_database_faults import drain, exporting, gateway
from tests.service.rig import HOUR, NOON, Rig, seconds, two_units, write_settings


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with InfluxDB(tmp_path_factory.mktemp("replaced")) as server:
        yield server


class Database:
    """One that deletes, or the same behind a proxy that lets only writes through."""

    def __init__(self, server, url, deletes, deletions):
        self.server, self.url, self.deletes, self.deletions = server, url, deletes, deletions

    def shown(self, measurement, field, area="north"):
        """What a dashboard draws: (hours after noon, unit) -> value."""

        def values(query):
            rows = self.server.query(f'{query} GROUP BY "unit"')
            return {(hour(row["time"]), row["unit"]): row[field] for row in rows if row[field] is not None}

        where = f"area = '{area}'"
        drawn = values(history(field, measurement, where))
        if self.deletes:
            assert values(f'SELECT "{field}" FROM "{measurement}" WHERE {where}') == drawn
        return drawn

    def hours(self, measurement, field, unit=""):
        return [hours for hours, name in self.shown(measurement, field) if name == unit]


@pytest.fixture(params=["deletes", "only writes"])
def database(server, request):
    server.query("DROP DATABASE dispatch; CREATE DATABASE dispatch")
    deletes, deletions = request.param == "deletes", []

    def answer(http, body):
        if is_deletion := http.path.startswith("/query"):
            deletions.append(body)
        return 403 if is_deletion and not deletes else None

    with gateway(server.url, answer) as url:
        yield Database(server, url, deletes, deletions)


def hour(time):
    return (seconds(time) - NOON) / HOUR


def planning(folder, database, fleet=None, **tables):
    influxdb = {"api": "v1", "url": database.url}
    return Rig(folder, fleet or two_units(ramp=600), schedule={"look_ahead": 3}, influxdb=influxdb, **tables)


def copy(rig):
    with exporting(rig):
        drain(rig)


@pytest.mark.parametrize("copied_between", [True, False])
def test_a_plan_with_no_price_takes_the_old_price_away_and_a_later_one_brings_one_back(
    tmp_path, database, copied_between
):
    rig = planning(tmp_path, database)
    rig.forecast(240, 240, 240, 240)
    if copied_between:
        copy(rig)
        assert database.hours("plan", "price_per_mwh") == [1, 2, 3]
    for too_much_mw in 400, 410:
        rig.wait(60)
        rig.forecast(too_much_mw - 150, 240, 240, too_much_mw)
        assert rig.published("plan")[-1]["intervals"][2]["price_per_mwh"] is None
        copy(rig)
        assert database.hours("plan", "price_per_mwh") == [1, 2]
        assert database.shown("plan", "load_mw")[3, ""] == too_much_mw
    rig.wait(60)
    rig.forecast(240, 240, 240, 240)
    copy(rig)
    assert database.shown("plan", "price_per_mwh")[3, ""] == pytest.approx(13.2)


def test_a_plan_that_became_shorter_loses_its_end_and_past_plans_stay(tmp_path, database):
    rig = planning(tmp_path, database)
    rig.forecast(*[240] * 9)
    rig.next_interval()
    copy(rig)
    assert database.hours("plan", "load_mw") == [1, 2, 3, 4]
    rig.path.write_text(rig.path.read_text().replace('"look_ahead": 3', '"look_ahead": 1'))
    rig.restart()
    rig.next_interval()
    copy(rig)
    assert database.hours("plan", "load_mw") == database.hours("unit_plan", "setpoint_mw", "B") == [1, 2, 3]


def test_a_unit_that_left_is_no_longer_planned(tmp_path, database):
    rig = planning(tmp_path, database)
    rig.forecast(*[180] * 9)
    with exporting(rig):
        drain(rig)
        rig.reload({"units": rig.fleet["units"][:1]})
        rig.next_interval()
        drain(rig)
    assert database.hours("unit_plan", "setpoint_mw", "A") == [1, 2, 3, 4]
    assert max(database.hours("unit_plan", "setpoint_mw", "B"), default=0) <= 1


def test_an_interval_dispatched_again_on_a_new_journal_keeps_nothing_of_the_first(tmp_path, database):
    first = planning(tmp_path, database, reserve={"mw": 10})
    first.forecast(*[240] * 4)
    copy(first)
    assert database.hours("dispatch", "price_per_mwh") == database.hours("unit", "reserve_mw", "A") == [0]
    first.kill()
    shutil.rmtree(first.settings.state_dir)
    second = planning(tmp_path, database)
    second.forecast(*[400] * 4)
    copy(second)
    assert database.shown("dispatch", "load_mw") == {(0, ""): 400}
    for measurement, field in ("dispatch", "price_per_mwh"), ("unit", "reserve_mw"), ("plan", "price_per_mwh"):
        assert database.shown(measurement, field) == {}


def test_a_revision_with_no_price_breaks_the_line_of_the_price(tmp_path, database):
    rig = planning(tmp_path, database)
    rig.forecast(240, 240)
    rig.wait(HOUR / 2)
    rig.status("B", online=False)
    copy(rig)
    rows = database.server.query(history("price_per_mwh", "dispatch", "area = 'north'"))
    assert [(hour(row["time"]), row["price_per_mwh"]) for row in rows] == [(0, pytest.approx(13.2)), (0.5, None)]


def test_plans_that_only_roll_on_delete_nothing_after_the_first(tmp_path, database):
    rig = planning(tmp_path, database)
    rig.forecast(*[240] * 9)
    for _ in range(4):
        rig.next_interval()
    copy(rig)
    assert len(database.deletions) == 1
    assert not [code for code, _ in rig.active if re.match("database|points", code)]


@pytest.mark.parametrize("failures", [1, 1000])
def test_a_deletion_that_finds_the_server_busy_is_tried_again_but_not_for_ever(tmp_path, server, failures):
    server.query("DROP DATABASE dispatch; CREATE DATABASE dispatch")
    statuses = [None, *[503] * failures]
    with gateway(server.url, lambda http, _: http.path.startswith("/query") and statuses and statuses.pop(0)) as url:
        rig = planning(tmp_path, database := Database(server, url, failures == 1, []))
        rig.forecast(240, 240, 240, 240)
        rig.wait(60)
        rig.forecast(250, 240, 240, 400)
        copy(rig)
    assert database.hours("plan", "price_per_mwh") == [1, 2]
    assert "503" in rig.raised("database_down")[0]


def random_interval(chance, start_s, units):
    numbers = {field: chance.uniform(1, 99) for field in ("load_mw", "price_per_mwh") if chance.random() < 0.7}
    setpoints = [{"id": name, "setpoint_mw": chance.uniform(1, 99)} for name in units]
    return {"start": iso(start_s), "end": iso(start_s + HOUR), "units": setpoints} | numbers


@pytest.mark.parametrize("seed", range(3))
def test_after_any_run_of_plans_each_hour_shows_the_last_plan_made_before_it(tmp_path, database, seed):
    chance, expected = random.Random(seed), {}
    for area in "north", "south":
        influxdb = {"api": "v1", "url": database.url}
        settings = load_settings(write_settings(tmp_path / area, two_units(), area=area, influxdb=influxdb))
        settings.state_dir.mkdir()
        plans, events, now_s, revision = {}, [Exported(0)], NOON, 0
        with closing(SqliteJournal(settings.state_dir)) as journal:
            for seq in range(1, 26):
                start_s, units = now_s - now_s % HOUR, chance.sample("ABC", chance.randint(1, 3))
                steps = [random_interval(chance, start_s + n * HOUR, units) for n in range(1, chance.randint(1, 6))]
                dispatch = random_interval(chance, start_s, units) | {"seq": seq, "revision": revision}
                texts = json.dumps(dispatch | {"time": iso(now_s)}), "{}", json.dumps({"intervals": steps})
                journal.commit_dispatch(now_s, Record(seq, "acknowledged", "", None, *texts), "{}", {})
                plans = {start: step for start, step in plans.items() if seconds(start) <= now_s}
                plans |= {step["start"]: step for step in steps}
                now_s, revision = (now_s + 60, revision + 1) if chance.random() < 0.5 else (start_s + HOUR, 0)
                if chance.random() < 0.3 or seq == 25:
                    copy_journal(settings, journal, events)
        expected[area] = plans

    for area, plans in expected.items():
        for field in "load_mw", "price_per_mwh":
            wanted = {(hour(start), ""): step[field] for start, step in plans.items() if field in step}
            assert database.shown("plan", field, area) == wanted
        wanted = {(hour(start), unit["id"]): unit["setpoint_mw"] for start in plans for unit in plans[start]["units"]}
        assert database.shown("unit_plan", "setpoint_mw", area) == wanted


def copy_journal(settings, journal, events):
    """As a service does that has just started, and that may not have noted how far the last one got."""
    exported = [event for event in events if isinstance(event, Exported)][-2:][0]
    outbox = Outbox(settings, settings.influxdb, events.append)
    outbox.start(*exported, journal.written)
    wait_for(lambda: Exported(journal.last_entry) in events, "the copy")
    outbox.stop()


def test_an_interval_dispatched_again_without_readings_keeps_no_measurement(tmp_path, database):
    measurements = [("dispatch", f"measured_{name}mw") for name in ("", "load_", "imbalance_")] + [
        ("unit", "measured_mw")
    ]
    first = planning(tmp_path, database)
    first.reading("A", 160)
    first.reading("B", 80)
    first.send("load", {"time": iso(NOON), "load_mw": 240}, settle=False)
    first.forecast(*[240] * 4)
    copy(first)
    assert all(database.shown(*each) for each in measurements)
    first.kill()
    shutil.rmtree(first.settings.state_dir)
    second = planning(tmp_path, database)
    second.forecast(*[250] * 4)
    copy(second)
    assert not any(database.shown(*each) for each in measurements)
    assert database.shown("dispatch", "forecast_mw") == database.shown("dispatch", "load_mw") == {(0, ""): 250}


def across_a_line(limit_mw):
    """A, which would give 160 MW of 240, is cut off from the load but for one line."""
    line = {"id": "Süd 1", "from": "north", "to": "south", "x": 0.1, "limit_mw": limit_mw}
    grid = {"buses": [{"id": "north"}, {"id": "south", "load_mw": 240}], "lines": [line]}
    return two_units({"bus": "north"}, {"bus": "south"}, ramp=600) | {"grid": grid}


def test_a_revision_adds_to_the_grids_points_and_an_interval_dispatched_again_replaces_them(tmp_path, database):
    first = planning(tmp_path, database, across_a_line(120))
    first.forecast(*[240] * 4)
    first.wait(1800)
    first.send("lines/Süd 1/status", {"time": iso(NOON + 1800), "limit_mw": 100})
    copy(first)
    assert database.shown("loaded_line", "flow_mw") == pytest.approx({(0, ""): 120, (0.5, ""): 100})
    assert database.shown("grid", "price_min_per_mwh") == pytest.approx({(0, ""): 12.4, (0.5, ""): 12}, abs=1e-4)
    for measurement in "unit", "loaded_line":
        assert [row["line"] for row in database.server.query(f"SELECT line FROM {measurement}")] == ["Süd 1"] * 2
    first.kill()
    shutil.rmtree(first.settings.state_dir)
    second = planning(tmp_path, database, across_a_line(300))
    second.forecast(*[400] * 4)
    copy(second)
    assert database.shown("loaded_line", "flow_mw")[0, ""] == pytest.approx(200)
    assert database.hours("grid", "price_min_per_mwh") == [0.5]


@pytest.mark.parametrize("buses", [12, 1000])
def test_a_grid_of_any_size_adds_eleven_points_with_no_name_among_their_tags(buses):
    _, _, grid, *lines = points("north", "dispatch", {"dispatch": chain(buses), "plan": None})
    assert grid.series == "grid,area=north"
    assert [(point.series, point.fields["line"]) for point in lines] == [
        (f"loaded_line,area=north,rank={rank:02}", f'"L{rank}"') for rank in range(1, 11)
    ]

"""Whatever a parser is fed, it gives a result or a clean refusal."""

import json
import re
import warnings
from functools import partial

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from dispatchd import InputError, load_fleet
from dispatchd.files.document import parse_json, read_document
from dispatchd.files.forecast import read_forecast
from dispatchd.files.network import load_networks
from dispatchd.files.readings import read_readings
from tests.files.saving import workbook
from tests.files.test_entsoe import document, series
from tests.files.test_fleet import CASE
from tests.files.test_limits import edited_workbook
from tests.fuel.generated import CONFIG

seeded = settings(
    max_examples=60, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)

STEAM = (CONFIG / "steam.toml").read_text()
TIME = "2026-01-05T00:00Z"
NETWORK = {"lowest": [0, 1, 0], "highest": [1, 2, 1], "hidden_weights": [[0] * 6], "hidden_biases": [0]}
NETWORK |= {"output_weights": [[0] * 3], "output_biases": [0] * 3}
forecast = partial(read_forecast, timezone="Europe/Berlin")
SAMPLES = {
    "plain.csv": (forecast, f"start,end,load_mw,available_mw:W,offline\n{TIME},2026-01-05T01:00Z,9.5,1,G1\n"),
    "ranges.csv": (
        forecast,
        "Time;MWh\n" + "".join(f"25.10.2026 0{h}:00 - 0{h + 1}:00;1.2{h}0,5\n" for h in (1, 2, 2, 3)),
    ),
    "hours.csv": (
        forecast,
        "Date,HE,Load,DSTFlag,issued\n" + "".join(f"03/29/2026,{h},5,N,{TIME}\n" for h in (1, 2, 24)),
    ),
    "periods.csv": (forecast, "Year,Month,Day,Period,Demand\n2026,10,25,1,5\n2026,10,25,50,6\n"),
    "agreeing.csv": (
        forecast,
        "Time (UTC),Local,Date,HE,SP,Load\n"
        + "".join(f"2026-01-05 0{h}:00,2026-01-05 0{h + 1}:00,2026-01-05,{h + 2},{h + 2},5\n" for h in range(3)),
    ),
    "intervals.csv": (forecast, "Date,HE,Interval,Load\n20260105,1,1,5\n20260105,1,2,5\n20260105,2,1,5\n"),
    "wrapped.json": (forecast, json.dumps([{"date": "2026-01-05", "rows": [{"he": 1, "load": 1}]}])),
    "days.xml": (forecast, document(series({1: 10, 2: 30}, end="2026-01-07T00:00Z", resolution="P1D"))),
    "across.csv": (forecast, f"Date,{','.join(map(str, range(1, 25)))}\n2026-10-24{',5' * 24}\n"),
    "records.json": (forecast, json.dumps({"data": [{"time": TIME, "load": 1, "available_mw": {"W": 1}}]})),
    "message.json": (forecast, json.dumps({"issued_at": TIME, "points": [{"start": TIME, "load_mw": 1}]})),
    "entsoe.xml": (forecast, document(series({1: 10, 3: 30}, "A03"))),
    "fleet.toml": (load_fleet, STEAM + "[losses]\nb = " + json.dumps([[1e-5] * 6] * 6)),
    "fleet.json": (load_fleet, json.dumps(load_fleet(CONFIG / "steam.toml").spec.to_dict())),
    "fleet.csv": (load_fleet, "id,pmin,pmax,c1,c2,ramp (MW/min),zones,online\nA,1,9,7,0.1,2,3-4,yes\nB,0,5,8,0,,,no\n"),
    "case.m": (load_fleet, CASE),
    "readings.csv": (partial(read_readings, in_time_order=True), f"unit,time,mw,fuel,price,gcv\nA,{TIME},5,2,9,4000\n"),
    "settings.toml": (read_document, "area = 'north'\n[schedule]\ninterval = '1h'\n"),
    "networks.json": (load_networks, json.dumps({"units": {"A": NETWORK}})),
}
AWKWARD = [*"\"'\n\0\t,;|[]{}<>=#%:-/. ", "", "0", "-1", "24", "25", "99", "1e999", "1e-320", "9" * 400, "NaN", "true"]
AWKWARD += [
    "null",
    "0001",
    "1970",
    "2999",
    "9999",
    "\\ud800",
    "\\u0000",
    "\x1b[31m",
    "٣",
    "²",
    "İ",
    "24:00",
    "+14:00",
    "n/a",
]
edits = st.lists(st.tuples(st.floats(0, 1), st.sampled_from(AWKWARD) | st.text(max_size=4)), min_size=1, max_size=3)


def edited(text, changes):
    tokens = re.findall(r"\w+|.", text, re.DOTALL)
    for where, new in changes:
        tokens[round(where * (len(tokens) - 1))] = new
    return "".join(tokens)


def read_or_refuse(desk, reader, content, name):
    try:
        with warnings.catch_warnings(action="error", category=RuntimeWarning):
            desk.read(reader, content, name)
        said = desk.warnings
    except InputError as error:
        said = error.problems
        assert said
    assert all(line.startswith(str(desk.folder)) and line.isprintable() for line in said), said


@pytest.mark.parametrize("name", SAMPLES)
def test_the_samples_are_sound(desk, name):
    assert desk.read(*SAMPLES[name], name)


@pytest.mark.parametrize("name", SAMPLES)
@seeded
@given(changes=edits)
def test_damaged_files(desk, name, changes):
    reader, text = SAMPLES[name]
    read_or_refuse(desk, reader, edited(text, changes), name)


@seeded
@given(content=st.binary() | st.text().map(str.encode))
def test_arbitrary_bytes(desk, content):
    for name, (reader, _) in SAMPLES.items():
        read_or_refuse(desk, reader, content, name)
    try:
        json.dumps(parse_json(content, "topic"))
    except InputError as error:
        assert str(error).startswith("topic: ")


KEYS = st.sampled_from(["units", "id", "cost", "points", "issued_at", "start", "load_mw", "losses", "b", TIME, ""])
LEAVES = st.none() | st.booleans() | st.integers() | st.floats() | st.sampled_from([TIME, "A", "\ud800"])


@seeded
@given(value=st.recursive(LEAVES, lambda inner: st.lists(inner, max_size=3) | st.dictionaries(KEYS, inner, max_size=3)))
def test_arbitrary_json(desk, value):
    for reader in forecast, load_fleet:
        read_or_refuse(desk, reader, json.dumps(value), "file.json")


@seeded
@given(changes=edits, cell=st.floats(allow_nan=False) | st.datetimes() | st.times() | st.timedeltas() | st.booleans())
def test_damaged_workbooks(desk, changes, cell):
    read_or_refuse(desk, forecast, edited_workbook(lambda xml: edited(xml.decode(), changes).encode()), "a.xlsx")
    read_or_refuse(desk, forecast, workbook(S=[["start", "load"], [cell, 1], [TIME, cell]]), "b.xlsx")

"""A test here runs on both back ends, unless it asks for `only_sqlite` or `only_postgres`."""

import json
from pathlib import Path

import pytest

from dispatchd.cli import main
from dispatchd.journal.opening import reading
from dispatchd.journal.sqlite_reader import reading_file
from dispatchd.settings.service import load_settings

only_sqlite = pytest.mark.parametrize("back_end", ["sqlite"], indirect=True)
only_postgres = pytest.mark.parametrize("back_end", ["postgres"], indirect=True)


@pytest.fixture(scope="session")
def shared_url(postgres):
    return postgres.new_database()


@pytest.fixture
def empty_url(postgres, shared_url):
    """Emptying a database is much quicker than making one."""
    with postgres.connect(shared_url) as connection:
        for (schema,) in connection.execute("SELECT nspname FROM pg_namespace WHERE nspname ~ '^dispatchd'").fetchall():
            connection.execute(f"DROP SCHEMA {schema} CASCADE")
    return shared_url


@pytest.fixture(params=["sqlite", "postgres"])
def back_end(request):
    """The settings of the journal that choose it."""
    return {"url": request.getfixturevalue("empty_url")} if request.param == "postgres" else {}


@pytest.fixture
def make_rig(make_rig, back_end):
    return lambda fleet=None, journal=None, **options: make_rig(fleet, journal=back_end | (journal or {}), **options)


@pytest.fixture
def cli(capsys):
    def run(rig, *arguments):
        with pytest.raises(SystemExit) as caught:
            main([*map(str, arguments), *["-c"] * (arguments[0] != "check"), str(rig.path)])
        printed = capsys.readouterr()
        return caught.value.code, printed.out + printed.err

    return run


def move_to(rig, url):
    """Change the settings to name this database, or none."""
    settings = json.loads(rig.path.read_text())
    rig.path.write_text(json.dumps(settings | {"journal": settings["journal"] | {"url": url}}))
    rig.settings = load_settings(rig.path)
    return rig.settings


def contents(place):
    """All that a journal holds, however it is stored. `place` is a file, or settings."""
    with reading_file(place) if isinstance(place, Path) else reading(place) as reader:
        records, forecasts = list(reader.records()), reader.rows("SELECT entry FROM forecasts ORDER BY entry")
        return {
            "entries": list(reader.entries_after(0)),
            "records": records,
            "setups": [reader.setup(record.setup) for record in records],
            "forecasts": [reader.forecast_payload(entry) for (entry,) in forecasts],
            "state": reader.state() | {"area": None},
        }

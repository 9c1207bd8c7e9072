"""A test here runs on both back ends, unless it asks for `only_sqlite` or `only_postgres`."""

import json

import pytest

from dispatchd.cli import main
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
            main([*map(str, arguments), "-c", str(rig.path)])
        printed = capsys.readouterr()
        return caught.value.code, printed.out + printed.err

    return run


def move_to(rig, url):
    """Change the settings to name this database, or none."""
    settings = json.loads(rig.path.read_text())
    rig.path.write_text(json.dumps(settings | {"journal": settings["journal"] | {"url": url}}))
    rig.settings = load_settings(rig.path)
    return rig.settings

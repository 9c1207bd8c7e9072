import pytest

from tests.integration.postgres import PostgreSQL
from tests.service.rig import Rig, two_units


@pytest.fixture(scope="session")
def postgres():
    """Shared, so a test that stops or freezes a server starts one of its own."""
    with PostgreSQL() as server:
        yield server


@pytest.fixture
def postgres_url(postgres):
    """Of an empty database."""
    return postgres.new_database()


@pytest.fixture
def make_rig(tmp_path):
    rigs = []

    def make(fleet=None, **options):
        rigs.append(Rig(tmp_path / str(len(rigs)), fleet, **options))
        return rigs[-1]

    yield make
    for rig in rigs:
        rig.kill()


@pytest.fixture
def rig(make_rig):
    """At noon, having dispatched (160, 80), with a load of 240 forecast for six hours."""
    rig = make_rig()
    rig.forecast(*[240] * 6)
    return rig


@pytest.fixture
def rising(make_rig):
    """At (100, 50), with a load to come that takes both units up at full ramp."""
    rig = make_rig(two_units({"initial_mw": 100}, {"initial_mw": 50}))
    rig.forecast(150, *[300] * 5)
    return rig

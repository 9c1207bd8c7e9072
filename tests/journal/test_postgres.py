"""What only a journal in PostgreSQL meets: logins, other areas, and a database that stops or goes silent."""

import itertools
import os
import signal
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager

import pytest

from dispatchd.journal.interface import JournalError
from dispatchd.journal.opening import reading
from dispatchd.journal.postgres_connection import Database, schema_of
from dispatchd.journal.postgres_writer import PostgresJournal
from dispatchd.model.errors import InputError
from dispatchd.settings.service import JournalSettings
from tests.gateway.certificates import issue
from tests.integration.postgres import PostgreSQL
from tests.integration.servers import HOST, free_port, wait_for
from tests.journal.conftest import contents, only_postgres, only_sqlite
from tests.service.rig import deliveries, setpoints

PASSWORD = "hunter2 '%\\é"
QUICK = {"lease": "1s"}
"""So that a silent database is given up after a second."""


def opened(url, area="north", **settings):
    journal = PostgresJournal(JournalSettings(url=url, **settings), area)
    journal.reload()
    return closing(journal)


@pytest.fixture(scope="module")
def own_server():
    with PostgreSQL() as server:
        yield server


def until_dispatched(rig, seq):
    wait_for(lambda: rig.wait(5) or rig.last["seq"] == seq, f"dispatch {seq}")


@only_sqlite
def test_tls_and_a_password_file(make_rig, tmp_path, caplog, cli):
    authority, stranger = (issue(tmp_path, name, is_authority=True) for name in ("authority", "stranger"))
    (secret := tmp_path / "secret").write_text(f"{PASSWORD}\n")
    with PostgreSQL(PASSWORD, issue(tmp_path, "server", authority)) as server:
        url = f"{server.url}?sslmode=verify-full&sslrootcert="
        rig = make_rig(journal={"url": f"{url}{authority[0]}", "password_file": str(secret)})
        rig.forecast(240)
        assert rig.service.journal.reader.one("SELECT ssl FROM pg_stat_ssl WHERE pid = pg_backend_pid()")
        assert cli(rig, "replay") == (0, "1 dispatches solved again: none came out differently\n")
        with pytest.raises(JournalError, match="certificate verify failed"):
            make_rig(journal={"url": f"{url}{stranger[0]}", "password_file": str(secret)})

        # The settings' password is for their own URL only.
        elsewhere = ("journal", "copy", "--from", server.url, "--to", tmp_path / "backup")
        assert "no password supplied" in cli(rig, *elsewhere)[1]
        assert cli(rig, *elsewhere, "--password-file", secret)[0] == 0

        secret.write_text(f"{PASSWORD}!")
        code, text = cli(rig, "history")
        assert (code, "password authentication failed" in text, "hunter2" in text + caplog.text) == (1, True, False)
        rig.kill()


@only_sqlite
@pytest.mark.parametrize(
    "url",
    [
        "postgresql://me:hunter2@db/x",
        "postgresql://me:hun/t?er2@hunter2@db/x",
        "postgresql://db/x?password=hunter2",
        "postgresql://db/x?%70assword=hunter2",
        "postgresql://db/x?sslpassword=hunter2",
        "host=db password=hunter2",
    ],
)
def test_a_url_with_a_password_is_refused_without_repeating_it(make_rig, url):
    with pytest.raises(InputError, match=r"journal\.url") as caught:
        make_rig(journal={"url": url}, start=False)
    assert "hunter2" not in str(caught.value)


@only_postgres
def test_without_the_extra_the_error_says_what_to_install(make_rig, monkeypatch, cli):
    monkeypatch.setitem(sys.modules, "psycopg", None)
    code, text = cli(make_rig(start=False), "history")
    assert (code, "dispatchd[postgres]" in text) == (2, True)


@only_sqlite
@pytest.mark.parametrize(("options", "cause"), [("", "refused"), ("?sslmod=require", "sslmod")])
def test_a_database_that_cannot_be_had_is_named(make_rig, cli, options, cause):
    address = f"postgresql://dispatchd@{HOST}:{free_port()}/dispatch"
    code, text = cli(make_rig(start=False, journal={"url": address + options}), "history")
    assert (code, text.startswith(f"error: {address}: "), cause in text, text.count("\n")) == (1, True, True, 1)


def test_areas_share_a_database_and_may_all_start_at_once(empty_url):
    areas = ["north", "North", "north 1", "north_1", "n" * 99 + "1", "n" * 99 + "2"]
    with ThreadPoolExecutor(12) as pool:
        journals = [each.thing for each in pool.map(lambda area: opened(empty_url, area), areas * 2)]
    for area, journal in zip(areas, journals, strict=False):
        journal.note("alarm", 0, {"area": area})
        journal.commit()
    for area, journal in zip(areas * 2, journals, strict=True):
        assert list(journal.reader.notes("alarm")) == [{"area": area}]
        journal.close()


def test_a_user_needs_only_to_own_the_areas_schema(postgres, empty_url):
    with postgres.connect(empty_url) as admin:
        admin.execute(f"CREATE USER modest; CREATE SCHEMA {schema_of('north')} AUTHORIZATION modest")
    with opened(empty_url.replace("dispatchd@", "modest@")) as journal:
        journal.note("alarm", 0, {})
        assert journal.commit()


@only_postgres
def test_a_newer_journal_is_refused_and_a_damaged_one_is_left_alone(rig):
    rig.service.journal.commit(("""UPDATE state SET value = '{"ids": 7}' WHERE key = 'track'""", ()))
    before = contents(rig.settings)
    with pytest.raises(JournalError, match=r"damaged.*restore a backup"):
        rig.restart()
    assert contents(rig.settings) == before
    with opened(rig.settings.journal.url) as journal:
        journal.commit(("UPDATE about SET format = format + 1", ()))
    with pytest.raises(InputError, match="newer release"):
        rig.start()


@only_postgres
def test_a_second_service_writes_nothing_until_it_may_and_then_goes_on_from_the_first(rig):
    def refuse(_):
        raise JournalError("not yet")

    before = contents(rig.settings)
    with opened(rig.settings.journal.url) as second:
        second.fence = refuse
        second.note("alarm", 0, {"from": "a standby"})
        with pytest.raises(JournalError, match="not yet"):
            second.commit()
        assert contents(rig.settings) == before
        rig.next_interval()
        second.reload()
        assert (second.saved.recall("seq"), second.last_entry) == (2, rig.service.journal.last_entry)
        assert not second.commit()


@only_postgres
def test_the_size_that_is_counted_is_the_size_that_is_there(make_rig, cli, tmp_path, postgres_url):
    rig = make_rig(journal={"keep": "3h"}, schedule={"look_ahead": 3})
    for load_mw in range(240, 246):
        rig.forecast(*[load_mw] * 5)
        rig.next_interval()
    assert cli(rig, "journal", "copy", "--to", postgres_url)[0] == 0
    with opened(postgres_url) as copy:
        assert copy.size_bytes() == rig.service.journal.size_bytes() > 0


@only_sqlite
def test_a_restart_of_the_database_between_two_dispatches_is_not_noticed(make_rig, own_server):
    rig = make_rig(journal={"url": own_server.new_database()})
    rig.forecast(240, 240)
    own_server.restart()
    assert (rig.next_interval()["seq"], rig.raised("journal_failed")) == (2, [])


@only_sqlite
@pytest.mark.parametrize(("fault", "mend"), [("stop", "start"), ("freeze", "thaw")])
def test_without_the_database_nothing_leaves_nothing_is_lost_and_the_loop_turns(make_rig, own_server, fault, mend):
    rig = make_rig(journal={"url": own_server.new_database()} | QUICK)
    rig.forecast(240)
    getattr(own_server, fault)()
    try:
        rig.status("B", p_max_mw=85)
        rig.send("forecast", rig.forecast_body(240, *[270] * 5, issued_s=rig.clock.time_s + 1), retained=True)
        rig.next_interval()
        assert (len(rig.dispatches), ("journal_failed", None) in rig.active) == (1, True)
        # Were each to wait for the database, they would take minutes.
        passes = itertools.count(1)
        wait_for(lambda: rig.settle() or next(passes) == 20, "80 passes of the loop")
    finally:
        getattr(own_server, mend)()
    until_dispatched(rig, 2)
    assert (setpoints(rig.last), rig.active) == ((185, 85), {})
    with reading(rig.settings) as reader:
        assert len(list(reader.notes("status"))) == 1


@pytest.fixture
def unanswered(monkeypatch):
    """Freezes the server's process for the next commit as that is sent. Thawed, it carries the commit out."""
    frozen, rows = [], Database.rows

    def freezing(self, query, values=()):
        if query == "COMMIT" and not frozen:
            frozen.append(rows(self, "SELECT pg_backend_pid()")[0][0])
            os.kill(frozen[0], signal.SIGSTOP)
        return rows(self, query, values)

    @contextmanager
    def meanwhile():
        with monkeypatch.context() as patch:
            patch.setattr(Database, "rows", freezing)
            try:
                yield
            finally:
                os.kill(frozen[0], signal.SIGCONT)

    return meanwhile


@only_postgres
def test_a_dispatch_whose_commit_comes_late_is_not_published_and_not_kept(make_rig, unanswered):
    rig = make_rig(journal=QUICK, schedule={"look_ahead": 2})
    rig.forecast(240, 260, 260)
    # Or the server might end the transaction itself, on waking.
    rig.service.journal.fence = lambda connection: connection.execute("SET idle_in_transaction_session_timeout = 0")
    rig.service.journal.note("status", rig.clock.time_s, {"once": True})
    with unanswered():
        rig.clock.advance(3600)
        rig.service.step()
    wait_for(lambda: deliveries(rig) == ["acknowledged", "in doubt"], "the late commit")
    assert len(rig.dispatches) == 1

    rig.broker.go_down()
    wait_for(lambda: rig.settle() or deliveries(rig) == ["acknowledged"], "its withdrawal")
    after = contents(rig.settings)
    assert (after["state"]["seq"], [text for _, _, text in after["entries"]].count('{"once":true}')) == ("1", 1)
    rig.broker.connect()
    until_dispatched(rig, 2)
    assert rig.replay() == [None, None]


def test_a_writer_that_freezes_within_a_transaction_does_not_block_the_next(empty_url):
    with opened(empty_url, **QUICK) as first, opened(empty_url) as second:
        first.database.begin()
        first.database.rows("SELECT FROM about FOR UPDATE")
        second.note("alarm", time.time(), {})
        assert second.commit()
        with pytest.raises(JournalError):
            first.database.rows("COMMIT")


def test_all_that_piled_up_in_an_outage_is_committed_in_order(empty_url):
    bodies = [{"n": n, "padding": "x" * (900_000 if n < 5 else 0)} for n in range(450)]
    with opened(empty_url) as journal:
        for body in bodies:
            journal.note("status", 0, body)
        journal.commit()
        assert list(journal.reader.notes("status")) == bodies[::-1]

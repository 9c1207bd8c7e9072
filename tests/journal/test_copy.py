"""`dispatchd journal copy`."""

import json
import sqlite3
from contextlib import closing

import pytest

from dispatchd.journal.copying import rows
from dispatchd.journal.lease import Lease
from dispatchd.journal.opening import reading
from dispatchd.journal.sqlite_reader import FILE_NAME
from dispatchd.settings.service import JournalSettings
from tests.integration.servers import wait_for
from tests.journal.conftest import contents, move_to, only_postgres, only_sqlite
from tests.service.rig import HOUR, deliveries, setpoints, two_units


@pytest.fixture
def busy(make_rig):
    """With plans, a forecast, a status and an order, and both units on their way up."""
    rig = make_rig(two_units({"initial_mw": 100}, {"initial_mw": 50}, ramp=10), schedule={"look_ahead": 3})
    rig.forecast(150, *[330] * 20)
    rig.status("B", p_max_mw=140)
    rig.next_interval()
    rig.command("derate", unit="A", mw=190, by="d\\'é; --%s?")
    rig.next_interval()
    return rig


def test_a_backup_of_a_running_service_has_everything(busy, cli, tmp_path):
    code, text = cli(busy, "journal", "copy", "--to", backup := tmp_path / "backup.sqlite3")
    assert (code, text.endswith(f"entries copied and verified, up to dispatch {busy.last['seq']}\n")) == (0, True)
    assert contents(backup) == contents(busy.settings)
    assert [path.name for path in tmp_path.glob("backup*")] == [backup.name]


def test_history_and_replay_read_a_backup_and_not_the_journal_in_the_settings(busy, cli, tmp_path):
    cli(busy, "journal", "copy", "--to", backup := tmp_path / "backup.sqlite3")
    seq = busy.last["seq"]
    busy.next_interval()
    assert json.loads(cli(busy, "history", "--json", "--from", backup)[1])[-1]["seq"] == seq
    assert json.loads(cli(busy, "replay", "--json", "--from", backup)[1])["replayed"] == seq


@only_sqlite
def test_what_is_committed_during_a_copy_is_left_out_whole(busy, cli, tmp_path, monkeypatch):
    before, with_details = contents(busy.settings), rows.with_details

    def dispatching_meanwhile(reader, entry):
        if entry.id == 1:
            busy.next_interval()
        return with_details(reader, entry)

    monkeypatch.setattr(rows, "with_details", dispatching_meanwhile)
    assert cli(busy, "journal", "copy", "--to", tmp_path)[0] == 0
    assert contents(tmp_path / FILE_NAME) == before != contents(busy.settings)


def test_the_service_carries_on_after_a_move_either_way(busy, cli, back_end, empty_url, tmp_path):
    busy.kill()
    before, (a_mw, b_mw) = contents(busy.settings), setpoints(busy.last)
    assert cli(busy, "journal", "copy", "--to", busy.settings.state_dir if back_end else empty_url)[0] == 0
    move_to(busy, None if back_end else empty_url)
    assert contents(busy.settings) == before
    busy.broker.retained.clear()
    busy.start()
    assert setpoints(busy.next_interval()) == (a_mw + 10, b_mw + 10)
    assert [order["mw"] for order in busy.published("orders")[-1]["orders"]] == [190]
    assert set(busy.replay()) == {None}


def test_a_plain_copy_is_in_format_1_and_can_be_searched_with_sql(busy, cli, tmp_path):
    plain = tmp_path / "plain.db"
    assert cli(busy, "journal", "copy", "--to", plain, "--plain")[0] == 0
    with closing(sqlite3.connect(plain)) as database:
        assert database.execute("PRAGMA user_version").fetchone() == (1,)
        loads_mw = database.execute("SELECT json_extract(document, '$.load_mw') FROM dispatches").fetchall()
        assert database.execute("SELECT min(json_valid(inputs) AND json_valid(plan)) FROM dispatches").fetchone()[0]
    assert loads_mw == [(dispatch["load_mw"],) for dispatch in busy.dispatches]
    assert contents(plain) == contents(busy.settings)


@only_sqlite
@pytest.mark.parametrize("suffix", ["", "-wal"])
def test_a_file_is_never_overwritten(rig, cli, tmp_path, suffix):
    (there := tmp_path / f"backup{suffix}").write_text("precious")
    code, text = cli(rig, "journal", "copy", "--to", tmp_path / "backup")
    assert (code, "never overwritten" in text, there.read_text()) == (2, True, "precious")


@only_sqlite
def test_a_journal_in_postgresql_is_never_overwritten(busy, cli, empty_url):
    assert cli(busy, "journal", "copy", "--to", empty_url)[0] == 0
    code, text = cli(busy, "journal", "copy", "--to", empty_url)
    assert (code, "--append" in text) == (2, True)


@only_sqlite
def test_nothing_is_copied_into_postgresql_while_its_lease_is_held(rig, cli, empty_url):
    replica = rig.settings.model_copy(update={"journal": JournalSettings(url=empty_url)})
    (lease := Lease(replica, name="a replica", alive=lambda: True, wake=lambda: None)).start()
    try:
        wait_for(lambda: lease.term, "the lease")
        code, text = cli(rig, "journal", "copy", "--to", empty_url, "--append")
    finally:
        lease.stop()
    assert (code, "holds the lease" in text) == (2, True)
    assert cli(rig, "journal", "copy", "--to", empty_url)[0] == 0


@only_sqlite
@pytest.mark.parametrize("to_postgres", [False, True])
@pytest.mark.parametrize("table", ["dispatches", "forecasts", "setups", "state"])
def test_a_copy_that_lacks_a_row_is_not_kept(rig, cli, empty_url, tmp_path, monkeypatch, to_postgres, table):
    insert, to = rows.Target._insert, empty_url if to_postgres else tmp_path / "backup"
    with monkeypatch.context() as patch:
        patch.setattr(rows.Target, "_insert", lambda self, into, *row: into == table or insert(self, into, *row))
        code, text = cli(rig, "journal", "copy", "--to", to)
    assert (code, "nothing was kept" in text, list(tmp_path.glob("backup*"))) == (1, True, [])
    assert cli(rig, "journal", "copy", "--to", to)[0] == 0


@only_sqlite
@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        (["--to", "postgresql://me:hunter2@127.0.0.1/x"], "no password"),
        (["--to", "host=127.0.0.1 password=hunter2"], "postgresql://"),
        (["--to", "mysql://me:hunter2@127.0.0.1/x"], "postgresql://"),
        (["--to", "nowhere/backup"], "no such folder"),
        (["--to", "backup", "--append"], "always written whole"),
        (["--to", "backup", "--from", "nothing"], "no journal"),
    ],
)
def test_what_cannot_be_meant_is_refused(rig, cli, arguments, complaint, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    code, text = cli(rig, "journal", "copy", *arguments)
    assert (code, complaint in text, "hunter2" in text) == (2, True, False)


@only_sqlite
def test_another_areas_journal_is_not_copied(rig, cli, empty_url):
    rig.path.write_text(rig.path.read_text().replace("north", "south"))
    code, text = cli(rig, "journal", "copy", "--to", empty_url)
    assert (code, "journal of area 'north'" in text) == (2, True)


@only_postgres
class TestTheWayBackFromASpellOnSqlite:
    def alone(self, rig):
        rig.kill()
        move_to(rig, None)
        rig.start()
        rig.forecast(*[330] * 20)
        rig.next_interval()
        rig.command("derate", unit="B", mw=130)
        rig.next_interval()
        rig.kill()

    def back(self, rig, cli, url):
        move_to(rig, url)
        return cli(rig, "journal", "copy", "--from", rig.settings.state_dir, "--to", url, "--append")

    @pytest.mark.parametrize("from_a_backup", [False, True])
    def test_both_histories_become_one(self, busy, cli, empty_url, from_a_backup):
        if from_a_backup:
            cli(busy, "journal", "copy", "--to", busy.settings.state_dir)
            busy.next_interval()
        self.alone(busy)
        assert self.back(busy, cli, empty_url)[0] == 0
        assert json.loads(cli(busy, "history", "--json")[1]) == busy.dispatches
        assert len(json.loads(cli(busy, "history", "--commands", "--json")[1])) == 2
        assert " 0 entries copied" in self.back(busy, cli, empty_url)[1]

        busy.broker.retained.clear()
        busy.start()
        a_mw, b_mw = setpoints(busy.last)
        assert setpoints(busy.next_interval()) == (a_mw + 10, b_mw + 10)
        assert [order["mw"] for order in busy.published("orders")[-1]["orders"]] == [190, 130]
        assert busy.replay() == [None] * len(busy.dispatches)

    def test_a_dispatch_that_never_left_gives_up_its_number_and_is_kept(self, busy, cli, empty_url):
        journal, seq = busy.service.journal, busy.last["seq"]
        lost = journal.reader.record(seq)._replace(seq=seq + 1, delivery="in doubt", document='{"lost":true}')
        journal.commit_dispatch(busy.clock.time_s + 1, lost, "{}", {"seq": seq + 1})
        self.alone(busy)
        code, text = self.back(busy, cli, empty_url)
        assert (code, f"dispatch {seq + 1} had no answer" in text) == (0, True)
        assert deliveries(busy) == ["acknowledged"] * len(busy.dispatches)
        with reading(busy.settings) as reader:
            assert list(reader.notes("superseded")) == [{"lost": True}]

    def test_it_is_refused_once_the_replicas_have_gone_on(self, busy, cli, empty_url):
        self.alone(busy)
        move_to(busy, empty_url)
        busy.start()
        busy.next_interval()
        before = contents(busy.settings)
        code, text = self.back(busy, cli, empty_url)
        assert (code, "goes on to" in text, contents(busy.settings)) == (2, True, before)

    def test_it_is_refused_where_a_number_was_used_on_both_sides(self, busy, cli, empty_url):
        cli(busy, "journal", "copy", "--to", busy.settings.state_dir)
        retained, seq = dict(busy.broker.retained), busy.last["seq"]
        busy.next_interval()
        busy.kill()
        busy.broker.retained = retained
        (busy.settings.state_dir / "service.lock").unlink()
        busy.clock.advance(HOUR)
        self.alone(busy)
        before = contents(move_to(busy, empty_url))
        code, text = self.back(busy, cli, empty_url)
        assert (code, f"has a dispatch {seq + 1} that" in text, contents(busy.settings)) == (2, True, before)

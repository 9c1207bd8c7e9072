"""From format 1.

release-0.1.0.sqlite3.xz is a file that release 0.1.0 wrote, and must never change. It has nine hours of the six-unit
example with look-ahead and readings: a status, a derate that still stands, a hold, an unsent dispatch and two fleets.
"""

import json
import lzma
import shutil
import sqlite3
import subprocess
import sys
import tomllib
from contextlib import closing
from pathlib import Path

import pytest

from dispatchd.journal import older_entries
from dispatchd.journal.older_entries import STILL_PLAIN
from dispatchd.journal.opening import reading
from dispatchd.journal.packing import is_packed
from dispatchd.journal.sqlite_reader import FILE_NAME, reading_file
from dispatchd.journal.sqlite_writer import SqliteJournal
from tests.journal.conftest import contents, only_sqlite
from tests.service.rig import HOUR, NOON

HERE = Path(__file__).parent
SIX_UNITS = tomllib.loads((HERE.parents[1] / "config/six-unit.toml").read_text())


@pytest.fixture
def released(tmp_path):
    (path := tmp_path / "released" / FILE_NAME).parent.mkdir()
    path.write_bytes(lzma.decompress((HERE / "release-0.1.0.sqlite3.xz").read_bytes()))
    return path


@pytest.fixture
def upgraded(make_rig, released, back_end, cli):
    """Not yet started, an hour after the release's last dispatch."""
    rig = make_rig(SIX_UNITS, start=False, at_s=NOON + 10 * HOUR, schedule={"look_ahead": 3})
    if back_end:
        assert cli(rig, "journal", "copy", "--from", released, "--to", back_end["url"])[0] == 0
    else:
        shutil.copytree(released.parent, rig.settings.state_dir)
    return rig


def test_the_releases_journal_is_migrated_whole_and_carried_on(upgraded, released, cli):
    upgraded.start()
    assert (upgraded.last["seq"], upgraded.last["load_mw"], upgraded.last["units"][0]["max_mw"]) == (16, 1150, 420)
    assert not upgraded.raised("journal_damaged")
    before, after = contents(released), contents(upgraded.settings)
    for part in "entries", "records", "setups", "forecasts":
        assert after[part][: len(before[part])] == before[part]
    with reading(upgraded.settings) as reader:
        assert all(map(is_packed, sum(reader.rows("SELECT document, inputs, plan FROM dispatches"), ())))
        assert STILL_PLAIN not in reader.state()
    replayed = json.loads(cli(upgraded, "replay", "--json")[1])
    assert (replayed["replayed"], replayed["differences"]) == (16, [])


@only_sqlite
def test_reading_and_backing_up_leave_format_1_as_it_is(upgraded, released, cli, tmp_path):
    path = upgraded.settings.state_dir / FILE_NAME
    assert "desk 2 gave `derate`" in cli(upgraded, "history", "--unit", "G1", "--at", "2026-01-05T20:30Z")[1]
    assert cli(upgraded, "journal", "copy", "--to", tmp_path / "backup")[0] == 0
    assert path.read_bytes() == released.read_bytes()
    with reading_file(tmp_path / "backup") as reader:
        assert reader.format == 1
    assert contents(tmp_path / "backup") == contents(released)


@only_sqlite
def test_nothing_is_dropped_for_size_until_all_is_compressed(make_rig, released, monkeypatch):
    with closing(sqlite3.connect(released)) as database, database:
        database.execute("UPDATE dispatches SET document = document || printf('%200000s', '')")
    monkeypatch.setattr(older_entries, "BATCH_BYTES", 300_000)
    rig = make_rig(SIX_UNITS, start=False, at_s=NOON + 10 * HOUR, journal={"max_mb": 1})
    shutil.copytree(released.parent, rig.settings.state_dir)
    rig.start()
    for _ in range(3):
        rig.wait(60)
    assert contents(rig.settings)["records"][:15] == contents(released)["records"]
    assert rig.service.journal.size_bytes() < 500_000


def test_one_garbled_dispatch_does_not_cost_the_others(released):
    with closing(sqlite3.connect(released)) as database, database:
        database.execute("UPDATE dispatches SET plan = CAST(x'7bff' AS TEXT) WHERE seq = 3")
    with closing(SqliteJournal(released.parent)) as journal:
        while journal.pack_older():
            pass
        assert journal.damage is None
        assert [record.seq for record in journal.reader.records() if not record.document] == [3]


# Migrates copies of a journal, each in a process of its own that is stopped one step later than the last.
CUT_SHORT = """
import itertools, os, pathlib, resource, shutil, signal, sqlite3, sys
from dispatchd.journal import older_entries
from dispatchd.journal.sqlite_writer import SqliteJournal

original, how, connect = pathlib.Path(sys.argv[1]), sys.argv[2], sqlite3.connect
older_entries.BATCH_BYTES = 60_000

def killing(step):
    statements = itertools.count()
    def trace(statement):
        if not statement.startswith(("SELECT", "--", "UPDATE entries")) and next(statements) == step:
            os.kill(os.getpid(), signal.SIGKILL)
    def traced(*arguments, **options):
        (database := connect(*arguments, **options)).set_trace_callback(trace)
        return database
    sqlite3.connect = traced

def filling_up(step):
    resource.setrlimit(resource.RLIMIT_FSIZE, (step * 16_000, resource.RLIM_INFINITY))

def killing_within_a_write(step):
    signal.signal(signal.SIGXFSZ, signal.SIG_DFL)
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    filling_up(step)

for step in range(1000):
    folder = shutil.copytree(original, original.with_name(f"cut-{step}"))
    if not os.fork():
        globals()[how](step)
        try:
            journal = SqliteJournal(folder)
            while journal.pack_older():
                pass
            journal.commit()
            journal.close()
        except OSError:
            os._exit(1)
        os._exit(0)
    if os.wait()[1] == 0:
        break
"""


@pytest.mark.parametrize("how", ["killing", "killing_within_a_write", "filling_up"])
def test_a_migration_that_is_cut_short_at_any_point_loses_nothing(released, how):
    subprocess.run([sys.executable, "-c", CUT_SHORT, released.parent, how], check=True, timeout=120)
    whole, folders, formats = contents(released), list(released.parents[1].glob("cut-*")), set()
    for folder in folders:
        with reading_file(folder / FILE_NAME) as reader:
            formats.add(reader.format)
            assert list(reader.records()) == whole["records"]
        with closing(SqliteJournal(folder)) as journal:
            while journal.pack_older():
                pass
            journal.commit()
            assert journal.damage is None
        assert contents(folder / FILE_NAME) == whole
    assert (formats, 5 < len(folders) < 1000) == ({1, 2}, True)

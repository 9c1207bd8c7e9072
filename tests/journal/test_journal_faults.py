import shutil
import sqlite3

import pytest

from dispatchd.journal import sqlite_reader
from dispatchd.journal.sql_reader import FORMAT
from dispatchd.model.errors import InputError
from tests.journal.conftest import only_sqlite
from tests.service.rig import HOUR, NOON, setpoints

pytestmark = only_sqlite


def test_with_a_full_disk_nothing_is_published_and_nothing_is_forgotten(rig):
    reader = rig.service.journal.reader
    reader.one(f"PRAGMA max_page_count = {reader.one('PRAGMA page_count')}")
    rig.forecast(270, 270, *(270 + i**0.5 for i in range(2000)), start_s=NOON + HOUR)
    rig.status("B", p_max_mw=85)
    rig.next_interval()
    assert len(rig.dispatches) == 1
    assert "full" in rig.active["journal_failed", None]
    assert not rig.service.view.ready().ok
    reader.one("PRAGMA max_page_count = 1000000")
    rig.wait(5)
    assert (rig.last["seq"], setpoints(rig.last), rig.active) == (2, (185, 85), {})
    rig.restart()
    assert setpoints(rig.next_interval()) == (185, 85)


def overwrite(path):
    path.write_bytes(b"not a database" * 1000)


def cut_short(path):
    path.write_bytes(path.read_bytes()[:10_000])


def scramble_a_page(path):
    data = path.read_bytes()
    path.write_bytes(data[:4096] + b"\xab" * 4096 + data[8192:])


def garble_the_state(path):
    with sqlite3.connect(path) as database:
        database.execute("""UPDATE state SET value = '{"ids": 7}' WHERE key = 'track'""")
    database.close()


@pytest.mark.parametrize("damage", [overwrite, cut_short, scramble_a_page, garble_the_state])
def test_a_damaged_journal_is_kept_aside_and_the_retained_dispatch_is_the_anchor(rising, damage):
    rising.next_interval()
    rising.kill()
    damage(path := rising.settings.state_dir / sqlite_reader.FILE_NAME)
    damaged = path.read_bytes()
    rising.clock.advance(HOUR)
    rising.start()
    rising.forecast(70)
    assert (rising.last["seq"], setpoints(rising.last)) == (4, pytest.approx((100, 50)))
    [aside] = [each for each in path.parent.glob("*.damaged-*") if not each.name.endswith(("-wal", "-shm"))]
    assert aside.read_bytes() == damaged
    assert aside.name in rising.active["journal_damaged", None]


@pytest.mark.parametrize("damage", [overwrite, lambda path: path.unlink(), lambda path: path.write_bytes(b"")])
@pytest.mark.parametrize("way_out", ["telemetry", "resume"])
def test_with_no_anchor_nothing_is_published_until_telemetry_or_resume(rig, damage, way_out):
    rig.kill()
    damage(rig.settings.state_dir / sqlite_reader.FILE_NAME)
    rig.broker.retained.clear()
    rig.start()
    rig.forecast(240, 240)
    rig.restart()
    rig.next_interval()
    rig.reading("A", 100, settle=True)
    assert len(rig.dispatches) == 1
    assert ("anchor_unknown", None) in rig.active
    rig.reading("B", 100, settle=True) if way_out == "telemetry" else rig.command("resume")
    assert (rig.last["seq"], rig.last["units"][0]["ramp_from_mw"]) == (2, 100)


def test_with_no_trace_of_the_sequence_no_number_is_used_twice(rig):
    rig.kill()
    for path in rig.settings.state_dir.iterdir():
        overwrite(path)
    rig.broker.retained.clear()
    rig.start()
    rig.forecast(270)
    rig.command("resume")
    assert rig.last["seq"] > NOON


def test_a_journal_put_back_from_a_copy_does_not_wind_the_ramps_back(rising, tmp_path):
    path = rising.settings.state_dir / sqlite_reader.FILE_NAME
    rising.kill()
    shutil.copy(path, tmp_path / "copy")
    rising.start()
    rising.next_interval()
    rising.kill()
    shutil.copy(tmp_path / "copy", path)
    rising.clock.advance(HOUR)
    rising.start()
    assert (rising.last["seq"], setpoints(rising.last)) == (3, (200, 100))


def test_a_journal_damaged_under_the_running_service_is_begun_anew_from_memory(rising):
    journal = rising.service.journal
    journal.reader.one("PRAGMA wal_checkpoint(TRUNCATE)")
    journal.reader.one("PRAGMA shrink_memory")
    with journal.path.open("r+b") as file:
        file.seek(4096)
        file.write(b"\xab" * 40_000)
    rising.next_interval()
    rising.wait(5)
    assert (rising.last["seq"], setpoints(rising.last)) == (2, (160, 110))
    assert ("journal_damaged", None) in rising.active
    rising.restart()
    assert (rising.next_interval()["seq"], setpoints(rising.last)) == (3, (200, 100))


def test_a_newer_journal_or_another_areas_is_refused_and_left_alone(rig):
    rig.kill()
    rig.path.write_text(rig.path.read_text().replace("north", "south"))
    with pytest.raises(InputError, match="journal of area 'north'"):
        rig.start()
    database = sqlite3.connect(path := rig.settings.state_dir / sqlite_reader.FILE_NAME)
    database.execute(f"PRAGMA user_version = {FORMAT + 1}")
    database.close()
    before = path.read_bytes()
    with pytest.raises(InputError, match="newer release"):
        rig.start()
    assert path.read_bytes() == before


def test_a_second_service_cannot_have_the_same_folder(rig):
    first = rig.service
    with pytest.raises(OSError, match="another service"):
        rig.start()
    assert rig.service is first

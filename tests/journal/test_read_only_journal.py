"""`history` and `replay` on a copy of a journal that nothing may write to, such as one kept for an inquiry."""

import json
import os
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing

import pytest

from dispatchd.journal.sqlite_reader import FILE_NAME
from tests.deploy.tools import program
from tests.journal.conftest import only_sqlite

pytestmark = only_sqlite


def bound_by_permissions(*arguments):
    """A Python command for which permission bits hold. Root passes over them unless it gives up its capabilities."""
    without_privileges = [program("setpriv"), "--bounding-set=-all", "--inh-caps=-all"] if os.geteuid() == 0 else []
    return [*without_privileges, sys.executable, *map(str, arguments)]


def of_a_running_service(*suffixes):
    def copy(rig, folder):
        for suffix in suffixes:
            shutil.copy(rig.settings.state_dir / f"{FILE_NAME}{suffix}", folder)

    return copy


def of_a_stopped_service(rig, folder):
    rig.kill()
    assert not (rig.settings.state_dir / f"{FILE_NAME}-wal").exists()
    shutil.copy(rig.settings.state_dir / FILE_NAME, folder)


def with_an_empty_log(rig, folder):
    of_a_stopped_service(rig, folder)
    (folder / f"{FILE_NAME}-wal").touch()


def backed_up(rig, folder):
    with closing(sqlite3.connect(rig.settings.state_dir / FILE_NAME)) as database:
        database.execute("VACUUM INTO ?", (str(folder / FILE_NAME),))


COPIES = {
    "no log": of_a_stopped_service,
    "an empty log": with_an_empty_log,
    "the log": of_a_running_service("", "-wal"),
    "the log and its index": of_a_running_service("", "-wal", "-shm"),
    "a backup": backed_up,
}


@pytest.fixture
def folder(tmp_path):
    (folder := tmp_path / "copy ?#%").mkdir()
    yield folder
    folder.chmod(0o755)


def make_read_only(folder):
    for path in folder.iterdir():
        path.chmod(0o444)
    folder.chmod(0o555)
    attempt = bound_by_permissions("-c", "import sys; open(sys.argv[1], 'w')", folder / "new")
    assert "PermissionError" in subprocess.run(attempt, capture_output=True, text=True).stderr


@pytest.mark.parametrize("kind", COPIES)
def test_every_dispatch_is_read_and_the_copy_is_left_as_it_was(rising, folder, kind):
    rising.next_interval()
    COPIES[kind](rising, folder)
    make_read_only(folder)
    before = {path: path.read_bytes() for path in folder.iterdir()}

    def answer(name):
        command = bound_by_permissions("-m", "dispatchd", name, "-c", rising.path, "--json")
        environment = os.environ | {"DISPATCHD_STATE_DIR": str(folder)}
        done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=120)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    assert answer("history") == rising.dispatches
    replayed = answer("replay")
    assert (replayed["replayed"], replayed["differences"]) == (2, [])
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_a_copy_that_changes_while_it_is_read_is_not_believed(rising, folder):
    of_a_stopped_service(rising, folder)
    make_read_only(folder)
    script = (
        "import os, pathlib, sys; from dispatchd.journal.sqlite_reader import FILE_NAME, reading\n"
        "with reading(folder := pathlib.Path(sys.argv[1])): os.utime(folder / FILE_NAME, (0, 0))"
    )
    done = subprocess.run(bound_by_permissions("-c", script, folder), capture_output=True, text=True, timeout=120)
    assert "changed while it was read" in done.stderr

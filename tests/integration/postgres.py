"""A real PostgreSQL for tests, on loopback and a free port. Use it as a context manager."""

import atexit
import functools
import itertools
import os
import pwd
import shutil
import signal
import subprocess
import tempfile
from contextlib import suppress
from pathlib import Path

import psycopg

from tests.integration.servers import HOST, Server, find_program

USER = "dispatchd"


class PostgreSQL(Server):
    """With one user, who may do anything. `tls` is the paths of a certificate and its key, and makes TLS a must.

    Commits reach the disk only if `durable`. They outlast a crash of the server either way.
    """

    def __init__(self, password=None, tls=None, durable=False):
        super().__init__(tempfile.mkdtemp(dir=_workplace()))
        self.password, self.durable = password, durable
        self.url = self.url_of("postgres")
        self._data = self.folder / "data"
        self._numbers = itertools.count()
        self._tls = bool(tls)
        shutil.copytree(_empty_cluster(), self._data)
        for source, name in zip(tls or (), ("server.crt", "server.key"), strict=False):
            shutil.copyfile(source, self._data / name)
            (self._data / name).chmod(0o600)
        access = f"{'hostssl' if tls else 'host'} all all {HOST}/32 {'scram-sha-256' if password else 'trust'}\n"
        (self._data / "pg_hba.conf").write_text(access)
        _hand_over(self.folder.parent)
        if password:
            statement = "ALTER USER {} PASSWORD '{}'\n".format(USER, password.replace("'", "''"))
            _run(_program("postgres"), "--single", "-F", "-D", self._data, "postgres", input=statement)

    def url_of(self, database, port=None):
        return f"postgresql://{USER}@{HOST}:{port or self.port}/{database}"

    def connect(self, url=None):
        return psycopg.connect(url or self.url, password=self.password, autocommit=True, connect_timeout=5)

    def new_database(self):
        """The URL of an empty one."""
        name = f"test{next(self._numbers)}"
        with self.connect() as connection:
            connection.execute(f"CREATE DATABASE {name}")
        return self.url_of(name)

    def command(self):
        settings = {
            "listen_addresses": HOST,
            "port": self.port,
            "unix_socket_directories": "",
            "fsync": self.durable,
            "ssl": self._tls,
            "jit": False,
            "shared_buffers": "32MB",
            # A server that is killed leaves nothing behind in the machine's shared memory.
            "dynamic_shared_memory_type": "mmap",
        }
        return [_program("postgres"), "-D", str(self._data), *(f"--{key}={value}" for key, value in settings.items())]

    def answers(self):
        try:
            self.connect().close()
        except psycopg.OperationalError as error:
            raise OSError(error) from error

    def process_options(self):
        return _as_its_user()

    def stop(self):
        """Without a checkpoint, as in a crash. SIGKILL would leave its other processes running."""
        if self.process:
            if self.process.poll() is None:
                self.process.send_signal(signal.SIGQUIT)
                self.thaw()
            self.process.wait()
            self.process = None

    def freeze(self):
        self._signal_all(signal.SIGSTOP)

    def thaw(self):
        self._signal_all(signal.SIGCONT)

    def __exit__(self, *_):
        self.stop()
        shutil.rmtree(self.folder.parent, ignore_errors=True)

    def _signal_all(self, number):
        """It has a process for each connection."""
        self.process.send_signal(number)
        for stat in Path("/proc").glob("[0-9]*/stat"):
            with suppress(OSError):
                if int(stat.read_text().rpartition(")")[2].split()[1]) == self.process.pid:
                    os.kill(int(stat.parent.name), number)


def _as_its_user():
    """Arguments for `subprocess`: PostgreSQL refuses to run as root."""
    if os.geteuid():
        return {}
    nobody = pwd.getpwnam("nobody")
    return {"user": nobody.pw_uid, "group": nobody.pw_gid, "extra_groups": [], "cwd": "/"}


def _hand_over(folder):
    if user := _as_its_user():
        for path in (folder, *folder.rglob("*")):
            os.chown(path, user["user"], user["group"])


def _run(*command, input=""):
    done = subprocess.run(command, input=input, capture_output=True, text=True, **_as_its_user())
    assert done.returncode == 0, done.stdout + done.stderr


@functools.cache
def _workplace():
    """Not one of pytest's folders, which no other user may enter."""
    folder = Path(tempfile.mkdtemp(prefix="dispatchd-postgres-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    _hand_over(folder)
    return folder


def _program(name):
    return str(_programs() / name)


@functools.cache
def _programs():
    folder = Path(find_program("initdb")).resolve().parent
    if subprocess.run(["test", "-x", folder / "initdb"], **_as_its_user()).returncode == 0:
        return folder
    # A checkout in root's home is closed to other users.
    return shutil.copytree(folder.parent, _workplace() / "programs", symlinks=True) / folder.name


@functools.cache
def _empty_cluster():
    """Made once, since a copy takes a tenth of the time."""
    folder = _workplace() / "empty"
    _run(_program("initdb"), "--no-sync", "--auth=trust", "--no-locale", "-E", "UTF8", "-U", USER, "-D", folder)
    return folder

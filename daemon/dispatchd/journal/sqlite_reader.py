"""The journal as an SQLite file: its format, and reading it from any thread or process."""

import json
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from dispatchd.journal.interface import Entry, ForecastPiece, Record
from dispatchd.model.errors import InputError
from dispatchd.protocol.wire import Document

FILE_NAME = "journal.sqlite3"
FORMAT = 1
SCHEMA = """
CREATE TABLE state (key TEXT PRIMARY KEY, value TEXT NOT NULL);
CREATE TABLE setups (digest TEXT PRIMARY KEY, body TEXT NOT NULL);
CREATE TABLE entries (id INTEGER PRIMARY KEY, time_s REAL NOT NULL, kind TEXT NOT NULL, body TEXT);
CREATE INDEX entries_by_time ON entries (time_s);
CREATE TABLE forecasts (
    entry INTEGER PRIMARY KEY REFERENCES entries ON DELETE CASCADE,
    issued_s REAL NOT NULL, digest TEXT NOT NULL, payload BLOB NOT NULL);
CREATE INDEX forecasts_by_issue ON forecasts (issued_s, digest);
CREATE TABLE dispatches (
    seq INTEGER PRIMARY KEY, entry INTEGER NOT NULL UNIQUE REFERENCES entries ON DELETE CASCADE,
    delivery TEXT NOT NULL, setup TEXT NOT NULL, stopped_at_step INTEGER,
    document TEXT NOT NULL, inputs TEXT NOT NULL, plan TEXT);
CREATE INDEX dispatches_by_setup ON dispatches (setup);
"""

RECORD_COLUMNS = ", ".join(Record._fields)


class SqliteReader:
    """A `Reader` on one connection."""

    def __init__(self, database: sqlite3.Connection) -> None:
        self._database = database

    def records(
        self, since_s: float = -1e18, until_s: float = 1e18, *, newest_first: bool = False, sent: bool = False
    ) -> Iterator[Record]:
        rows = self._database.execute(
            f"SELECT {RECORD_COLUMNS} FROM dispatches CROSS JOIN entries ON id = entry WHERE time_s BETWEEN ? AND ? "
            f"AND NOT (? AND delivery = 'unsent') ORDER BY seq {'DESC' if newest_first else 'ASC'}",
            (since_s, until_s, sent),
        )
        return map(Record._make, rows)

    def setup(self, digest: str) -> Document:
        setup: Document = json.loads(self.one("SELECT body FROM setups WHERE digest = ?", digest))
        return setup

    def entries_after(self, entry: int) -> Iterator[Entry]:
        rows = self._database.execute(
            "SELECT id, kind, body, delivery, document, plan FROM entries LEFT JOIN dispatches ON entry = id "
            "WHERE id > ? ORDER BY id",
            (entry,),
        )
        for entry_id, kind, body, delivery, document, plan in rows:
            text = body or "{}" if document is None else _with_plan(document, plan)
            yield Entry(entry_id, "unsent" if delivery == "unsent" else kind, text)

    def last_dispatch_up_to(self, entry: int) -> str | None:
        row = self._database.execute(
            "SELECT document, plan FROM dispatches WHERE entry <= ? AND delivery != 'unsent' "
            "ORDER BY entry DESC LIMIT 1",
            (entry,),
        ).fetchone()
        return _with_plan(*row) if row else None

    def latest_dispatch_s(self, entry: int) -> float:
        query = "SELECT time_s FROM entries WHERE kind = 'dispatch' AND +id <= ? ORDER BY time_s DESC LIMIT 1"
        return float(self.one(query, entry) or 0)

    def notes(self, kind: str, since_s: float = -1e18, until_s: float = 1e18) -> Iterator[Document]:
        rows = self._database.execute(
            "SELECT body FROM entries WHERE kind = ? AND time_s BETWEEN ? AND ? ORDER BY time_s DESC, id DESC",
            (kind, since_s, until_s),
        )
        return (json.loads(body) for (body,) in rows)

    def forecast_pieces(self, issues_s: Sequence[float]) -> list[ForecastPiece]:
        rows = self._database.execute(
            "SELECT issued_s, entry, digest, time_s FROM forecasts CROSS JOIN entries ON id = entry "
            "WHERE issued_s IN (SELECT value FROM json_each(?)) ORDER BY entry",
            (json.dumps(issues_s),),
        )
        return list(map(ForecastPiece._make, rows))

    def forecast_payload(self, entry: int) -> bytes:
        payload: bytes = self.one("SELECT payload FROM forecasts WHERE entry = ?", entry)
        return payload

    def one(self, query: str, *parameters: object) -> Any:
        row = self._database.execute(query, parameters).fetchone()
        return row and row[0]


def _with_plan(document: str, plan: str | None) -> str:
    return f'{{"dispatch":{document},"plan":{plan or "null"}}}'


def refuse_newer(database: sqlite3.Connection, path: Path) -> int:
    """The file's format; 0 for a file that is still empty."""
    found: int = database.execute("PRAGMA user_version").fetchone()[0]
    if found > FORMAT:
        raise InputError(f"{path}: written by a newer release, in format {found}; this one reads up to {FORMAT}")
    return found


@contextmanager
def reading(state_dir: Path) -> Iterator[SqliteReader]:
    """One consistent view, which never holds up the service. Raises `OSError` where the file cannot be read."""
    path = state_dir / FILE_NAME
    if not path.exists():
        raise InputError(f"{path}: there is no journal yet; `dispatchd run` starts one")
    try:
        with _snapshot(path) as database:
            refuse_newer(database, path)
            yield SqliteReader(database)
    except (sqlite3.Error, json.JSONDecodeError) as error:
        raise OSError(f"{path}: cannot be read: {error}") from None


@contextmanager
def _snapshot(path: Path) -> Iterator[sqlite3.Connection]:
    """A read transaction, with SQLite's locks wherever the folder allows them."""
    address = f"{path.absolute().as_uri()}?mode=ro"
    with closing(sqlite3.connect(address, uri=True)) as database:
        if _begin_with_locks(database):
            yield database
            return

    # A read-only copy, beside which SQLite cannot make its index of the log (the -shm file).
    log = Path(f"{path}-wal")
    before = _versions(path, log)
    # `immutable` would pass over a log, and so over the latest dispatches. Exclusive mode indexes it in memory.
    with closing(sqlite3.connect(f"{address}&{'vfs=unix-none' if log.exists() else 'immutable=1'}", uri=True)) as copy:
        copy.execute("PRAGMA locking_mode = EXCLUSIVE")
        copy.execute("BEGIN")
        yield copy
        if _versions(path, log) != before:
            raise OSError(f"{path}: changed while it was read from a read-only folder; try again")


def _begin_with_locks(database: sqlite3.Connection) -> bool:
    try:
        database.execute("BEGIN")
        database.execute("PRAGMA user_version")
    except sqlite3.OperationalError as error:
        # The low byte is the error's kind, and the rest its detail.
        if error.sqlite_errorcode & 0xFF in (sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_READONLY):
            return False
        raise
    return True


def _versions(*paths: Path) -> list[tuple[int, int]]:
    return [(found.st_size, found.st_mtime_ns) for found in (path.stat() for path in paths if path.exists())]

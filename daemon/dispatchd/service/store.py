"""The journal's file: its format, and reading it from any thread or process."""

import json
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, Literal, NamedTuple

from dispatchd.model.errors import InputError
from dispatchd.service.view import Document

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

MAX_HISTORY_BYTES = 16_000_000

Delivery = Literal["in doubt", "acknowledged", "refused", "unsent"]
"""A dispatch is committed as in doubt, since a crash just after it says nothing of what left."""


class Record(NamedTuple):
    """One dispatch as it is kept. The texts are JSON."""

    seq: int
    delivery: Delivery
    setup: str
    """The digest of the fleet and options that it was solved with."""
    stopped_at_step: int | None
    document: str
    inputs: str
    plan: str | None

    def published(self) -> Document:
        """The document, marked where it is known not to have reached every unit."""
        document: Document = json.loads(self.document)
        return document | {"delivery": self.delivery} if self.delivery in ("refused", "unsent") else document


class Entry(NamedTuple):
    id: int
    kind: str
    text: str


RECORD_COLUMNS = ", ".join(Record._fields)


class Reader:
    def __init__(self, database: sqlite3.Connection) -> None:
        self._database = database

    def records(
        self, since_s: float = -1e18, until_s: float = 1e18, *, newest_first: bool = False, sent: bool = False
    ) -> Iterator[Record]:
        """The dispatches that were made within these times."""
        rows = self._database.execute(
            f"SELECT {RECORD_COLUMNS} FROM dispatches CROSS JOIN entries ON id = entry WHERE time_s BETWEEN ? AND ? "
            f"AND NOT (? AND delivery = 'unsent') ORDER BY seq {'DESC' if newest_first else 'ASC'}",
            (since_s, until_s, sent),
        )
        return map(Record._make, rows)

    def setup(self, digest: str) -> Document:
        """The `fleet` and `options` of a record."""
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
        """The text of the last dispatch that was sent, as `entries_after` gives it."""
        row = self._database.execute(
            "SELECT document, plan FROM dispatches WHERE entry <= ? AND delivery != 'unsent' "
            "ORDER BY entry DESC LIMIT 1",
            (entry,),
        ).fetchone()
        return _with_plan(*row) if row else None

    def latest_dispatch_s(self, entry: int) -> float:
        """The latest time of any dispatch up to an entry, or 0. Where the clock was set back, it is not the last's."""
        query = "SELECT time_s FROM entries WHERE kind = 'dispatch' AND +id <= ? ORDER BY time_s DESC LIMIT 1"
        return float(self.one(query, entry) or 0)

    def notes(self, kind: str, since_s: float = -1e18, until_s: float = 1e18) -> Iterator[Document]:
        """Alarms, statuses or commands, newest first."""
        rows = self._database.execute(
            "SELECT body FROM entries WHERE kind = ? AND time_s BETWEEN ? AND ? ORDER BY time_s DESC, id DESC",
            (kind, since_s, until_s),
        )
        return (json.loads(body) for (body,) in rows)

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
def reading(state_dir: Path) -> Iterator[Reader]:
    """One consistent view, which never holds up the service. Raises `OSError` where the file cannot be read."""
    path = state_dir / FILE_NAME
    if not path.exists():
        raise InputError(f"{path}: there is no journal yet; `dispatchd run` starts one")
    try:
        with _snapshot(path) as database:
            refuse_newer(database, path)
            yield Reader(database)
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


def recent(state_dir: Path, limit: int) -> list[Document]:
    """The latest dispatches that left for the broker, oldest first."""
    documents: list[Document] = []
    size = 0
    with reading(state_dir) as reader:
        for record in reader.records(newest_first=True, sent=True):
            if len(documents) >= limit or size > MAX_HISTORY_BYTES:
                break
            documents.append(record.published())
            size += len(record.document)
    return documents[::-1]

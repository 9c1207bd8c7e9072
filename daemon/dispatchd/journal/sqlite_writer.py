"""Writing the journal as an SQLite file."""

import json
import sqlite3
import threading
import time
from collections import deque
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from dispatchd.journal import sqlite_retention
from dispatchd.journal.interface import Delivery, JournalError, Pruned, Record
from dispatchd.journal.sqlite_reader import FILE_NAME, FORMAT, RECORD_COLUMNS, SCHEMA, SqliteReader, refuse_newer
from dispatchd.plant.forecasts.in_force import ISSUES
from dispatchd.plant.saved import Saved
from dispatchd.protocol.wire import encode
from dispatchd.settings.service import JournalSettings

MAX_WAITING_BYTES = 32_000_000

Statement = tuple[str, Sequence[Any]]
_ENTRY = "INSERT OR REPLACE INTO entries VALUES (?, ?, ?, ?)"


class SqliteJournal:
    """A `Journal` in one file of the state folder."""

    read_errors: tuple[type[Exception], ...] = (sqlite3.DatabaseError,)

    def __init__(self, state_dir: Path) -> None:
        self.path = state_dir / FILE_NAME
        self.written = threading.Event()
        self.damage: str | None = None
        self.dropped = 0
        self.saved = Saved()
        self._waiting: deque[tuple[int, list[Statement]]] = deque()
        self._waiting_bytes = 0
        self._setups: dict[str, str] = {}
        try:
            try:
                self._open()
            except (sqlite3.DatabaseError, ValueError) as error:
                if not _is_damage(error):
                    raise
                self.begin_anew(str(error))
        except sqlite3.Error as error:
            raise JournalError(f"{self.path}: cannot be opened: {error}") from None
        last_written = self.reader.one("SELECT max(id) FROM entries") or 0
        self.last_entry: int = max(last_written, self.saved.recall("exported", 0))
        self._committed_entry = self.last_entry

    def note(self, kind: str, time_s: float, body: object) -> None:
        self.last_entry += 1
        text = encode(body).decode()
        self._wait(len(text), (_ENTRY, (self.last_entry, time_s, kind, text)))

    def note_forecast(self, time_s: float, issued_s: float, digest: str, payload: bytes) -> None:
        self.last_entry += 1
        row = ("INSERT OR REPLACE INTO forecasts VALUES (?, ?, ?, ?)", (self.last_entry, issued_s, digest, payload))
        self._wait(len(payload), (_ENTRY, (self.last_entry, time_s, "forecast", None)), row)

    def note_delivery(self, seq: int, delivery: Delivery) -> None:
        self._wait(0, ("UPDATE dispatches SET delivery = ? WHERE seq = ?", (delivery, seq)))

    def commit_dispatch(self, time_s: float, record: Record, setup: str, saved: Mapping[str, object]) -> None:
        entry = self.last_entry + 1
        texts = {key: encode(value).decode() for key, value in saved.items()}
        columns = f"(entry, {RECORD_COLUMNS}) VALUES (?{', ?' * len(record)})"
        statements: list[Statement] = [
            (_ENTRY, (entry, time_s, "dispatch", None)),
            (f"INSERT OR REPLACE INTO dispatches {columns}", (entry, *record)),
            *(("INSERT OR REPLACE INTO state VALUES (?, ?)", item) for item in texts.items()),
        ]
        if record.setup not in self._setups:
            statements.append(("INSERT OR IGNORE INTO setups VALUES (?, ?)", (record.setup, setup)))
        self.commit(*statements)
        self.saved.texts |= texts
        self._setups = {record.setup: setup}
        self.last_entry = entry

    def commit(self, *statements: Statement) -> bool:
        """Write and sync whatever waits, then `statements`. On `JournalError` the former go on waiting."""
        if not (statements or self._waiting or self.saved.changed):
            return False
        try:
            with self._database as database:
                database.execute("BEGIN IMMEDIATE")
                for query, parameters in [*self._due(), *statements]:
                    database.execute(query, parameters)
        except sqlite3.Error as error:
            raise self._failure("written", error) from None
        self._waiting.clear()
        self.saved.changed.clear()
        self._waiting_bytes = 0
        return True

    def announce(self) -> None:
        if self._committed_entry != self.last_entry and not self._waiting:
            self._committed_entry = self.last_entry
            self.written.set()

    def prune(self, settings: JournalSettings, now_s: float, exported: int | None) -> Pruned:
        last_taken, in_force_s = self.last_entry if exported is None else exported, self.saved.recall(ISSUES, [])
        try:
            ids, more_due = sqlite_retention.due_to_go(self.reader, settings, now_s, last_taken, in_force_s)
        except sqlite3.Error as error:
            raise self._failure("read", error) from None
        if ids:
            self.commit(*sqlite_retention.dropping(ids))
        return Pruned(more_due, sum(entry > last_taken for entry in ids))

    def size_bytes(self) -> int:
        try:
            return sqlite_retention.size_bytes(self.reader)
        except sqlite3.Error as error:
            raise self._failure("read", error) from None

    def begin_anew(self, cause: str) -> None:
        aside = self.path.with_name(f"{self.path.name}.damaged-{time.time_ns()}")
        # Before closing, which would fold the log into the damaged file and delete it.
        for suffix in ("-wal", "-shm", ""):
            if (part := Path(f"{self.path}{suffix}")).exists():
                part.rename(f"{aside}{suffix}")
        self._database.close()
        self.damage = f"the journal was damaged ({cause}); it is kept as {aside.name}, and a new one is begun"
        self._open()

    def close(self) -> None:
        self._database.close()

    def _failure(self, verb: str, error: sqlite3.Error) -> JournalError:
        """A file damaged under a running service is begun anew from memory, which holds all that ramps depend on."""
        if _is_damage(error):
            saved = self.saved
            self.begin_anew(str(error))
            self.saved, self._setups = saved, {}
            saved.changed |= saved.texts.keys()
        return JournalError(f"{self.path}: cannot be {verb}: {error}")

    def _open(self) -> None:
        self._database = database = sqlite3.connect(self.path, timeout=1, isolation_level=None, check_same_thread=False)
        self.reader = SqliteReader(database)
        found = refuse_newer(database, self.path)
        database.executescript(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA foreign_keys = ON;"
            "PRAGMA journal_size_limit = 16000000"
        )
        if not found:
            database.executescript(f"BEGIN; {SCHEMA} PRAGMA user_version = {FORMAT}; COMMIT")
        elif (verdict := self.reader.one("PRAGMA quick_check(1)")) != "ok":
            raise sqlite3.DatabaseError(" ".join(verdict.split()))
        self.saved = Saved(dict(database.execute("SELECT key, value FROM state")))
        for text in self.saved.texts.values():
            json.loads(text)

    def _wait(self, size: int, *statements: Statement) -> None:
        self._waiting.append((size, list(statements)))
        self._waiting_bytes += size
        while self._waiting_bytes > MAX_WAITING_BYTES and len(self._waiting) > 1:
            self._waiting_bytes -= self._waiting.popleft()[0]
            self.dropped += 1

    def _due(self) -> list[Statement]:
        due = [statement for _, statements in self._waiting for statement in statements]
        for key in self.saved.changed:
            if key in self.saved.texts:
                due.append(("INSERT OR REPLACE INTO state VALUES (?, ?)", (key, self.saved.texts[key])))
            else:
                due.append(("DELETE FROM state WHERE key = ?", (key,)))
        return due


def _is_damage(error: Exception) -> bool:
    # A full disk, a lock or a permission is an OperationalError with its own code, and leaves the file sound.
    if isinstance(error, sqlite3.OperationalError):
        return getattr(error, "sqlite_errorcode", sqlite3.SQLITE_ERROR) == sqlite3.SQLITE_ERROR
    return type(error) in (sqlite3.DatabaseError, json.JSONDecodeError, UnicodeDecodeError)

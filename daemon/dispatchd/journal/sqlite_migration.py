"""Bringing an SQLite journal up to the present format.

It is one short transaction, which rewrites no entry, so a kill or a full disk leaves the old format whole. Format 2
may hold plain text as well as packed, and the running service packs what is plain a little at a time.
"""

import sqlite3

from dispatchd.journal.older_entries import STILL_PLAIN
from dispatchd.journal.sql_reader import FORMAT, OUT_OF_ORDER, OUT_OF_ORDER_QUERY
from dispatchd.journal.sqlite_reader import SCHEMA

_TO_FORMAT_2 = f"""
ALTER TABLE dispatches ADD COLUMN base INTEGER;
CREATE INDEX entries_by_kind ON entries (kind, time_s);
CREATE INDEX dispatches_by_base ON dispatches (base);
INSERT OR REPLACE INTO state
    SELECT '{STILL_PLAIN}', json_array(0, id) FROM entries ORDER BY id DESC LIMIT 1;
INSERT OR REPLACE INTO state SELECT '{OUT_OF_ORDER}', 'true' FROM ({OUT_OF_ORDER_QUERY});
"""
_STEPS = (SCHEMA, _TO_FORMAT_2)
"""Each leads from the format of its index to the next."""


def migrate(database: sqlite3.Connection, stored_format: int, wanted_format: int = FORMAT) -> None:
    """An empty file is in format 0."""
    if steps := "".join(_STEPS[stored_format:wanted_format]):
        with database:
            database.executescript(f"BEGIN IMMEDIATE; {steps} PRAGMA user_version = {wanted_format};")

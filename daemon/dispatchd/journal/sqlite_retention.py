"""Keeping an SQLite journal within its age and size."""

import json

from dispatchd.journal.sqlite_reader import SqliteReader
from dispatchd.settings.service import JournalSettings

BATCH = 500
"""Entries dropped in one commit, so that no tick waits long."""

# Whatever its age, a restart needs the last dispatch and the forecasts that are still in force.
_DROPPABLE = (
    "id IS NOT (SELECT entry FROM dispatches WHERE delivery != 'unsent' ORDER BY seq DESC LIMIT 1) "
    "AND id NOT IN (SELECT entry FROM forecasts WHERE issued_s IN (SELECT value FROM json_each(?)))"
)


def size_bytes(reader: SqliteReader) -> int:
    """Of what is in use. The file keeps the space that it has freed, and fills it again."""
    pages, free, each = (reader.one(f"PRAGMA {name}") for name in ("page_count", "freelist_count", "page_size"))
    return int((pages - free) * each)


def due_to_go(
    reader: SqliteReader, settings: JournalSettings, now_s: float, last_taken: int, in_force_s: list[float]
) -> tuple[list[int], bool]:
    """One batch of entries to drop, and whether more may be due. For age alone, none after `last_taken` goes."""
    in_force = json.dumps(in_force_s)
    if too_large := size_bytes(reader) > settings.max_mb * 1e6:
        count = min(reader.one("SELECT count(*) FROM entries") // 50 + 1, BATCH)
        ids = _oldest(reader, f"{_DROPPABLE} ORDER BY id LIMIT ?", in_force, count)
    else:
        query = f"{_DROPPABLE} AND time_s < ? AND +id <= ? ORDER BY time_s LIMIT ?"
        ids = _oldest(reader, query, in_force, now_s - settings.keep, last_taken, BATCH)
    return ids, len(ids) == BATCH or (too_large and bool(ids))


def dropping(ids: list[int]) -> list[tuple[str, tuple[str, ...]]]:
    """The statements that drop these entries, and the fleets that no dispatch needs any more."""
    return [
        ("DELETE FROM entries WHERE id IN (SELECT value FROM json_each(?))", (json.dumps(ids),)),
        ("DELETE FROM setups WHERE NOT EXISTS (SELECT 1 FROM dispatches WHERE setup = digest)", ()),
    ]


def _oldest(reader: SqliteReader, condition: str, *parameters: object) -> list[int]:
    query = f"SELECT json_group_array(id) FROM (SELECT id FROM entries WHERE {condition})"
    ids: list[int] = json.loads(reader.one(query, *parameters))
    return ids

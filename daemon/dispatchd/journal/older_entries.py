"""Packing the entries that came from format 1."""

from collections.abc import Iterator
from contextlib import suppress

from dispatchd.journal.packing import (
    DamagedValue,
    Stored,
    is_packed,
    pack_bytes,
    pack_inputs,
    pack_plan,
    pack_text,
    unpack,
)
from dispatchd.journal.sql_reader import PAGE, SqlReader, Statement

STILL_PLAIN = "still_plain"
"""A key of the state: the last entry that has been packed, and the last that needs it."""
BATCH_BYTES = 1_000_000
"""Packed in one commit, so that no tick waits long."""


def next_batch(reader: SqlReader, done: int, last: int) -> tuple[list[Statement], int]:
    """The statements that pack some entries after `done`, and the last of those entries."""
    statements: list[Statement] = []
    size_bytes = 0
    query = f"SELECT id, kind FROM entries WHERE id > ? AND id <= ? ORDER BY id LIMIT {PAGE}"
    packer, page = _Packer(reader, done), reader.rows(query, done, last)
    for entry, kind in page:
        with suppress(DamagedValue):  # It stays as it is, for `replay` to report.
            for plain_bytes, statement in packer.packed(entry, kind):
                statements.append(statement)
                size_bytes += plain_bytes
        if size_bytes >= BATCH_BYTES:
            return statements, entry
    return statements, page[-1][0] if len(page) == PAGE else last


class _Packer:
    def __init__(self, reader: SqlReader, done: int) -> None:
        self._reader = reader
        query = "SELECT entry, plan FROM dispatches WHERE entry <= ? ORDER BY entry DESC LIMIT 1"
        self._base: tuple[int | None, Stored | None] = next(iter(reader.rows(query, done)), (None, None))

    def packed(self, entry: int, kind: str) -> Iterator[tuple[int, Statement]]:
        """The entry's plain size, and the statement that packs it. Nothing if it is better left as it is."""
        if kind == "dispatch":
            yield from self._dispatch(entry)
        elif kind == "forecast":
            payload = self._reader.one("SELECT payload FROM forecasts WHERE entry = ?", entry)
            if payload and not is_packed(payload):
                change = "UPDATE forecasts SET payload = ? WHERE entry = ?"
                yield len(payload), (change, (pack_bytes(unpack(payload)), entry))
        elif kind == "sample":
            body = self._reader.one("SELECT body FROM entries WHERE id = ?", entry)
            if body and not is_packed(body) and len(packed := pack_text(body)) < len(body):
                yield len(body), ("UPDATE entries SET body = ? WHERE id = ?", (packed, entry))

    def _dispatch(self, entry: int) -> Iterator[tuple[int, Statement]]:
        query = "SELECT document, inputs, plan FROM dispatches WHERE entry = ?"
        for document, inputs, plan in self._reader.rows(query, entry):
            if is_packed(document) or is_packed(inputs):
                continue
            base, plan_before = self._base if is_packed(self._base[1]) else (None, None)
            packed = pack_text(document), pack_inputs(inputs, plan_before), plan and pack_plan(plan)
            self._base = entry, packed[2]
            change = "UPDATE dispatches SET document = ?, inputs = ?, plan = ?, base = ? WHERE entry = ?"
            yield len(document) + len(inputs) + len(plan or ""), (change, (*packed, base, entry))

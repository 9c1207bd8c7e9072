"""Forecast messages in the journal.

A dispatch cannot be committed while something else is being written, so a long message is written in pieces, with a
commit for each. A piece's row has the message's digest, "+", and the piece's offset or, for the last, "end".
"""

import json
import logging
from collections.abc import Iterator

from dispatchd.service.forecasts.steps import Steps
from dispatchd.service.journal import Journal
from dispatchd.service.setup import digest_of

log = logging.getLogger("dispatchd")

PIECE_BYTES = 1_000_000

ISSUES = "forecast_issues_s"
"""The journal's key for the times of issue that are in force."""

_IN_FORCE = "FROM forecasts WHERE issued_s IN (SELECT value FROM json_each(?))"


def write(journal: Journal, now_s: float, issued_s: float, digest: str, payload: bytes) -> Steps[None]:
    """The last row is noted but not committed, so that it goes to disk together with what follows from it."""
    *leading, last = range(0, len(payload), PIECE_BYTES)
    for offset in leading:
        journal.note_forecast(now_s, issued_s, f"{digest}+{offset}", payload[offset : offset + PIECE_BYTES])
        yield "commit"
    journal.note_forecast(now_s, issued_s, f"{digest}+end" if leading else digest, payload[last:])


def is_in_force(journal: Journal, digest: str) -> bool:
    return bool(
        journal.reader.one(f"SELECT 1 {_IN_FORCE} AND digest IN (?, ?)", _issues(journal), digest, f"{digest}+end")
    )


def last_taken_s(journal: Journal) -> float:
    """When the latest of the forecasts in force came."""
    query = f"SELECT time_s FROM entries WHERE id = (SELECT max(entry) {_IN_FORCE})"
    return float(journal.reader.one(query, _issues(journal)) or 0)


def payloads(journal: Journal) -> Iterator[bytes]:
    """Those in force, one at a time: the latest issue first, and those issued together in the order that they came."""
    query = f"SELECT json_group_array(json_array(-issued_s, entry, digest)) {_IN_FORCE}"
    pieces: list[bytes] = []
    for _, entry, mark in sorted(json.loads(journal.reader.one(query, _issues(journal)))):
        digest, _, offset = mark.partition("+")
        if offset in ("", "0"):
            pieces = []  # Any that are left were cut short by a crash, and were never in force.
        pieces.append(journal.reader.one("SELECT payload FROM forecasts WHERE entry = ?", entry))
        if offset in ("", "end"):
            payload, pieces = b"".join(pieces), []
            if not offset or digest_of(payload) == digest:
                yield payload
            else:
                log.warning("%s: a forecast is not whole, and is passed over; send it again", journal.path)


def _issues(journal: Journal) -> str:
    return json.dumps(journal.recall(ISSUES, []))

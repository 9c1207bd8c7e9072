"""Copying a whole journal into empty tables."""

import json
from functools import partial

from dispatchd.journal.copying.rows import Target, unpacked, whole_entries
from dispatchd.journal.older_entries import STILL_PLAIN
from dispatchd.journal.packing import unpack
from dispatchd.journal.sql_reader import OUT_OF_ORDER, OUT_OF_ORDER_QUERY, SqlReader


def copy_whole(source: SqlReader, target: Target, area: str, to_format: int) -> None:
    """Values go as they are stored, unless format 1 is wanted."""
    entries, state = whole_entries(source), source.state() | {"area": json.dumps(area)}
    target.add_entries(map(partial(unpacked, source), entries) if to_format == 1 else entries)
    for (digest,) in source.rows("SELECT digest FROM setups"):
        body = source.one("SELECT body FROM setups WHERE digest = ?", digest)
        target.add_setup(digest, unpack(body) if to_format == 1 else body)
    if to_format == 1:
        state = {key: text for key, text in state.items() if key not in (STILL_PLAIN, OUT_OF_ORDER)}
    elif source.format == 1:
        state[STILL_PLAIN] = json.dumps([0, source.one("SELECT max(id) FROM entries") or 0])
        state |= {OUT_OF_ORDER: "true"} if source.one(OUT_OF_ORDER_QUERY) else {}
    target.finish_with_state(state)

"""A partial forecast: what a point leaves out keeps the value that was in force for its time."""

import math
from itertools import pairwise

import numpy as np
from pydantic import Field

from dispatchd.files.document import parse_json
from dispatchd.model.errors import InputError
from dispatchd.model.forecast import Forecast, ForecastPoint
from dispatchd.model.schema import MAX_MW, validate
from dispatchd.model.times import iso
from dispatchd.plant.forecasts.spans import Spans
from dispatchd.plant.forecasts.unit_values import Named, UnitNumbers
from dispatchd.protocol.limits import PROBLEMS_IN_AN_ALARM, count_values
from dispatchd.protocol.wire import Document

MAX_BYTES = 250_000
MAX_VALUES = 30_000
MAX_FILLED_VALUES = 200_000
"""A partial forecast is read whole and then filled in from those in force, so it must be short before and after."""


class PartialPoint(ForecastPoint):
    """A point that may leave out its load too."""

    load_mw: float = Field(math.nan, strict=True, ge=-MAX_MW, le=MAX_MW)


class PartialForecast(Forecast):
    points: tuple[PartialPoint, ...]


def read_if_partial(payload: bytes) -> PartialForecast | None:
    """None for a full forecast, and for a long one, which the reader of those refuses if it is partial."""
    if b'"partial"' not in payload[:MAX_BYTES] or len(payload) > MAX_BYTES or count_values(payload) > MAX_VALUES:
        return None
    written = parse_json(payload, "forecast", allow_nan=True)
    if not isinstance(written, dict) or written.get("partial") is not True:
        return None
    return validate(PartialForecast, written, "forecast", listed=PROBLEMS_IN_AN_ALARM)


def filled_in(partial: PartialForecast, own: Spans, earlier: Spans, numbers: UnitNumbers) -> Document:
    """The full forecast that it stands for. `own` is its spans, whose `load_mw` is the number of each one's point."""
    points, values = [], 0
    for start_s, end_s, number in zip(own.start_s.tolist(), own.end_s.tolist(), own.load_mw.tolist(), strict=True):
        given, under = partial.points[int(number)], earlier.covering(start_s, end_s)
        edges_s = np.unique(np.clip([start_s, end_s, *under.start_s, *under.end_s], start_s, end_s)).tolist()
        for from_s, until_s in pairwise(edges_s):
            point = _point(given, under.covering(from_s, until_s), numbers)
            if math.isnan(point["load_mw"]):
                raise InputError(f"point at {iso(start_s)}: gives no load_mw, and none is in force for {iso(from_s)}")
            points.append({"start": iso(from_s), "end": iso(until_s)} | point)
            if (values := values + 5 + sum(len(point.get(key, ())) for key in Named._fields)) > MAX_FILLED_VALUES:
                raise InputError(
                    f"filled in from those in force it has over {MAX_FILLED_VALUES:,} values; send it whole"
                )
    return {"issued_at": iso(partial.issued_at.timestamp()), "points": points}


def _point(given: PartialPoint, earlier: Spans, numbers: UnitNumbers) -> Document:
    """Ceilings and bus loads are kept one by one. `offline` and `lines_out` are each one list, which `[]` ends."""
    was = numbers.unpack(earlier.units[0] if len(earlier) else b"")
    named = Named(
        was.available_mw | (given.available_mw or {}),
        was.offline if given.offline is None else given.offline,
        was.bus_load_mw | (given.bus_load_mw or {}),
        was.lines_out if given.lines_out is None else given.lines_out,
    )
    load_mw, reserve_mw = (float(earlier.load_mw[0]), float(earlier.reserve_mw[0])) if len(earlier) else (math.nan,) * 2
    reserve_mw = reserve_mw if given.reserve_mw is None else given.reserve_mw
    return {
        "load_mw": load_mw if math.isnan(given.load_mw) else given.load_mw,
        "reserve_mw": None if math.isnan(reserve_mw) else reserve_mw,
        **named.to_plain(),
    }

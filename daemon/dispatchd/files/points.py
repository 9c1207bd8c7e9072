"""From the rows of any forecast file to one forecast: in order, each time once, and with its gaps said aloud."""

from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from itertools import pairwise
from operator import attrgetter
from typing import Any, NamedTuple

from dispatchd.files.report import Report
from dispatchd.files.tables.periods import smallest_spacing_s
from dispatchd.model.forecast import MAX_POINTS, Forecast, ForecastPoint
from dispatchd.model.schema import validate
from dispatchd.model.times import iso


class Entry(NamedTuple):
    place: str
    start_s: float
    end_s: float | None
    values: dict[str, Any]
    """The point's other fields."""
    row: int = 0


def limit_points(count: float, report: Report) -> None:
    if count > MAX_POINTS:
        report.refuse("", f"the forecast is over the limit of {MAX_POINTS:,} points")


def build_forecast(
    entries: Sequence[Entry], issued_s: float | None, report: Report, advice: Callable[[Entry, Entry], str]
) -> Forecast:
    """`advice` says how to choose between two entries for one time. With no time of issue, it is now."""
    limit_points(len(entries), report)
    kept = _each_time_once(entries, report, advice)
    spacing_s = smallest_spacing_s(entry.start_s for entry in kept)
    ends_are_implied = all(entry.end_s is None or entry.end_s - entry.start_s == spacing_s for entry in kept)
    points = []
    for place, start_s, end_s, values, _ in kept:
        if values["load_mw"] < 0:
            report.error(place, f"load_mw: must be greater than or equal to 0, not {values['load_mw']}")
        end = None if ends_are_implied or end_s is None else _time(end_s)
        points.append(report.validated(ForecastPoint, {"start": _time(start_s), "end": end, **values}, place))
    report.raise_errors()
    if not points:
        report.refuse("", "there is no load in the file")
    issued_at = datetime.now(UTC) if issued_s is None else _time(issued_s)
    forecast = validate(Forecast, {"issued_at": issued_at, "points": points}, report.source)
    warn_of_gaps(forecast, report)
    return forecast


def warn_of_gaps(forecast: Forecast, report: Report) -> None:
    points = sorted(forecast.points, key=attrgetter("start"))
    spacing_s = smallest_spacing_s(point.start.timestamp() for point in points) or 0
    gaps, covered_s = [], points[0].start.timestamp()
    for point in points:
        start_s = point.start.timestamp()
        if start_s > covered_s + 1e-3:
            gaps.append((covered_s, start_s))
        covered_s = max(covered_s, point.end.timestamp() if point.end else start_s + spacing_s)
    if gaps:
        more = f", and in {len(gaps) - 1} more gaps" if len(gaps) > 1 else ""
        report.warn("", f"there is no load from {iso(gaps[0][0])} to {iso(gaps[0][1])}{more}")


def _each_time_once(entries: Sequence[Entry], report: Report, advice: Callable[[Entry, Entry], str]) -> list[Entry]:
    by_start: dict[float, Entry] = {}
    copies = []
    for entry in entries:
        first = by_start.setdefault(entry.start_s, entry)
        if first is entry:
            continue
        # Two zones that happen to have one load are not copies; `advice` sees the columns that tell them apart.
        if (first.end_s, first.values) == (entry.end_s, entry.values) and not advice(first, entry):
            copies.append((first, entry))
        else:
            report.error(entry.place, f"{iso(entry.start_s)} is also at {first.place}{advice(first, entry)}")
    if copies:
        report.warn(copies[0][1].place, f"repeats {copies[0][0].place}; copies left out: {len(copies)}")
    kept = sorted(by_start.values(), key=attrgetter("start_s"))
    for index, (entry, after) in enumerate(pairwise(kept)):
        # 00:00 - 00:59 is a whole hour.
        if entry.end_s and after.start_s - entry.end_s in (1, 60) and (after.start_s - entry.start_s) % 300 == 0:
            kept[index] = entry._replace(end_s=after.start_s)
    return kept


def _time(time_s: float) -> datetime:
    return datetime.fromtimestamp(time_s, UTC)

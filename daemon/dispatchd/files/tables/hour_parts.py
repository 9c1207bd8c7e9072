"""A column of minutes or periods that splits the hours in the column beside it."""

import math
from collections import defaultdict
from dataclasses import replace
from itertools import pairwise

from dispatchd.files.tables.numbers import whole_number
from dispatchd.files.tables.stamps import padded_clocks, parse_ranges
from dispatchd.files.tables.table import Column
from dispatchd.files.tables.time_titles import sample_of, side_in_title

_MOST_INTERVALS_IN_AN_HOUR = 12


def holds_minutes(column: Column) -> bool:
    """Whether a column holds minutes of an hour: several different multiples of 5, up to 60."""
    numbers = set(map(whole_number, column.sample))
    return len(numbers) > 1 and numbers <= set(range(0, 61, 5))


def minutes_as_intervals(hour: Column, minute: Column) -> tuple[Column, int] | None:
    """Minute 15 of hour ending 1 is not 01:15: such minutes number the parts of their hour.

    Gives the numbers and the length of a part in seconds, or None for minutes that only complete a time of day.
    """
    minutes = [whole_number(cell) for cell in minute.cells]
    counts_hours = side_in_title(hour) == "end" and 0 not in map(whole_number, set(hour.cells))
    if not holds_minutes(minute) or not (counts_hours or 60 in minutes):
        return None
    step = math.gcd(60, *filter(None, set(minutes)))
    interval = replace(minute, cells=["" if own is None else str(own // step) for own in minutes])
    return interval, step * 60


def numbers_in_each_hour(day: Column, clock: Column, period: Column) -> dict[tuple[str, float], set[int]] | None:
    """The periods of each day and hour, where they split the hours."""
    if any(start and (start.clock_s or 0) % 3600 for start, _ in sample_of(clock)):
        return None
    numbers: defaultdict[tuple[str, float], set[int]] = defaultdict(set)
    for date, (hour, _), cell in zip(day.cells, parse_ranges(padded_clocks(clock.cells)), period.cells, strict=True):
        if hour and (number := whole_number(cell)) is not None:
            numbers[date, hour.clock_s or 0].add(number)
    # Among hourly periods, only the hour that the clocks repeat has two.
    split = sum(len(own) > 1 for own in numbers.values())
    return numbers if split and split * 3 >= len(numbers) else None


def count_on_through_the_day(numbers: dict[tuple[str, float], set[int]]) -> bool:
    """Whether the count goes on from hour to hour, and does not begin again in each."""
    if max(map(max, numbers.values())) > _MOST_INTERVALS_IN_AN_HOUR:
        return True
    steps = [max(numbers[a]) < min(numbers[b]) for a, b in pairwise(sorted(numbers)) if a[0] == b[0]]
    return bool(steps) and all(steps)

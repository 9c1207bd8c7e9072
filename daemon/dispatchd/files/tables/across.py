"""A table with a day in each row and its hours across, turned into one with an hour in each row."""

import re
from itertools import pairwise, takewhile

from dispatchd.files.report import Report
from dispatchd.files.tables.sheet import MAX_ROWS_ABOVE_HEADER, Row, Sheet, is_value, limit_size
from dispatchd.files.tables.time_titles import is_time_of_day_title, is_time_title

_LABEL = re.compile(r"(he|hb|h|hr|hour)?[ _]?(\d\d?)(?::(\d\d)(?::00)?)?", re.IGNORECASE | re.ASCII)
_TITLES = {"he": "hour ending", "hb": "hour beginning"}
_SHORTEST_DAY_H = 23


def hours_down(sheet: Sheet, report: Report) -> Sheet:
    """Any other sheet comes back as it is."""
    for index, (number, cells) in enumerate(sheet.rows[:MAX_ROWS_ABOVE_HEADER]):
        first = next((position for position, cell in enumerate(cells) if _LABEL.fullmatch(cell)), 0)
        labels = [label for label in takewhile(bool, map(_LABEL.fullmatch, cells[first:])) if label]
        minutes = [int(label[2]) * 60 + int(label[3] or 0) for label in labels]
        steps = {b - a for a, b in pairwise(minutes)}
        if len(labels) < _SHORTEST_DAY_H or len(steps) > 1 or min(steps) <= 0 or any(map(is_value, cells[:first])):
            continue
        # Beside a column of hours, the numbers are those of areas.
        if sum(map(is_time_title, cells[:first])) > 1 and any(map(is_time_of_day_title, cells[1:first])):
            continue
        limit_size(report, rows=len(labels) * (len(sheet.rows) - index))
        # The corner may name the unit, so it also counts as text above the header.
        rows = [*sheet.rows[:index], Row(number, [" ".join(cells[:first])])]
        rows.append(Row(number, [*cells[:first], _TITLES.get((labels[0][1] or "").lower(), "hour"), "load"]))
        for line, day in sheet.rows[index + 1 :]:
            if sheet.separator and any(day[len(cells) :]):
                report.error(f"line {line}", f"has more cells than the header's {len(cells)}")
            hours = zip(labels, minutes, day[first:], strict=False)
            rows += (
                Row(line, [*day[:first], label[0][label.start(2) :], load])
                for label, minute, load in hours
                if load or minute <= _SHORTEST_DAY_H * 60
            )
        return Sheet(rows, sheet.row_word.replace("row", "line"), name=sheet.name)
    return sheet

"""Which columns of a forecast table hold the load, the reserve, ceilings and outages."""

import re
from typing import NamedTuple

from dispatchd.files.load_column import find_load_column
from dispatchd.files.power_units import UNIT_IN_KEY, PowerColumn, with_unit
from dispatchd.files.tables.table import Column, Table
from dispatchd.files.text import quoted

_RESERVE = re.compile(f"(?:spinning)?reserve(?:requirement)?{UNIT_IN_KEY}")
_AVAILABLE = re.compile(r"(available[^:]*):\s*(.+?)(?: \([kmg]w\))?", re.IGNORECASE)


class ForecastColumns(NamedTuple):
    """The columns of a forecast that are not about time. `available` has the ceilings, by unit id."""

    load: PowerColumn
    reserve: PowerColumn | None
    available: dict[str, PowerColumn]
    offline: Column | None


def find_forecast_columns(table: Table, free: list[Column]) -> ForecastColumns:
    """Sort out the `free` columns, which are those that are not about time."""
    reserve = offline = None
    available: dict[str, PowerColumn] = {}
    others = []
    for column in free:
        ceiling = _AVAILABLE.fullmatch(column.title)
        if ceiling and ceiling[2] not in available:
            available[ceiling[2]] = with_unit(table, column, ceiling[1] + column.title[ceiling.end(2) :])
        elif _RESERVE.fullmatch(column.key) and not reserve:
            reserve = with_unit(table, column, column.title)
        elif column.key == "offline" and not offline:
            offline = column
        elif ceiling or _RESERVE.fullmatch(column.key) or column.key == "offline":
            table.report.error(f"column {quoted(column.title)}", "is given twice")
        else:
            others.append(column)
    load = find_load_column(table, others)
    for column in others:
        if column is not load and re.match("reser|avail|offl|wind|solar|pv", column.key):
            known = "reserve_mw, available_mw:<id> and offline"
            table.report.warn(f"column {quoted(column.title)}", f"was not read; the names that are known are {known}")
    return ForecastColumns(with_unit(table, load, load.title), reserve, available, offline)

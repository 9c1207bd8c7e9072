"""Which columns of a forecast table hold the load, the reserve, ceilings, bus loads and outages."""

import re
from typing import NamedTuple

from dispatchd.files.load_column import find_load_column
from dispatchd.files.power_units import UNIT_IN_KEY, PowerColumn, with_unit
from dispatchd.files.tables.table import Column, Table
from dispatchd.files.text import quoted

_RESERVE = re.compile(f"(?:spinning)?reserve(?:requirement)?{UNIT_IN_KEY}")
_AVAILABLE = re.compile(r"(available[^:]*):\s*(.+?)(?: \([kmg]w\))?", re.IGNORECASE)
_BUS_LOAD = re.compile(r"(bus[ _-]?load[^:]*):\s*(.+?)(?: \([kmg]wh?\))?", re.IGNORECASE)
_OUTAGES = ("offline", "linesout")
_NAMES_MEANT = {
    "reser|avail|offl|wind|solar|pv": "reserve_mw, available_mw:<id> and offline",
    r"bus(?:load|\d)|lines?o(?:ut|ff)": "bus_load_mw:<bus> and lines_out",
}
"""How the title of a column that was meant to be read may begin, and the titles that are read."""


class ForecastColumns(NamedTuple):
    """The columns of a forecast that are not about time. `available` has the ceilings, by unit id."""

    load: PowerColumn
    reserve: PowerColumn | None
    available: dict[str, PowerColumn]
    offline: Column | None
    bus_loads: dict[str, PowerColumn]
    lines_out: Column | None


def find_forecast_columns(table: Table, free: list[Column]) -> ForecastColumns:
    """Sort out the `free` columns, which are those that are not about time."""
    reserve = None
    available: dict[str, PowerColumn] = {}
    bus_loads: dict[str, PowerColumn] = {}
    outages: dict[str, Column] = {}
    others = []
    for column in free:
        ceiling = _AVAILABLE.fullmatch(column.title)
        named, by_id = ceiling or _BUS_LOAD.fullmatch(column.title), available if ceiling else bus_loads
        if named and named[2] not in by_id:
            by_id[named[2]] = with_unit(table, column, named[1] + column.title[named.end(2) :])
        elif _RESERVE.fullmatch(column.key) and not reserve:
            reserve = with_unit(table, column, column.title)
        elif column.key in _OUTAGES and column.key not in outages:
            outages[column.key] = column
        elif named or _RESERVE.fullmatch(column.key) or column.key in _OUTAGES:
            table.report.error(f"column {quoted(column.title)}", "is given twice")
        else:
            others.append(column)
    load = find_load_column(table, others)
    for column in others:
        known = next((names for start, names in _NAMES_MEANT.items() if re.match(start, column.key)), None)
        if column is not load and known:
            table.report.warn(f"column {quoted(column.title)}", f"was not read; the names that are known are {known}")
    return ForecastColumns(
        with_unit(table, load, load.title),
        reserve,
        available,
        outages.get("offline"),
        bus_loads,
        outages.get("linesout"),
    )

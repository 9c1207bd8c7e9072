"""A point list as engineers keep it: a CSV or a workbook, with one row for each signal of each unit."""

import difflib
import math
import re
from pathlib import Path
from typing import Any

from dispatchd.files.report import Report
from dispatchd.files.tables.numbers import read_numbers, whole_number
from dispatchd.files.tables.reader import read_sheets
from dispatchd.files.tables.sheet import MAX_ROWS_ABOVE_HEADER, Row, Sheet
from dispatchd.files.tables.table import Column, Table, is_blank, key_of, listed, plain_text, titles
from dispatchd.files.text import Warn, quoted, read_content
from dispatchd.gateway.config.links import SIGNALS, AnyLink, UnitPoints
from dispatchd.gateway.config.points import ANALOG
from dispatchd.model.errors import InputError


def _by_spelling(spellings: dict[str, str]) -> dict[str, str]:
    return {spelling: name for name, others in spellings.items() for spelling in (key_of(name), *others.split())}


_COLUMNS = _by_spelling(
    {
        "unit": "id unitid unitname generator",
        "signal": "point role",
        "link": "",
        "address": "addr register ioa",
        "node": "nodeid",
        "metric": "metricname",
        "type": "datatype format",
        "scale": "factor scalefactor scaling multiplier gain",
        "table": "registertype",
        "select": "sbo selectbeforeoperate",
    }
    | dict.fromkeys(("offset", "on", "off", "word_order", "bit", "no_value", "device"), "")
)
_WORDS: dict[str, dict[str, Any]] = {
    "signal": _by_spelling(dict.fromkeys(SIGNALS, "")),
    "type": _by_spelling(
        {"int16": "s16 i16", "uint16": "u16", "int32": "s32 i32 dint", "uint32": "u32 udint"}
        | {"float32": "float real f32 shortfloat", "float64": "double lreal f64", "scaled": ""}
        | {"normalized": "normalised"}
    ),
    "table": _by_spelling(
        {"holding": "holdingregister hr", "input": "inputregister ir", "coil": "", "discrete": "discreteinput di"}
    ),
    "word_order": _by_spelling({"high-first": "abcd", "low-first": "cdab"}),
    "select": dict.fromkeys(("true", "yes", "y", "1", "wahr"), True)
    | dict.fromkeys(("false", "no", "n", "0", "falsch"), False),
}
_NOT_MEGAWATTS = re.compile(r"[kG]?Wh?", re.IGNORECASE)
# The shared readers advise flags, but the gateway takes these from its file.
_FLAGS = re.compile(r"--(encoding|decimal)\b")


def read_point_list(path: Path, link: AnyLink, warn: Warn) -> list[UnitPoints[Any]]:
    """The units of `link`. A list with a `link` column may serve several links, each by its `name`."""

    def reworded(line: str) -> str:
        return _FLAGS.sub(r"the link's points_\1", line)

    def warn_reworded(line: str) -> None:
        warn(reworded(line))

    try:
        report = Report(str(path), warn_reworded)
        sheets = read_sheets(read_content(path, link.points_encoding, warn_reworded), report)
        return _units(_table(sheets, link, report), link)
    except InputError as error:
        raise InputError(*map(reworded, error.problems)) from None


def _table(sheets: list[Sheet], link: AnyLink, report: Report) -> Table:
    """The general finder of tables expects numbers in every row, which a list of node ids does not have."""
    wanted = (link.points_sheet or "").casefold()
    found = [
        (sheet, index)
        for sheet in sheets
        if not (wanted and sheet.name) or sheet.name.casefold() == wanted
        if (index := _header_index(sheet)) is not None
    ]
    if not found:
        where = f" on a sheet named {quoted(wanted)}" if wanted else ""
        report.refuse("", f"found no header with the columns unit and signal{where}, as in unit,signal,address,type")
    if len(found) > 1:
        report.refuse("", f"several sheets hold points; set points_sheet to one of {listed(s.name for s, _ in found)}")
    sheet, index = found[0]
    names, rows = sheet.rows[index].cells, []
    for number, cells in sheet.rows[index + 1 :]:
        place, filled = f"{sheet.row_word} {number}", [cell for cell in cells if cell]
        if cells == names or cells[0].startswith("#") or not "".join(cells).strip("-=:+"):
            continue
        if len(filled) == 1:
            report.warn(place, f"{quoted(filled[0])} is not a point, and was left out")
        elif any(cells[len(names) :]):
            report.error(place, f"has more cells than the header's {len(names)}; quote a cell that holds a separator")
        else:
            rows.append(Row(number, cells + [""] * len(names)))
    report.raise_errors()
    columns = [Column(at, plain_text(name), [row.cells[at] for row in rows]) for at, name in enumerate(names)]
    numbers = [row.number for row in rows]
    return Table(columns, numbers, "", sheet.row_word, sheet.separator, report, {"decimal": link.points_decimal})


def _header_index(sheet: Sheet) -> int | None:
    for index, row in enumerate(sheet.rows[:MAX_ROWS_ABOVE_HEADER]):
        if {"unit", "signal"} <= {_COLUMNS.get(key_of(cell)) for cell in row.cells}:
            return index
    return None


def _columns(table: Table) -> tuple[dict[str, Column], list[Column]]:
    """Those that are known, by key, and the rest."""
    known: dict[str, Column] = {}
    unread = []
    for column in table.columns:
        if key := _COLUMNS.get(column.key):
            if (first := known.setdefault(key, column)) is not column:
                table.report.error("", f"columns {titles([first, column])} both give {key}; keep one")
        elif near := _nearly_known(column):
            # A scale or a word order that is passed over would put a wrong number into a turbine's controller.
            table.report.error(f"column {quoted(column.title)}", f"is not known; name it {near!r}, or something else")
        elif column.sample:
            unread.append(column)
    if unread:
        table.report.warn("", f"these columns were not read: {titles(unread)}")
    table.report.raise_errors()
    return known, unread


def _nearly_known(column: Column) -> str | None:
    weighty = {"scale": "scale", "scaling": "scale", "offset": "offset", "order": "word_order", "swap": "word_order"}
    near = [_COLUMNS[spelling] for spelling in difflib.get_close_matches(column.key, _COLUMNS, n=1, cutoff=0.8)]
    near += [weighty[word] for word in sorted(column.words & weighty.keys())]
    return near[0] if near and column.sample and column.key != "units" else None


def _units(table: Table, link: AnyLink) -> list[UnitPoints[Any]]:
    columns, unread = _columns(table)
    values = {key: _values(table, key, column) for key, column in columns.items()}
    table.report.raise_errors()
    units: dict[str, dict[str, Any]] = {}
    rows_of: dict[tuple[str, str], int] = {}
    for row in range(len(table)):
        given = {key: column[row] for key, column in values.items() if column[row] is not None}
        if missing := [key for key in ("unit", "signal", "link") if key in columns and key not in given]:
            table.error(row, columns[missing[0]], "")
            continue
        if given.pop("link", link.name) != link.name:
            continue
        name, signal = given.pop("unit"), given.pop("signal")
        if (first := rows_of.setdefault((name, signal), row)) != row:
            table.report.error(table.place(row), f"{quoted(name)} has its {signal} at {table.place(first)} already")
        for column in unread:
            if _NOT_MEGAWATTS.fullmatch(column.cells[row]) and "scale" not in given:
                table.error(row, column, "needs a scale, which is the MW for each count: 0.001 for kW")
        point = table.report.validated(link.point_model, given, table.place(row))
        if point and (problem := point.problem_as(signal)):
            table.report.error(table.place(row), f"{signal}: {problem}")
        is_counted = point and signal in ANALOG and point.number_type and point.number_type.is_whole
        if is_counted and "scale" in columns and "scale" not in given:
            table.report.error(
                table.place(row, columns["scale"]), "gives no MW for each count; write 1 if that is meant"
            )
        units.setdefault(name, {"id": name})[signal] = point
    table.report.raise_errors()
    if not units:
        theirs = f"; its column link has {listed(dict.fromkeys(columns['link'].cells))}" if "link" in columns else ""
        table.report.refuse("", f"has no points for a link with the name {quoted(link.name or '')}{theirs}")
    found = [table.report.validated(UnitPoints[Any], unit, f"unit {quoted(name)}") for name, unit in units.items()]
    table.report.raise_errors()
    return [unit for unit in found if unit]


def _values(table: Table, key: str, column: Column) -> list[Any]:
    """None for an empty cell, or one whose error has been noted."""
    if key in ("scale", "offset"):
        return [None if value is None or math.isnan(value) else value for value in read_numbers(table, column)]
    values = []
    for row, cell in enumerate(column.cells):
        value, expected = (None, "") if is_blank(cell) else _value(key, cell)
        if value is None and expected:
            table.error(row, column, f"is not {expected}")
        values.append(value)
    return values


def _value(key: str, cell: str) -> tuple[Any, str]:
    """A cell's value, which is None if it is not what it should be, and what it should be."""
    if words := _WORDS.get(key):
        return words.get(key_of(cell)), f"one of {', '.join(str(w).lower() for w in dict.fromkeys(words.values()))}"
    if key in ("address", "bit", "no_value"):
        return _integer(cell), "a whole number, such as 100 or 0x64"
    if key in ("on", "off"):
        states = [_integer(part) for part in cell.split()]
        return None if None in states else states, "whole numbers with spaces between"
    return plain_text(cell) if key in ("unit", "link") else cell, ""


def _integer(cell: str) -> int | None:
    if re.fullmatch(r"0[xX][0-9a-fA-F]{1,8}", cell):
        return int(cell, 16)
    digits = cell.removeprefix("-").removeprefix("\u2212")
    size = whole_number(digits)
    return size if size is None or digits == cell else -size

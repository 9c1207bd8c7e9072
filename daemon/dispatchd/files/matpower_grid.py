"""The buses and branches of a MATPOWER case, as MATPOWER's own DC model takes them."""

import math

from dispatchd.files.matpower_text import MostRows, Row, has_rows, read_matrices, read_scalar
from dispatchd.files.report import Report
from dispatchd.model.grid.spec import MAX_BUSES, MAX_LINES, Bus, Line

# Columns of `bus` and `branch`, counted from 0.
_BUS_NUMBER, _BUS_TYPE, _PD, _GS = 0, 1, 2, 4
_FROM, _TO, _X, _RATE_A, _TAP, _SHIFT, _STATUS = 0, 1, 3, 5, 8, 9, 10
_ISOLATED = 4

_MATRICES = {"bus": MostRows(MAX_BUSES, f"{MAX_BUSES:,} buses"), "branch": MostRows(MAX_LINES, f"{MAX_LINES:,} lines")}


class CaseGrid:
    """A case's grid, without its isolated buses and whatever touches them. Each bad row is noted in the report."""

    def __init__(self, code: str, report: Report) -> None:
        self._report = report
        matrices = read_matrices(code, _MATRICES, report)
        self._place_of_bus: dict[float, str] = {}
        self._isolated: set[float] = set()
        buses = [bus for row in matrices["bus"] if (bus := self._bus(row))]
        # A bus that could not be read would be reported again by every line and generator at it.
        report.raise_errors()
        lines = [line for number, row in enumerate(matrices["branch"], 1) if (line := self._line(f"L{number}", row))]
        self.keys = {"base_mva": read_scalar(code, "baseMVA", report), "buses": buses, "lines": lines}
        """The fleet file's `grid` table."""
        if self._isolated:
            report.warn("", f"left out: {len(self._isolated)} isolated buses (type 4), with all that is at them")
        if has_rows(code, "dcline"):
            report.warn("", "mpc.dcline was not read, so its DC lines carry nothing, as is MATPOWER's default")

    def bus_id(self, number: float, place: str) -> str | None:
        """The id of the bus that the row at `place` names. None if it is isolated, or is unknown, which is an error."""
        if number not in self._place_of_bus:
            self._report.error(place, f"bus {number:.15g} is not in mpc.bus")
            return None
        return None if number in self._isolated else str(int(number))

    def _bus(self, row: Row) -> Bus | None:
        if not row.numbers:
            return None
        number = row.numbers[_BUS_NUMBER]
        if len(row.numbers) <= _GS or not number.is_integer():
            self._report.error(row.place, f"a bus needs {_GS + 1} columns, with a whole number in the first")
            return None
        place = f"{row.place} (bus {number:.15g})"
        if number in self._place_of_bus:
            self._report.error(place, f"is also the bus at {self._place_of_bus[number]}")
            return None
        self._place_of_bus[number] = row.place
        if row.numbers[_BUS_TYPE] == _ISOLATED:
            self._isolated.add(number)
            return None
        # At a voltage of 1 per unit, which a DC model assumes, a shunt conductance draws Gs MW.
        bus = {"id": str(int(number)), "load_mw": row.numbers[_PD] + row.numbers[_GS]}
        return self._report.validated(Bus, bus, place)

    def _line(self, name: str, row: Row) -> Line | None:
        numbers, place = row.numbers, f"{row.place} ({name})"
        if not numbers:
            return None
        if len(numbers) <= _STATUS or math.isnan(numbers[_STATUS]):
            self._report.error(place, f"a branch needs {_STATUS + 1} columns, with its status in the eleventh")
            return None
        start, end = self.bus_id(numbers[_FROM], place), self.bus_id(numbers[_TO], place)
        if start is None or end is None:
            return None
        if start == end:
            self._report.error(place, f"has both ends at bus {end}")
            return None
        line: dict[str, object] = {"id": name, "from": start, "to": end, "x": numbers[_X]}
        if numbers[_RATE_A] not in (0, math.inf):
            line["limit_mw"] = numbers[_RATE_A]
        if numbers[_TAP] not in (0, 1):
            line["tap"] = numbers[_TAP]
        if numbers[_SHIFT]:
            line["shift_deg"] = numbers[_SHIFT]
        if not numbers[_STATUS]:
            line["online"] = False
        return self._report.validated(Line, line, place)

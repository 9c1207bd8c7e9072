"""What `simulate` and `plan` give back: the dispatches, their totals, and the same as a table."""

from collections import Counter
from collections.abc import Iterable, Sequence
from functools import cached_property
from importlib import import_module
from math import fsum
from os import fspath
from typing import Any

import numpy as np

from dispatchd.files.text import FilePath
from dispatchd.interface.messages import IntervalWarning
from dispatchd.model.arrays import Floats
from dispatchd.model.fleet import Fleet
from dispatchd.model.result import Dispatch, relative_gap
from dispatchd.model.times import HOUR_S, iso

Document = dict[str, Any]

_NOT_COLUMNS = ("schema", "revision", "notices", "units")


class RunResult:
    """A dispatch for each interval of a forecast. Totals count each interval for its length in hours."""

    dispatches: tuple[Dispatch, ...]
    """One for each interval, in order."""
    unit_ids: tuple[str, ...]
    """The fleet's units, in the order of the columns of `setpoints_mw`."""

    def __init__(
        self, fleet: Fleet, dispatches: Iterable[Dispatch], starts_s: Sequence[float], interval_s: int, one_solve: bool
    ) -> None:
        self.dispatches, self.unit_ids = tuple(dispatches), fleet.ids
        self._title, self._starts_s, self._interval_s = fleet.name or "Dispatch", starts_s, interval_s
        self._one_solve, self._units = one_solve, fleet.spec.units

    def __repr__(self) -> str:
        statuses = Counter(dispatch.status for dispatch in self.dispatches)
        counts = ", ".join(f"{count} {status}" for status, count in statuses.items())
        return f"<RunResult: intervals {counts}; total cost {self.total_cost:.2f}>"

    @cached_property
    def setpoints_mw(self) -> Floats:
        """A row for each interval and a column for each unit."""
        return np.array([dispatch.setpoints_mw for dispatch in self.dispatches])

    @property
    def total_cost(self) -> float:
        """The cost of every interval together."""
        return self._over_time(dispatch.cost_per_h for dispatch in self.dispatches)

    @property
    def total_loss_mwh(self) -> float:
        """The energy lost in transmission."""
        return self._over_time(dispatch.loss_mw for dispatch in self.dispatches)

    @property
    def total_co2_t(self) -> float:
        """The CO2 emitted, in tonnes."""
        return self._over_time(dispatch.co2_t_per_h for dispatch in self.dispatches)

    @property
    def total_curtailed_mwh(self) -> float:
        """The energy that wind and solar units had available and were not asked for."""
        return self._over_time(document.get("curtailed_mw") for document in self._documents)

    @property
    def short_mwh(self) -> float:
        """The load that could not be met."""
        return abs(self._over_time(each.imbalance_mw for each in self.dispatches if each.status == "short"))

    @property
    def surplus_mwh(self) -> float:
        """The energy by which the units' lowest outputs exceeded the load."""
        return self._over_time(each.imbalance_mw for each in self.dispatches if each.status == "surplus")

    @property
    def true_imbalance_mwh(self) -> float | None:
        """The imbalance by the B formula where the run used another loss model, and otherwise None."""
        imbalances_mw = [each["true_imbalance_mw"] for each in self._documents if "true_imbalance_mw" in each]
        return self._over_time(imbalances_mw) if imbalances_mw else None

    @property
    def lower_bound(self) -> float | None:
        """No plan costs less than this. It is None for a simulation, and for a plan that has no proved bound."""
        bounds_per_h = [dispatch.lower_bound_per_h for dispatch in self.dispatches]
        if not self._one_solve or None in bounds_per_h:
            return None
        return sum(bound or 0 for bound in bounds_per_h) * (self._interval_s / HOUR_S)

    @property
    def gap(self) -> float | None:
        """The share of `total_cost` that a better plan might save, or None without a `lower_bound`."""
        return relative_gap(self.total_cost, self.lower_bound)

    @property
    def warnings(self) -> tuple[str, ...]:
        """A line for each kind of trouble in the intervals, such as a shortfall, with the time when it first came."""
        firsts: dict[str, str] = {}
        counts: Counter[str] = Counter()
        for dispatch, start_s in zip(self.dispatches, self._starts_s, strict=True):
            messages = {notice.code: notice.message for notice in dispatch.notices}
            if dispatch.load_mw is None:
                messages["gap"] = "no forecast covers this interval, so the last setpoints are held"
            counts.update(messages.keys())
            firsts = {code: f"{iso(start_s)}: {message}" for code, message in messages.items()} | firsts
        return tuple(
            IntervalWarning(line + (f" (and the like in {counts[code] - 1} more intervals)" * (counts[code] > 1)))
            for code, line in sorted(firsts.items(), key=lambda entry: entry[1])
        )

    def to_dict(self) -> Document:
        """The document that the command prints with `--json`: the totals, then `dispatches`."""
        keys = ["total_cost", "total_loss_mwh", "total_co2_t", "total_curtailed_mwh", "short_mwh", "surplus_mwh"]
        if self.true_imbalance_mwh is not None:
            keys += ["true_imbalance_mwh"]
        if self._one_solve:
            keys += ["lower_bound", "gap"]
        document = {key: getattr(self, key) for key in keys} | {"dispatches": self._documents}
        # The caller may change what it is given, so the next use makes the documents afresh.
        del self._documents
        return document

    def to_frame(self) -> Any:
        """A pandas DataFrame with a row for each interval, indexed by its `start` in UTC.

        The columns are those of `to_csv`: each single value of a dispatch, then `setpoint_mw:ID` for each unit.
        """
        try:
            pandas = import_module("pandas")
        except ImportError as error:
            raise ImportError(
                "to_frame() needs pandas; install it with `pip install pandas`, or use setpoints_mw or to_dict()"
            ) from error
        header, rows = self._table()
        frame = pandas.DataFrame(rows, columns=header)
        for column in ("start", "end"):
            frame[column] = pandas.to_datetime(frame[column], utc=True, format="ISO8601")
        never_known = [column for column in header if column != "price_basis" and frame[column].isna().all()]
        return frame.astype(dict.fromkeys(never_known, float)).set_index("start")

    def to_csv(self, path: FilePath) -> None:
        """Write a row for each interval, as `--csv` does."""
        from dispatchd.files.csv_out import write_csv

        write_csv(path, *self._table())

    def to_html(self, path: FilePath) -> None:
        """Write the console's charts as one page that opens offline, as `--report` does."""
        from dispatchd.adapters.console.report import write_report

        groups = {unit.id: unit.group for unit in self._units if unit.group}
        write_report(fspath(path), self._title, self._documents, groups)

    @cached_property
    def _documents(self) -> list[Document]:
        return [
            {"seq": seq, "revision": 0, "start": iso(start_s), "end": iso(start_s + self._interval_s)} | each.to_dict()
            for seq, (each, start_s) in enumerate(zip(self.dispatches, self._starts_s, strict=True), 1)
        ]

    def _table(self) -> tuple[list[str], list[list[Any]]]:
        keys = list({key: None for document in self._documents for key in document if key not in _NOT_COLUMNS})
        rows = [[*map(each.get, keys), *(unit["setpoint_mw"] for unit in each["units"])] for each in self._documents]
        return [*keys, *(f"setpoint_mw:{name}" for name in self.unit_ids)], rows

    def _over_time(self, rates_per_h: Iterable[float | None]) -> float:
        return fsum(rate or 0 for rate in rates_per_h) * (self._interval_s / HOUR_S)

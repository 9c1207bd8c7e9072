"""Limits of lines and corridors: `|flow| <= limit`, in the intact grid and after the loss of any one line.

A cheap unit that reaches a load of 150 MW over a line of 100 MW runs at 100 MW, and a dearer one beside the load
gives the other 50. With two such lines the answer is the same if it must hold after either has tripped.

Few limits ever bind, so a limit has no row until some plan breaks it. The shortfall is the sum of the overloads.
"""

from abc import abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Self

import numpy as np

from dispatchd.model.arrays import Bools, Floats
from dispatchd.model.grid.state import WITHIN_MW, Flows, GridState, Overload
from dispatchd.model.result import Dispatch
from dispatchd.model.situation import Notice, Situation
from dispatchd.solvers.common.problem import Problem
from dispatchd.solvers.horizon.constraints.base import BINDS, NEGLIGIBLE, PairMove, Requirement, first_few
from dispatchd.solvers.horizon.line_rows import Limit, LineRows

if TYPE_CHECKING:
    from dispatchd.solvers.horizon.program import Program

NEW_ROWS = 40
"""How many limits an interval takes on in one round, or as many as it has if that is more."""


class Lines(Requirement):
    """What the limits of the intact grid and those after outages have in common."""

    def __init__(self, situations: Sequence[Situation], steps: Sequence[Problem]) -> None:
        super().__init__(situations, steps)
        self.penalty = situations[0].options.grid.penalty_per_mw
        self.rows = [LineRows(_grid_of(situation)) for situation in situations]
        """For each interval, the limits that have rows so far."""

    @staticmethod
    @abstractmethod
    def _overloads(flows: Flows) -> list[Overload]:
        """Those of this kind."""

    def begin(self, earlier: Self | None) -> None:
        """With the rows of the solve that is being priced, or else the limits that bound in the last dispatch."""
        if earlier:
            self.rows = earlier.rows
        elif last := self.situations[0].inputs.last:
            for rows in self.rows:
                rows.add([limit for limit in rows.named(last.binding_lines) if self._is_own(limit)])

    def extend(self, plan_mw: Floats) -> bool:
        """Add rows for the worst overloads that the rows so far do not fully count."""
        added = False
        for rows, output_mw in zip(self.rows, plan_mw, strict=True):
            overloads = self._overloads(rows.state.flows(output_mw))
            counted_mw = rows.overloads_mw(output_mw) if overloads else {}
            wanted = [
                limit
                for each in sorted(overloads, key=lambda each: each.limit_mw - abs(each.flow_mw))
                for limit in _limits_for(each, counted_mw.get((each.path, each.direction)))
            ]
            added |= rows.add(wanted, most=max(NEW_ROWS, len(rows)))
        return added

    def add_rows(self, program: "Program") -> None:
        """Each line has a variable for its overload in one direction, and an interval's row sums them."""
        totals = program.interval_rows(self.name, 0, np.inf)
        for t, rows in enumerate(self.rows):
            if len(rows):
                self._add_interval(program, t, totals[t])

    def proof(self, program: "Program", duals: Floats) -> dict[str, Floats]:
        """The duals as a charge on each line's flow, with the value at those prices of the limits and of overload."""
        charges, limit_values, overload_prices = [np.zeros((0, 3))], [], []
        for t, rows in enumerate(self.rows):
            prices = np.maximum(-duals[self.rows_in(program, t)], 0)
            on_lines = rows.line_charges(prices)
            lines = np.flatnonzero(on_lines)
            charges.append(np.column_stack((np.full(len(lines), t), lines, on_lines[lines])))
            limit_values.append(prices @ rows.limit_mw)
            overload_prices.append(np.bincount(rows.group, prices / rows.outages).max(initial=0))
        return {
            f"{self.name} charges": np.concatenate(charges),
            f"{self.name} limit value": np.array(limit_values),
            f"{self.name} overload price": np.array(overload_prices, dtype=float),
        }

    def shortfall(self, t: int, output_mw: Floats) -> float:
        """The overload, as far as the rows count it. It is all counted once `extend` adds nothing."""
        rows = self.rows[t]
        return float(rows.by_line_mw(rows.excess_mw(output_mw)[:, None]).sum()) if len(rows) else 0.0

    def shortfalls_after(self, move: PairMove) -> Floats:
        """The overload of every trial."""
        shortfalls_mw = np.zeros_like(move.i_mw)
        for t, (rows, output_mw) in enumerate(zip(self.rows, move.plan_mw, strict=True)):
            if len(rows):
                change_mw = np.array([move.i_mw[t] - output_mw[move.i], move.j_mw[t] - output_mw[move.j]])
                excess_mw = rows.excess_mw(output_mw)[:, None] + rows.per_unit[:, [move.i, move.j]] @ change_mw
                shortfalls_mw[t] = rows.by_line_mw(excess_mw).sum(axis=0)
        return shortfalls_mw

    def trading_groups(self, t: int, output_mw: Floats) -> list[Bools] | None:
        """Only units that load every full line alike can trade output, and only those off their limits tie."""
        rows = self.rows[t]
        full = rows.per_unit[rows.excess_mw(output_mw) > -BINDS]
        if not len(full):
            return None
        kind, windows = np.unique(full.round(10).T + 0, axis=0, return_inverse=True)[1].ravel(), self.steps[t].windows
        between = (output_mw > windows.low_mw) & (output_mw < windows.high_mw)
        return [kind == each for each in np.flatnonzero(np.bincount(kind, between) > 1)]

    def equations(self, t: int, output_mw: Floats) -> tuple[Floats, Floats]:
        """The limits that these outputs are at."""
        rows = self.rows[t]
        at_limit = np.abs(rows.excess_mw(output_mw)) <= NEGLIGIBLE
        return rows.per_unit[at_limit], rows.room_mw[at_limit]

    def _add_interval(self, program: "Program", t: int, total: int) -> None:
        rows = self.rows[t]
        worst_mw = np.maximum(rows.per_unit * program.floor_mw[t], rows.per_unit * program.top_mw[t]).sum(axis=1)
        excess_mw = np.column_stack((worst_mw - rows.room_mw, rows.excess_mw(program.about_mw[t])))
        most_mw, now_mw = rows.by_line_mw(excess_mw).T
        overloads = program.variables(most_mw + 1, now=now_mw)
        program.add(np.full(len(overloads), total), overloads, -1)
        numbers = program.new_rows(f"{self.name} {t}", -np.inf, rows.room_mw, len(rows))
        program.add(numbers, overloads[rows.group], -1 / rows.outages)
        row, unit = np.nonzero(rows.per_unit)
        program.add(numbers[row], t * program.units + unit, rows.per_unit[row, unit])

    def _is_own(self, limit: Limit) -> bool:
        return bool(limit.outages) == isinstance(self, LinesAfterOutages)


class IntactLines(Lines):
    """No line or corridor carries more than its limit."""

    name = "lines"

    @staticmethod
    def _overloads(flows: Flows) -> list[Overload]:
        return flows.intact

    @staticmethod
    def applies(situations: Sequence[Situation]) -> bool:
        """Whether the fleet has a grid."""
        return situations[0].grid is not None

    @staticmethod
    def binds(dispatch: Dispatch) -> bool:
        """Whether any flow is at its limit or over it."""
        state = dispatch.situation.grid
        return state is not None and bool(_full_paths(state, dispatch.setpoints_mw))

    @staticmethod
    def notices(dispatch: Dispatch) -> list[Notice]:
        """The alarm `line_overloaded`."""
        state = dispatch.situation.grid
        return _alarm("line_overloaded", state, state.flows(dispatch.setpoints_mw).intact) if state else []

    def add_full(self, plan_mw: Floats) -> None:
        """Give a row to each limit that is only just met, which may still set the price of the next MW."""
        for rows, output_mw in zip(self.rows, plan_mw, strict=True):
            rows.add(_full_paths(rows.state, output_mw), most=NEW_ROWS)


class LinesAfterOutages(Lines):
    """No line would carry more than its emergency limit if any one other line tripped."""

    name = "lines_after_outages"

    @staticmethod
    def _overloads(flows: Flows) -> list[Overload]:
        return flows.after_outages

    @staticmethod
    def applies(situations: Sequence[Situation]) -> bool:
        """Whether the dispatch is to be secure."""
        return situations[0].grid is not None and situations[0].grid.secure

    @staticmethod
    def binds(dispatch: Dispatch) -> bool:
        """Whether any outage would overload a line."""
        state = dispatch.situation.grid
        return state is not None and bool(state.flows(dispatch.setpoints_mw).after_outages)

    @staticmethod
    def notices(dispatch: Dispatch) -> list[Notice]:
        """The alarm `line_insecure`."""
        state = dispatch.situation.grid
        return _alarm("line_insecure", state, state.flows(dispatch.setpoints_mw).after_outages) if state else []


def _grid_of(situation: Situation) -> GridState:
    assert situation.grid
    return situation.grid


def _full_paths(state: GridState, output_mw: Floats) -> list[Limit]:
    flow_mw = state.flows(output_mw).flow_mw
    full = np.flatnonzero(np.abs(flow_mw) > state.limit_mw - NEGLIGIBLE).tolist()
    return [Limit(path, 1 if flow_mw[path] > 0 else -1, ()) for path in full]


def _limits_for(overload: Overload, counted_mw: float | None) -> list[Limit]:
    """First a row for a line's worst outage, which is enough where the limits can be kept.

    Where they cannot, thousands of outages may overload one line, so their sum is given a single row.
    """
    worst = Limit(overload.path, overload.direction, overload.outages[:1])
    if counted_mw is not None and overload.total_mw <= counted_mw + WITHIN_MW + 1e-9 * counted_mw:
        return []
    if counted_mw is None or counted_mw <= WITHIN_MW:
        return [worst]
    return [Limit(overload.path, overload.direction, (*overload.outages[:1], *sorted(overload.outages[1:])))]


def _alarm(code: str, state: GridState, overloads: list[Overload]) -> list[Notice]:
    ids = state.grid.path_ids
    over = [each for each in overloads if abs(each.flow_mw) - each.limit_mw > NEGLIGIBLE]
    parts = [
        (f"if {ids[each.outages[0]]} trips, {ids[each.path]} will be" if each.outages else f"{ids[each.path]} is")
        + f" {abs(each.flow_mw) - each.limit_mw:.4g} MW over its limit of {each.limit_mw:g} MW"
        for each in sorted(over, key=lambda each: each.limit_mw - abs(each.flow_mw))
    ]
    return [Notice(code, first_few(parts))] if over else []

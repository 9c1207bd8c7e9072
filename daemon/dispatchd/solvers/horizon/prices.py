"""The prices of a finished plan: what the next MW of load, or of reserve, would cost in each interval.

A solver's duals will not do. Where a limit is only just met, they lie anywhere between the cost of the last MW and that
of the next. Two units that both ramp flat out into hour 2 have no last MW to give back in hour 1, yet the next MW there
costs just what the cheaper of them asks.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from dispatchd.model.arrays import Bools, Floats, Ints
from dispatchd.model.grid.document import mean_price
from dispatchd.model.grid.prices import GridPrices
from dispatchd.solvers.common.budget import Budget
from dispatchd.solvers.common.problem import Problem
from dispatchd.solvers.convex.segments import Segments
from dispatchd.solvers.horizon.bus_prices import bus_prices, prices_may_part
from dispatchd.solvers.horizon.highs import Highs
from dispatchd.solvers.horizon.problem import Horizon
from dispatchd.solvers.horizon.program import Matrix, Program
from dispatchd.solvers.nonconvex.finish import local_segments
from dispatchd.solvers.nonconvex.pieces import Pieces

AT_LIMIT = 1e-4
"""An output or a row that is this near to a limit is at it."""

FURTHEST_MW = 1e4
"""How far any unit may move for one MW of load. Without a limit, rounding could make moving for ever seem to pay."""

Prices = list[float | None]


def prices(horizon: Horizon, plan_mw: Floats, budget: Budget) -> tuple[Prices, Prices, list[GridPrices | None]]:
    """The prices of energy, reserve and buses in each interval; None where there is none, or no time to find it."""
    by_bus = prices_may_part(horizon, plan_mw)
    segments = [_segments_near(step, row_mw) for step, row_mw in zip(horizon.steps, plan_mw, strict=True)]
    program = Program(horizon, segments, plan_mw)
    margin = _Margin(program, horizon.shortfalls(plan_mw), settle=not by_bus)
    buses: list[GridPrices | None] = [None] * program.intervals
    energy: Prices = [None] * program.intervals
    reserve: Prices = [None] * program.intervals
    for t, shortfalls in enumerate(margin.shortfalls.T):
        if t and not margin.is_settled(t) and budget.expired():
            continue
        for requirement, shortfall in zip(horizon.requirements, shortfalls, strict=True):
            row = program.rows[requirement.name][t]
            if requirement.name == "balance" and by_bus and (state := horizon.situations[t].grid):
                buses[t] = found = bus_prices(program, t, partial(margin.duals_for, yielding=_outranked(program, t)))
                mean = mean_price(found.bus_per_mwh, state.load_mw)
                energy[t] = None if math.isnan(mean) else round(mean, 9)
            elif requirement.name == "balance" and abs(shortfall) <= AT_LIMIT:
                # This interval's load outranks every later load, and the other intervals' lesser requirements.
                energy[t] = margin.cost_of(row, 1)
                energy[t] = margin.cost_of(row, 1, _outranked(program, t)) if energy[t] is None else energy[t]
            elif requirement.name == "reserve" and shortfall <= AT_LIMIT / 10:
                # Where the fleet has not one MW more, the last one is priced.
                price = margin.cost_of(row, 1)
                price = -(margin.cost_of(row, -1) or 0) if price is None else price
                reserve[t] = max(0.0, round(price, 7))
    return energy, reserve, buses


def _segments_near(step: Problem, output_mw: Floats) -> Segments:
    if step.convex:
        return Segments.within(step.curves, step.windows.low_mw, step.windows.high_mw)
    return local_segments(step, Pieces.cut(step.curves, step.windows), output_mw)


def _outranked(program: Program, t: int) -> Floats:
    """For each variable, how hard it is to give way for interval `t`'s load; 0 if it does not."""
    ranks = np.zeros(len(program.x_upper))
    for priority, slacks in enumerate(program.slacks):
        ranks[slacks] = np.linspace(2, 1, program.intervals) / 4**priority
        ranks[slacks[:, t] if priority > program.horizon.balance_rank else slacks[:, : t + 1]] = 0
        # Energy that a store would lack later burns no fuel, so a MW that is taken from there would seem to be free.
        if program.horizon.storage and program.horizon.requirements[priority].name in ("balance", "final_energy"):
            ranks[slacks[0]] = 0
    return ranks


class _Margin:
    """The small moves that are open from a plan, at the incremental costs there. Only the rows that bind count."""

    def __init__(self, program: Program, shortfalls: Floats, settle: bool) -> None:
        self.shortfalls, self._program = shortfalls, program
        x, (linear, square), (lower, upper) = program.x_now, program.costs(), program.row_limits(shortfalls)
        level = program.matrix @ x
        self._lower = np.where(level - lower <= AT_LIMIT, 0, -np.inf)
        self._upper = np.where(upper - level <= AT_LIMIT, 0, np.inf)
        self._can_fall, self._can_rise = x > AT_LIMIT, x < program.x_upper - AT_LIMIT
        self._can_rise[program.must_be_met()] = False
        for rank in np.flatnonzero(program.horizon.at_a_penalty):
            self._can_fall[program.slacks[rank]] = shortfalls[rank] > AT_LIMIT
        self._costs = linear + 2 * square * x
        self._prices = np.where((self._lower == 0) | (self._upper == 0), np.nan, 0)
        if settle:
            self._settle_plain_prices()
        self._parts: list[_Part] | None = None

    def is_settled(self, t: int) -> bool:
        """Whether an interval's price of energy is known without an LP."""
        return not np.isnan(self._prices[self._program.rows["balance"][t]])

    def cost_of(self, row: int, change: float, yielding: Floats | None = None) -> float | None:
        """What it costs to move a row's limits by `change`; None if that cannot be done.

        Slacks with a rank in `yielding` may be used, as a last resort.
        """
        if not np.isnan(self._prices[row]):
            return float(self._prices[row] * change)
        return self._part_with(row).cost_of(row, change, yielding)

    def duals_for(self, more_load: Mapping[int, float], yielding: Floats) -> Floats | None:
        """Every row's dual price. Where there is a choice, those of more load, or else of less, in some rows."""
        part, duals = self._part_with(max(more_load, key=more_load.__getitem__)), np.zeros(len(self._prices))
        own = {row: mw for row, mw in more_load.items() if row in part.rows}
        for sign, ranks in (1, None), (1, yielding), (-1, None), (0, None):
            if (found := part.duals_for({row: sign * mw for row, mw in own.items()}, ranks)) is not None:
                duals[part.rows] = found
                return duals
        return None

    def _part_with(self, row: int) -> "_Part":
        self._parts = self._parts or list(self._separate_parts())
        return next(part for part in self._parts if row in part.rows)

    def _settle_plain_prices(self) -> None:
        """A unit that can move either way, and is in only one row of unknown price, sets that row's price.

        That is the usual marginal unit. Each price found is charged to the units in its row, which may settle more.
        """
        by_column = self._program.matrix.T.tocsr()
        pattern, free = (by_column != 0).astype(float), self._can_fall & self._can_rise
        while True:
            unknown = np.isnan(self._prices).astype(float)
            marginal = np.flatnonzero(free & (pattern @ unknown == 1))
            if not len(marginal):
                return
            rows = (pattern @ (unknown * np.arange(len(unknown))))[marginal].astype(np.intp)
            found = np.zeros(len(unknown))
            found[rows] = self._costs[marginal] / (by_column @ unknown)[marginal]
            self._prices[rows] = found[rows]
            self._costs = self._costs - by_column @ found

    def _separate_parts(self) -> Iterator["_Part"]:
        """The rows of unknown price, in groups that share no variable. Only those with a requirement's row matter."""
        program, rows = self._program, np.flatnonzero(np.isnan(self._prices))
        matrix = program.matrix[rows]
        if program.intervals == 1 and program.horizon.situations[0].grid:
            # Lines join every unit to every other, so there is nothing to separate.
            moves = self._costs, self._can_fall, self._can_rise
            yield _Part(rows, np.arange(len(self._costs)), matrix, self._lower[rows], self._upper[rows], *moves)
            return
        _, labels = connected_components(sparse.bmat([[None, matrix], [matrix.T, None]]) != 0, directed=False)
        row_labels, column_labels = labels[: len(rows)], labels[len(rows) :]
        asked = np.isin(rows, np.concatenate([program.rows[each.name] for each in program.horizon.requirements]))
        for label in np.unique(row_labels[asked]):
            own, columns = rows[row_labels == label], np.flatnonzero(column_labels == label)
            moves = self._costs[columns], self._can_fall[columns], self._can_rise[columns]
            yield _Part(own, columns, program.matrix[own][:, columns], self._lower[own], self._upper[own], *moves)


@dataclass(eq=False)
class _Part:
    """An LP over the moves of some of the variables."""

    rows: Ints
    columns: Ints
    matrix: Matrix
    lower: Floats
    upper: Floats
    costs: Floats
    can_fall: Bools
    can_rise: Bools

    def __post_init__(self) -> None:
        self._highs = Highs(self.matrix, self.lower, self.upper)
        # A plan that is optimal only to within rounding can save a little by moving, which is no part of any price.
        self._with_no_change = self._least_cost(np.zeros(len(self.columns))) or 0.0

    def cost_of(self, row: int, change: float, yielding: Floats | None) -> float | None:
        place = int(self.rows.searchsorted(row))
        self._highs.limit_row(place, self.lower[place] + change, self.upper[place] + change)
        cost = self._least_cost(np.zeros(len(self.columns)) if yielding is None else yielding[self.columns])
        self._highs.limit_row(place, self.lower[place], self.upper[place])
        return None if cost is None else cost - self._with_no_change

    def duals_for(self, changes: Mapping[int, float], yielding: Floats | None) -> Floats | None:
        places = self.rows.searchsorted(list(changes)).tolist()
        for place, change in zip(places, changes.values(), strict=True):
            self._highs.limit_row(place, self.lower[place] + change, self.upper[place] + change)
        cost = self._least_cost(np.zeros(len(self.columns)) if yielding is None else yielding[self.columns])
        duals = None if cost is None else self._highs.duals()
        for place in places:
            self._highs.limit_row(place, self.lower[place], self.upper[place])
        return duals

    def _least_cost(self, ranks: Floats) -> float | None:
        least, most = np.where(self.can_fall, -FURTHEST_MW, 0), np.where(self.can_rise | (ranks > 0), FURTHEST_MW, 0)
        if ranks.any():
            # Give way by as little as will do, whatever more might save.
            if (moves := self._highs.minimise(ranks, least, most)) is None:
                return None
            most = np.where(ranks > 0, moves + 1e-9, most)
        moves = self._highs.minimise(self.costs, least, most)
        return None if moves is None else float(self.costs @ moves)

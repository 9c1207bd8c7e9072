"""The prices of a finished plan: what the next MW of load, or of reserve, would cost in each interval.

A solver's duals will not do. Where a limit is only just met, they lie anywhere between the cost of the last MW and that
of the next. Two units that both ramp flat out into hour 2 have no last MW to give back in hour 1, yet the next MW there
costs just what the cheaper of them asks.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from dispatchd.model.arrays import Bools, Floats, Ints
from dispatchd.solvers.common.budget import Budget
from dispatchd.solvers.common.problem import Problem
from dispatchd.solvers.convex.segments import Segments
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


def prices(horizon: Horizon, plan_mw: Floats, budget: Budget) -> tuple[Prices, Prices]:
    """The price of energy and of reserve in each interval; None where there is none, or no time is left to find it."""
    segments = [_segments_near(step, row_mw) for step, row_mw in zip(horizon.steps, plan_mw, strict=True)]
    program = Program(horizon, segments, plan_mw)
    margin = _Margin(program, horizon.shortfalls(plan_mw))
    energy: Prices = [None] * program.intervals
    reserve: Prices = [None] * program.intervals
    for t, shortfalls in enumerate(margin.shortfalls.T):
        if t and not margin.is_settled(t) and budget.expired():
            continue
        for requirement, shortfall in zip(horizon.requirements, shortfalls, strict=True):
            row = program.rows[requirement.name][t]
            if requirement.name == "balance" and abs(shortfall) <= AT_LIMIT:
                # This interval's load outranks every later load, and the other intervals' lesser requirements.
                energy[t] = margin.cost_of(row, 1)
                energy[t] = margin.cost_of(row, 1, _outranked(program, t)) if energy[t] is None else energy[t]
            elif requirement.name == "reserve" and shortfall <= AT_LIMIT / 10:
                # Where the fleet has not one MW more, the last one is priced.
                price = margin.cost_of(row, 1)
                price = -(margin.cost_of(row, -1) or 0) if price is None else price
                reserve[t] = max(0.0, round(price, 7))
    return energy, reserve


def _segments_near(step: Problem, output_mw: Floats) -> Segments:
    if step.convex:
        return Segments.within(step.curves, step.windows.low_mw, step.windows.high_mw)
    return local_segments(step, Pieces.cut(step.curves, step.windows), output_mw)


def _outranked(program: Program, t: int) -> Floats:
    """For each variable, how hard it is to give way for interval `t`'s load; 0 if it does not."""
    ranks = np.zeros(len(program.x_upper))
    for priority, slacks in enumerate(program.slacks):
        ranks[slacks] = np.linspace(2, 1, program.intervals) / 4**priority
        ranks[slacks[:, t] if priority else slacks[:, : t + 1]] = 0
    return ranks


class _Margin:
    """The small moves that are open from a plan, at the incremental costs there. Only the rows that bind count."""

    def __init__(self, program: Program, shortfalls: Floats) -> None:
        self.shortfalls, self._program = shortfalls, program
        x, (linear, square), (lower, upper) = program.x_now, program.costs(), program.row_limits(shortfalls)
        level = program.matrix @ x
        self._lower = np.where(level - lower <= AT_LIMIT, 0, -np.inf)
        self._upper = np.where(upper - level <= AT_LIMIT, 0, np.inf)
        self._can_fall, self._can_rise = x > AT_LIMIT, x < program.x_upper - AT_LIMIT
        self._can_rise[program.first_slack :] = False
        self._costs = linear + 2 * square * x
        self._prices = np.where((self._lower == 0) | (self._upper == 0), np.nan, 0)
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
        self._parts = self._parts or list(self._separate_parts())
        part = next(part for part in self._parts if row in part.rows)
        return part.cost_of(row, change, yielding)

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

    def _least_cost(self, ranks: Floats) -> float | None:
        least, most = np.where(self.can_fall, -FURTHEST_MW, 0), np.where(self.can_rise | (ranks > 0), FURTHEST_MW, 0)
        if ranks.any():
            # Give way by as little as will do, whatever more might save.
            if (moves := self._highs.minimise(ranks, least, most)) is None:
                return None
            most = np.where(ranks > 0, moves + 1e-9, most)
        moves = self._highs.minimise(self.costs, least, most)
        return None if moves is None else float(self.costs @ moves)

"""A mixed-integer linear program, written a whole array of variables or rows at a time."""

from collections.abc import Callable
from functools import cached_property
from time import monotonic
from typing import Any, NamedTuple

import highspy
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from dispatchd.model.arrays import Bools, Floats, Ints

ABSENT = -1
"""In an array of variables or rows: there is none at this place. A term that names it is left out."""

_STATUS = highspy.HighsModelStatus


class Answer(NamedTuple):
    """What one solve found."""

    x: Floats | None
    value: float
    bound: float
    """No solution has a lower value: minus infinity if nothing is proved, and infinity if there is no solution."""
    duals: Floats | None = None


class Milp:
    """Minimise `cost @ x` for `low <= x <= high` and `lower <= matrix @ x <= upper`. Write it all, then solve.

    >>> milp = Milp()
    >>> x = milp.variables([True, True], high=100, cost=[10, 50])
    >>> milp.add(milp.rows(True, lower=130), x)
    >>> milp.solve().x.tolist()
    [100.0, 30.0]
    """

    def __init__(self) -> None:
        self._variables: list[Floats] = []
        self._rows: list[Floats] = []
        self._terms: list[tuple[Ints, Ints, Floats]] = []
        self.variable_count = self.row_count = 0

    def variables(
        self, where: ArrayLike, low: ArrayLike = 0, high: ArrayLike = np.inf, cost: ArrayLike = 0, whole: bool = False
    ) -> Ints:
        """A variable for each place where `where` is true."""
        numbers, table = _numbered(where, self.variable_count, low, high, cost, whole)
        self._variables.append(table)
        self.variable_count += table.shape[1]
        return numbers

    def rows(self, where: ArrayLike, lower: ArrayLike = -np.inf, upper: ArrayLike = np.inf) -> Ints:
        """An empty row for each place where `where` is true."""
        numbers, table = _numbered(where, self.row_count, lower, upper)
        self._rows.append(table)
        self.row_count += table.shape[1]
        return numbers

    def add(self, rows: ArrayLike, variables: ArrayLike, factors: ArrayLike = 1) -> None:
        """Add a multiple of a variable to each row. The three broadcast together."""
        row, variable, factor = np.broadcast_arrays(rows, variables, factors)
        present = (row != ABSENT) & (variable != ABSENT) & (factor != 0)
        self._terms.append((row[present], variable[present], factor[present].astype(float)))

    @cached_property
    def low(self) -> Floats:
        """Each variable's lower limit."""
        return np.concatenate([table[0] for table in self._variables])

    @cached_property
    def high(self) -> Floats:
        """Each variable's upper limit."""
        return np.concatenate([table[1] for table in self._variables])

    @cached_property
    def cost(self) -> Floats:
        """Each variable's cost."""
        return np.concatenate([table[2] for table in self._variables])

    @cached_property
    def whole(self) -> Bools:
        """Which variables must be whole numbers."""
        return np.concatenate([table[3] for table in self._variables]).astype(bool)

    @cached_property
    def row_limits(self) -> Floats:
        """`lower` and `upper`."""
        return np.hstack(self._rows)

    @cached_property
    def matrix(self) -> Any:
        """The rows' terms, by column."""
        row, variable, factor = map(np.concatenate, zip(*self._terms, strict=True))
        matrix = sparse.csc_matrix((factor, (row, variable)), shape=(self.row_count, self.variable_count))
        matrix.data[np.abs(matrix.data) < 1e-9] = 0
        matrix.eliminate_zeros()
        return matrix

    def solve(
        self,
        limits: tuple[Floats, Floats] | None = None,
        *,
        cost: Floats | None = None,
        relaxed: bool = False,
        start: Floats | None = None,
        until_s: float = np.inf,
        on_solution: Callable[[Floats], object] | None = None,
        on_bound: Callable[[float], bool] | None = None,
        **options: float | bool | str,
    ) -> Answer:
        """Solve with these limits on the variables, until the monotonic time `until_s`. `options` are HiGHS's.

        `on_solution` hears of each better solution, and `on_bound` of the bound; it stops the solve by returning True.
        """
        low, high = limits or (self.low, self.high)
        whole = self.whole & (low < high) & (not relaxed)
        highs = self._loaded(self.cost if cost is None else cost, low, high, whole)
        for name, value in (options | {"time_limit": max(until_s - monotonic(), 0.0)}).items():
            highs.setOptionValue(name, value)
        if start is not None and whole.any():
            highs.setSolution(len(start), np.arange(len(start), dtype=np.int32), start)
        if on_solution:
            highs.cbMipImprovingSolution += lambda event: on_solution(np.array(event.data_out.mip_solution))
        if on_bound:
            highs.cbMipInterrupt += lambda event: event.interrupt(on_bound(event.data_out.mip_dual_bound))
        highs.run()
        return _answer(highs, branched=bool(whole.any()))

    def _loaded(self, cost: Floats, low: Floats, high: Floats, whole: Bools) -> Any:
        highs: Any = highspy.Highs()  # type: ignore[no-untyped-call, unused-ignore]
        highs.setOptionValue("output_flag", False)
        matrix, by_column, minimise = self.matrix, 1, 1
        sizes = (self.variable_count, self.row_count, matrix.nnz, by_column, minimise, 0.0)
        entries = (matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data)
        highs.passModel(*sizes, cost, low, high, *self.row_limits, *entries, whole.astype(np.int32))
        return highs


def _answer(highs: Any, branched: bool) -> Answer:
    status, info = highs.getModelStatus(), highs.getInfo()
    if status in (_STATUS.kInfeasible, _STATUS.kUnboundedOrInfeasible):
        return Answer(None, np.inf, np.inf)
    solution, value = highs.getSolution(), float(info.objective_function_value)
    if not branched:
        solved = status == _STATUS.kOptimal
        nothing = Answer(None, np.inf, -np.inf)
        return Answer(np.array(solution.col_value), value, value, np.array(solution.row_dual)) if solved else nothing
    stopped_in_order = status in (_STATUS.kOptimal, _STATUS.kTimeLimit, _STATUS.kInterrupt, _STATUS.kSolutionLimit)
    bound = float(info.mip_dual_bound) if stopped_in_order else -np.inf
    if info.primal_solution_status != highspy.SolutionStatus.kSolutionStatusFeasible:
        return Answer(None, np.inf, bound)
    return Answer(np.array(solution.col_value), value, bound)


def _numbered(where: ArrayLike, first: int, *columns: ArrayLike) -> tuple[Ints, Floats]:
    """The next numbers at the places of `where`, and a table of `columns` at those places."""
    present = np.asarray(where, dtype=bool)
    numbers = np.full(present.shape, ABSENT, dtype=np.intp)
    numbers[present] = first + np.arange(np.count_nonzero(present))
    return numbers, np.array([np.broadcast_to(column, present.shape)[present] for column in columns], dtype=float)


def shifted(variables: Ints, by: int) -> Ints:
    """In each interval, the variables of `by` intervals earlier; later if it is negative."""
    moved, count = np.full_like(variables, ABSENT), len(variables)
    if abs(by) < count:
        moved[max(by, 0) : count + min(by, 0)] = variables[max(-by, 0) : count - max(by, 0)]
    return moved


def values(x: Floats, variables: Ints) -> Floats:
    """What a solution gives these variables; 0 where there is none."""
    return np.where(variables == ABSENT, 0.0, x[variables])

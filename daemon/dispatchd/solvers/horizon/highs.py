"""The call to HiGHS."""

from typing import Any

import highspy
import numpy as np

from dispatchd.model.arrays import Floats, Ints
from dispatchd.solvers.horizon.program import Matrix

MAX_NODES = 2_000
"""Branching stops on this count and not on the clock, so that a replay stops at the same place."""

_LOST = (highspy.HighsModelStatus.kUnknown, highspy.HighsModelStatus.kSolveError, highspy.HighsModelStatus.kNotset)


class Highs:
    """Minimise `costs @ x` within limits on `x` and on `matrix @ x`. Each solve starts where the last one ended."""

    def __init__(self, matrix: Matrix, lower: Floats, upper: Floats) -> None:
        rows, columns = matrix.shape
        matrix, model = matrix.tocsc(), highspy.HighsLp()
        model.num_row_, model.num_col_, model.row_lower_, model.row_upper_ = rows, columns, lower, upper
        model.col_cost_ = model.col_lower_ = model.col_upper_ = np.zeros(columns)
        entries = model.a_matrix_
        entries.start_, entries.index_, entries.value_ = matrix.indptr, matrix.indices, matrix.data
        self._highs: Any = highspy.Highs()  # type: ignore[no-untyped-call, unused-ignore]
        self._columns = np.arange(columns, dtype=np.int32)
        self._branches = False
        self._set(output_flag=False)
        self._highs.passModel(model)

    def make_integer(self, columns: Ints, nodes: int = MAX_NODES) -> None:
        """Allow these variables only whole values, so that each solve from now on branches."""
        integer = np.full(len(columns), highspy.HighsVarType.kInteger.value, dtype=np.uint8)
        self._highs.changeColsIntegrality(len(columns), columns.astype(np.int32), integer)
        self._set(mip_max_nodes=nodes, mip_rel_gap=0.0, mip_abs_gap=1e-7, mip_feasibility_tolerance=1e-8)
        self._branches = True

    def limit_row(self, row: int, lower: float, upper: float) -> None:
        """Give one row new limits."""
        self._highs.changeRowBounds(row, lower, upper)

    def minimise(self, costs: Floats, lower: Floats, upper: Floats, time_limit_s: float = np.inf) -> Floats | None:
        """The best `x` between `lower` and `upper`; None if there is none, or none was found."""
        highs, count = self._highs, len(self._columns)
        highs.changeColsCost(count, self._columns, costs)
        highs.changeColsBounds(count, self._columns, lower, upper)
        self._set(time_limit=self.clock_s() + max(float(time_limit_s), 0))
        highs.run()
        if highs.getModelStatus() in _LOST:
            # Where costs span many powers of ten, the last answer can be a worse start than none.
            highs.clearSolver()
            highs.run()
        solution = highs.getSolution()
        out_of_nodes = self._branches and highs.getModelStatus() == highspy.HighsModelStatus.kSolutionLimit
        solved = highs.getModelStatus() == highspy.HighsModelStatus.kOptimal or (out_of_nodes and solution.value_valid)
        return np.array(solution.col_value) if solved else None

    def clock_s(self) -> float:
        """The time that all solves so far have taken."""
        return float(self._highs.getRunTime())

    def bound(self) -> float:
        """After branching: no `x` costs less than this."""
        return float(self._highs.getInfo().mip_dual_bound)

    def duals(self) -> Floats:
        """What the last minimum would gain if each row's limits rose by 1."""
        return np.array(self._highs.getSolution().row_dual)

    def _set(self, **options: float | bool) -> None:
        for name, value in options.items():
            self._highs.setOptionValue(name, value)

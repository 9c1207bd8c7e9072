"""What a constraint offers to the solvers, and what they do where it offers no more than it must."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self

import numpy as np

from dispatchd.model.arrays import Bools, Floats, Ints
from dispatchd.model.result import Dispatch
from dispatchd.model.situation import Notice, Situation
from dispatchd.solvers.common.problem import Problem

if TYPE_CHECKING:
    # It needs SciPy, which takes longer to import than a plain dispatch takes to run.
    from dispatchd.solvers.horizon.program import Program

BINDS = 1e-3
"""A constraint with less than this to spare, in its own unit, is taken to bind."""

NEGLIGIBLE = 1e-5
"""A shortfall below this, in its own unit, raises no alarm."""

NAMED_IN_AN_ALARM = 3


def first_few(faults: Sequence[str]) -> str:
    """An alarm's message: the first of some faults, and a count of the rest."""
    more = len(faults) - NAMED_IN_AN_ALARM
    return "; ".join(faults[:NAMED_IN_AN_ALARM]) + (f"; and {more} more" if more > 0 else "")


class Constraint(ABC):
    """A rule over the intervals of one horizon. One that is not also a `Requirement` is never broken."""

    name: ClassVar[str]

    def __init__(self, situations: Sequence[Situation], steps: Sequence[Problem]) -> None:
        self.situations, self.steps = situations, steps

    @staticmethod
    @abstractmethod
    def applies(situations: Sequence[Situation]) -> bool:
        """Whether these intervals have this constraint at all."""

    @abstractmethod
    def add_rows(self, program: "Program") -> None:
        """State the constraint as linear rows over the units' outputs."""

    def rows_in(self, program: "Program", t: int) -> Ints:
        """For one that has several rows in an interval: where interval `t`'s stand in a program."""
        return program.rows.get(f"{self.name} {t}", np.zeros(0, dtype=np.intp))

    def begin(self, earlier: Self | None) -> None:
        """For one that adds rows as needed: choose the first. `earlier` is itself in the solve being priced."""
        return

    def extend(self, plan_mw: Floats) -> bool:
        """For one that adds rows as needed: add those that this plan breaks, and say if there were any."""
        return False

    def along(self, plan_mw: Floats) -> Self:
        """For one that depends on stored energy: itself with the stores' outputs as in this plan.

        Each interval can then be judged by its own outputs alone.
        """
        return self

    def proof(self, program: "Program", duals: Floats) -> dict[str, Floats]:
        """Whatever its twin needs to test a bound, besides the duals of its rows."""
        return {}

    def equations(self, t: int, output_mw: Floats) -> tuple[Floats, Floats]:
        """Rows `a @ output_mw = b` that hold but for a solver's rounding, which the direct method cannot remove."""
        return np.zeros((0, len(output_mw))), np.zeros(0)

    @staticmethod
    def binds(dispatch: Dispatch) -> bool:
        """Whether a dispatch that was made for the load alone must be looked at again for this constraint."""
        return False

    @staticmethod
    def notices(dispatch: Dispatch) -> list[Notice]:
        """The alarm that names a dispatch's shortfall, if it has one."""
        return []


class PairMove(NamedTuple):
    """Trial outputs for units `i` and `j`, with one interval a row and one trial a column. The rest keep the plan."""

    plan_mw: Floats
    i: int
    i_mw: Floats
    j: int
    j_mw: Floats


class Requirement(Constraint):
    """A constraint that may have to be missed, by as little as possible.

    `add_rows` must give it one row for each interval, under its own `name`. The shortfall is what that row lacks of
    its lower limit.
    """

    both_ways: ClassVar[bool] = False
    """The row is an equation, so an excess is a miss too, and counts as negative."""

    per_mw = 1.0
    """About the most that one MW of output changes the shortfall."""

    penalty: float | None = None
    """If given, the requirement is missed wherever that saves more than this for each unit of shortfall."""

    @abstractmethod
    def shortfall(self, t: int, output_mw: Floats) -> float:
        """By how much these outputs would miss the requirement in interval `t`."""

    def shortfalls_after(self, move: PairMove) -> Floats:
        """The shortfall of every trial. The search on non-smooth costs spends its time here, so most override it."""
        shortfalls = np.empty_like(move.i_mw)
        for t, trial in np.ndindex(shortfalls.shape):
            output_mw = move.plan_mw[t].copy()
            output_mw[[move.i, move.j]] = move.i_mw[t, trial], move.j_mw[t, trial]
            shortfalls[t, trial] = self.shortfall(t, output_mw)
        return shortfalls

    def ceiling_mw(self, t: int, output_mw: Floats) -> Floats | float:
        """How high each unit can go from `output_mw` at no harm to the requirement. It helps to share ties exactly."""
        return np.inf

    def trading_groups(self, t: int, output_mw: Floats) -> list[Bools] | None:
        """The groups within which units can trade output at no harm to the requirement; None if all of them can."""
        return None

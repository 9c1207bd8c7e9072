"""Spinning reserve. A running unit offers its headroom, up to what it can reach in the response time.

In a PGLib-UC instance there is no response time: output and offer together must fit the hour's ramp and caps.
"""

import numpy as np

from dispatchd.model.arrays import Bools, Ints
from dispatchd.solvers.commitment.milp import ABSENT
from dispatchd.solvers.commitment.outputs import Outputs


class Offers:
    """Each unit's offer. Where that is simply its headroom, it needs no variable, which halves a large program."""

    def __init__(self, outputs: Outputs) -> None:
        self._outputs, problem, milp = outputs, outputs.problem, outputs.milp
        reserves, nothing_mw = [each.reserve for each in problem.situations], np.zeros(problem.shape[1])
        most_mw = np.array([each.most_mw if each else nothing_mw for each in reserves])
        self._ceiling_mw = np.array([each.ceiling_mw if each else nothing_mw for each in reserves])
        range_mw, pglib = self._ceiling_mw - problem.low_mw, problem.study.pglib_rules
        offers = (most_mw > 0) & (range_mw > 0) & ~problem.must_be_off
        # A unit that is still on its way down to a lower ceiling has no headroom.
        offers &= problem.high_mw <= self._ceiling_mw
        if pglib:
            most_mw, limited = range_mw, outputs.could_bind_upward()
        else:
            is_store = np.array([unit.storage is not None for unit in problem.study.fleet.spec.units])
            limited = (most_mw < range_mw) | is_store
        self._is_headroom: Bools = offers & ~limited
        self.variables: Ints = milp.variables(offers & limited, high=np.minimum(most_mw, range_mw))
        outputs.add_ceilings(self.variables if pglib else np.full(problem.shape, ABSENT))
        if pglib:
            return
        on = outputs.switching.on
        fits = milp.rows(self.variables != ABSENT, upper=0)
        outputs.add(fits)
        milp.add(fits, self.variables)
        milp.add(fits, on, -self._ceiling_mw)
        in_time = milp.rows((self.variables != ABSENT) & (most_mw < range_mw) & ~problem.must_be_on, upper=0)
        milp.add(in_time, self.variables)
        milp.add(in_time, on, -most_mw)

    def add(self, rows: Ints, sign: int = 1) -> None:
        """Add each offer to its row. `rows` broadcasts to an interval a row and a unit a column."""
        outputs, of_headroom = self._outputs, np.where(self._is_headroom, rows, ABSENT)
        outputs.milp.add(rows, self.variables, sign)
        outputs.milp.add(of_headroom, outputs.switching.on, sign * self._ceiling_mw)
        outputs.add(of_headroom, -sign)


def add_reserve(outputs: Outputs, offers: Offers) -> tuple[Ints, Ints]:
    """The rows that hold each interval's reserve, and the variables by which they may be missed."""
    problem, milp = outputs.problem, outputs.milp
    asked = np.array([each.reserve is not None for each in problem.situations])
    short, totals = milp.variables(asked), milp.rows(asked, lower=problem.reserve_mw)
    offers.add(totals[:, None])
    milp.add(totals, short)
    if problem.study.options.reserve.largest_unit:
        # A unit that trips takes its offer with it, so the total must cover its output and its offer together.
        beyond = milp.variables(asked)
        milp.add(totals, beyond, -1)
        covered = milp.rows(~problem.must_be_off & (problem.high_mw > 0), upper=problem.reserve_mw[:, None])
        outputs.add(covered)
        offers.add(covered)
        milp.add(covered, beyond[:, None], -1)
    return totals, short

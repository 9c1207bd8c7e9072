"""What losses can differ from their tangent, so that a program bounds the cost at any price and for any `b`.

A tangent alone understates the loss. That gives a bound only while power is worth having, and a unit that must ramp for
a later interval can make its price negative.
"""

from collections.abc import Sequence

import numpy as np

from dispatchd.model.situation import Situation
from dispatchd.solvers.horizon.constraints.base import Constraint
from dispatchd.solvers.horizon.program import Program


class CurvedLosses(Constraint):
    """Each interval loses a further amount, which lies between two planes that close in as the ranges narrow.

    With x the move from the tangent's point, the amount is `x'bx`. It lies between two sums of each unit's `x^2`, and
    over the unit's range `x^2` lies between 0 and its chord.
    """

    name = "curved losses"

    @staticmethod
    def applies(situations: Sequence[Situation]) -> bool:
        """Whether the fleet has a B formula."""
        return situations[0].fleet.losses is not None

    def add_rows(self, program: Program) -> None:
        """A variable in the balance of each interval with losses, and a row for each plane."""
        if not (lossy := {t: step.losses for t, step in enumerate(self.steps) if step.losses}):
            return
        intervals, losses = np.array(list(lossy)), next(iter(lossy.values()))
        low_mw, high_mw, about_mw = (mw[intervals] for mw in (program.floor_mw, program.top_mw, program.about_mw))
        chord_slopes, chord_at_0 = low_mw + high_mw - 2 * about_mw, about_mw**2 - low_mw * high_mw
        most_squares = np.maximum((low_mw - about_mw) ** 2, (high_mw - about_mw) ** 2)
        outputs = (intervals[:, None] * program.units + np.arange(program.units)).ravel()
        sides = [(1, losses.most_curvature)] + ([] if losses.convex else [(-1, -np.minimum(losses.least_curvature, 0))])
        for sign, curvature in sides:
            further = program.variables(most_squares @ curvature + 1)
            program.add(program.rows["balance"][intervals], further, -sign)
            rows = program.new_rows(f"{self.name} {sign}", -np.inf, chord_at_0 @ curvature, len(intervals))
            program.add(rows, further, 1)
            program.add(np.repeat(rows, program.units), outputs, -(chord_slopes * curvature).ravel())

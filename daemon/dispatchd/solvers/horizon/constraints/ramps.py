"""Ramps between one interval and the next: `-down <= P[t] - P[t-1] <= up`.

With 60 MW an interval, a unit at 140 MW is between 80 and 200 MW in the next. The first interval needs no row, because
its windows already keep to its reach.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from dispatchd.model.arrays import ROUNDING_MW
from dispatchd.model.situation import Situation
from dispatchd.solvers.horizon.constraints.base import Constraint

if TYPE_CHECKING:
    from dispatchd.solvers.horizon.program import Program


class Ramps(Constraint):
    """No unit moves faster than it can."""

    name = "ramps"

    @staticmethod
    def applies(situations: Sequence[Situation]) -> bool:
        """Whether there is more than one interval."""
        return len(situations) > 1

    def add_rows(self, program: "Program") -> None:
        """One row for each unit and step between intervals, on the change in its output."""
        up_mw, down_mw = program.horizon.up_mw, program.horizon.down_mw
        floor_mw, top_mw = program.floor_mw, program.top_mw
        # Only a ramp that the windows leave room to break needs a row.
        could_rise_too_far = top_mw[1:] - floor_mw[:-1] > up_mw + ROUNDING_MW
        could_fall_too_far = top_mw[:-1] - floor_mw[1:] > down_mw + ROUNDING_MW
        needed = could_rise_too_far | could_fall_too_far
        before = np.flatnonzero(needed)
        after = before + program.units
        lower_mw, upper_mw = (
            np.where(could_fall_too_far, -down_mw, -np.inf),
            np.where(could_rise_too_far, up_mw, np.inf),
        )
        rows = program.output_rows(self.name, after, lower_mw[needed], upper_mw[needed])
        program.add(rows, before, -1)

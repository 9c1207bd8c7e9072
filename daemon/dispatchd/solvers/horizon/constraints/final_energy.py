"""The stores' targets: `E[last] >= target`, or else as near to it as everything else allows.

An empty store that can charge 63 MWh before the horizon ends is 87 MWh short of a target of 150 MWh.
"""

from collections.abc import Sequence
from copy import copy
from typing import TYPE_CHECKING, Self

import numpy as np

from dispatchd.model.arrays import Floats
from dispatchd.model.result import Dispatch
from dispatchd.model.situation import Notice, Situation
from dispatchd.solvers.common.problem import Problem
from dispatchd.solvers.horizon.constraints.base import NEGLIGIBLE, PairMove, Requirement

if TYPE_CHECKING:
    from dispatchd.solvers.horizon.program import Program


class FinalEnergy(Requirement):
    """The stores end the horizon at their targets. The shortfall is in MWh, and belongs to the last interval."""

    name = "final_energy"

    def __init__(self, situations: Sequence[Situation], steps: Sequence[Problem]) -> None:
        super().__init__(situations, steps)
        assert situations[0].energy
        self._energy = situations[0].energy
        self.per_mw = float(self._energy.hours * self._energy.stores.charge_efficiency.min())
        self._shortfall_mwh: float | None = None

    @staticmethod
    def applies(situations: Sequence[Situation]) -> bool:
        """Whether any store has a target."""
        return situations[0].energy is not None and bool(situations[0].energy.stores.target_mwh.any())

    @staticmethod
    def binds(dispatch: Dispatch) -> bool:
        """Whether a store would be left with no more than its target."""
        if not (energy := dispatch.situation.energy):
            return False
        target_mwh = energy.stores.target_mwh
        return bool(((target_mwh > 0) & (energy.closing_mwh(dispatch.setpoints_mw) < target_mwh + NEGLIGIBLE)).any())

    @staticmethod
    def notices(dispatch: Dispatch) -> list[Notice]:
        """The alarm `store_short`, for each store in service that ends the horizon below its target."""
        situation = dispatch.situation
        if not (situation.energy and situation.ends_horizon):
            return []
        stores, lacking_mwh = situation.energy.stores, situation.energy.below_target_mwh(dispatch.setpoints_mw)
        return [
            Notice("store_short", f"{name} is {mwh:.6g} MWh short of its target of {target_mwh:g} MWh", name)
            for name, unit, mwh, target_mwh in zip(
                stores.ids, stores.units, lacking_mwh, stores.target_mwh, strict=True
            )
            if mwh > NEGLIGIBLE and situation.limits.online[unit]
        ]

    def along(self, plan_mw: Floats) -> Self:
        """With the stores' outputs given, nothing that the other units do changes the shortfall."""
        fixed = copy(self)
        fixed._shortfall_mwh = float(self._lacking_mwh(plan_mw).sum())
        return fixed

    def add_rows(self, program: "Program") -> None:
        """A variable for what each store lacks. The last interval's row sums them, and the others cannot bind."""
        totals = program.interval_rows(self.name, np.append(np.full(program.intervals - 1, -1.0), 0), np.inf)
        above_floor_mwh = self._energy.stores.target_mwh - program.shared_floor["stored"][-1]
        lacking = program.variables(np.maximum(above_floor_mwh, 0) + 1, now=self._lacking_mwh(program.about_mw))
        program.add(np.full(len(lacking), totals[-1]), lacking, -1)
        rows = program.new_rows("targets", above_floor_mwh, np.inf, len(lacking))
        program.add(rows, program.shared["stored"][-1], 1)
        program.add(rows, lacking, 1)

    def shortfall(self, t: int, output_mw: Floats) -> float:
        """It can be known only `along` a plan."""
        assert self._shortfall_mwh is not None
        return self._shortfall_mwh if t == len(self.steps) - 1 else 0.0

    def shortfalls_after(self, move: PairMove) -> Floats:
        """No store is one of the pair."""
        return np.zeros_like(move.i_mw) + [[self.shortfall(t, row_mw)] for t, row_mw in enumerate(move.plan_mw)]

    def _lacking_mwh(self, plan_mw: Floats) -> Floats:
        final_mwh: Floats = self._energy.closings_mwh(plan_mw)[-1]
        return np.maximum(self._energy.stores.target_mwh - final_mwh, 0)

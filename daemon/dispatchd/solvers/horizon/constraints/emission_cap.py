"""The emission cap of each interval: `sum(co2 * P) <= cap`.

Units that emit 1 and 0.4 t/MWh meet a cap of 174 t/h at 130 and 110 MW.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from dispatchd.model.arrays import Bools, Floats
from dispatchd.model.result import Dispatch
from dispatchd.model.situation import Notice, Situation
from dispatchd.solvers.common.problem import Problem
from dispatchd.solvers.horizon.constraints.base import BINDS, NEGLIGIBLE, PairMove, Requirement

if TYPE_CHECKING:
    from dispatchd.solvers.horizon.program import Program


class EmissionCap(Requirement):
    """The fleet emits no more CO2 than it may. The shortfall is the excess, in t/h."""

    name = "emission_cap"

    def __init__(self, situations: Sequence[Situation], steps: Sequence[Problem]) -> None:
        super().__init__(situations, steps)
        self._rates_t_per_mwh = situations[0].fleet.co2_t_per_mwh
        self._cap_t_per_h = situations[0].options.emissions.cap_t_per_h or 0.0
        self.per_mw = float(self._rates_t_per_mwh.max()) or 1.0

    @staticmethod
    def applies(situations: Sequence[Situation]) -> bool:
        """Whether a cap is set."""
        return situations[0].options.emissions.cap_t_per_h is not None

    @staticmethod
    def binds(dispatch: Dispatch) -> bool:
        """Whether the dispatch emits as much as the cap, or more."""
        cap_t_per_h = dispatch.situation.options.emissions.cap_t_per_h
        return cap_t_per_h is not None and dispatch.co2_t_per_h > cap_t_per_h - NEGLIGIBLE

    @staticmethod
    def notices(dispatch: Dispatch) -> list[Notice]:
        """The alarm `emission_cap_exceeded`, for a dispatch that is over the cap."""
        cap_t_per_h = dispatch.situation.options.emissions.cap_t_per_h
        if cap_t_per_h is not None and (excess := dispatch.co2_t_per_h - cap_t_per_h) > NEGLIGIBLE:
            return [Notice("emission_cap_exceeded", f"emissions exceed the cap by {excess:.6g} t/h")]
        return []

    def add_rows(self, program: "Program") -> None:
        """One row for each interval, which weighs each output by its unit's emission rate."""
        # With both sides negated, the cap is a lower limit like any other requirement.
        rows = program.interval_rows(self.name, -self._cap_t_per_h, np.inf)
        program.add_sums(rows, np.tile(-self._rates_t_per_mwh, (len(rows), 1)))

    def shortfall(self, t: int, output_mw: Floats) -> float:
        """What these outputs emit over the cap, in t/h."""
        return max(float(output_mw @ self._rates_t_per_mwh) - self._cap_t_per_h, 0.0)

    def shortfalls_after(self, move: PairMove) -> Floats:
        """The excess of every trial, which is negative below the cap."""
        plan_mw, rates = move.plan_mw, self._rates_t_per_mwh
        excess: Floats = (plan_mw @ rates - self._cap_t_per_h)[:, None]
        for unit, trials_mw in ((move.i, move.i_mw), (move.j, move.j_mw)):
            excess = excess + rates[unit] * (trials_mw - plan_mw[:, [unit]])
        return excess

    def trading_groups(self, t: int, output_mw: Floats) -> list[Bools] | None:
        """At the cap, only units with the same emission rate can trade output."""
        rates = self._rates_t_per_mwh
        if output_mw @ rates < self._cap_t_per_h - BINDS:
            return None
        return [rates == rate for rate, count in zip(*np.unique(rates, return_counts=True), strict=True) if count > 1]

"""Spinning reserve: `sum(offer) >= required`, and for the largest unit `P[i] <= sum of the other units' offers`.

If a small unit can offer 120 MW, a big unit beside it may run at no more than 120 MW, whatever its own headroom.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from dispatchd.model.arrays import Bools, Floats, Ints, clip
from dispatchd.model.result import Dispatch
from dispatchd.model.situation import Notice, Reserve, Situation
from dispatchd.solvers.horizon.constraints.base import BINDS, NEGLIGIBLE, PairMove, Requirement

if TYPE_CHECKING:
    from dispatchd.solvers.horizon.program import Program


class SpinningReserve(Requirement):
    """The units keep enough headroom that they could reach in the response time."""

    name = "reserve"

    @staticmethod
    def applies(situations: Sequence[Situation]) -> bool:
        """Whether any interval asks for reserve."""
        return any(situation.reserve for situation in situations)

    @staticmethod
    def binds(dispatch: Dispatch) -> bool:
        """Whether the dispatch has no reserve to spare."""
        reserve = dispatch.situation.reserve
        return reserve is not None and reserve.spare_mw(dispatch.setpoints_mw) < NEGLIGIBLE

    @staticmethod
    def notices(dispatch: Dispatch) -> list[Notice]:
        """The alarm `reserve_short`, for a dispatch whose offers miss the requirement."""
        reserve = dispatch.situation.reserve
        if reserve and (shortfall_mw := reserve.shortfall_mw(dispatch.setpoints_mw)) > NEGLIGIBLE:
            return [Notice("reserve_short", f"spinning reserve is {shortfall_mw:.6g} MW short")]
        return []

    def add_rows(self, program: "Program") -> None:
        """The offers add up to the requirement, and each unit's output and offer together fit under its maximum."""
        ceiling_mw, most_mw, least_mw, units = self._ceiling_mw, self._most_mw, self._least_mw, program.units
        # Only a unit that can move into its last `most_mw` needs a variable for its offer. The rest offer a constant.
        varies = (most_mw > 0) & (program.top_mw > ceiling_mw - most_mw) & (program.top_mw > program.floor_mw)
        constant_mw = np.where(varies, 0, self._offers_mw(program.top_mw))
        totals = program.interval_rows(self.name, least_mw - constant_mw.sum(axis=1), np.inf)

        offering = np.flatnonzero(varies)
        offers = program.variables(most_mw[varies], now=self._offers_mw(program.about_mw)[varies])
        program.add(totals[offering // units], offers, 1)
        program.add(program.output_rows("headroom", offering, -np.inf, ceiling_mw[varies]), offers, 1)
        if self._covers_largest:
            self._add_largest_unit_rows(program, totals, offers, varies, constant_mw)

    def _add_largest_unit_rows(
        self, program: "Program", totals: Ints, offers: Ints, varies: Bools, constant_mw: Floats
    ) -> None:
        """A unit that trips takes its offer with it, so the total must cover its output and its offer together."""
        least_mw, units = self._least_mw, program.units

        def beyond_least_mw(plan_mw: Floats) -> Floats:
            return plan_mw + self._offers_mw(plan_mw) - least_mw[:, None]

        most_beyond_mw = beyond_least_mw(program.top_mw)
        beyond = program.variables(
            most_beyond_mw.max(axis=1, initial=0) + 1, now=beyond_least_mw(program.about_mw).max(axis=1, initial=0)
        )
        program.add(totals, beyond, -1)
        large = most_beyond_mw > 0
        covered = np.flatnonzero(large)
        rows = program.output_rows("largest_unit", covered, -np.inf, (least_mw[:, None] - constant_mw)[large])
        program.add(rows, beyond[covered // units], -1)
        program.add(rows[varies[large]], offers[large[varies]], 1)

    def shortfall(self, t: int, output_mw: Floats) -> float:
        """By how many MW the offers at these outputs miss the requirement."""
        reserve = self._reserves[t]
        return reserve.shortfall_mw(output_mw) if reserve else 0.0

    def shortfalls_after(self, move: PairMove) -> Floats:
        """The shortfall of every trial, which is negative where there is reserve to spare."""
        others = np.ones(move.plan_mw.shape[1], dtype=bool)
        others[[move.i, move.j]] = False
        offers_mw = self._offers_mw(move.plan_mw)[:, others]
        offered_mw = offers_mw.sum(axis=1, keepdims=True)
        largest_mw = (move.plan_mw[:, others] + offers_mw).max(axis=1, keepdims=True, initial=0)
        for unit, trials_mw in ((move.i, move.i_mw), (move.j, move.j_mw)):
            offer_mw = clip(self._ceiling_mw[:, [unit]] - trials_mw, 0, self._most_mw[:, [unit]])
            offered_mw, largest_mw = offered_mw + offer_mw, np.maximum(largest_mw, trials_mw + offer_mw)
        shortfalls_mw: Floats = np.maximum(self._least_mw[:, None], largest_mw * self._covers_largest) - offered_mw
        return shortfalls_mw

    def ceiling_mw(self, t: int, output_mw: Floats) -> Floats | float:
        """Where reserve binds, no unit may rise into its own offer, nor beyond what the others could replace."""
        reserve = self._reserves[t]
        if reserve is None or reserve.spare_mw(output_mw) > BINDS:
            return np.inf
        full_offer_mw = np.maximum(output_mw, reserve.ceiling_mw - reserve.most_mw)
        ceiling_mw = np.where(reserve.most_mw > 0, full_offer_mw, np.inf)
        if reserve.covers_largest:
            return np.minimum(ceiling_mw, reserve.required_mw(output_mw) - reserve.offers_mw(output_mw))
        return ceiling_mw

    def _offers_mw(self, plan_mw: Floats) -> Floats:
        return clip(self._ceiling_mw - plan_mw, 0, self._most_mw)

    @cached_property
    def _reserves(self) -> list[Reserve | None]:
        return [situation.reserve for situation in self.situations]

    @cached_property
    def _covers_largest(self) -> bool:
        return self.situations[0].options.reserve.largest_unit

    @cached_property
    def _ceiling_mw(self) -> Floats:
        return np.array([situation.limits.p_max_mw for situation in self.situations])

    @cached_property
    def _most_mw(self) -> Floats:
        nothing_mw = np.zeros(len(self.situations[0].fleet))
        return np.array([reserve.most_mw if reserve else nothing_mw for reserve in self._reserves])

    @cached_property
    def _least_mw(self) -> Floats:
        """An interval with no requirement gets one below 0, which cannot bind."""
        return np.array([reserve.least_mw if reserve else -1.0 for reserve in self._reserves])

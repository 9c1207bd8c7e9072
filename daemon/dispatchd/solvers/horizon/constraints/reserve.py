"""Spinning reserve: `sum(offer) >= required`, and for the largest unit `P[i] <= sum of the other units' offers`.

If a small unit can offer 120 MW, a big unit beside it may run at no more than 120 MW, whatever its own headroom.

A store's output and offer together must also be what its opening energy can sustain. Whatever it gives beyond that is
added to the requirement.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np

from dispatchd.model.arrays import Bools, Floats, Ints, clip
from dispatchd.model.energy import Energy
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

    def along(self, plan_mw: Floats) -> Self:
        """With what each store can sustain from the energy that this plan leaves it."""
        first, *later = self.situations
        if not (first.energy and later):
            return self
        sustained_mw = self._sustained_mw[1:].copy()
        usable_mwh = first.energy.stores.usable_mwh(first.energy.closings_mwh(plan_mw[:-1]))
        sustained_mw[:, first.energy.stores.units] = usable_mwh * self._sustained_per_mwh
        later = [
            replace(each, reserve=replace(each.reserve, sustained_mw=mw)) if each.reserve else each
            for each, mw in zip(later, sustained_mw, strict=True)
        ]
        return type(self)([first, *later], self.steps)

    def add_rows(self, program: "Program") -> None:
        """The offers add up to the requirement, and each unit's output and offer together fit under its maximum."""
        ceiling_mw, most_mw, least_mw, units = self._ceiling_mw, self._most_mw, self._least_mw, program.units
        # Only a unit that can move into its last `most_mw` needs a variable for its offer. The rest offer a constant.
        varies = (most_mw > 0) & (program.top_mw > ceiling_mw - most_mw) & (program.top_mw > program.floor_mw)
        varies |= (most_mw > 0) & np.isfinite(self._sustained_mw)
        constant_mw = np.where(varies, 0, self._offers_mw(program.top_mw))
        totals = program.interval_rows(self.name, least_mw - constant_mw.sum(axis=1), np.inf)

        offering = np.flatnonzero(varies)
        as_planned = self.along(program.about_mw)
        offers = program.variables(most_mw[varies], now=as_planned._offers_mw(program.about_mw)[varies])
        program.add(totals[offering // units], offers, 1)
        program.add(program.output_rows("headroom", offering, -np.inf, ceiling_mw[varies]), offers, 1)
        if self._covers_largest:
            self._add_largest_unit_rows(program, totals, offers, varies, constant_mw)
        if "stored" in program.shared:
            self._add_store_rows(program, totals, offers, varies, as_planned._sustained_mw)

    def _add_store_rows(self, program: "Program", totals: Ints, offers: Ints, varies: Bools, now_mw: Floats) -> None:
        """Output and offer, less what is not sustained, fit within the energy that the interval before has left."""
        is_store = np.isfinite(self._sustained_mw)
        outputs = np.flatnonzero(is_store)
        t, store = np.divmod(outputs, program.units)
        store = np.searchsorted(self._energy.stores.units, store)
        rows = program.output_rows("sustained", outputs, -np.inf, np.where(t, 0, self._sustained_mw[is_store]))
        program.add(rows[varies[is_store]], offers[is_store[varies]], 1)
        later = t > 0
        stored = program.shared["stored"][t[later] - 1, store[later]]
        program.add(rows[later], stored, -self._sustained_per_mwh[store[later]])
        beyond_mw = np.maximum(program.about_mw - now_mw, 0)[is_store]
        unsustained = program.variables(np.maximum(program.top_mw[is_store], 0) + 1, now=beyond_mw)
        program.add(rows, unsustained, -1)
        program.add(totals[t], unsustained, -1)

    def _add_largest_unit_rows(
        self, program: "Program", totals: Ints, offers: Ints, varies: Bools, constant_mw: Floats
    ) -> None:
        """A unit that trips takes its offer with it, so the total must cover its output and its offer together."""
        least_mw, units = self._least_mw, program.units
        most_beyond_mw = program.top_mw + clip(self._ceiling_mw - program.top_mw, 0, self._most_mw) - least_mw[:, None]
        now_mw = program.about_mw + self.along(program.about_mw)._offers_mw(program.about_mw) - least_mw[:, None]
        beyond = program.variables(most_beyond_mw.max(axis=1, initial=0) + 1, now=now_mw.max(axis=1, initial=0))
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
        unsustained_mw: Floats = np.maximum(move.plan_mw - self._sustained_mw, 0).sum(axis=1, keepdims=True)
        return shortfalls_mw + unsustained_mw

    def ceiling_mw(self, t: int, output_mw: Floats) -> Floats | float:
        """Where reserve binds, no unit may rise into its own offer, nor beyond what the others could replace."""
        reserve = self._reserves[t]
        if reserve is None or reserve.spare_mw(output_mw) > BINDS:
            return np.inf
        full_offer_mw = np.maximum(output_mw, reserve.ceiling_mw - reserve.most_mw)
        ceiling_mw = np.where(reserve.most_mw > 0, full_offer_mw, np.inf)
        if reserve.covers_largest:
            covered_mw = reserve.required_mw(output_mw) - reserve.unsustained_mw(output_mw)
            return np.minimum(ceiling_mw, covered_mw - reserve.offers_mw(output_mw))
        return ceiling_mw

    def _offers_mw(self, plan_mw: Floats) -> Floats:
        return clip(np.minimum(self._ceiling_mw, self._sustained_mw) - plan_mw, 0, self._most_mw)

    @cached_property
    def _energy(self) -> Energy:
        assert self.situations[0].energy
        return self.situations[0].energy

    @cached_property
    def _sustained_per_mwh(self) -> Floats:
        return self._energy.sustained_per_mwh(self.situations[0].options.reserve.sustain_minutes)

    @cached_property
    def _sustained_mw(self) -> Floats:
        """Infinity for a unit that is no store, and in an interval that asks for no reserve."""
        unlimited_mw = np.full(len(self.situations[0].fleet), np.inf)
        sustained_mw = (reserve.sustained_mw if reserve else None for reserve in self._reserves)
        return np.array([unlimited_mw if mw is None else mw for mw in sustained_mw])

    @cached_property
    def _reserves(self) -> list[Reserve | None]:
        return [situation.reserve for situation in self.situations]

    @cached_property
    def _covers_largest(self) -> bool:
        return self.situations[0].options.reserve.largest_unit

    @cached_property
    def _ceiling_mw(self) -> Floats:
        return np.array([each.reserve.ceiling_mw if each.reserve else each.limits.p_max_mw for each in self.situations])

    @cached_property
    def _most_mw(self) -> Floats:
        nothing_mw = np.zeros(len(self.situations[0].fleet))
        return np.array([reserve.most_mw if reserve else nothing_mw for reserve in self._reserves])

    @cached_property
    def _least_mw(self) -> Floats:
        """An interval with no requirement gets one below 0, which cannot bind."""
        return np.array([reserve.least_mw if reserve else -1.0 for reserve in self._reserves])

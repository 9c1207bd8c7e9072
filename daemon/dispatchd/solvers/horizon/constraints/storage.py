"""Stored energy: `E[t] = E[t-1] + hours * (charge_efficiency * charging - discharging / discharge_efficiency)`.

An empty store of 36 MWh with efficiencies of 0.9 and 0.8 can take 40 MW for an hour, and give 28.8 MW in the next.

As linear rows, a store could charge and discharge at once, and so waste energy for which it has no room. That pays only
with a surplus, or where power is worth nothing or less. `solvers/horizon/directions.py` then gives it `directions`.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Self

import numpy as np

from dispatchd.model.arrays import BALANCE_MW, Floats, Ints, clip
from dispatchd.model.result import Dispatch
from dispatchd.model.situation import Notice, Situation
from dispatchd.solvers.common.problem import Problem
from dispatchd.solvers.horizon.constraints.base import Constraint

if TYPE_CHECKING:
    from dispatchd.solvers.horizon.program import Program

NOISE_MW = 5e-8
WITHIN_MW = 2e-6
"""A store keeps its limits if it misses them by no more than this output would make up in an interval."""


class Storage(Constraint):
    """No store runs over or below its minimum. Arrays have an interval a row and a store a column."""

    name = "storage"

    def __init__(self, situations: Sequence[Situation], steps: Sequence[Problem]) -> None:
        super().__init__(situations, steps)
        assert situations[0].energy
        self._energy = energy = situations[0].energy
        self.stores = stores = energy.stores
        # A ramp, a stuck store or a reading can force a limit to be passed. It is passed by no more than idling would.
        idle_mw = np.array([clip(0 * step.capacity_mw, step.windows.low_mw, step.windows.high_mw) for step in steps])
        idle_mwh = energy.closings_mwh(idle_mw)
        self._floor_mwh = np.minimum(np.minimum(stores.min_mwh, energy.opening_mwh), idle_mwh)
        self._top_mwh = np.maximum(stores.capacity_mwh, idle_mwh)
        self._after_discharging_mwh = np.where(idle_mw[:, stores.units] > 0, self._floor_mwh, stores.min_mwh)
        self.directions = np.zeros(idle_mwh.shape)
        """1 where a store may only discharge, -1 where it may only charge, and 0 where it may do either."""

    @staticmethod
    def applies(situations: Sequence[Situation]) -> bool:
        """Whether the fleet has a store."""
        return situations[0].energy is not None

    @staticmethod
    def notices(dispatch: Dispatch) -> list[Notice]:
        """The alarm `store_overrun`, for a store that is stuck or too slow to stop in time."""
        if not (energy := dispatch.situation.energy):
            return []
        notices, own_mw = [], dispatch.setpoints_mw[energy.stores.units]
        for name, mw, low_mw, high_mw in zip(
            energy.stores.ids, own_mw, energy.lowest_mw, energy.highest_mw, strict=True
        ):
            if not min(low_mw, 0) - BALANCE_MW <= mw <= max(high_mw, 0) + BALANCE_MW:
                outcome = "fall below its minimum" if mw > 0 else "be filled beyond its capacity"
                notices.append(
                    Notice("store_overrun", f"{name} cannot stop in time; at {mw:.6g} MW it will {outcome}", name)
                )
        return notices

    def begin(self, earlier: Self | None) -> None:
        """A plan is priced within the limits that it was made in."""
        if earlier:
            self._floor_mwh, self._top_mwh = earlier._floor_mwh, earlier._top_mwh
            self._after_discharging_mwh = earlier._after_discharging_mwh

    @property
    def opens_below_minimum(self) -> bool:
        """Such a store has a choice to make, of ever discharging or not, on which no price can be put."""
        return bool((self._energy.opening_mwh < self.stores.min_mwh - WITHIN_MW).any())

    def allows(self, plan_mw: Floats) -> bool:
        """Whether the energy that follows from a plan's net outputs keeps within the limits."""
        stored_mwh, within_mwh = self._energy.closings_mwh(plan_mw), WITHIN_MW * self._energy.hours
        floor_mwh = np.where(plan_mw[:, self.stores.units] > WITHIN_MW, self._after_discharging_mwh, self._floor_mwh)
        return bool(((stored_mwh >= floor_mwh - within_mwh) & (stored_mwh <= self._top_mwh + within_mwh)).all())

    def room_mw(self, earlier_mw: Sequence[Floats]) -> tuple[Floats, Floats]:
        """The lowest and highest outputs that energy allows in the interval after these."""
        t, energy, stores = len(earlier_mw), self._energy, self.stores
        opening_mwh = energy.closings_mwh(np.array(earlier_mw))[-1] if t else energy.opening_mwh
        low_mw, high_mw = np.full((2, len(self.steps[0].capacity_mw)), [[-np.inf], [np.inf]])
        low_mw[stores.units] = np.minimum(stores.output_mw((self._top_mwh[t] - opening_mwh) / energy.hours), 0)
        high_mw[stores.units] = np.maximum(
            stores.output_mw((self._after_discharging_mwh[t] - opening_mwh) / energy.hours), 0
        )
        return low_mw, high_mw

    def without_noise(self, plan_mw: Floats) -> Floats:
        """The plan without what an interior-point solver leaves in the last digits of the stores' outputs."""
        plan_mw, own_mw = plan_mw.copy(), plan_mw[:, self.stores.units]
        round_mw = own_mw.round(4) + 0.0
        plan_mw[:, self.stores.units] = np.where(np.abs(round_mw - own_mw) < NOISE_MW, round_mw, own_mw)
        return plan_mw

    def directions_in(self, plan_mw: Floats) -> Floats:
        """The way that each store goes in a plan; charging, if it has nothing to discharge."""
        has_energy = self._energy.closings_mwh(plan_mw) >= self._after_discharging_mwh - WITHIN_MW
        return np.where((plan_mw[:, self.stores.units] > WITHIN_MW) & has_energy, 1.0, -1.0)

    def add_rows(self, program: "Program") -> None:
        """A variable for the energy above the floor, and an equation that carries it from each interval to the next."""
        energy, stores, floor_mwh = self._energy, self.stores, self._floor_mwh
        outputs = np.arange(program.intervals)[:, None] * program.units + stores.units
        now_mwh = energy.closings_mwh(program.about_mw) - floor_mwh
        stored = program.variables((self._top_mwh - floor_mwh).ravel(), now_mwh.ravel()).reshape(outputs.shape)
        program.shared["stored"], program.shared_floor["stored"] = stored, floor_mwh
        floor_falls_mwh = (np.vstack((energy.opening_mwh, floor_mwh[:-1])) - floor_mwh).ravel()
        rows = program.new_rows(self.name, floor_falls_mwh, floor_falls_mwh, outputs.size).reshape(outputs.shape)
        program.add(rows.ravel(), stored.ravel(), 1)
        program.add(rows[1:].ravel(), stored[:-1].ravel(), -1)

        # The store's output is the sum of what it discharges and what it charges, which is negative.
        low_mw, high_mw, now_mw = (mw.ravel()[outputs] for mw in (program.floor_mw, program.top_mw, program.about_mw))
        discharges = (low_mw >= 0) | (self.directions > 0)
        charges = ~discharges & ((high_mw <= 0) | (self.directions < 0))
        lost = np.broadcast_to(1 / stores.discharge_efficiency - stores.charge_efficiency, outputs.shape)
        program.add(
            rows.ravel(), outputs.ravel(), (energy.hours * (stores.charge_efficiency + lost * discharges)).ravel()
        )
        one_way = (discharges & (low_mw < 0)) | (charges & (high_mw > 0))
        program.output_rows(
            "direction",
            outputs[one_way],
            np.where(discharges, 0, -np.inf)[one_way],
            np.where(charges, 0, np.inf)[one_way],
        )

        to_make_up_mwh = self._after_discharging_mwh - floor_mwh
        either = ~discharges & ~charges & ((lost > 0) | (to_make_up_mwh > 0))
        discharging, way = self._add_both_ways(
            program, outputs[either], low_mw[either], high_mw[either], now_mw[either]
        )
        program.add(rows[either], discharging, energy.hours * lost[either])
        # A store that has been read below its minimum discharges only once it is above it.
        may_discharge = (either | (self.directions > 0)) & (to_make_up_mwh > 0)
        minimum = program.new_rows(
            "minimum_energy", np.where(either, 0, to_make_up_mwh)[may_discharge], np.inf, may_discharge.sum()
        )
        program.add(minimum, stored[may_discharge], 1)
        program.add(minimum[either[may_discharge]], way[may_discharge[either]], -to_make_up_mwh[either & may_discharge])

    @staticmethod
    def _add_both_ways(
        program: "Program", outputs: Ints, low_mw: Floats, high_mw: Floats, now_mw: Floats
    ) -> tuple[Ints, Ints]:
        """Variables for the MW that a store discharges, and for the share of the interval in which it does."""
        discharging = program.variables(high_mw, np.maximum(now_mw, 0))
        way = program.shared["discharges"] = program.variables(np.ones(len(outputs)), (now_mw > 0).astype(float))
        program.add(program.output_rows("net_output", outputs, -np.inf, 0), discharging, -1)
        charging_rows = program.output_rows("charging", outputs, low_mw, np.inf)
        program.add(charging_rows, discharging, -1)
        program.add(charging_rows, way, low_mw)
        discharging_rows = program.new_rows("discharging", -np.inf, 0, len(outputs))
        program.add(discharging_rows, discharging, 1)
        program.add(discharging_rows, way, -high_mw)
        return discharging, way

"""Where the grid is split, each island balances on its own: `sum(P in the island) - its losses = its load`.

If an island with 40 MW of load has only a unit of 30 MW, 10 MW is stranded, and no unit elsewhere runs higher for it.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from dispatchd.model.arrays import BALANCE_MW, Bools, Floats
from dispatchd.model.result import Dispatch
from dispatchd.model.situation import Notice, Situation
from dispatchd.solvers.horizon.constraints.base import Requirement, first_few

if TYPE_CHECKING:
    from dispatchd.solvers.horizon.program import Program


class Islands(Requirement):
    """The shortfall is the sum of the islands' imbalances, whatever their signs. It outranks the overall balance."""

    name = "islands"

    @staticmethod
    def applies(situations: Sequence[Situation]) -> bool:
        """Whether the grid is split in any interval."""
        return any(situation.is_split for situation in situations)

    @staticmethod
    def binds(dispatch: Dispatch) -> bool:
        """Islands have prices of their own, even if they happen to balance."""
        return dispatch.situation.is_split

    @staticmethod
    def notices(dispatch: Dispatch) -> list[Notice]:
        """The alarm `grid_split`, and `island_unbalanced` if an island is short or in surplus."""
        state = dispatch.situation.grid
        if not (state and state.is_split):
            return []
        split = Notice("grid_split", f"the grid is in {len(state.live_islands)} islands, which balance on their own")
        imbalances_mw = state.island_imbalances_mw(dispatch.setpoints_mw, dispatch.loss_mw)
        off = np.flatnonzero((np.abs(imbalances_mw) > BALANCE_MW) & (dispatch.load_mw is not None))
        parts = [
            f"the island of bus {state.grid.bus_ids[state.topology.reference_bus[island]]} has "
            f"{abs(imbalances_mw[island]):.6g} MW of {'stranded load' if imbalances_mw[island] < 0 else 'surplus'}"
            for island in sorted(off, key=lambda island: -abs(imbalances_mw[island]))
        ]
        return [split, Notice("island_unbalanced", first_few(parts))] if parts else [split]

    def add_rows(self, program: "Program") -> None:
        """Each island has a row, with variables for what it is short and in surplus. An interval's row sums them."""
        totals = program.interval_rows(self.name, 0, np.inf)
        for t in (t for t, situation in enumerate(self.situations) if situation.is_split):
            about_mw = program.about_mw[t]
            (per_unit, need_mw), now_mw = self._balances(t, about_mw), self.imbalances_mw(t, about_mw)
            rows = program.new_rows(f"{self.name} {t}", need_mw, need_mw, len(need_mw))
            row, unit = np.nonzero(per_unit)
            program.add(rows[row], t * program.units + unit, per_unit[row, unit])
            most_mw = np.abs(per_unit) @ (program.top_mw[t] - program.floor_mw[t]) + np.abs(now_mw) + 1
            for sign in (1, -1):
                missed = program.variables(most_mw, now=np.maximum(-sign * now_mw, 0))
                program.add(rows, missed, sign)
                program.add(np.full(len(missed), totals[t]), missed, -1)

    def proof(self, program: "Program", duals: Floats) -> dict[str, Floats]:
        """What a MW of losses costs in the islands that bear it, beyond the price of the whole."""
        prices = np.zeros(len(self.situations))
        for t, situation in enumerate(self.situations):
            if (state := situation.grid) and state.is_split:
                prices[t] = duals[self.rows_in(program, t)] @ state.share_of_losses[state.live_islands]
        return {"price_of_losses": prices}

    def imbalances_mw(self, t: int, output_mw: Floats) -> Floats:
        """Of each island that has a unit or a load; nothing where the grid is whole."""
        situation, losses = self.situations[t], self.steps[t].losses
        if not (situation.grid and situation.is_split):
            return np.zeros(0)
        loss_mw = float(losses.at(output_mw)) if losses else situation.estimated_loss_mw or 0.0
        return situation.grid.island_imbalances_mw(output_mw, loss_mw)[situation.grid.live_islands]

    def shortfall(self, t: int, output_mw: Floats) -> float:
        """The MW by which the islands are short or in surplus."""
        return float(np.abs(self.imbalances_mw(t, output_mw)).sum())

    def trading_groups(self, t: int, output_mw: Floats) -> list[Bools] | None:
        """Only units in the same island can trade output."""
        state = self.situations[t].grid
        return [state.island_of_unit == island for island in np.unique(state.island_of_unit)] if state else None

    def equations(self, t: int, output_mw: Floats) -> tuple[Floats, Floats]:
        """The islands that balance."""
        if not self.situations[t].is_split:
            return super().equations(t, output_mw)
        per_unit, need_mw = self._balances(t, output_mw)
        balanced = np.abs(self.imbalances_mw(t, output_mw)) <= 10 * BALANCE_MW
        return per_unit[balanced], need_mw[balanced]

    def _balances(self, t: int, about_mw: Floats) -> tuple[Floats, Floats]:
        """Each island's balance as `per_unit @ output_mw = need_mw`, with losses taken as linear about `about_mw`."""
        state, losses = self.situations[t].grid, self.steps[t].losses
        assert state
        per_unit = (state.live_islands[:, None] == state.island_of_unit).astype(float)
        if losses:
            per_unit -= np.outer(state.share_of_losses[state.live_islands], 1 - losses.delivered_share(about_mw))
        return per_unit, per_unit @ about_mw - self.imbalances_mw(t, about_mw)

"""The balance of each interval, or of each island in it, with transmission losses.

Losses are a variable that lies above their tangents. For convex losses that understates them, so a bound stays true.
But it would let a surplus vanish as losses. Where one does, the interval is held to its latest tangent alone.
"""

import numpy as np

from dispatchd.model.arrays import Floats, Ints
from dispatchd.model.commitment import CommitmentProblem
from dispatchd.solvers.commitment.milp import ABSENT, shifted
from dispatchd.solvers.commitment.outputs import Outputs

LOSS_ERROR = 1e-8
"""Losses are near enough if they are out by no more than this share of the fleet's capacity."""
MOST_TANGENTS = 12
"""For one interval. Where lines are overloaded, or a tangent is held, the outputs can swing about for ever."""


class LossTangents:
    """For each interval, the outputs at which the losses have a tangent."""

    def __init__(self, problem: CommitmentProblem) -> None:
        self.losses = losses = problem.study.fleet.losses
        self._within_mw = max(LOSS_ERROR * problem.study.fleet.capacity_mw, 1e-6)
        loading = problem.load_mw / np.maximum(problem.high_mw.sum(axis=1), 1e-9)
        self.about_mw = [[row_mw] for row_mw in problem.high_mw * loading[:, None]]
        self.held = np.full(problem.shape[0], losses is not None and not losses.convex)
        """The intervals whose losses equal their latest tangent. With any, a bound proves nothing."""

    def refine(self, output_mw: Floats, counted_mw: Floats | None = None) -> bool:
        """Add a tangent wherever these outputs' losses are misjudged, and say if any were.

        `counted_mw` is what a whole solution took the losses to be.
        """
        if self.losses is None:
            return False
        true_mw, changed = self.losses.at(output_mw), False
        for t, row_mw in enumerate(output_mw):
            if len(self.about_mw[t]) == MOST_TANGENTS:
                continue
            vanished = counted_mw is not None and counted_mw[t] > true_mw[t] + 100 * self._within_mw
            constant_mw, per_mw = self.tangents(t)
            if vanished or abs((constant_mw + per_mw @ row_mw).max() - true_mw[t]) > self._within_mw:
                self.held[t] |= vanished
                self.about_mw[t].append(row_mw)
                changed = True
        return changed

    def tangents(self, t: int) -> tuple[Floats, Floats]:
        """Each as `constant_mw + per_mw @ output_mw`."""
        assert self.losses
        about_mw = np.array(self.about_mw[t][-1:] if self.held[t] else self.about_mw[t])
        per_mw = 1 - self.losses.delivered_share(about_mw)
        return self.losses.at(about_mw) - (per_mw * about_mw).sum(axis=1), per_mw


class Balance:
    """Rows and variables have an interval a row and an island a column."""

    def __init__(self, outputs: Outputs, tangents: LossTangents) -> None:
        problem, milp = outputs.problem, outputs.milp
        intervals = problem.shape[0]
        split = {t: each.grid for t, each in enumerate(problem.situations) if each.grid and each.is_split}
        load_mw = np.full((intervals, max((len(each.live_islands) for each in split.values()), default=1)), np.nan)
        share_of_losses, island_of_unit = np.ones_like(load_mw), np.zeros(problem.shape, dtype=np.intp)
        load_mw[:, 0] = problem.load_mw
        for t, state in split.items():
            live = state.live_islands
            load_mw[t, : len(live)] = state.island_load_mw[live]
            share_of_losses[t, : len(live)] = state.share_of_losses[live]
            island_of_unit[t] = np.searchsorted(live, state.island_of_unit)

        self.rows = milp.rows(~np.isnan(load_mw), load_mw, load_mw)
        outputs.add(np.take_along_axis(self.rows, island_of_unit, axis=1))
        self.short, self.surplus = (milp.variables(self.rows != ABSENT) for _ in range(2))
        milp.add(self.rows, self.short)
        milp.add(self.rows, self.surplus, -1)
        self.loss = milp.variables(np.full(intervals, tangents.losses is not None), low=-np.inf)
        milp.add(self.rows, self.loss[:, None], -share_of_losses)
        if tangents.losses:
            _add_losses(outputs, tangents, self.loss)

    def add_capacity(self, outputs: Outputs, reserve_short: Ints) -> None:
        """The running units' maximums cover load and reserve. The other rows imply it, but HiGHS cuts from this one."""
        problem, milp, (on, start, stop) = outputs.problem, outputs.milp, outputs.switching
        if problem.study.fleet.losses:
            return
        rows = milp.rows(np.ones(problem.shape[0], dtype=bool), lower=problem.load_mw + problem.reserve_mw)[:, None]
        milp.add(rows, self.short)
        milp.add(rows, reserve_short[:, None])
        ceiling_mw = [each.reserve.ceiling_mw if each.reserve else each.limits.p_max_mw for each in problem.situations]
        milp.add(rows, on, np.maximum(ceiling_mw, problem.high_mw))
        if problem.study.pglib_rules:
            milp.add(rows, start, problem.start_mw - problem.high_mw)
            not_yet_cut_mw = np.where(problem.min_up > 1, problem.high_mw, problem.start_mw)
            milp.add(rows, shifted(stop, -1), np.minimum(problem.stop_mw - not_yet_cut_mw, 0))


def _add_losses(outputs: Outputs, tangents: LossTangents, loss: Ints) -> None:
    for t, variable in enumerate(loss):
        constant_mw, per_mw = tangents.tangents(t)
        rows = outputs.milp.rows(
            np.ones(len(per_mw), dtype=bool), constant_mw, constant_mw if tangents.held[t] else np.inf
        )
        outputs.milp.add(rows, variable)
        outputs.milp.add(rows[:, None], outputs.variables[t], -per_mw)

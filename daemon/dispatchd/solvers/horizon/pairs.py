"""Two units at a time take their best joint path through the horizon, by dynamic programming over time."""

import numpy as np

from dispatchd.model.arrays import Bools, Floats, clip
from dispatchd.model.losses import delivered_mw
from dispatchd.solvers.horizon.problem import MET, Horizon, Misses
from dispatchd.solvers.nonconvex.pieces import Pieces

CORNERS = 8
DRAWS = 3


def cheapest_path(costs: Floats, barred: Bools) -> list[int]:
    """One state for each interval, given `costs[interval, state]` and `barred[step, state after, state before]`."""
    totals, states, before = costs[0], np.arange(costs.shape[1]), []
    for step_costs, step_barred in zip(costs[1:], barred, strict=True):
        routes = np.where(step_barred, np.inf, totals)
        before.append(routes.argmin(axis=1))
        totals = step_costs + routes[states, before[-1]]
    path = [int(totals.argmin())]
    for row in reversed(before):
        path.append(row[path[-1]])
    return path[::-1]


def too_steep(horizon: Horizon, unit: int, states_mw: Floats) -> Bools:
    """Which steps between a unit's states would break its ramp."""
    after_mw, before_mw = states_mw[1:, :, None], states_mw[:-1]
    highest_mw, lowest_mw = before_mw + horizon.up_mw[:, [unit]], before_mw - horizon.down_mw[:, [unit]]
    return (after_mw > highest_mw[:, None] + 1e-9) | (after_mw < lowest_mw[:, None] - 1e-9)


class Pairs:
    """Ramps and zones are hard limits on a path; balance, reserve and the cap are charged for, in that order."""

    def __init__(self, horizon: Horizon, allowed: Misses, rng: np.random.Generator) -> None:
        self._horizon, self._allowed, self._rng = horizon, allowed, rng
        steps, (count, units) = horizon.steps, horizon.low_mw.shape
        self._lossy = np.array([step.losses is not None for step in steps])
        self._losses = next((step.losses for step in steps if step.losses), None)
        # A stopped unit's curve is zero, so take each from the interval in which it is freest.
        self._curves = [steps[t].curves for t in (horizon.high_mw - horizon.low_mw).argmax(axis=0)]
        pieces = [Pieces.cut(step.curves, step.windows) for step in steps]
        owner = np.concatenate([p.unit for p in pieces for _ in range(2)])
        ends_mw = np.concatenate([end for p in pieces for end in (p.low_mw, p.high_mw)]).round(9)
        self._corners_mw = [np.unique(ends_mw[owner == unit]) for unit in range(units)]
        self._holes_mw = {
            unit: np.array([(*hole, t) for t, step in enumerate(steps) for hole in step.windows.holes_mw.get(unit, ())])
            for unit in {unit for step in steps for unit in step.windows.holes_mw}
        }
        if any(horizon.reserves):
            self._ceiling_mw = np.array([r.ceiling_mw if r else np.zeros(units) for r in horizon.reserves])
            self._most_mw = np.array([r.most_mw if r else np.zeros(units) for r in horizon.reserves])
            self._least_mw = np.array([r.least_mw if r else 0 for r in horizon.reserves])
            self._largest = np.array([bool(r and r.covers_largest) for r in horizon.reserves])
        self._times = np.arange(count)

    def improve(self, plan_mw: Floats, i: int, j: int, noise: float) -> None:
        """Give units i and j their best joint path, in place, with `noise` per hour on the costs."""
        own_i, own_j = self._marks_mw(plan_mw, i), self._marks_mw(plan_mw, j)
        xi = np.hstack((plan_mw[:, [i]], own_i, self._partner_mw(plan_mw, j, own_j, i)))
        xj = np.hstack((plan_mw[:, [j]], self._partner_mw(plan_mw, i, own_i, j), own_j))
        costs = self._costs(i, xi) + self._costs(j, xj) + self._penalties(plan_mw, i, xi, j, xj)
        costs -= noise * self._rng.gumbel(size=costs.shape)
        # State 0 is the path as it stands, which is always open and wins a tie.
        costs[:, 0] -= 1e-9
        barred = too_steep(self._horizon, i, xi) | too_steep(self._horizon, j, xj)
        barred[:, 0, 0] = False
        chosen = self._times, cheapest_path(costs, barred)
        plan_mw[:, i], plan_mw[:, j] = xi[chosen], xj[chosen]

    def _marks_mw(self, plan_mw: Floats, unit: int) -> Floats:
        """Outputs worth trying: corners of the cost, a full ramp from a corner or a neighbour, and a few at random."""
        horizon, count = self._horizon, len(plan_mw)
        low_mw, high_mw, now_mw = horizon.low_mw[:, [unit]], horizon.high_mw[:, [unit]], plan_mw[:, unit]
        corners_mw = self._rng.permutation(self._corners_mw[unit])[:CORNERS]
        marks = [np.tile(corners_mw, (count, 1)), low_mw + self._rng.random((count, DRAWS)) * (high_mw - low_mw)]
        if count > 1:
            up_mw, down_mw = horizon.up_mw[0, unit], horizon.down_mw[0, unit]
            earlier_mw, later_mw = np.append(now_mw[0], now_mw[:-1]), np.append(now_mw[1:], now_mw[-1])
            marks.append(np.array([earlier_mw + up_mw, earlier_mw - down_mw, later_mw - up_mw, later_mw + down_mw]).T)
            rate_mw = up_mw if self._rng.random() < 0.5 else down_mw
            marks += [marks[0] + rate_mw, marks[0] - rate_mw]
        return clip(np.hstack(marks), low_mw, high_mw)

    def _need_mw(self, plan_mw: Floats) -> Floats:
        delivered = np.where(self._lossy, delivered_mw(plan_mw, self._losses), plan_mw.sum(axis=1))
        need_mw: Floats = self._horizon.loads_mw + self._allowed.imbalance_mw - delivered
        return need_mw[:, None]

    def _gain_terms(self, plan_mw: Floats, i: int, j: int) -> tuple[Floats, ...]:
        """Moves of a and b deliver `si a + sj b - bii a^2 - 2 bij a b - bjj b^2` more."""
        assert self._losses
        lossy, b = self._lossy[:, None].astype(float), self._losses.b
        share = np.where(lossy, self._losses.delivered_share(plan_mw), 1)
        return share[:, [i]], share[:, [j]], lossy * b[i, i], lossy * b[i, j], lossy * b[j, j]

    def _partner_mw(self, plan_mw: Floats, i: int, xi: Floats, j: int) -> Floats:
        """Where unit j keeps the balance if unit i goes to `xi`, as far as its window allows."""
        move_mw, need_mw = xi - plan_mw[:, [i]], self._need_mw(plan_mw)
        if self._losses is None:
            step_mw = need_mw - move_mw
        else:
            si, sj, bii, bij, bjj = self._gain_terms(plan_mw, i, j)
            need_mw, gain = need_mw - move_mw * (si - bii * move_mw), sj - 2 * bij * move_mw
            step_mw = 2 * need_mw / (gain + np.sqrt(np.maximum(gain**2 - 4 * bjj * need_mw, 0)))
        return clip(plan_mw[:, [j]] + step_mw, self._horizon.low_mw[:, [j]], self._horizon.high_mw[:, [j]])

    def _costs(self, unit: int, x: Floats) -> Floats:
        costs: Floats = self._curves[unit].cost_per_h(x, np.array([unit]))
        if unit in self._holes_mw:
            below, above, t = self._holes_mw[unit].T
            at_mw = x[t.astype(np.intp)]
            hole, state = np.nonzero((at_mw > below[:, None] + 1e-9) & (at_mw < above[:, None] - 1e-9))
            costs[t[hole].astype(np.intp), state] = np.inf
        return costs

    def _penalties(self, plan_mw: Floats, i: int, xi: Floats, j: int, xj: Floats) -> Floats:
        horizon, allowed = self._horizon, self._allowed
        a, b = xi - plan_mw[:, [i]], xj - plan_mw[:, [j]]
        gain_mw = a + b
        if self._losses:
            si, sj, bii, bij, bjj = self._gain_terms(plan_mw, i, j)
            gain_mw = a * (si - bii * a - 2 * bij * b) + b * (sj - bjj * b)
        misses = {0: np.abs(self._need_mw(plan_mw) - gain_mw)}
        if any(horizon.reserves):
            misses[1] = self._reserve_short_mw(plan_mw, i, xi, j, xj) - allowed.reserve_mw[:, None]
        if horizon.cap_t_per_h is not None:
            rates = horizon.co2_t_per_mwh
            over = plan_mw @ rates - horizon.cap_t_per_h - allowed.cap_t_per_h
            misses[2] = over[:, None] + rates[i] * a + rates[j] * b
        charges = [horizon.penalties[kind, :, None] * np.maximum(miss - MET / 2, 0) for kind, miss in misses.items()]
        total: Floats = np.sum(charges, axis=0)
        return total

    def _reserve_short_mw(self, plan_mw: Floats, i: int, xi: Floats, j: int, xj: Floats) -> Floats:
        others = np.ones(plan_mw.shape[1], dtype=bool)
        others[[i, j]] = False
        offered_mw = clip(self._ceiling_mw - plan_mw, 0, self._most_mw)[:, others].sum(axis=1, keepdims=True)
        for unit, x in ((i, xi), (j, xj)):
            offered_mw = offered_mw + clip(self._ceiling_mw[:, [unit]] - x, 0, self._most_mw[:, [unit]])
        largest_mw = np.maximum(np.maximum(xi, xj), plan_mw[:, others].max(axis=1, keepdims=True, initial=0))
        short_mw: Floats = np.maximum(self._least_mw[:, None], largest_mw * self._largest[:, None]) - offered_mw
        return short_mw

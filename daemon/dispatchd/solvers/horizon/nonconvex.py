"""Non-smooth horizons: relax, search, descend, then branch on the relaxation for as long as the work allows."""

import heapq
from dataclasses import replace
from itertools import count

import numpy as np

from dispatchd.model.arrays import Floats
from dispatchd.solvers.common.balance import balanced
from dispatchd.solvers.common.budget import Budget
from dispatchd.solvers.common.problem import Problem, SolverError
from dispatchd.solvers.horizon.anneal import anneal
from dispatchd.solvers.horizon.convex import Optimum, best_possible, cheapest, cheapest_within
from dispatchd.solvers.horizon.envelope import Envelope, envelope
from dispatchd.solvers.horizon.problem import Horizon, Shortfalls
from dispatchd.solvers.horizon.shortfalls import LOSS_ROUNDS, least_shortfalls
from dispatchd.solvers.nonconvex.finish import local_segments
from dispatchd.solvers.nonconvex.incumbent import GAP
from dispatchd.solvers.nonconvex.pieces import Pieces

ANNEALINGS = 3
"""Annealing is done again if its plan broke limits that it did not know of."""

NODES_BY_OUTPUTS = 20_000
"""Nodes times outputs. Branching closes the gap on a small horizon and barely moves it on a large one."""


class Search:
    """The best plan found, and a bound under the cost of every plan that misses no more than `allowed`."""

    def __init__(
        self, horizon: Horizon, root: list[Envelope], allowed: Shortfalls, bound: float, budget: Budget
    ) -> None:
        self._horizon, self._root, self._budget = horizon, root, budget
        self.allowed, self.bound = allowed, bound
        self.plan_mw, self.score, self.method = horizon.low_mw, np.inf, "dp"
        self._at_local_optimum = False

    @classmethod
    def on_relaxation(cls, horizon: Horizon, apart_mw: Floats, budget: Budget) -> "Search":
        """Begin from the last plan, the convex relaxation and `apart_mw`, which is each interval's own optimum."""
        root = [envelope(Pieces.cut(step.curves, step.windows)) for step in horizon.steps]
        relaxed, allowed = best_possible(horizon, [part.segments for part in root], apart_mw, budget)
        search = cls(horizon, root, allowed, _bound(root, relaxed), budget)
        try:
            return search._started_from(horizon.last_plan_mw, relaxed.plan_mw, apart_mw)
        except SolverError:
            return search.with_zones_counted()

    def with_zones_counted(self) -> "Search":
        """Begin again, allowing the least shortfalls of any plan that keeps out of the prohibited zones."""
        horizon, budget, plan_mw = self._horizon, self._budget, self.plan_mw
        for _ in range(LOSS_ROUNDS if horizon.steps[0].losses else 1):
            allowed, plan_mw = least_shortfalls(horizon, plan_mw, budget, keep_zones=True)
        while horizon.extend(plan_mw):
            allowed, plan_mw = least_shortfalls(horizon, plan_mw, budget, keep_zones=True)
        relaxed = cheapest_within(horizon, [part.segments for part in self._root], plan_mw, allowed, budget)
        search = Search(horizon, self._root, allowed, _bound(self._root, relaxed), budget)
        return search._started_from(self.plan_mw, plan_mw, relaxed.plan_mw)

    def misses_more_than_allowed(self) -> bool:
        """Whether the best plan has a shortfall beyond those that were found to be unavoidable."""
        return self._horizon.misses(self.plan_mw, self.allowed)

    def run(self, seed: int, apart_bound: float) -> None:
        """Improve the plan and the bound. `apart_bound` is the sum of the intervals' own bounds."""
        horizon = self._horizon
        if not self.allowed[horizon.balance_rank].any():
            self.bound = max(self.bound, apart_bound)
        middle_mw = np.linspace(horizon.low_mw[-1], horizon.high_mw[-1], 9)[1:-1]
        above = [horizon.steps[-1].curves.cost_per_h(row) - self._root[-1].costs_per_h(row) for row in middle_mw]
        roughness_per_h = float(np.mean(np.maximum(above, 0)))
        for _ in range(0 if self._proved() else ANNEALINGS):
            others = horizon.along(self.plan_mw)
            if not self._offer(anneal(others, self.plan_mw, self.allowed, roughness_per_h, seed, self._budget), "dp"):
                break
        try:
            self._descend()
            self._branch()
            self._descend()
        except SolverError:
            # Out of time, or a relaxation would not solve. The plan and bound in hand are good all the same.
            return

    def _started_from(self, *plans_mw: Floats | None) -> "Search":
        for plan_mw in plans_mw:
            if plan_mw is not None:
                self._offer(plan_mw, "dp")
        if self.score == np.inf:
            raise SolverError("no plan keeps both the ramps and the zones")
        return self

    def _proved(self) -> bool:
        return self.score - self.bound <= GAP * abs(self.score)

    def _offer(self, plan_mw: Floats, method: str) -> bool:
        """Follow a plan as closely as ramps and zones allow, and keep it if it is the best yet.

        True if it broke limits that had no rows.
        """
        horizon, rows = self._horizon, list[Floats]()
        for t, (step, row) in enumerate(zip(horizon.steps, plan_mw, strict=True)):
            load_mw = step.load_mw - self.allowed[horizon.balance_rank, t]
            rows.append(balanced(replace(step, windows=horizon.reach(rows), load_mw=load_mw), row))
        plan_mw = np.array(rows)
        extended = False
        while horizon.extend(plan_mw):
            extended = True
        score = horizon.score(plan_mw, self.allowed)
        # A later plan must be cheaper by more than the proof can resolve, so that the last one is kept on a tie.
        if horizon.allows(plan_mw) and score + GAP / 10 * abs(score) < self.score:
            self.plan_mw, self.score, self.method, self._at_local_optimum = plan_mw, score, method, False
        return extended

    def _descend(self) -> None:
        """Go down to the local optimum."""
        for _ in range(5):
            if self._at_local_optimum:
                return
            parts = zip(self._horizon.steps, self._root, self.plan_mw, strict=True)
            segments = [local_segments(step, part.pieces, row) for step, part, row in parts]
            local, score = cheapest(self._horizon, segments, self.plan_mw, self.allowed, self._budget), self.score
            self._offer(local.plan_mw, self.method)
            self._at_local_optimum = self.score == score

    def _branch(self) -> None:
        horizon, serials = self._horizon, count()
        each_s = (6e-3 + 1e-4 * horizon.low_mw.size) * (4 if horizon.steps[0].losses else 1)
        nodes = min(
            NODES_BY_OUTPUTS // horizon.low_mw.size, self._budget.count(0.15 if len(self._root) > 1 else 0.5, each_s)
        )
        open_nodes, closed = [(self.bound, next(serials), self._root, self.plan_mw)], np.inf
        for _ in range(nodes):
            if self._proved() or not open_nodes or self._budget.expired():
                return
            bound, _, node, start_mw = heapq.heappop(open_nodes)
            if self._reachable(node):
                relaxed = cheapest_within(
                    horizon, [part.segments for part in node], start_mw, self.allowed, self._budget
                )
                bound = max(bound, _bound(node, relaxed))
                children = []
                if bound < self.score - GAP * abs(self.score):
                    self._offer(relaxed.plan_mw, "exact")
                    children = self._split(node, relaxed.plan_mw)
                closed = closed if children else min(closed, bound)
                for child in children:
                    heapq.heappush(open_nodes, (bound, next(serials), child, relaxed.plan_mw))
            self.bound = min(closed, self.score, *(entry[0] for entry in open_nodes[:1]))

    def _reachable(self, node: list[Envelope]) -> bool:
        """Whether every unit has a path through the node's ranges."""
        low_mw, high_mw = node[0].pieces.box_mw()
        for part, up_mw, down_mw in zip(node[1:], self._horizon.up_mw, self._horizon.down_mw, strict=True):
            floor_mw, top_mw = part.pieces.box_mw()
            low_mw, high_mw = np.maximum(floor_mw, low_mw - down_mw), np.minimum(top_mw, high_mw + up_mw)
            if (low_mw > high_mw + 1e-9).any():
                return False
        return True

    def _split(self, node: list[Envelope], plan_mw: Floats) -> list[list[Envelope]]:
        """Cut the range of the output whose true cost lies furthest above its envelope."""
        parts = zip(self._horizon.steps, node, plan_mw, strict=True)
        excess = np.array([_above_envelope_per_h(step, part, row) for step, part, row in parts])
        t, unit = divmod(int(excess.argmax()), excess.shape[1])
        if excess[t, unit] <= 1e-9:
            return []
        pieces = node[t].pieces
        cut_mw, own = plan_mw[t, unit], pieces.unit == unit
        halves = (
            pieces.narrowed(pieces.low_mw, np.where(own, cut_mw, np.inf)),
            pieces.narrowed(np.where(own, cut_mw, -np.inf), pieces.high_mw),
        )
        return [[*node[:t], envelope(half), *node[t + 1 :]] for half in halves if half]


def _above_envelope_per_h(step: Problem, part: Envelope, output_mw: Floats) -> Floats:
    """How far each unit's true cost lies above its envelope; without limit inside a prohibited zone."""
    in_zone = np.abs(step.windows.nearest(output_mw) - output_mw) > 1e-7
    return np.where(in_zone, np.inf, step.curves.cost_per_h(output_mw) - part.costs_per_h(output_mw))


def _bound(node: list[Envelope], relaxed: Optimum) -> float:
    floor = sum(float(part.floor_costs_per_h.sum()) for part in node)
    return floor + relaxed.least_added_cost

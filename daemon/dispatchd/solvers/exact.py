"""Branch and bound, best bound first. Whenever it stops, the least bound of its open nodes is a proof."""

import heapq
from itertools import count
from typing import NamedTuple

import numpy as np

from dispatchd.model.arrays import Floats, clip
from dispatchd.model.options import SolverOptions
from dispatchd.solvers.common.balance import balanced
from dispatchd.solvers.common.budget import Budget
from dispatchd.solvers.common.problem import SLACK_MW, Problem, Solution
from dispatchd.solvers.nonconvex import sister_units
from dispatchd.solvers.nonconvex.dual import Dual, Response
from dispatchd.solvers.nonconvex.finish import descend, finish
from dispatchd.solvers.nonconvex.incumbent import GAP, Incumbent
from dispatchd.solvers.nonconvex.pieces import Pieces

NARROWEST_MW = 1e-7


class Node(NamedTuple):
    """A part of the windows that is still to be searched, with a bound under the cost of any dispatch in it."""

    bound: float
    serial: int
    pieces: Pieces
    price: float
    tangent_mw: Floats


def solve(problem: Problem, _options: SolverOptions, budget: Budget) -> Solution:
    """The cheapest dispatch for costs of any shape, with the gap that is left when the work or the time runs out."""
    best = Incumbent(problem)
    best.offer_start("exact")
    return best.solution(prove(best, budget))


def prove(best: Incumbent, budget: Budget, work_s: float | None = None) -> float:
    """Improve `best` until it is proved or a nominal `work_s` is done, and return the lower bound."""
    tree = _Tree(best, budget)
    work_s = work_s or budget.proof_s
    while tree.open and work_s > 0:
        node = heapq.heappop(tree.open)
        if node.bound <= best.cutoff:
            tree.visit(node)
            work_s -= (2e-3 if best.problem.losses else 3e-4) + 4e-7 * len(node.pieces.row)
        if budget.expired():
            break
    return min(tree.closed_bound, best.cost, *(node.bound for node in tree.open[:1]))


def relaxation_mw(best: Incumbent) -> Floats:
    """The optimum of the convex relaxation, which is a good place to start a search."""
    assert best.output_mw is not None
    found = Dual(best.problem, best.pieces, best.output_mw).maximise(0.0, np.inf)
    return best.output_mw if found is None else found[1]


class _Tree:
    def __init__(self, best: Incumbent, budget: Budget) -> None:
        assert best.output_mw is not None
        self.open = [Node(-np.inf, 0, best.pieces, 0.0, best.output_mw)]
        self.closed_bound = np.inf
        self._best, self._problem, self._budget = best, best.problem, budget
        self._serials = count(-1, -1)
        self._ranks = sister_units.ranks(best.problem)

    def visit(self, node: Node) -> None:
        problem, best = self._problem, self._best
        if problem.losses:
            box_mw = node.pieces.box_mw()
            if problem.miss_mw(*box_mw) > SLACK_MW:
                return
            # About a point outside the node, the losses' estimate would stay wrong however narrow the node became.
            node = node._replace(tangent_mw=clip(node.tangent_mw, *box_mw))
        dual = Dual(problem, node.pieces, node.tangent_mw)
        found = dual.maximise(node.price, best.cutoff)
        if found is None:
            return
        response, output_mw = found
        bound = max(response.bound, node.bound)
        # Losses break ties, so a node that can at best equal the incumbent has no tied dispatch to offer.
        if problem.losses and best.cost - bound <= GAP * abs(best.cost):
            self.closed_bound = min(self.closed_bound, bound)
            return
        excess = self._excess(response, output_mw, node.tangent_mw)
        candidate_mw = self._offer(output_mw, float(excess.sum()), bound)
        # Otherwise a node ends when its own answer is proved, not when the incumbent is, so that ties are seen.
        if candidate_mw is not None and problem.cost_per_h(candidate_mw) - bound <= GAP * abs(bound):
            self.closed_bound = min(self.closed_bound, bound)
            return
        if (pieces := dual.prune(response, best.cutoff)) is None:
            return
        tangent_mw = output_mw if candidate_mw is None else candidate_mw
        children = self._split(pieces, output_mw, excess, node.tangent_mw, response.price)
        if children is None:
            self.closed_bound = min(self.closed_bound, bound)
        for child in children or ():
            heapq.heappush(self.open, Node(bound, next(self._serials), child, response.price, tangent_mw))

    def _excess(self, response: Response, output_mw: Floats, tangent_mw: Floats) -> Floats:
        """How far each unit's true cost lies above its estimate; without limit inside a zone."""
        problem, delivered_mw = self._problem, output_mw
        if losses := problem.losses:
            curvature = losses.least_curvature if response.price >= 0 else losses.most_curvature
            delivered_mw = losses.delivered_share(tangent_mw) * output_mw - curvature * (output_mw - tangent_mw) ** 2
        excess = problem.curves.cost_per_h(output_mw) - response.price * delivered_mw - response.unit_values
        if problem.windows.zones_mw:
            excess[np.abs(problem.windows.nearest(output_mw) - output_mw) > NARROWEST_MW] = np.inf
        return excess

    def _offer(self, output_mw: Floats, excess: float, bound: float) -> Floats | None:
        """Make a dispatch of a node's relaxed answer, where that could be worth having."""
        problem, best = self._problem, self._best
        if bound + excess > best.cutoff + GAP * abs(bound):
            return None
        candidate_mw = balanced(problem, output_mw)
        if not problem.allows(candidate_mw):
            return None
        if problem.losses:
            # Only at the true local optimum does the tangent to the losses give a tight bound.
            candidate_mw = descend(problem, best.pieces, candidate_mw)
        cost_before = best.cost
        best.offer(candidate_mw, "exact")
        if cost_before - best.cost > 100 * GAP * abs(best.cost):
            best.offer(finish(problem, best.pieces, candidate_mw, self._budget), "exact")
        return candidate_mw

    def _split(
        self, pieces: Pieces, output_mw: Floats, excess: Floats, tangent_mw: Floats, price: float
    ) -> list[Pieces] | None:
        """Cut the window of the unit whose estimate is worst. None where nothing is left to cut."""
        low_mw, high_mw = pieces.box_mw()
        if losses := self._problem.losses:
            off_mw = output_mw - tangent_mw
            excess = excess + abs(price) * (losses.most_curvature - losses.least_curvature) * off_mw**2
        wide = high_mw - low_mw > NARROWEST_MW
        if not wide.any():
            return None
        unit = int(np.where(wide, excess + 1e-15 * (high_mw - low_mw), -np.inf).argmax())
        margin_mw = 1e-3 * (high_mw[unit] - low_mw[unit])
        cut_mw = output_mw[unit]
        if not low_mw[unit] + margin_mw < cut_mw < high_mw[unit] - margin_mw:
            cut_mw = (low_mw[unit] + high_mw[unit]) / 2
        under_mw, over_mw = np.full(len(low_mw), np.inf), np.full(len(low_mw), -np.inf)
        under_mw[unit] = over_mw[unit] = cut_mw
        if unit in self._ranks:
            below, above = self._ranks[unit]
            under_mw[below] = over_mw[above] = cut_mw
        children = (
            pieces.narrowed(pieces.low_mw, under_mw[pieces.unit]),
            pieces.narrowed(over_mw[pieces.unit], pieces.high_mw),
        )
        return [child for child in children if child is not None]

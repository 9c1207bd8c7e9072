"""The cheapest way to meet a load from convex segments, and the bound that proves it."""

from dispatchd.model.arrays import Floats, total
from dispatchd.solvers.common.problem import Problem, Solution
from dispatchd.solvers.convex.penalty_factors import lagrangian_is_convex, with_losses
from dispatchd.solvers.convex.segments import Segments
from dispatchd.solvers.convex.supply import Supply


def meet_load(problem: Problem, segments: Segments, supply: Supply) -> tuple[Floats, float | None]:
    """The outputs and the price that meet a problem's load and losses from `segments`, whatever its own costs are."""
    total_mw = problem.load_mw
    if len(segments.unit) > len(segments.floor_mw):
        total_mw += float(total(segments.low_mw) - total(segments.floor_mw))
    levels_mw = supply.meet(segments.low_mw, segments.high_mw, total_mw)
    if problem.losses:
        return with_losses(problem, problem.losses, segments, levels_mw, type(supply))
    return segments.outputs_mw(levels_mw), segments.price_per_mwh(levels_mw)


def with_bound(problem: Problem, segments: Segments, output_mw: Floats, price: float | None, method: str) -> Solution:
    """A solution with the gap that its price proves. Where losses are not convex enough, it has none."""
    losses = problem.losses
    if losses and not lagrangian_is_convex(losses, segments, price or 0):
        return Solution(output_mw, method, None, price)
    gap_per_h = segments.gap_per_h(output_mw, price or 0, losses.delivered_share(output_mw) if losses else None)
    return Solution(output_mw, method, gap_per_h, price, proved_by_price=True)

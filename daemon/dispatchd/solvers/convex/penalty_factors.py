"""The direct method with B-formula losses that balance at the setpoints themselves."""

import numpy as np

from dispatchd.model.arrays import ROUNDING_MW, Floats
from dispatchd.model.losses import Losses
from dispatchd.solvers.common.balance import toward
from dispatchd.solvers.common.problem import Problem
from dispatchd.solvers.convex.segments import Segments
from dispatchd.solvers.convex.supply import Supply

MAX_ROUNDS = 300
SETTLED_MW = 1e-7
LEAST_SHARE = 0.01


def with_losses(
    problem: Problem, losses: Losses, segments: Segments, levels_mw: Floats, supply: type[Supply]
) -> tuple[Floats, float | None]:
    """The outputs and the price, found by alternating two steps until neither moves a unit.

    The first is the direct method with penalty factors. It is damped by the most that losses can curve, or flat costs
    would jump from limit to limit for ever. It finds the free units; the second is Newton's step for those.
    """
    unit = segments.unit
    output_mw = segments.outputs_mw(levels_mw)
    price = segments.price_per_mwh(levels_mw) or 0.0
    settled = False
    for _ in range(MAX_ROUNDS):
        share = np.maximum(losses.delivered_share(output_mw), LEAST_SHARE)
        # Solve without losses, in delivered MW: each segment is scaled by the share of its output that arrives.
        by, damping = share[unit], abs(price) * losses.most_curvature[unit]
        c1, c2 = segments.c1 - 2 * damping * output_mw[unit], segments.c2 + damping
        need_mw = problem.load_mw - problem.delivered_mw(output_mw) + share @ (output_mw - segments.floor_mw)
        low_mw, high_mw = by * segments.low_mw, by * segments.high_mw
        delivered_mw = supply(c1 / by, c2 / by**2).meet(low_mw, high_mw, need_mw + low_mw.sum())
        levels_mw = np.where(delivered_mw >= high_mw, segments.high_mw, segments.low_mw + (delivered_mw - low_mw) / by)
        before_mw, output_mw = output_mw, segments.outputs_mw(levels_mw)
        damped = Segments(unit, segments.low_mw, segments.high_mw, c1, c2, segments.floor_mw)
        price = damped.price_per_mwh(levels_mw, share) or 0.0
        if settled := bool(np.abs(output_mw - before_mw).max() <= SETTLED_MW):
            break
        output_mw, price = _newton(problem, losses, segments, output_mw, price)
    if not settled:
        rising = problem.delivered_mw(output_mw) < problem.load_mw
        output_mw = toward(problem, output_mw, segments.outputs_mw(segments.high_mw if rising else segments.low_mw))
    return output_mw, segments.price_per_mwh(levels_mw, share)


def _newton(
    problem: Problem, losses: Losses, segments: Segments, output_mw: Floats, price: float
) -> tuple[Floats, float]:
    """Newton's step for the units inside a segment. One that meets an end stays there, and the rest go on."""
    output_mw = output_mw.copy()
    for _ in range(min(len(output_mw), 20)):
        levels_mw = segments.levels_mw(output_mw)
        is_inside = (levels_mw > segments.low_mw + ROUNDING_MW) & (levels_mw < segments.high_mw - ROUNDING_MW)
        inside = is_inside.nonzero()[0]
        free = segments.unit[inside]
        if not len(free) or not price:
            break
        share = losses.delivered_share(output_mw)[free]
        loss_curvature = 2 * max(price, 0) * losses.b[free[:, None], free]
        hessian = loss_curvature + np.diag(2 * segments.c2[inside] + 1e-7 * abs(price))
        gradient = segments.c1[inside] + 2 * segments.c2[inside] * output_mw[free] - price * share
        try:
            np.linalg.cholesky(hessian)
        except np.linalg.LinAlgError:
            # The step would lead to a saddle, not a minimum.
            break
        downhill, response = np.linalg.solve(hessian, np.array([-gradient, share]).T).T
        rise = (problem.load_mw - problem.delivered_mw(output_mw) - share @ downhill) / (share @ response)
        step_mw = downhill + rise * response
        room_mw = np.where(step_mw > 0, segments.high_mw[inside], segments.low_mw[inside]) - output_mw[free]
        length = 1 / max(float((step_mw / room_mw).max()), 1)
        output_mw[free] += length * step_mw
        price += length * float(rise)
        if length == 1:
            break
    return output_mw, price


def lagrangian_is_convex(losses: Losses, segments: Segments, price: float) -> bool:
    """If it is, the incremental costs at a dispatch bound the cost of every other."""
    if price >= 0 and losses.convex:
        return True
    least_c2 = np.full(len(segments.floor_mw), np.inf)
    movable = segments.high_mw > segments.low_mw
    np.minimum.at(least_c2, segments.unit[movable], segments.c2[movable])
    units = np.flatnonzero(np.isfinite(least_c2))
    return bool((np.linalg.eigvalsh(np.diag(least_c2[units]) + price * losses.b[np.ix_(units, units)]) >= 0).all())

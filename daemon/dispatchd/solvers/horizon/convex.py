"""The cheapest plan on convex segments, by PIQP. Losses are made linear and corrected until they balance."""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dispatchd.model.arrays import Floats
from dispatchd.solvers.common.budget import Budget
from dispatchd.solvers.common.problem import SolverError
from dispatchd.solvers.convex.segments import Segments
from dispatchd.solvers.horizon.problem import MET, Horizon, Misses
from dispatchd.solvers.horizon.program import Matrix, Program
from dispatchd.solvers.horizon.qp import minimise
from dispatchd.solvers.horizon.shortfalls import least_misses, stop_if_late

MAX_LOSS_ROUNDS = 40
PENALTIES = (30.0, 3e3, 3e5)
"""The cost of a slack over the dearest price. A small one keeps the solver precise, so it rises only if it must."""


class Optimum(NamedTuple):
    plan_mw: Floats
    added_cost: float
    """Over the cost with every segment empty, penalties included."""
    missed: bool
    """A slack is in use."""
    prices_per_mwh: Floats
    """NaN where the price is only that of a slack."""
    reserve_prices_per_mwh: Floats
    proved: bool = True


def best_possible(
    horizon: Horizon, segments: Sequence[Segments], start_mw: Floats, budget: Budget
) -> tuple[Optimum, Misses]:
    """The cheapest of the plans that miss least, and what they miss."""
    allowed = horizon.nothing_missed()
    optimum = cheapest(horizon, segments, start_mw, allowed, budget)
    for _ in range(MAX_LOSS_ROUNDS if optimum.missed else 0):
        before, allowed = allowed, least_misses(horizon, optimum.plan_mw, budget)
        optimum = cheapest_within(horizon, segments, optimum.plan_mw, allowed, budget)
        # What must be missed depends a little on where the losses were made linear.
        if horizon.steps[0].losses is None or np.abs(np.subtract(before, allowed)).max() <= MET:
            break
    if (np.isnan(optimum.reserve_prices_per_mwh) & (allowed.reserve_mw <= MET)).any():
        # The fleet has not one MW more of reserve, so price the last MW instead of the next.
        eased = allowed._replace(reserve_mw=allowed.reserve_mw + 1e-3)
        prices = cheapest(horizon, segments, optimum.plan_mw, eased, budget).reserve_prices_per_mwh
        optimum = optimum._replace(reserve_prices_per_mwh=prices)
    return optimum, allowed


def cheapest_within(
    horizon: Horizon, segments: Sequence[Segments], start_mw: Floats, allowed: Misses, budget: Budget
) -> Optimum:
    """The cheapest plan that misses no more than `allowed`, if there is one."""
    optimum = cheapest(horizon, segments, start_mw, allowed, budget)
    # At the very edge of what losses allow, the last kW has no finite price, and the solver may give up on it.
    with suppress(SolverError):
        for penalty in PENALTIES[1:]:
            if optimum.missed:
                optimum = cheapest(horizon, segments, optimum.plan_mw, allowed, budget, penalty)
    stop_if_late(horizon, budget)
    return optimum


def cheapest(
    horizon: Horizon,
    segments: Sequence[Segments],
    start_mw: Floats,
    allowed: Misses,
    budget: Budget,
    penalty: float = PENALTIES[0],
) -> Optimum:
    """The cheapest plan, where missing more than `allowed` is charged for."""
    losses = [step.losses for step in horizon.steps]
    tangent_mw, prices = start_mw, np.full(len(losses), horizon.price_scale / 2)
    for _ in range(MAX_LOSS_ROUNDS):
        stop_if_late(horizon, budget)
        program = Program(horizon, segments, tangent_mw)
        if not any(losses):
            return _solve(horizon, program, allowed, penalty)[0]
        # The Lagrangian's second derivative makes this Newton's method; without it, flat costs would never settle.
        bends = [
            abs(price) * (loss.b if loss.convex else np.diag(loss.most_curvature)) if loss else np.diag(0 * row)
            for loss, price, row in zip(losses, prices, tangent_mw, strict=True)
        ]
        optimum, prices = _solve(horizon, program, allowed, penalty, (sparse.block_diag(bends, "csr"), tangent_mw))
        step_mw, tangent_mw = optimum.plan_mw - tangent_mw, optimum.plan_mw
        if max(loss.most_curvature @ row**2 for loss, row in zip(losses, step_mw, strict=True) if loss) <= 1e-11:
            signs = zip(losses, prices, strict=True)
            return optimum._replace(proved=all(not loss or (loss.convex and price >= -1e-7) for loss, price in signs))
    return optimum._replace(proved=False)


def _solve(
    horizon: Horizon, program: Program, allowed: Misses, penalty: float, damping: tuple[Matrix, Floats] | None = None
) -> tuple[Optimum, Floats]:
    filled = len(program.c2)
    linear, square = np.zeros((2, len(program.x_upper)))
    linear[:filled], square[:filled] = program.slope, 2 * program.c2
    slack_price = penalty * horizon.price_scale
    program.slacks(linear)[:] = slack_price * np.outer([4, 4, 2, 1], np.linspace(2, 1, program.count))
    program.slacks(linear)[3] /= horizon.co2_t_per_mwh.max() or 1
    hessian, pull = sparse.diags(square, format="csc"), np.zeros_like(linear)
    if damping:
        bends, tangent_mw = damping
        coupling = (2 * program.outputs.T @ bends @ program.outputs).tocsc()
        coupling.resize(hessian.shape)
        hessian = hessian + coupling
        pull[:filled] = 2 * program.outputs.T @ (bends @ (program.floor_mw - tangent_mw).ravel())
    x, prices, reserve_prices = minimise(program, hessian, linear + pull, allowed, horizon.price_scale)
    optimum = Optimum(
        plan_mw=program.plan_mw(x),
        added_cost=float(x @ (linear + square * x / 2)),
        missed=bool(program.slacks(x).max() > MET),
        prices_per_mwh=np.where(np.abs(prices) < slack_price / 4, prices, np.nan),
        reserve_prices_per_mwh=np.where(reserve_prices < slack_price / 4, reserve_prices.round(7), np.nan),
    )
    return optimum, prices

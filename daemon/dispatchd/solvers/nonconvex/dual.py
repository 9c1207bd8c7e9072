"""A lower bound from relaxing the balance: at any price, each unit's best output is a small problem of its own."""

from typing import NamedTuple

import numpy as np

from dispatchd.model.arrays import Floats, clip
from dispatchd.solvers.common.problem import SLACK_MW, Problem
from dispatchd.solvers.nonconvex.pieces import Pieces

Quadratic = tuple[Floats, Floats, Floats]
PRECISION = 1e-10


class Response(NamedTuple):
    """What the fleet would give at one price, if each unit ran where it earned most."""

    price: float
    bound: float
    need_mw: float
    """Load left unmet: the bound's slope in the price."""
    output_mw: Floats
    unit_values: Floats
    """Each unit's cost there, less what it is paid."""


class Dual:
    """The dual of one node. With losses, `tangent_mw` is where the separable estimates of delivery are exact."""

    def __init__(self, problem: Problem, pieces: Pieces, tangent_mw: Floats) -> None:
        self._pieces = pieces
        self._cost = pieces.under_estimate()
        self._load_mw = problem.load_mw
        self._delivery: tuple[Quadratic, Quadratic] | None = None
        self._responses = np.empty(len(pieces.row), dtype=complex)
        self._mw_per_price = 0.5 / np.maximum(self._cost[2], 1e-200)
        if losses := problem.losses:
            share = losses.delivered_share(tangent_mw)
            self._load_mw += float(share @ tangent_mw) - problem.delivered_mw(tangent_mw)
            # A positive price needs delivery over-estimated, and a negative one under-estimated.
            self._delivery = (
                _delivery(pieces, tangent_mw, share, losses.most_curvature, concave=False),
                _delivery(pieces, tangent_mw, share, losses.least_curvature, concave=True),
            )

    def maximise(self, price: float, cutoff: float) -> tuple[Response, Floats] | None:
        """The best bound, and a balanced blend of the responses on either side; None if the bound passes `cutoff`."""
        response = self._response(price)
        under = over = None
        step = 0.05 * abs(price) + 1e-3
        for _ in range(120):
            if response.bound > cutoff:
                return None
            if abs(response.need_mw) <= SLACK_MW:
                return response, response.output_mw
            under, over = (response, over) if response.need_mw > 0 else (under, response)
            if under is None or over is None:
                step *= 4
                if step > 1e15:
                    return None
                response = self._response(response.price + (step if response.need_mw > 0 else -step))
                continue
            # The bound is concave in the price, so it stays below the point where the two tangents cross.
            rise = over.bound - under.bound - over.need_mw * (over.price - under.price)
            price = under.price + rise / (under.need_mw - over.need_mw)
            best = under if under.bound > over.bound else over
            peak = under.bound + under.need_mw * (price - under.price)
            if peak - best.bound <= PRECISION * abs(peak) or not under.price < price < over.price:
                break
            response = self._response(price)
        assert under and over
        return best, _blend(under, over)

    def prune(self, response: Response, cutoff: float) -> Pieces | None:
        """Only the outputs whose reduced cost leaves room to come in under `cutoff`."""
        pieces = self._pieces
        if cutoff == np.inf:
            return pieces
        output_mw, values, (_, q1, q2) = self._minimise(response.price)
        room = cutoff - response.bound - (values - response.unit_values[pieces.unit])
        slope, spare = np.abs(q1 + 2 * q2 * output_mw), np.maximum(room, 0)
        reach_mw = (2 * spare + 1e-100) / (slope + np.sqrt(slope**2 + 4 * q2 * spare) + 1e-200) + 1e-7
        return pieces.narrowed(output_mw - reach_mw, output_mw + reach_mw, room >= 0)

    def _minimise(self, price: float) -> tuple[Floats, Floats, Quadratic]:
        q0, q1, q2 = self._cost
        if self._delivery is None:
            q1, mw_per_price = q1 - price, self._mw_per_price
        else:
            d0, d1, d2 = self._delivery[int(price >= 0)]
            q0, q1, q2 = q0 - price * d0, q1 - price * d1, q2 - price * d2
            mw_per_price = 0.5 / np.maximum(q2, 1e-200)
        output_mw = clip(-q1 * mw_per_price, self._pieces.low_mw, self._pieces.high_mw)
        return output_mw, q0 + output_mw * (q1 + output_mw * q2), (q0, q1, q2)

    def _response(self, price: float) -> Response:
        output_mw, values, _ = self._minimise(price)
        # Complex numbers order by their real part, so one pass finds each unit's least value and where it lies.
        self._responses.real, self._responses.imag = values, output_mw
        best = np.minimum.reduceat(self._responses, self._pieces.first)
        total = complex(best.sum())
        delivered_mw = total.imag
        if self._delivery is not None:
            d0, d1, d2 = self._delivery[int(price >= 0)]
            self._responses.imag = d0 + output_mw * (d1 + output_mw * d2)
            delivered_mw = float(np.minimum.reduceat(self._responses, self._pieces.first).imag.sum())
        return Response(price, total.real + price * self._load_mw, self._load_mw - delivered_mw, best.imag, best.real)


def _delivery(pieces: Pieces, tangent_mw: Floats, share: Floats, curvature: Floats, concave: bool) -> Quadratic:
    """`share P - curvature (P - tangent)^2` on each piece; its chord where the Lagrangian would not be convex."""
    at_mw, bend = tangent_mw[pieces.unit], curvature[pieces.unit]
    kept = np.maximum(bend, 0) if concave else np.zeros_like(bend)
    chord = bend - kept
    d1 = share[pieces.unit] + 2 * bend * at_mw - chord * (pieces.low_mw + pieces.high_mw)
    return chord * pieces.low_mw * pieces.high_mw - bend * at_mw**2, d1, -kept


def _blend(under: Response, over: Response) -> Floats:
    """Units change over one after another, so that at most one is left between its two responses."""
    step_mw = over.output_mw - under.output_mw
    size_mw = np.abs(step_mw)
    ends_mw = np.cumsum(size_mw)
    wanted_mw = ends_mw[-1] * under.need_mw / (under.need_mw - over.need_mw)
    taken_mw = clip(wanted_mw - ends_mw + size_mw, 0, size_mw)
    return np.where(taken_mw == size_mw, over.output_mw, under.output_mw + np.copysign(taken_mw, step_mw))

"""Intervals joined by ramps, each with its reserve and emission cap. One interval alone is a horizon too."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dispatchd.model.arrays import Floats
from dispatchd.model.situation import Reserve
from dispatchd.solvers.common.problem import Problem

MET = 2e-7
"""A ramp, balance, reserve or cap that is missed by no more than this is met."""


class Misses(NamedTuple):
    """What each interval falls short of, in order of priority."""

    imbalance_mw: Floats
    reserve_mw: Floats
    cap_t_per_h: Floats


@dataclass(frozen=True, eq=False)
class Horizon:
    """A plan is an array with one interval a row. Each step's windows hold whatever it could reach by then."""

    steps: tuple[Problem, ...]
    up_mw: Floats
    """How far each unit may rise from one interval to the next: one row fewer than there are steps."""
    down_mw: Floats
    reserves: tuple[Reserve | None, ...]
    co2_t_per_mwh: Floats
    cap_t_per_h: float | None
    last_plan_mw: Floats | None

    @cached_property
    def low_mw(self) -> Floats:
        return np.array([step.windows.low_mw for step in self.steps])

    @cached_property
    def high_mw(self) -> Floats:
        return np.array([step.windows.high_mw for step in self.steps])

    @cached_property
    def loads_mw(self) -> Floats:
        return np.array([step.load_mw for step in self.steps])

    @cached_property
    def price_scale(self) -> float:
        """About the dearest incremental cost, from which penalties take their size."""
        curves, top_mw = self.steps[0].curves, self.high_mw.max(axis=0)
        return max(
            float((np.abs(curves.c1) + 2 * np.abs(curves.c2) * top_mw[curves.unit] + curves.e * curves.f).max()), 1
        )

    def nothing_missed(self) -> Misses:
        return Misses(*np.zeros((3, len(self.steps))))

    def cost(self, plan_mw: Floats) -> float:
        return sum(step.cost_per_h(row) for step, row in zip(self.steps, plan_mw, strict=True))

    def keeps_ramps(self, plan_mw: Floats) -> bool:
        change_mw = np.diff(plan_mw, axis=0)
        return bool((change_mw <= self.up_mw + MET).all() and (-change_mw <= self.down_mw + MET).all())

    def beyond(self, plan_mw: Floats, allowed: Misses) -> Floats:
        """By how much a plan misses more than it has to: a row for each kind of miss."""
        return np.array([self.beyond_in(t, row_mw, allowed) for t, row_mw in enumerate(plan_mw)]).T

    def beyond_in(self, t: int, output_mw: Floats, allowed: Misses) -> list[float]:
        step, reserve = self.steps[t], self.reserves[t]
        misses = (
            abs(step.delivered_mw(output_mw) - step.load_mw - allowed.imbalance_mw[t]),
            reserve.shortfall_mw(output_mw) - allowed.reserve_mw[t] if reserve else 0,
            0
            if self.cap_t_per_h is None
            else output_mw @ self.co2_t_per_mwh - self.cap_t_per_h - allowed.cap_t_per_h[t],
        )
        return [max(float(miss) - MET, 0.0) for miss in misses]

    @cached_property
    def penalties(self) -> Floats:
        """The price of each entry of `beyond`: balance before reserve before the cap, and now before later."""
        per_kind = np.array([1e7, 1e5, 1e3 / (self.co2_t_per_mwh.max() or 1)])
        per_step = np.linspace(2, 1, len(self.steps))
        per_step[0] = 50
        return self.price_scale * np.outer(per_kind, per_step)

    def score(self, plan_mw: Floats, allowed: Misses) -> float:
        return self.cost(plan_mw) + float((self.penalties * self.beyond(plan_mw, allowed)).sum())


@dataclass(frozen=True, slots=True, eq=False)
class Plan:
    setpoints_mw: Floats
    method: str
    gap: float | None
    """The most that any other plan could save, as a sum of costs per hour."""
    prices_per_mwh: list[float | None]
    reserve_prices_per_mwh: list[float | None]

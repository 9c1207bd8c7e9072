"""Harmony search, and its enhanced form (Rao and Kumar, 2018)."""

from collections.abc import Callable

import numpy as np

from dispatchd.model.options import SearchOptions
from dispatchd.solvers.nonconvex.search_space import Space


def hs(space: Space, options: SearchOptions) -> None:
    """Draw new dispatches from a memory of good ones, with a fixed pitch rate and bandwidth."""
    _improvise(space, options, lambda _progress: (options.pitch_rate, options.bandwidth))


def ehs(space: Space, options: SearchOptions) -> None:
    """The pitch rate rises linearly while the bandwidth falls exponentially."""

    def tuning(progress: float) -> tuple[float, float]:
        pitch_rate = options.pitch_rate_first + (options.pitch_rate_last - options.pitch_rate_first) * progress
        return pitch_rate, options.bandwidth_first * (options.bandwidth_last / options.bandwidth_first) ** progress

    _improvise(space, options, tuning)


def _improvise(space: Space, options: SearchOptions, tuning: Callable[[float], tuple[float, float]]) -> None:
    """A population of harmonies is improvised at once, where the paper takes one at a time."""
    memory_mw, memory_costs = space.first_population(options.memory_size)
    rng, units, width_mw = space.rng, np.arange(len(space.low_mw)), space.high_mw - space.low_mw
    shape = (options.population, len(units))
    for progress in space.steps(options.population):
        pitch_rate, bandwidth = tuning(progress)
        recalled_mw = memory_mw[rng.integers(options.memory_size, size=shape), units]
        recalled_mw += (rng.random(shape) < pitch_rate) * rng.uniform(-bandwidth, bandwidth, shape) * width_mw
        new_mw = np.where(rng.random(shape) < options.memory_rate, recalled_mw, space.uniform(options.population))
        new_mw, costs = space.evaluate(new_mw)
        pool_mw, pool_costs = np.concatenate((memory_mw, new_mw)), np.concatenate((memory_costs, costs))
        kept = np.argsort(pool_costs, kind="stable")[: options.memory_size]
        memory_mw, memory_costs = pool_mw[kept], pool_costs[kept]

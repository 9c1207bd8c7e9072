"""Particle swarm optimisation, with the settings of Gupta and Chawala."""

import numpy as np

from dispatchd.model.arrays import clip
from dispatchd.model.options import SearchOptions
from dispatchd.solvers.nonconvex.search_space import Space


def search(space: Space, options: SearchOptions) -> None:
    """Move a swarm of dispatches, each pulled toward its own best and toward the best of all."""
    positions_mw, own_costs = space.first_population(options.population)
    own_mw, speeds_mw = positions_mw.copy(), np.zeros_like(positions_mw)
    top_speed_mw = options.speed_share * (space.problem.capacity_mw - np.minimum(space.low_mw, 0))
    for progress in space.steps(options.population):
        own_pull, swarm_pull = space.rng.random((2, *positions_mw.shape))
        speeds_mw *= options.inertia_first + (options.inertia_last - options.inertia_first) * progress
        speeds_mw += options.own_acceleration * own_pull * (own_mw - positions_mw)
        speeds_mw += options.swarm_acceleration * swarm_pull * (space.best_mw - positions_mw)
        aimed_mw = positions_mw + clip(speeds_mw, -top_speed_mw, top_speed_mw)
        allowed_mw = clip(aimed_mw, space.low_mw, space.high_mw)
        # A particle stops somewhere short of a limit. Left to push against it, the whole swarm soon sticks there.
        speeds_mw = (allowed_mw - positions_mw) * np.where(allowed_mw == aimed_mw, 1, own_pull)
        positions_mw, costs = space.evaluate(positions_mw + speeds_mw)
        better = costs < own_costs
        own_mw[better], own_costs[better] = positions_mw[better], costs[better]

"""Vortex search, and its modified form (Suresh and others, 2019)."""

import numpy as np

from dispatchd.model.arrays import Floats
from dispatchd.model.options import SearchOptions
from dispatchd.solvers.nonconvex.search_space import Space


def vsa(space: Space, options: SearchOptions) -> None:
    """Gaussian candidates round the best so far, in a circle that shrinks."""
    _stir(space, options, [(space.high_mw + space.low_mw) / 2])


def mvsa(space: Space, options: SearchOptions) -> None:
    """The paper names one difference, a second start. We read that as two vortices that share the work."""
    _stir(space, options, [(space.high_mw + space.low_mw) / 2, (space.high_mw - space.low_mw) / 2])


def _stir(space: Space, options: SearchOptions, centres_mw: list[Floats]) -> None:
    from scipy.special import gammaincinv

    size, x = options.population // len(centres_mw), options.vortex_x
    first_radius_mw = (space.high_mw.max() - space.low_mw.min()) / 2
    centre_costs = [np.inf] * len(centres_mw)
    for progress in space.steps(size * len(centres_mw)):
        radius_mw = first_radius_mw * gammaincinv(1 - progress, x) / x
        drawn_mw = np.concatenate([space.rng.normal(c, radius_mw, (size, len(c))) for c in centres_mw])
        outside = (drawn_mw < space.low_mw) | (drawn_mw > space.high_mw)
        candidates_mw, costs = space.evaluate(np.where(outside, space.uniform(len(drawn_mw)), drawn_mw))
        for vortex, cost in enumerate(centre_costs):
            best = vortex * size + costs[vortex * size : (vortex + 1) * size].argmin()
            if costs[best] < cost:
                centres_mw[vortex], centre_costs[vortex] = candidates_mw[best], costs[best]

"""A real-coded genetic algorithm with elitism: the papers' usual yardstick."""

import numpy as np

from dispatchd.model.options import SearchOptions
from dispatchd.solvers.nonconvex.search_space import Space

BLEND = 0.5
"""A child's value may lie outside its parents' by this share of the distance between them."""


def search(space: Space, options: SearchOptions) -> None:
    """Breed each generation from the winners of pairwise contests, and keep the best few of the old one."""
    rng, size = space.rng, options.population
    elite = max(round(options.elite_share * size), 1)
    people_mw, costs = space.first_population(size)
    shape = (size - elite, people_mw.shape[1])
    for _ in space.steps(size - elite):
        one, other = rng.integers(size, size=(2, 2, size - elite))
        mothers_mw, fathers_mw = people_mw[np.where(costs[one] <= costs[other], one, other)]
        crossed = rng.random((size - elite, 1)) < options.crossover_rate
        children_mw = mothers_mw + crossed * rng.uniform(-BLEND, 1 + BLEND, shape) * (fathers_mw - mothers_mw)
        children_mw = np.where(rng.random(shape) < options.mutation_rate, space.uniform(size - elite), children_mw)
        children_mw, child_costs = space.evaluate(children_mw)
        survivors = np.argsort(costs, kind="stable")[:elite]
        people_mw = np.concatenate((people_mw[survivors], children_mw))
        costs = np.concatenate((costs[survivors], child_costs))

"""A large horizon is solved over the segments near the margin, and costs what the whole program would."""

import numpy as np
import pytest

from dispatchd.solvers.horizon import convex, margin
from tests import oracles
from tests.fleets import CONVEX, fleet_of, planned, random_units, total_cost


@pytest.fixture
def sizes(monkeypatch):
    """The number of variables in each program that reaches the solver. Small horizons count as large."""
    seen, minimise = [], convex.minimise
    monkeypatch.setattr(margin, "LARGE", 0)
    monkeypatch.setattr(margin, "WORTHWHILE", 1)
    monkeypatch.setattr(convex, "minimise", lambda qp, *rest: seen.append(len(qp.linear)) or minimise(qp, *rest))
    return seen


def swinging_day(seed):
    rng = np.random.default_rng(seed)
    units = random_units(rng, 30, CONVEX)
    units = [unit | {"co2_t_per_mwh": rng.uniform(0, 1), "reserve_max_mw": 60} for unit in units]
    middle_mw = sum(unit["p_min_mw"] + unit["p_max_mw"] for unit in units) / 2
    return units, (middle_mw + np.cumsum(rng.normal(0, 220, 5))).tolist()


@pytest.mark.parametrize(("reserve_mw", "cap_share"), [(0, None), (330, None), (0, 0.45)])
def test_random_days_cost_what_an_independent_solver_finds(sizes, reserve_mw, cap_share):
    rounds = []
    for seed in range(15):
        units, loads_mw = swinging_day(seed)
        cap = cap_share and cap_share * max(loads_mw)
        if (least := oracles.convex_horizon(units, loads_mw, None, reserve_mw, cap=cap)) is None:
            continue
        sizes.clear()
        options = {"reserve": {"mw": reserve_mw}, "emissions": {"cap_t_per_h": cap}}
        whole = planned(fleet_of(*units), loads_mw, options=options)
        assert (total_cost(whole), whole[0].gap) == (pytest.approx(least, rel=1e-7), 0), seed
        rounds.append(len(sizes))
    assert max(rounds) > 1, "no first choice of segments had to be widened"


def test_most_segments_stay_out_of_play(sizes, monkeypatch):
    units, loads_mw = swinging_day(3)
    cost = total_cost(planned(fleet_of(*units), loads_mw))
    in_play = sizes[-1]
    monkeypatch.setattr(margin, "WORTHWHILE", 0)
    assert total_cost(planned(fleet_of(*units), loads_mw)) == pytest.approx(cost, rel=1e-9)
    assert in_play < sizes[-1] * 0.7

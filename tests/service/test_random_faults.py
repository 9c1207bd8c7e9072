"""Random mixtures of faults, trips, orders and restarts, judged by what the simulated plant truly does."""

import itertools

import pytest

from tests.service.random_faults import READINGS, History, lasting_imbalances, out_of_reach
from tests.service.rig import setpoints

METERS = itertools.product([None, "uniform", "gaussian"], READINGS)


@pytest.mark.parametrize(("seed", "noise", "readings"), [(seed, *meters) for seed, meters in enumerate(METERS)])
def test_the_true_plant_is_kept_in_reach_and_in_balance(tmp_path, noise, readings, seed):
    history = History(tmp_path / "with", seed, noise, readings).play(wild=True)
    rig = history.rig
    assert not rig.raised("cycle_failed") + rig.raised("solver_failed") + rig.raised("message_rejected")
    assert list(out_of_reach(history)) == []
    assert list(lasting_imbalances(history)) == []
    assert set(rig.replay()) == {None}

    twin = History(tmp_path / "without", seed, noise, readings).play(wild=False)
    assert history.wild_readings > 5
    assert [setpoints(each) for each in rig.dispatches] == [setpoints(each) for each in twin.rig.dispatches]


def test_the_judge_objects_where_the_service_cannot_see(tmp_path):
    history = History(tmp_path, 0, None, "once an interval")
    history.loop.reporting = False
    history.play(wild=False)
    assert list(lasting_imbalances(history))

"""How much work a solve is given."""

from dispatchd.solvers.horizon import nonconvex
from dispatchd.solvers.horizon.cost_sharing.shares import Sharing
from dispatchd.solvers.horizon.pairs import Pairs
from tests.fleets import one, shipped


def calls_in_a_revision_and_in_a_dispatch(monkeypatch, owner, method):
    calls = []
    monkeypatch.setattr(owner, method, lambda *_: calls.append(1))
    given = {"fleet": shipped("steam"), "load": 900, "last": None, "ahead": [1300, 900, 1300, 900]}
    one(**given, reach_h=0.5)
    urgent = len(calls)
    one(**given)
    return urgent, len(calls) - urgent


def test_a_revision_is_given_less_annealing(monkeypatch):
    # Where the costs are shared, that takes the place of most of the annealing.
    monkeypatch.setattr(nonconvex, "share_costs", lambda *_: None)
    urgent, usual = calls_in_a_revision_and_in_a_dispatch(monkeypatch, Pairs, "improve")
    assert 0 < urgent < usual / 2


def test_a_revision_is_given_less_sharing_of_costs(monkeypatch):
    urgent, usual = calls_in_a_revision_and_in_a_dispatch(monkeypatch, Sharing, "sweep")
    assert urgent < usual / 2

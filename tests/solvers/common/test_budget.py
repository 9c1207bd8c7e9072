"""How much work a solve is given."""

from dispatchd.solvers.horizon.pairs import Pairs
from tests.fleets import (
    one,
    shipped,
)


def test_a_revision_is_given_less_work(monkeypatch):
    moves = []
    monkeypatch.setattr(Pairs, "improve", lambda *_: moves.append(1))
    given = {"fleet": shipped("steam"), "load": 900, "last": None, "ahead": [1300, 900, 1300, 900]}
    one(**given, reach_h=0.5)
    urgent = len(moves)
    one(**given)
    assert 0 < urgent < (len(moves) - urgent) / 2

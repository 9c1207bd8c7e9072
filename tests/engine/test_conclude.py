"""A hold keeps the last setpoints, as far as the windows allow."""

import pytest

from dispatchd import DispatchError
from dispatchd.model.inputs import UnitState
from tests.fleets import (
    one,
    two_units,
)


def test_a_hold_reissues_the_last_setpoints_within_the_present_windows():
    held = one(two_units(), None, units={"B": UnitState(p_max_mw=70)})
    assert (held.status, held.setpoints_mw.tolist()) == ("held", [160, 70])
    assert (held.load_mw, held.price_per_mwh, held.lower_bound_per_h, held.gap) == (None,) * 4
    assert one(two_units(), 300, hold=True).imbalance_mw == -60
    with pytest.raises(DispatchError):
        one(two_units(), None, None)

"""What a method cannot honour is refused by name."""

import pytest

from dispatchd import InputError
from tests.fleets import (
    A,
    B,
    fleet_of,
    one,
    two_units,
)


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"options": {"solver": {"method": "pso"}, "reserve": {"load_share": 0.1}}}, "'pso' cannot honour reserve"),
        ({"options": {"solver": {"method": "lambda"}}, "ahead": [240]}, "cannot honour look-ahead"),
        ({"options": {"solver": {"method": "ga"}, "emissions": {"cap_t_per_h": 0}}}, "cannot honour an emission cap"),
        ({"options": {"solver": {"loss_model": "scaled"}}}, "needs a first loss"),
        ({"options": {"solver": {"efficiency_weighting": True}}}, "needs an efficiency for A, B"),
    ],
)
def test_what_a_method_cannot_honour_is_refused(given, cause):
    with pytest.raises(InputError, match=cause):
        one(two_units(), 240, **given)


def test_losses_by_which_more_output_would_deliver_less_are_refused():
    with pytest.raises(InputError, match="more output from A would deliver less"):
        one(fleet_of(A, B, losses={"b": [[3e-3, 0], [0, 1e-3]]}), 100)

"""Where the constraints cannot all be kept, the later one in the list gives way."""

from pytest import approx

from tests.fleets import (
    codes,
    one,
    two_units,
)


def test_balance_comes_before_reserve_and_reserve_before_the_cap():
    fleet = two_units({"co2_t_per_mwh": 0.4}, {"co2_t_per_mwh": 1.0})
    result = one(fleet, 300, (170, 90), {"reserve": {"mw": 25}, "emissions": {"cap_t_per_h": 100}})
    assert (result.status, result.setpoints_mw) == ("ok", approx([190, 110]))
    assert codes(result) == {"reserve_short", "emission_cap_exceeded"}
    assert result.to_dict()["reserve_shortfall_mw"] == 5

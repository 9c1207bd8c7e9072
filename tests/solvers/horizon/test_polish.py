"""Under a constraint, tied units still share pro rata and do not move for nothing."""

import pytest
from pytest import approx

from tests.fleets import (
    A,
    fleet_of,
    one,
    series,
)


@pytest.mark.parametrize("given", [{"options": {"reserve": {"mw": 30}}}, {"ahead": [300]}])
def test_a_tie_is_still_shared_pro_rata_when_another_unit_is_constrained(given):
    tied = [{"id": f"T{mw}", "p_min_mw": 0, "p_max_mw": mw, "reserve_max_mw": 0, "cost": {"c1": 13}} for mw in (40, 80)]
    cheap = {"id": "C", "p_min_mw": 0, "p_max_mw": 100, "cost": {"c1": 5}}
    slow = {"id": "S", "p_min_mw": 0, "p_max_mw": 100, "ramp_up_mw_per_h": 50, "reserve_max_mw": 0, "cost": {"c1": 20}}
    result = one(fleet_of(*tied, cheap, slow), 160, None, **given)
    assert result.method == "qp"
    assert result.setpoints_mw[:2] == approx([30, 60] if "options" in given else [10, 20])


def test_ties_are_pro_rata_under_a_cap_and_stay_put_through_a_plan():
    tied = [{"id": f"T{mw}", "p_min_mw": 0, "p_max_mw": mw, "cost": {"c1": 13}} for mw in (100, 200)]
    fleet = fleet_of(*tied, A | {"cost": {"c1": 5}, "co2_t_per_mwh": 1})
    first = one(fleet, 330, (0, 0, 160), {"emissions": {"cap_t_per_h": 150}}, [330] * 3)
    assert [step.setpoints_mw for step in (first, *first.plan)] == [approx([60, 120, 150])] * 4


@pytest.mark.parametrize(("zones", "method"), [([], "qp"), ([[175, 180]], "exact")])
def test_a_steady_load_moves_no_tied_unit_under_a_cap(zones, method):
    units = [
        A | {"id": name, "cost": {"c1": 10}, "co2_t_per_mwh": rate, "prohibited_zones_mw": zones}
        for name, rate in zip("ABC", (1, 0.4, 0.7), strict=True)
    ]
    first, *rest = series(fleet_of(*units), [400] * 4, (190, 70, 140), options={"emissions": {"cap_t_per_h": 285}})
    assert first.method == method
    assert all(later.setpoints_mw == approx(first.setpoints_mw) for later in rest)

"""The demo with its plant behind Modbus gives the dispatches that it gives without."""

import json
import re

import pytest

from tests.integration.test_demo import play


@pytest.mark.parametrize("arguments", [("--scenario", "trip"), ("--scenario", "bad-meter"), ("--fleet", "steam")])
def test_the_gateway_changes_no_dispatch(arguments):
    def setpoints_mw(*more):
        dispatches = json.loads(play("--json", "--intervals", "6", *arguments, *more))["dispatches"]
        return [unit["setpoint_mw"] for each in dispatches for unit in each["units"]]

    # A 32-bit register rounds each value a little.
    assert setpoints_mw("--modbus") == pytest.approx(setpoints_mw(), abs=0.01)


def test_it_ends_with_the_points_as_the_gateway_sees_them():
    printed = play("--modbus", "--intervals", "2", "--pace", "0", "--scenario", "stuck")
    assert "The service raises" not in printed
    assert "The controller confirmed 12 setpoints" in printed
    assert re.search(
        r"G1 +setpoint +holding 0-1 +376\.[67]\d* +376\.[67]\d* +good .* wrote 376\.[67]\d* .*\(seq 2\)", printed
    )

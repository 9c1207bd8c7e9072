"""The inputs of a dispatch, as the journal keeps them."""

import numpy as np

from dispatchd.model.inputs import CarriedOver, Demand, Inputs, UnitState


def test_inputs_come_back_from_json_to_the_last_bit():
    last = CarriedOver(np.array([1 / 3, np.nan]), plan_mw=np.array([[0.1, 0.7]]))
    inputs = Inputs(
        Demand(0.1 + 0.2, 5, {"W": 1e-7}, ("A",)), 1 / 12, last=last, units={"A": UnitState(cost=(1, 2, 3))}
    )
    again = Inputs.from_json(inputs.to_json())
    assert (again.demand, again.interval_h, again.units) == (inputs.demand, inputs.interval_h, inputs.units)
    assert again.last.setpoints_mw.tobytes() == last.setpoints_mw.tobytes()
    assert again.last.plan_mw.tolist() == [[0.1, 0.7]]

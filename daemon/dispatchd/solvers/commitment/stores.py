"""Stored energy. A whole variable for each store's direction keeps it from charging and discharging at once."""

import numpy as np

from dispatchd.model.arrays import Ints
from dispatchd.solvers.commitment.milp import ABSENT, shifted
from dispatchd.solvers.commitment.outputs import Outputs
from dispatchd.solvers.commitment.reserve import Offers


def add_stores(outputs: Outputs, offers: Offers, reserve_rows: Ints) -> Ints:
    """The variables for what each store lacks of its target. Arrays have an interval a row and a store a column."""
    problem, milp, energy = outputs.problem, outputs.milp, outputs.problem.situations[0].energy
    if energy is None:
        return np.zeros(0, dtype=np.intp)
    stores, hours = energy.stores, problem.interval_h
    low_mw, high_mw = np.minimum(problem.low_mw, 0)[:, stores.units], np.maximum(problem.high_mw, 0)[:, stores.units]
    every = np.ones(low_mw.shape, dtype=bool)

    def add_output(rows: Ints) -> None:
        by_unit = np.full(problem.shape, ABSENT)
        by_unit[:, stores.units] = rows
        outputs.add(by_unit)

    discharging, charging = milp.variables(every, high=high_mw), milp.variables(every, high=-low_mw)
    discharges = milp.variables(every, high=1, whole=True)
    net, one_way, other_way = milp.rows(every, 0, 0), milp.rows(every, upper=0), milp.rows(every, upper=-low_mw)
    add_output(net)
    for rows, variables, factor in (
        (net, discharging, -1),
        (net, charging, 1),
        (one_way, discharging, 1),
        (one_way, discharges, -high_mw),
        (other_way, charging, 1),
        (other_way, discharges, -low_mw),
    ):
        milp.add(rows, variables, factor)

    # A ramp, a stuck store or a reading can force a limit to be passed. It is passed by no more than idling would.
    idling_mwh = energy.closings_mwh(problem.lowest_path_mw)
    floor_mwh = np.minimum(stores.min_mwh, idling_mwh)
    stored = milp.variables(every, floor_mwh, np.maximum(stores.capacity_mwh, idling_mwh))
    opening_mwh = np.zeros(every.shape)
    opening_mwh[0] = energy.opening_mwh
    carried = milp.rows(every, opening_mwh, opening_mwh)
    milp.add(carried, stored)
    milp.add(carried, shifted(stored, 1), -1)
    milp.add(carried, discharging, hours / stores.discharge_efficiency)
    milp.add(carried, charging, -hours * stores.charge_efficiency)

    # One that may be below its minimum has nothing to use, and does not discharge, until it is above it.
    below_mwh = stores.min_mwh - floor_mwh
    usable, above = milp.variables(every), milp.variables(below_mwh > 0, high=1, whole=True)
    counted, only_above = milp.rows(every, upper=-floor_mwh), milp.rows(above != ABSENT, upper=0)
    may_discharge = milp.rows((above != ABSENT) & (problem.lowest_path_mw[:, stores.units] <= 0), upper=0)
    for rows, variables, factor in (
        (counted, usable, 1),
        (counted, stored, -1),
        (counted, above, below_mwh),
        (only_above, usable, 1),
        (only_above, above, -stores.capacity_mwh),
        (may_discharge, discharges, 1),
        (may_discharge, above, -1),
    ):
        milp.add(rows, variables, factor)

    # Output and offer must be sustained by the opening energy. Whatever is not adds to the reserve that is needed.
    per_mwh = energy.sustained_per_mwh(problem.study.options.reserve.sustain_minutes)
    opening_mwh[0] = stores.usable_mwh(energy.opening_mwh)
    asked = every & (reserve_rows != ABSENT)[:, None]
    sustained, unsustained = milp.rows(asked, upper=opening_mwh * per_mwh), milp.variables(asked)
    add_output(sustained)
    milp.add(sustained, offers.variables[:, stores.units])
    milp.add(sustained, shifted(usable, 1), -per_mwh)
    milp.add(sustained, unsustained, -1)
    milp.add(reserve_rows[:, None], unsustained, -1)

    has_target = stores.target_mwh > 0
    lacking, targets = milp.variables(has_target), milp.rows(has_target, lower=stores.target_mwh)
    milp.add(targets, stored[-1])
    milp.add(targets, lacking)
    return lacking

"""From a solver's setpoints to a checked dispatch, with all that an operator must hear about it."""

import numpy as np

from dispatchd.engine.check import faults
from dispatchd.model.arrays import BALANCE_MW, Floats
from dispatchd.model.errors import DispatchError
from dispatchd.model.result import Dispatch, PriceBasis, Status
from dispatchd.model.situation import Notice, Situation
from dispatchd.model.windows import zone_around
from dispatchd.solvers.common.problem import Solution, SolverError

OVERSHOOT = 1e-5
"""Reserve in MW, or emissions in t/h, that are missed by less than this are met."""


def conclude(situation: Situation, solution: Solution, convex: bool = True) -> Dispatch:
    """Raises `SolverError` if the check fails."""
    setpoints_mw = _without_rounding(situation, solution.setpoints_mw)
    demand, losses = situation.inputs.demand, situation.fleet.losses
    loss_mw = situation.estimated_loss_mw
    if loss_mw is None:
        loss_mw = float(losses.at(setpoints_mw)) if losses else 0.0
    imbalance_mw = float(setpoints_mw.sum() - demand.load_mw - loss_mw) if demand else None
    status = "held" if solution.method == "hold" else _status(imbalance_mw or 0)
    costs_per_h = situation.curves.cost_per_h(setpoints_mw)
    cost_per_h = float(costs_per_h.sum())
    weighted = situation.options.solver.efficiency_weighting
    price = solution.price_per_mwh if status == "ok" else None
    basis: PriceBasis = "weighted" if weighted else "marginal" if convex else "nonconvex"
    dispatch = Dispatch(
        status=status,
        method=solution.method,
        setpoints_mw=setpoints_mw,
        unit_costs_per_h=costs_per_h,
        cost_per_h=cost_per_h,
        load_mw=float(demand.load_mw) if demand else None,
        loss_mw=loss_mw,
        imbalance_mw=imbalance_mw,
        # A bound on weighted cost says nothing of the true cost.
        lower_bound_per_h=None if weighted or solution.gap_per_h is None else cost_per_h - solution.gap_per_h,
        price_per_mwh=price,
        price_basis=None if price is None else basis,
        reserve_price_per_mwh=solution.reserve_price_per_mwh,
        notices=(
            *situation.notices,
            *_unit_notices(situation, setpoints_mw),
            *_fleet_notices(situation, setpoints_mw, imbalance_mw or 0),
        ),
        situation=situation,
    )
    if found := faults(dispatch):
        raise SolverError(f"its dispatch failed the check: {'; '.join(found)}")
    return dispatch


def hold(situation: Situation) -> Dispatch:
    """The last setpoints, moved into the present windows."""
    last, windows = situation.inputs.last, situation.windows
    held_mw = situation.anchor.mw if last is None else last.setpoints_mw
    held_mw = np.where(np.isnan(held_mw), situation.anchor.mw, held_mw)
    if np.isnan(held_mw).all():
        raise DispatchError("there are no earlier setpoints to hold")
    # A unit that has just joined the fleet waits at its minimum.
    held_mw = np.where(np.isnan(held_mw), windows.low_mw, held_mw)
    return conclude(situation, Solution(windows.nearest(held_mw), "hold"))


def _without_rounding(situation: Situation, setpoints_mw: Floats) -> Floats:
    """Setpoints that rounding has left a hair outside their windows, put back. Worse ones are left for the check."""
    windows = situation.windows
    if not windows.holes_mw and not ((setpoints_mw < windows.low_mw) | (setpoints_mw > windows.high_mw)).any():
        return setpoints_mw
    inside_mw = windows.nearest(setpoints_mw)
    return inside_mw if np.abs(inside_mw - setpoints_mw).max() <= BALANCE_MW else setpoints_mw


def _status(imbalance_mw: float) -> Status:
    return "ok" if abs(imbalance_mw) <= BALANCE_MW else "short" if imbalance_mw < 0 else "surplus"


def _unit_notices(situation: Situation, setpoints_mw: Floats) -> list[Notice]:
    limits, ids, notices = situation.limits, situation.fleet.ids, []
    for unit in np.flatnonzero((setpoints_mw > limits.p_max_mw) | (setpoints_mw < limits.p_min_mw)).tolist():
        low_mw, high_mw, mw = limits.p_min_mw[unit], limits.p_max_mw[unit], setpoints_mw[unit]
        if not low_mw - BALANCE_MW <= mw <= high_mw + BALANCE_MW:
            aim_mw = high_mw if mw > high_mw else low_mw
            message = f"{ids[unit]} cannot get to {aim_mw:g} MW in this interval; it ramps to {mw:g} MW"
            notices.append(Notice("ramp_limited", message, ids[unit]))
    for unit in limits.zones_mw:
        if zone := zone_around(limits, unit, setpoints_mw[unit]):
            message = f"{ids[unit]} is crossing its prohibited zone {zone[0]:g}-{zone[1]:g} MW at full ramp"
            notices.append(Notice("zone_crossing", message, ids[unit]))
    return notices


def _fleet_notices(situation: Situation, setpoints_mw: Floats, imbalance_mw: float) -> list[Notice]:
    notices, cap = [], situation.options.emissions.cap_t_per_h
    if imbalance_mw < -BALANCE_MW:
        notices.append(Notice("short", f"generation is {-imbalance_mw:.6g} MW short of load and losses"))
    if imbalance_mw > BALANCE_MW:
        notices.append(Notice("surplus", f"generation exceeds load and losses by {imbalance_mw:.6g} MW"))
    if situation.reserve and (shortfall_mw := situation.reserve.shortfall_mw(setpoints_mw)) > OVERSHOOT:
        notices.append(Notice("reserve_short", f"spinning reserve is {shortfall_mw:.6g} MW short"))
    if cap is not None and (excess := float(situation.fleet.co2_t_per_mwh @ setpoints_mw) - cap) > OVERSHOOT:
        notices.append(Notice("emission_cap_exceeded", f"emissions exceed the cap by {excess:.6g} t/h"))
    return notices

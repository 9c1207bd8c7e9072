"""How each unit differs from its nameplate: by its plant's status, by operators' orders, and by its coal."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace

from dispatchd.fuel.network import Networks
from dispatchd.model.arrays import Bools, Floats
from dispatchd.model.fleet import Fleet
from dispatchd.model.inputs import UnitState
from dispatchd.model.spec import Efficiency, Unit
from dispatchd.plant.readings import Readings
from dispatchd.protocol.messages import Command, UnitStatus

NAMEPLATE = UnitState()


def unit_states(
    fleet: Fleet,
    networks: Networks | None,
    statuses: Mapping[str, UnitStatus],
    orders: Iterable[Command],
    readings: Readings,
    running: Bools,
    now_s: float,
) -> dict[str, UnitState]:
    """Of the units that differ at all: first by status, then narrowed by orders, then with their present coal."""
    states = {name: _reported(status) for name, status in statuses.items() if name in fleet.index}
    for name in fleet.offline_ids:
        # The file marks it offline, but no one has said that it tripped, and a turbine cannot stop at once.
        if running[fleet.index[name]] and (state := states.get(name, NAMEPLATE)).online is None:
            states[name] = replace(state, online=True, taken_out=True)
    for order in orders:
        if order.unit and order.unit in fleet.index:
            unit = fleet.spec.units[fleet.index[order.unit]]
            states[unit.id] = _ordered(states.get(unit.id, NAMEPLATE), order, unit)
    for name, reading in readings.coal(now_s):
        status = statuses.get(name)
        if not (status and status.gcv_kcal_per_kg and status.time > reading.time):
            states[name] = replace(states.get(name, NAMEPLATE), gcv_kcal_per_kg=reading.gcv_kcal_per_kg)
    if networks:
        for name in (name for name in networks.units if name in fleet.index):
            state = states.get(name, NAMEPLATE)
            cost, note = readings.predict(networks, name, state.gcv_kcal_per_kg, now_s)
            states[name] = replace(state, cost=cost, cost_note=note)
    return {name: state for name, state in states.items() if state != NAMEPLATE}


def is_stopped(unit: Unit, state: UnitState) -> bool:
    """At 0 at once, with no ramp."""
    return not (unit.online if state.online is None else state.online)


def swing_mw_per_h(fleet: Fleet, states: dict[str, UnitState]) -> Floats:
    """Each unit's ramp up plus its ramp down."""
    plate = fleet.nameplate
    swing = plate.ramp_up_mw_per_h + plate.ramp_down_mw_per_h
    for name, state in states.items():
        i = fleet.index[name]
        swing[i] = given(state.ramp_up_mw_per_h, plate.ramp_up_mw_per_h[i])
        swing[i] += given(state.ramp_down_mw_per_h, plate.ramp_down_mw_per_h[i])
    return swing


def given(value: float | None, otherwise: float | None) -> float:
    """With neither, there is no limit."""
    return value if value is not None else math.inf if otherwise is None else otherwise


def _reported(status: UnitStatus) -> UnitState:
    efficiency = status.efficiency.total if isinstance(status.efficiency, Efficiency) else status.efficiency
    return UnitState(**status.model_dump(exclude={"time", "until", "efficiency"}), efficiency=efficiency)


def _ordered(state: UnitState, order: Command, unit: Unit) -> UnitState:
    """An operator can narrow what the plant allows, and never widen it."""
    if order.mw is None:
        return replace(state, taken_out=True)
    if order.action == "derate":
        return replace(state, p_max_mw=min(order.mw, given(state.p_max_mw, unit.p_max_mw)))
    return replace(state, fixed_mw=given(state.fixed_mw, max(order.mw, given(state.p_min_mw, unit.p_min_mw))))

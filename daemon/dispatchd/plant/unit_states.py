"""How each unit differs from its nameplate: by its plant's status, by operators' orders, and by its coal."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from dispatchd.fuel.network import Networks
from dispatchd.model.arrays import Bools, Floats
from dispatchd.model.fleet import Fleet
from dispatchd.model.inputs import UnitState
from dispatchd.model.spec import Efficiency, Unit
from dispatchd.plant.coal import Coal
from dispatchd.protocol.messages import Command, Telemetry, UnitStatus

NAMEPLATE = UnitState()


def ordered_states(
    fleet: Fleet, statuses: Mapping[str, UnitStatus], orders: Iterable[Command], running: Bools
) -> dict[str, UnitState]:
    """What each unit's status says, narrowed by the orders for it."""
    states = {name: _reported(status) for name, status in statuses.items() if name in fleet.index}
    for name in fleet.offline_ids:
        # The file marks it offline, but no one has said that it tripped, and a turbine cannot stop at once.
        if running[fleet.index[name]] and (state := states.get(name, NAMEPLATE)).online is None:
            states[name] = replace(state, online=True, taken_out=True)
    for order in orders:
        if order.unit and order.unit in fleet.index and order.action != "ignore_meter":
            unit = fleet.spec.units[fleet.index[order.unit]]
            states[unit.id] = _ordered(states.get(unit.id, NAMEPLATE), order, unit)
    return states


def with_coal(
    states: dict[str, UnitState],
    fleet: Fleet,
    statuses: Mapping[str, UnitStatus],
    telemetry: Mapping[str, Telemetry],
    coal: Coal,
    networks: Networks | None,
) -> dict[str, UnitState]:
    """With the newer calorific value of status and telemetry, and the cost curve of each unit that has a network."""
    states = dict(states)
    for name, reading in telemetry.items():
        status = statuses.get(name)
        if reading.gcv_kcal_per_kg and not (status and status.gcv_kcal_per_kg and status.time > reading.time):
            states[name] = replace(states.get(name, NAMEPLATE), gcv_kcal_per_kg=reading.gcv_kcal_per_kg)
    if networks:
        for name in (name for name in networks.units if name in fleet.index):
            state = states.get(name, NAMEPLATE)
            cost, note = coal.predict(networks, name, telemetry.get(name), state.gcv_kcal_per_kg)
            states[name] = replace(state, cost=cost, cost_note=note)
    return states


def is_stopped(unit: Unit, state: UnitState) -> bool:
    """At 0 at once, with no ramp."""
    return not (unit.online if state.online is None else state.online)


def stopped_units(fleet: Fleet, states: Mapping[str, UnitState]) -> Bools:
    stopped = np.zeros(len(fleet), dtype=bool)
    for name in {*states, *fleet.offline_ids}:
        stopped[fleet.index[name]] = is_stopped(fleet.spec.units[fleet.index[name]], states.get(name, NAMEPLATE))
    return stopped


def ramp_rates_mw_per_h(fleet: Fleet, states: Mapping[str, UnitState]) -> Floats:
    """Each unit's fastest fall and fastest rise, as two rows."""
    rates = np.array([fleet.nameplate.ramp_down_mw_per_h, fleet.nameplate.ramp_up_mw_per_h])
    for name, state in states.items():
        i = fleet.index[name]
        rates[:, i] = given(state.ramp_down_mw_per_h, rates[0, i]), given(state.ramp_up_mw_per_h, rates[1, i])
    return rates


def given(value: float | None, otherwise: float | None) -> float:
    """With neither, there is no limit."""
    return value if value is not None else math.inf if otherwise is None else otherwise


def _reported(status: UnitStatus) -> UnitState:
    efficiency = status.efficiency.total if isinstance(status.efficiency, Efficiency) else status.efficiency
    others = status.model_dump(exclude={"time", "until", "partial", "measured", "available", "efficiency"})
    return UnitState(**others, efficiency=efficiency)


def _ordered(state: UnitState, order: Command, unit: Unit) -> UnitState:
    """An operator can narrow what the plant allows, and never widen it."""
    if order.mw is None:
        return replace(state, taken_out=True)
    if order.action == "derate":
        return replace(state, p_max_mw=min(order.mw, given(state.p_max_mw, unit.p_max_mw)))
    return replace(state, fixed_mw=given(state.fixed_mw, max(order.mw, given(state.p_min_mw, unit.p_min_mw))))

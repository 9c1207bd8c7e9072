"""The Python interface."""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from dispatchd.engine.solve import solve
from dispatchd.model.arrays import Floats
from dispatchd.model.errors import InputError
from dispatchd.model.fleet import Fleet
from dispatchd.model.forecast import MAX_LOAD_OVER_CAPACITY
from dispatchd.model.inputs import CarriedOver, Demand, Inputs
from dispatchd.model.options import Options
from dispatchd.model.result import Dispatch
from dispatchd.model.schema import MAX_MW, validate


def dispatch(
    fleet: Fleet,
    load_mw: float,
    previous_mw: ArrayLike | None = None,
    method: str = "auto",
    *,
    interval_h: float = 1.0,
    reserve_mw: float = 0.0,
    available_mw: Mapping[str, float] | None = None,
    ahead_mw: Sequence[float] = (),
    seed: int = 0,
    time_limit_s: float | None = None,
    net_load: bool = False,
) -> Dispatch:
    """The cheapest checked dispatch of `fleet` for one interval.

    Units ramp from `previous_mw` (in fleet order, NaN for unknown), or else from their `initial_mw`. `available_mw`
    gives the ceilings of renewables, and `ahead_mw` the loads of further intervals to plan for. A load that cannot be
    met is no error: the result has status `short` or `surplus`. Bad input raises `InputError`, and so does a
    negative load unless it is a `net_load`.

    >>> units = [
    ...     {"id": "A", "p_min_mw": 50, "p_max_mw": 200, "cost": {"c1": 10, "c2": 0.01}},
    ...     {"id": "B", "p_min_mw": 20, "p_max_mw": 150, "cost": {"c1": 10, "c2": 0.02}},
    ... ]
    >>> result = dispatch(Fleet.from_dict({"units": units}), load_mw=240)
    >>> result.setpoints_mw.round(6).tolist(), round(result.price_per_mwh, 6)
    ([160.0, 80.0], 13.2)
    """
    if not isinstance(fleet, Fleet):
        raise InputError(f"fleet: must be a Fleet, such as load_fleet() returns, not {type(fleet).__name__}")
    if not isinstance(ahead_mw, Iterable):
        raise InputError("ahead_mw: must be a sequence of loads, one for each further interval")
    if not 0 < _amount("interval_h", interval_h) <= 24:
        raise InputError(f"interval_h: must be above 0 and at most 24, not {interval_h}")
    options = _options(method, seed, time_limit_s, _amount("reserve_mw", reserve_mw))
    demand = demand_for(fleet, load_mw, available_mw or {}, net_load)
    ahead = tuple(demand_for(fleet, mw, demand.available_mw, net_load) for mw in ahead_mw)
    last = None if previous_mw is None else CarriedOver(_previous_mw(fleet, previous_mw))
    return solve(fleet, Inputs(demand, interval_h, last=last, ahead=ahead), options)


def demand_for(fleet: Fleet, load_mw: float, available_mw: Mapping[str, float], net_load: bool = False) -> Demand:
    """A demand from a caller's own numbers, held to the rules for a forecast."""
    if not net_load and isinstance(load_mw, Real) and load_mw < 0:
        raise InputError(
            f"load_mw: must be a finite number that is not negative, not {load_mw}; "
            "for a load net of generation, give --net-load (in Python, net_load=True)"
        )
    if abs(_amount("load_mw", load_mw, signed=True)) > MAX_LOAD_OVER_CAPACITY * fleet.capacity_mw:
        raise InputError(
            f"load_mw: {load_mw:g} is over {MAX_LOAD_OVER_CAPACITY} times "
            f"the fleet's capacity of {fleet.capacity_mw:g} MW"
        )
    if unknown := [name for name in available_mw if name not in fleet.index]:
        raise InputError(*(f"available_mw: the fleet has no unit {name!r}" for name in unknown))
    return Demand(
        float(load_mw), None, {name: _amount(f"available_mw.{name}", mw) for name, mw in available_mw.items()}
    )


def _amount(name: str, value: object, signed: bool = False) -> float:
    if isinstance(value, bool) or not isinstance(value, float | int | np.floating | np.integer):
        raise InputError(f"{name}: must be a number, not {value!r}")
    if not math.isfinite(value) or (value < 0 and not signed):
        raise InputError(f"{name}: must be a finite number{'' if signed else ' that is not negative'}, not {value}")
    return float(value)


def _previous_mw(fleet: Fleet, given: ArrayLike) -> Floats:
    try:
        previous_mw = np.array(given, dtype=float)
    except (TypeError, ValueError):
        raise InputError("previous_mw: must be numbers, one for each unit in fleet order") from None
    if previous_mw.shape != (len(fleet),):
        raise InputError(f"previous_mw: must be {len(fleet)} numbers, one for each unit, not {previous_mw.size}")
    least_mw, most_mw = np.fmin.reduce(previous_mw), np.fmax.reduce(previous_mw)
    wrongly_negative = least_mw < 0 and ((previous_mw < 0) & (fleet.nameplate.p_min_mw >= 0)).any()
    if wrongly_negative or max(most_mw, -least_mw) > MAX_MW:
        raise InputError(
            f"previous_mw: each must be from 0 to {MAX_MW:g}, or NaN where it is unknown; "
            "only a unit whose p_min_mw is negative can be below 0"
        )
    return previous_mw


@lru_cache(maxsize=16, typed=True)
def _options(method: str, seed: int, time_limit_s: float | None, reserve_mw: float) -> Options:
    solver = {"method": method, "seed": seed, "time_limit_s": time_limit_s}
    return validate(Options, {"solver": solver, "reserve": {"mw": reserve_mw}}, "")

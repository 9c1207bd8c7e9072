"""An instance of PGLib-UC, the IEEE's benchmark for unit commitment: a fleet and its hourly forecast in one file."""

import warnings
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from dispatchd.files.document import PASSED_OVER, parse_document
from dispatchd.files.text import FilePath, Warn, read_content
from dispatchd.model.errors import InputError
from dispatchd.model.fleet import Fleet
from dispatchd.model.inputs import Demand, Inputs, UnitState
from dispatchd.model.schema import Megawatts, Name, Number, Strict, validate
from dispatchd.model.spec import MAX_PIECES, SPAN_MW, Hours

MAX_HOURS = 2_016

Switch = Annotated[int, Field(ge=0, le=1)]


class _Start(Strict):
    lag: Hours
    cost: Number


class _Point(Strict):
    mw: Megawatts
    cost: Number


class _Thermal(Strict):
    name: str = ""
    must_run: Switch
    power_output_minimum: Megawatts
    power_output_maximum: Megawatts
    ramp_up_limit: Megawatts
    ramp_down_limit: Megawatts
    ramp_startup_limit: Megawatts
    ramp_shutdown_limit: Megawatts
    time_up_minimum: Hours
    time_down_minimum: Hours
    power_output_t0: Megawatts
    unit_on_t0: Switch
    time_up_t0: Hours
    time_down_t0: Hours
    startup: tuple[_Start, ...] = Field(max_length=MAX_PIECES)
    piecewise_production: tuple[_Point, ...] = Field(min_length=1, max_length=MAX_PIECES)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for key in ("power_output_maximum", "ramp_startup_limit", "ramp_shutdown_limit"):
            if getattr(self, key) < self.power_output_minimum - SPAN_MW:
                raise ValueError(f"{key} ({getattr(self, key):g}) is below power_output_minimum")
        if not self.unit_on_t0 and not self.time_down_t0:
            raise ValueError("unit_on_t0 is 0, so time_down_t0 must be above 0")
        return self

    def as_unit(self, name: str) -> dict[str, Any]:
        points = sorted({(point.mw, point.cost) for point in self.piecewise_production})
        return {
            "id": name,
            "p_min_mw": self.power_output_minimum,
            "p_max_mw": max(self.power_output_maximum, self.power_output_minimum),
            "cost": {"points": points},
            "ramp_up_mw_per_h": self.ramp_up_limit,
            "ramp_down_mw_per_h": self.ramp_down_limit,
            "initial_mw": self.power_output_t0 * self.unit_on_t0,
            "min_up_h": self.time_up_minimum,
            "min_down_h": self.time_down_minimum,
            "start_costs": sorted((start.lag, start.cost) for start in self.startup),
            "start_max_mw": self.ramp_startup_limit,
            "stop_max_mw": self.ramp_shutdown_limit,
            "must_run": bool(self.must_run),
            "initial_on_h": self.time_up_t0 if self.unit_on_t0 else -self.time_down_t0,
        }


class _Renewable(Strict):
    name: str = ""
    power_output_minimum: tuple[Megawatts, ...]
    power_output_maximum: tuple[Megawatts, ...]

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for hour, (low_mw, high_mw) in enumerate(
            zip(self.power_output_minimum, self.power_output_maximum, strict=False), 1
        ):
            if low_mw > high_mw + SPAN_MW:
                raise ValueError(f"in hour {hour} the minimum ({low_mw:g}) is above the maximum ({high_mw:g})")
        return self

    def as_unit(self, name: str) -> dict[str, Any]:
        most_mw = max(self.power_output_maximum)
        return {"id": name, "kind": "renewable", "p_min_mw": 0, "p_max_mw": most_mw, "reserve_max_mw": 0}


class _Instance(Strict):
    time_periods: int = Field(ge=1, le=MAX_HOURS)
    demand: tuple[Megawatts, ...]
    reserves: tuple[Megawatts, ...]
    thermal_generators: dict[Name, _Thermal]
    renewable_generators: dict[Name, _Renewable] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _one_value_an_hour(self) -> Self:
        series = {"demand": self.demand, "reserves": self.reserves}
        for name, unit in self.renewable_generators.items():
            for key in ("power_output_minimum", "power_output_maximum"):
                series[f"renewable_generators.{name}.{key}"] = getattr(unit, key)
        for place, values in series.items():
            if len(values) != self.time_periods:
                raise ValueError(f"{place}: has {len(values)} values, but time_periods is {self.time_periods}")
        return self


def read_instance(path: FilePath, encoding: str | None = None, warn: Warn = warnings.warn) -> tuple[Fleet, Inputs]:
    """The instance's fleet, and its hours as the inputs of one plan. Raises `InputError` for any other file."""
    source, content = str(path), read_content(path, encoding, warn)
    if isinstance(content, bytes) or '"thermal_generators"' not in content:
        raise InputError(f"{source}: is not a PGLib-UC instance, so it needs a forecast too; give one after the fleet")
    document = {key: value for key, value in parse_document(content, source).items() if key not in PASSED_OVER}
    instance = validate(_Instance, document, source)
    renewables = instance.renewable_generators
    units = [unit.as_unit(name) for name, unit in instance.thermal_generators.items()]
    units += [unit.as_unit(name) for name, unit in renewables.items()]
    fleet = Fleet.from_dict({"name": "PGLib-UC instance", "units": units}, source)

    def demand(t: int) -> Demand:
        available_mw = {name: unit.power_output_maximum[t] for name, unit in renewables.items()}
        return Demand(instance.demand[t], instance.reserves[t], available_mw)

    def minimums(t: int) -> dict[str, UnitState]:
        low_mw = {name: unit.power_output_minimum for name, unit in renewables.items()}
        return {name: UnitState(p_min_mw=mw[t]) for name, mw in low_mw.items() if mw[t] != (mw[t - 1] if t else 0)}

    later = range(1, instance.time_periods)
    ahead, later_units = tuple(map(demand, later)), {t: minimums(t) for t in later}
    return fleet, Inputs(demand(0), ahead=ahead, units=minimums(0), later_units=later_units)

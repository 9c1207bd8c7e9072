"""Every MQTT message, in and out. The forecast's model is in `model.forecast`."""

import math
from datetime import datetime
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, Self

from pydantic import AfterValidator, BaseModel, Field, model_validator

from dispatchd.model.forecast import Forecast
from dispatchd.model.grid.spec import Limit
from dispatchd.model.inputs import RampSource
from dispatchd.model.result import PriceBasis, Status
from dispatchd.model.schema import Flag, Megawatts, Name, Number, Strict, Time
from dispatchd.model.spec import Efficiency, Fraction, Output
from dispatchd.model.times import iso
from dispatchd.protocol.grid_rows import (
    BindingLimit,
    DispatchedBus,
    DispatchedLine,
    GridSummary,
    Island,
    OverloadedLine,
)
from dispatchd.protocol.published import Published

Severity = Literal["warning", "critical"]
Action = Literal[
    "hold", "resume", "redispatch", "take_out", "derate", "fix", "release", "bias", "ignore_meter", "acknowledge"
]
Quality = Literal["good", "bad"]


def _one_line(text: str) -> str:
    if not text.isprintable():
        raise ValueError("must be one line of printable text")
    return text


def _check_until(until: datetime | None, time: datetime) -> None:
    if until and until <= time:
        raise ValueError(f"until ({iso(until.timestamp())}) had already passed at {iso(int(time.timestamp()))}")


Line = Annotated[str, Field(min_length=1, max_length=200), AfterValidator(_one_line)]
Gcv = Annotated[float, Field(strict=True, ge=500, le=15_000)]


class Telemetry(Strict):
    """One reading of a unit."""

    time: Time = Field(description="When the reading was taken")
    output_mw: Output | None = Field(None, description="Measured output; required unless `quality` is `bad`")
    quality: Quality = Field("good", description="`bad`: there is no reading, and the last one is no longer fresh")
    control: Literal["remote", "local"] | None = Field(None, description="`local`: the unit takes no setpoints")
    regulation_mw: Output | None = Field(None, description="What a generation controller has added to the setpoint")
    stored_mwh: Megawatts | None = Field(None, description="Energy in store; passed over for a unit that has none")
    gcv_kcal_per_kg: Gcv | None = Field(None, description="Calorific value of the coal being burnt")
    cost_per_h: Number | None = Field(None, description="Measured cost, for a network's curve")

    @model_validator(mode="after")
    def _has_output(self) -> Self:
        if self.output_mw is None and self.quality == "good":
            raise ValueError('output_mw: is required, unless quality is "bad"')
        return self


class LoadReading(Strict):
    """The measured load, which corrects the forecast."""

    time: Time = Field(description="When the reading was taken")
    load_mw: Output = Field(description="The load, without modelled losses or what dispatched units consume")
    quality: Quality = Field("good", description="`bad`: this is no reading, and the last one is no longer fresh")


class _Lapsing(Strict):
    """A message that may say when it ceases to count."""

    if TYPE_CHECKING:
        until: datetime | None = None

    @property
    def until_s(self) -> float:
        return self.until.timestamp() if self.until else math.inf

    def to_plain(self) -> dict[str, Any]:
        return self.model_dump(mode="json", exclude_none=True)


class UnitStatus(_Lapsing):
    """Replaces the unit's earlier status, and an absent key means nameplate, unless it is `partial`."""

    time: Time = Field(description="When the status began; an older one than the last is passed over")
    online: Flag | None = Field(None, description="False: the unit has tripped, and is at 0 at once")
    p_min_mw: Output | None = Field(None, description="Lowest output")
    p_max_mw: Megawatts | None = Field(None, description="Highest output")
    ramp_up_mw_per_h: Megawatts | None = Field(None, description="Fastest rise")
    ramp_down_mw_per_h: Megawatts | None = Field(None, description="Fastest fall")
    fixed_mw: Output | None = Field(None, description="The one output at which the unit must run")
    gcv_kcal_per_kg: Gcv | None = Field(None, description="Calorific value of the coal being burnt")
    efficiency: Efficiency | Fraction | None = Field(None, description="As in a fleet file, or the product")
    until: Time | None = Field(None, description="When the unit returns to nameplate; absent: at the next status")
    partial: Flag | None = Field(None, description="True: keys left out keep their values and their own `until`")
    measured: Flag | None = Field(
        None, description="True: a gateway measured `online`; only it or `release` ends a trip"
    )

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.p_min_mw is not None and self.p_max_mw is not None and self.p_min_mw > self.p_max_mw:
            raise ValueError(f"p_min_mw ({self.p_min_mw:g}) is above p_max_mw ({self.p_max_mw:g})")
        _check_until(self.until, self.time)
        return self


class LineStatus(_Lapsing):
    """Replaces the line's earlier status, and an absent key means as in the fleet file, unless it is `partial`."""

    time: Time = Field(description="When the status began; an older one than the last is passed over")
    online: Flag | None = Field(None, description="False: the line is out of service; true: it is in")
    limit_mw: Limit | None = Field(None, description="Most flow either way; the emergency limit keeps its ratio to it")
    until: Time | None = Field(None, description="When the line is as in the file again; absent: at the next status")
    partial: Flag | None = Field(None, description="True: keys left out keep their values and their own `until`")
    measured: ClassVar[None] = None
    """No gateway measures a line."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        _check_until(self.until, self.time)
        return self


class Command(_Lapsing):
    """What an operator asks of the service."""

    id: Line = Field(description="Unique to this command, and repeated in its acknowledgement")
    time: Time = Field(description="When it was given")
    action: Action = Field(description="What to do: one of the commands that operators have")
    by: Line = Field(description="Who gave it")
    unit: Name | None = Field(None, description="The unit that an order, or the alarm to acknowledge, is about")
    mw: Output | None = Field(None, description="The ceiling of `derate`, the output of `fix`, or the signed `bias`")
    code: Line | None = Field(None, description="The alarm to acknowledge")
    until: Time | None = Field(None, description="When the order lapses; absent: at `release`, or at a bias of 0")

    @model_validator(mode="after")
    def _fits_action(self) -> Self:
        for_a_unit = self.action in ("take_out", "derate", "fix", "ignore_meter")
        needs = {"mw": self.action in ("derate", "fix", "bias"), "code": self.action == "acknowledge"}
        if self.action != "acknowledge":
            needs = {"unit": for_a_unit or self.action == "release"} | needs
        for key, needed in needs.items():
            if needed != (getattr(self, key) is not None):
                raise ValueError(f"{self.action} {'needs' if needed else 'takes no'} {key}")
        if self.until and not (for_a_unit or self.action == "bias"):
            raise ValueError(f"{self.action} takes no until")
        _check_until(self.until, self.time)
        return self


class CommandAck(Published):
    id: str = Field(description="The command's id")
    accepted: bool = Field(description="Whether it is in force")
    reason: str = Field(description="What was done, or why not")


class Setpoint(Published):
    version: Literal[1] = Field(alias="schema", description="Version of this payload")
    unit: str = Field(description="The unit's id")
    seq: int = Field(description="The dispatch that it belongs to; a higher one replaces it")
    status: Status = Field(description="Status of that dispatch")
    setpoint_mw: float = Field(description="The output to reach by `end`, along a straight ramp")
    start: Time = Field(description="Start of the interval")
    end: Time = Field(description="End of the interval")
    valid_until: Time = Field(description="A tenth of an interval after `end`; never act on it later")


class Alarm(Published):
    time: Time = Field(description="When it was raised or cleared")
    code: str = Field(description="Its name in the runbook")
    severity: Severity = Field(description="`warning` or `critical`")
    active: bool = Field(description="True when raised, false when cleared")
    unit: str | None = Field(description="The unit concerned, or null")
    message: str = Field(description="What happened, for people")
    acknowledged_by: str | None = Field(None, description="The operator who has acknowledged it, if one has")


class Order(Published):
    """An operator's command that is still in force."""

    id: Line = Field(description="The command's id")
    time: Time = Field(description="When it was given")
    action: str = Field(description="`take_out`, `derate`, `fix`, `ignore_meter` or `bias`")
    by: Line = Field(description="Who gave it")
    unit: Name | None = Field(None, description="Its unit; a bias has none")
    mw: Output | None = Field(None, description="The ceiling, the output or the bias")
    until: Time | None = Field(None, description="When it lapses, if it does")


class OrdersDocument(Published):
    """All that operators have ordered. A service that takes over the area goes on from it."""

    version: Literal[1] = Field(alias="schema", description="Version of this payload")
    area: str = Field(description="The control area")
    changed: Time | None = Field(description="When an operator last changed any of this; null if none ever has")
    held_by: Line | None = Field(description="The operator whose hold is in force, or null")
    bias_mw: float = Field(description="The operator's bias, or 0")
    orders: list[Order] = Field(fail_fast=True, description="Those in force, the bias among them")


class GatewayFault(Published):
    """Something that keeps a gateway from reading or writing a unit."""

    code: Line = Field(description="`link_lost`, `write_failed`, `value_refused` or `reading_refused`")
    unit: Name | None = Field(None, description="The unit concerned, or null")
    link: str | None = Field(None, description="The link concerned, or null")
    message: str = Field(description="What happened, for people")


class GatewayStatus(Published):
    """How a gateway and its links are doing. The service raises an alarm for each fault."""

    version: Literal[1] = Field(alias="schema", description="Version of this payload")
    time: Time | None = Field(None, description="When this was sent; in the last will, when the gateway connected")
    state: Literal["running", "stopped", "lost"] = Field(description="`lost` is the last will")
    read_only: bool = Field(False, description="Whether it writes no setpoints")
    units: list[Name] = Field([], fail_fast=True, description="The units that it serves")
    tripped: list[Name] = Field([], fail_fast=True, description="The units that it has measured to be off")
    faults: list[GatewayFault] = Field([], fail_fast=True, description="What is wrong now")


class ServiceStatus(Published):
    state: Literal["online", "offline"] = Field(description="`offline` is also the last will")
    instance: Line = Field(description="Names the host and state folder of the service")
    started: Time = Field(description="When its process started; of two for one area, the earlier dispatches")
    time: Time | None = Field(None, description="When this was sent; null in the last will")
    held_by: str | None = Field(None, description="The operator whose hold is in force, or null")


class PlannedUnit(Published):
    id: str = Field(description="The unit's id")
    setpoint_mw: float = Field(description="The output to reach by the end of the interval")


class DispatchedUnit(PlannedUnit):
    min_mw: float = Field(description="Bottom of the unit's window")
    max_mw: float = Field(description="Top of the unit's window")
    ramp_from_mw: float | None = Field(description="Its starting output")
    ramp_source: RampSource = Field(description="`telemetry`, `dispatch`, `initial` or `none`")
    limited_by: str | None = Field(description="The limit that the unit is at, or null")
    cost_per_h: float = Field(description="Its cost at the setpoint")
    expected_mw: float | None = Field(None, description="Its setpoint or, if it does not follow, its output")
    measured_mw: float | None = Field(None, description="Its trusted reading; null without one")
    participation: float | None = Field(None, description="Its share of the next MW, for a generation controller")
    group: str | None = Field(None, description="Its station or fuel, if the fleet file gives one")
    reserve_mw: float | None = Field(None, description="Its share of the spinning reserve, where reserve is kept")
    available_mw: float | None = Field(None, description="A renewable's ceiling")
    curtailed_mw: float | None = Field(None, description="What a renewable leaves unused")
    cost_note: str | None = Field(None, description="Why a network's curve was or was not used")
    bus: str | None = Field(None, description="With a grid, its bus")
    line: str | None = Field(None, description="The line or corridor that counts most against its running higher")
    line_outage: str | None = Field(None, description="The outage after which that line binds, or null")


class _Interval(Published):
    start: Time = Field(description="Start of the interval")
    end: Time = Field(description="End of the interval")
    status: Status = Field(description="`ok`, `short`, `surplus` or `held`")
    load_mw: float | None = Field(description="The load dispatched, `forecast_mw` plus `bias_mw`; null in a gap")
    forecast_mw: float | None = Field(None, description="The forecast load; null without a forecast")
    bias_mw: float | None = Field(None, description="The whole correction, by the measured load and by an operator")
    loss_mw: float = Field(description="Transmission losses")
    imbalance_mw: float | None = Field(description="Expected generation less load and losses")
    cost_per_h: float = Field(description="Cost at the setpoints")
    price_per_mwh: float | None = Field(description="Cost of one more MW; null where not known")
    overload_mw: float | None = Field(None, description="With a grid, the MW over its limits, intact and after outages")


class DispatchNotice(Published):
    code: str = Field(description="The alarm that it raises")
    message: str = Field(description="What happened, for people")
    unit: str | None = Field(description="The unit concerned, or null")


class DispatchDocument(_Interval):
    version: Literal[1] = Field(alias="schema", description="Version of this payload")
    area: str = Field(description="The control area")
    seq: int = Field(ge=1, lt=2**53, description="Rises by one with each dispatch or revision, across restarts")
    revision: int = Field(ge=0, description="0 for the first dispatch of an interval")
    time: Time = Field(description="When its inputs were frozen")
    reason: str = Field(description="Why it was made")
    reach_s: float = Field(description="Seconds that the units were given to ramp in")
    held_by: str | None = Field(description="The operator whose hold is in force, or null")
    forecast_age_s: float | None = Field(description="Age of the oldest forecast used for the interval")
    measured_mw: float | None = Field(None, description="The units' total output; null without readings")
    measured_load_mw: float | None = Field(None, description="The latest trusted load reading; null without one")
    measured_imbalance_mw: float | None = Field(
        None, description="`measured_mw` less the load and losses of the moment"
    )
    method: str = Field(description="What found the setpoints")
    lower_bound_per_h: float | None = Field(description="No dispatch costs less; null where not known")
    gap: float | None = Field(description="Cost less the bound, as a share of the cost")
    price_basis: PriceBasis | None = Field(description="`marginal`, `nonconvex` or `weighted`")
    solve_ms: float = Field(description="Time taken to solve")
    time_limit_hit: bool = Field(description="Whether the time limit stopped the solver")
    co2_t_per_h: float = Field(description="Emissions at the setpoints")
    formula_loss_mw: float | None = Field(None, description="Under an estimated loss model, the B formula's loss")
    true_imbalance_mw: float | None = Field(None, description="The imbalance with that loss")
    reserve_required_mw: float | None = Field(None, description="Spinning reserve asked for")
    reserve_mw: float | None = Field(None, description="Spinning reserve kept")
    reserve_shortfall_mw: float | None = Field(None, description="Spinning reserve missing")
    reserve_price_per_mwh: float | None = Field(None, description="Cost of one more MW of reserve")
    curtailed_mw: float | None = Field(None, description="Renewable output left unused")
    horizon_cost: float | None = Field(None, description="With a plan, the cost of this and the planned intervals")
    horizon_lower_bound: float | None = Field(None, description="No such horizon costs less")
    horizon_gap: float | None = Field(None, description="The gap between those two")
    intact_overload_mw: float | None = Field(None, description="The part of `overload_mw` in the intact grid")
    outage_overload_mw: float | None = Field(None, description="With `grid.secure`, the part after outages")
    stranded_mw: float | None = Field(None, description="In a split grid, the load that its islands cannot serve")
    grid: GridSummary | None = Field(None, description="With a grid, its size, spread of prices and most loaded line")
    # The first bad row refuses it: wording an error for every key of every row would take long, and much memory.
    notices: list[DispatchNotice] = Field(fail_fast=True, description="What an operator must hear of")
    units: list[DispatchedUnit] = Field(fail_fast=True, description="In fleet order")
    buses: list[DispatchedBus] = Field([], fail_fast=True, description="With a grid, loads and prices")
    lines: list[DispatchedLine] = Field([], fail_fast=True, description="With a grid, flows and limits")
    corridors: list[DispatchedLine] = Field([], fail_fast=True, description="The same for its corridors")
    binding_limits: list[BindingLimit] = Field([], fail_fast=True, description="The limits that bind")
    overloads: list[OverloadedLine] = Field([], fail_fast=True, description="The limits that are broken, worst first")
    skipped_outages: list[str] = Field([], fail_fast=True, description="Lines whose loss would split the grid")
    islands: list[Island] = Field([], fail_fast=True, description="The parts of a split grid")


class PlannedInterval(_Interval):
    price_min_per_mwh: float | None = Field(None, description="With a grid, the lowest price at any bus")
    price_max_per_mwh: float | None = Field(None, description="With a grid, the highest price at any bus")
    units: list[PlannedUnit] = Field(description="In fleet order")


class PlanDocument(Published):
    version: Literal[1] = Field(alias="schema", description="Version of this payload")
    area: str = Field(description="The control area")
    seq: int = Field(description="The dispatch that it follows")
    intervals: list[PlannedInterval] = Field(description="Advice only; empty where nothing could be planned")


# Topic under `dispatch/<area>/` -> payload.
INCOMING: dict[str, type[BaseModel]] = {
    "forecast": Forecast,
    "units/<id>/telemetry": Telemetry,
    "units/<id>/status": UnitStatus,
    "command": Command,
    "load": LoadReading,
    "gateways/<id>/status": GatewayStatus,
    "lines/<id>/status": LineStatus,
}
OUTGOING: dict[str, type[BaseModel]] = {
    "units/<id>/setpoint": Setpoint,
    "dispatch": DispatchDocument,
    "plan": PlanDocument,
    "alarms": Alarm,
    "command/ack": CommandAck,
    "status": ServiceStatus,
    "orders": OrdersDocument,
}

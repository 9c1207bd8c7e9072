"""A dispatch as it is published."""

import math

from dispatchd.journal.sent_dispatch import SentDispatch
from dispatchd.model.participation import participation
from dispatchd.model.result import SCHEMA, Dispatch
from dispatchd.model.times import iso
from dispatchd.plant.meters import Measured
from dispatchd.plant.plant import Plant
from dispatchd.plant.starting_outputs import Start
from dispatchd.plant.timing import Timing
from dispatchd.protocol.wire import Document, Message, encode, setpoint_topic
from dispatchd.service.grid_listing import listed_grid, planned_grid
from dispatchd.settings.service import Settings


def dispatch_document(
    area: str, seq: int, timing: Timing, reason: str, plant: Plant, start: Start, dispatch: Dispatch
) -> Document:
    """The payload of the `dispatch` topic."""
    age_s = plant.forecasts.age_s(timing.start_s, timing.now_s)
    document = {
        "schema": SCHEMA,
        "area": area,
        "seq": seq,
        "revision": timing.revision,
        "start": iso(timing.start_s),
        "end": iso(timing.end_s),
        "time": iso(timing.now_s),
        "reason": reason,
        "reach_s": timing.reach_s,
        "held_by": plant.orders.held_by,
        "forecast_age_s": age_s,
    }
    measured, solved = plant.meters.measured(start, timing.now_s), dispatch.to_dict()
    _add_to_units(solved["units"], dispatch, measured)
    if dispatch.situation.grid:
        solved |= listed_grid(solved, dispatch)
    document |= _load_parts(dispatch, has_forecast=age_s is not None)
    return document | _as_measured(dispatch, measured, plant.measured_load.latest_mw(timing.now_s)) | solved


def _load_parts(dispatch: Dispatch, has_forecast: bool = True) -> Document:
    demand = dispatch.situation.inputs.demand
    if demand is None:
        return {"forecast_mw": None, "bias_mw": 0.0}
    forecast_mw = round(demand.load_mw - demand.bias_mw, 9) if demand.bias_mw else demand.load_mw
    return {"forecast_mw": forecast_mw if has_forecast else None, "bias_mw": demand.bias_mw}


def _as_measured(dispatch: Dispatch, measured: Measured | None, measured_load_mw: float | None) -> Document:
    """The balance at this moment: against the measured load, or else the load that the units were sent to meet."""
    output_mw = imbalance_mw = None
    if measured:
        output_mw, losses = float(measured.output_mw.sum()), dispatch.situation.fleet.losses
        loss_mw = float(losses.at(measured.output_mw)) if losses else dispatch.loss_mw
        loads_mw = (measured_load_mw, measured.dispatched_load_mw, dispatch.load_mw)
        imbalance_mw = next((output_mw - load_mw - loss_mw for load_mw in loads_mw if load_mw is not None), None)
    return {"measured_mw": output_mw, "measured_load_mw": measured_load_mw, "measured_imbalance_mw": imbalance_mw}


def _add_to_units(units: list[Document], dispatch: Dispatch, measured: Measured | None) -> None:
    expected_mw, situation = dispatch.setpoints_mw, dispatch.situation
    readings_mw = measured.readings_mw.tolist() if measured else [math.nan] * len(units)
    shares = participation(situation, expected_mw, [unit["limited_by"] for unit in units]).tolist()
    for unit, spec, mw, read_mw, share in zip(
        units, situation.fleet.spec.units, expected_mw.tolist(), readings_mw, shares, strict=True
    ):
        unit["expected_mw"], unit["measured_mw"] = mw, None if math.isnan(read_mw) else read_mw
        unit["participation"] = share
        if spec.group:
            unit["group"] = spec.group


def plan_document(
    settings: Settings, seq: int, timing: Timing, dispatch: Dispatch, current: SentDispatch | None
) -> Document | None:
    """With look-ahead on there is always one, if only to replace a retained plan that no longer holds."""
    schedule, ids = settings.schedule, dispatch.situation.fleet.ids
    if not schedule.look_ahead and not (current and current.plan and current.plan["intervals"]):
        return None
    intervals = [
        {
            "start": iso(timing.start_s + step * schedule.interval),
            "end": iso(timing.end_s + step * schedule.interval),
            "status": each.status,
            "load_mw": each.load_mw,
            **_load_parts(each),
            "loss_mw": each.loss_mw,
            "imbalance_mw": each.imbalance_mw,
            "cost_per_h": each.cost_per_h,
            "price_per_mwh": each.price_per_mwh,
            **planned_grid(each),
            "units": [
                {"id": name, "setpoint_mw": mw} for name, mw in zip(ids, each.setpoints_mw.tolist(), strict=True)
            ],
        }
        for step, each in enumerate(dispatch.plan, 1)
    ]
    return {"schema": SCHEMA, "area": settings.area, "seq": seq, "intervals": intervals}


def setpoint_messages(dispatch: SentDispatch, grace_s: float, now_s: float) -> list[Message]:
    document, valid_until_s = dispatch.document, dispatch.end_s + grace_s
    shared = {key: document[key] for key in ("schema", "seq", "status", "start", "end")}
    head = encode(shared | {"valid_until": iso(valid_until_s)}).decode().removesuffix("}")
    expiry_s = max(math.ceil(valid_until_s - now_s), 1)
    # Joined by hand, at a tenth of the cost of encoding each. An id holds nothing that JSON would escape.
    return [
        Message(
            setpoint_topic(unit["id"]),
            f'{head},"unit":"{unit["id"]}","setpoint_mw":{unit["setpoint_mw"]!r}}}'.encode(),
            True,
            expiry_s,
        )
        for unit in document["units"]
    ]

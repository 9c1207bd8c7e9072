"""A dispatch as it is published."""

import math

from dispatchd.journal.sent_dispatch import SentDispatch
from dispatchd.model.result import SCHEMA, Dispatch
from dispatchd.model.times import iso
from dispatchd.plant.plant import Plant
from dispatchd.plant.timing import Timing
from dispatchd.protocol.wire import Document, Message, encode, setpoint_topic
from dispatchd.settings.service import Settings


def dispatch_document(area: str, seq: int, timing: Timing, reason: str, plant: Plant, dispatch: Dispatch) -> Document:
    """The payload of the `dispatch` topic."""
    return {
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
        "forecast_age_s": plant.forecasts.age_s(timing.start_s, timing.now_s),
    } | dispatch.to_dict()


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
            "loss_mw": each.loss_mw,
            "imbalance_mw": each.imbalance_mw,
            "cost_per_h": each.cost_per_h,
            "price_per_mwh": each.price_per_mwh,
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

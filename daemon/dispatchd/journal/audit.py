"""Why a unit was where it was, from the journal."""

import json
from collections.abc import Iterator

from dispatchd.journal.interface import Reader, Record
from dispatchd.journal.sent_dispatch import SentDispatch
from dispatchd.model.errors import InputError
from dispatchd.model.inputs import Demand, Inputs
from dispatchd.model.times import iso
from dispatchd.protocol.wire import Document

_LIMITS = {
    "p_min": "it was at its lowest output",
    "p_max": "it was at its highest output",
    "ramp_up": "it could not ramp up any faster",
    "ramp_down": "it could not ramp down any faster",
    "zone": "it was at the edge of a prohibited zone",
    "crossing": "it was crossing a prohibited zone at full ramp",
    "fixed": "its output was fixed",
    "offline": "it was out of service",
    "stuck": "it was not following its setpoints, so the others covered it while it was still asked to move",
    "local": "it was in local control, and taken as fixed at its output",
    "reserve": "it was holding spinning reserve",
}
_RAMP_SOURCES = {
    "telemetry": "its measured output",
    "dispatch": "where its setpoints had put it, reckoned on from any earlier reading",
    "initial": "initial_mw",
}


def in_force(reader: Reader, time_s: float) -> Record:
    """The last dispatch that had been sent by then; one that is on time counts from the start of its interval."""
    for record in reader.records(until_s=time_s + 8640, newest_first=True, sent=True):
        sent = SentDispatch.from_record(record)
        if sent.end_s - sent.document["reach_s"] <= time_s + 1e-4:
            return record
    raise InputError(f"the journal has no dispatch at or before {iso(time_s)}")


def explain(reader: Reader, record: Record, name: str, time_s: float) -> list[str]:
    """Sentences on why a unit was at its output at a time when `record` was in force."""
    sent = SentDispatch.from_record(record)
    document, inputs = sent.document, Inputs.from_json(record.inputs)
    unit = next((unit for unit in document["units"] if unit["id"] == name), None)
    if unit is None:
        raise InputError(f"dispatch {record.seq} has no unit {name!r}")
    lines = [
        f"Dispatch {record.seq} (revision {document['revision']}, status {document['status']}, made at "
        f"{document['time']}: {document['reason']}) set {name} to {unit['setpoint_mw']:.2f} MW by {document['end']}.",
        _ramp(sent, unit, time_s),
        f"Its window was {unit['min_mw']:.2f} to {unit['max_mw']:.2f} MW, and {_cause(document, unit)}.",
    ]
    if demand := inputs.demand:
        lines.append(_load(document, demand))
        lines += ["The forecast had it out of service."] * (name in demand.offline)
        lines += [f"The forecast capped it at {mw:.2f} MW." for key, mw in demand.available_mw.items() if key == name]
    if name in inputs.units:
        state = json.loads(record.inputs)["units"][name]
        differences = {k: v for k, v in state.items() if v is not None and (v or k not in ("taken_out", "local"))}
        lines.append(f"It differed from its nameplate: {_pairs(differences)}.")
        lines += _sources(reader, name, sent.made_s)
    lines += [f"Alarm {n['code']}: {n['message']}." for n in document["notices"] if n["unit"] in (None, name)]
    return lines + [f"Its delivery to the broker: {record.delivery}."] * (record.delivery != "acknowledged")


def _load(document: Document, demand: Demand) -> str:
    if document["forecast_age_s"] is None:
        return f"The load was {demand.load_mw:.2f} MW, as measured, for want of a forecast."
    bias = f" and a bias of {demand.bias_mw:+.2f} MW" if demand.bias_mw else ""
    return f"The load was {demand.load_mw:.2f} MW, by a forecast {document['forecast_age_s']:,.0f} s old{bias}."


def _ramp(sent: SentDispatch, unit: Document, time_s: float) -> str:
    if time_s > sent.end_s:
        return "No later dispatch had been sent, and that interval had ended."
    if (from_mw := unit["ramp_from_mw"]) is None:
        return "Its output before that was not known, so it had no ramp limit."
    left = min((sent.end_s - time_s) / sent.document["reach_s"], 1)
    here_mw = unit["setpoint_mw"] + left * (from_mw - unit["setpoint_mw"])
    source = _RAMP_SOURCES[unit["ramp_source"]]
    return f"It ramped from {from_mw:.2f} MW ({source}), which put it at {here_mw:.2f} MW at {iso(time_s)}."


def _cause(document: Document, unit: Document) -> str:
    if document["status"] == "held":
        why = "for want of a forecast" if document["load_mw"] is None else "as the solver had failed"
        return f"the last setpoints were held {'by ' + document['held_by'] if document['held_by'] else why}"
    if unit["limited_by"]:
        return _LIMITS.get(unit["limited_by"]) or f"it was limited by {unit['limited_by']}"
    price = "" if document["price_per_mwh"] is None else f", at a price of {document['price_per_mwh']:.2f} per MWh"
    return f"no limit held it: method {document['method']} chose this output{price}"


def _sources(reader: Reader, name: str, until_s: float) -> Iterator[str]:
    for status in reader.notes("status", until_s=until_s + 1e-3):
        if status.pop("unit") == name:
            yield f"Its plant's last status: {_pairs(status)}."
            break
    seen = set()
    for order in reader.notes("command", until_s=until_s + 1e-3):
        if order.get("unit") == name and order["accepted"] and order["action"] not in seen:
            seen.add(order["action"])
            until = f", until {order['until']}" if "until" in order else ""
            yield f"{order['by']} gave `{order['action']}` at {order['time']}: {order['reason']}{until}."
            if order["action"] == "release":
                break


def _pairs(values: Document) -> str:
    return ", ".join(f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in values.items())

"""The promises of a fault run, judged by what the plant heard and by what the replicas acknowledged on the wire."""

import json
from bisect import bisect_left
from collections import Counter
from itertools import accumulate

from dispatchd.journal import replay
from tests.integration.rig import RAMP_MW
from tests.integration.servers import wait_for
from tests.service.rig import seconds

MARKED_UNIT = "M"
"""The cheapest, with no ramp limit, so its setpoint is the ceiling in its status."""
MARK_MW = 2**-16
NEVER_RAISED = {"area_conflict", "journal_damaged", "dispatch_adopted", "anchor_unknown", "cycle_failed"}


def judge(pair, watcher, fleet):
    """Once both replicas have stopped. Gives what was checked."""
    with pair.reading() as reader:
        records = list(reader.records())
        documents = {record.seq: json.loads(record.document) for record in records}
        assert list(documents) == list(range(1, len(records) + 1))
        assert list(replay.replay(reader, iter(records))) == [None] * len(records)
        assert not NEVER_RAISED & {alarm["code"] for alarm in [*watcher.of("alarms"), *reader.notes("alarm")]}
        counts = _nothing_acknowledged_is_lost(pair, watcher, reader, documents)
    heard = [each for each in watcher.heard if each.topic.endswith("/setpoint")]
    _one_stream(heard, watcher, documents)
    for unit in fleet["units"]:
        if unit["id"] != MARKED_UNIT:
            _ramps_are_kept(unit, [each for each in heard if each.body["unit"] == unit["id"]], documents)
    deliveries = Counter(f"dispatches {record.delivery}" for record in records)
    return {"dispatches": len(records), **deliveries, "setpoints heard": len(heard), **counts}


def wait_for_influxdb(pair, influxdb, last_seq):
    with pair.reading() as reader:
        sent = {each.seq for each in reader.published(sent=True) if each.seq <= last_seq}
    wait_for(lambda: sent <= {row["seq"] for row in influxdb.query("SELECT seq FROM dispatch")}, "every point")


def _one_stream(setpoints, watcher, documents):
    """Each number has the one meaning that the journal gives it, and none comes after a higher one."""
    assert all(documents[each["seq"]] == each for each in watcher.of("dispatch"))
    for each in setpoints:
        body, document = each.body, documents[each.body["seq"]]
        (unit,) = (unit for unit in document["units"] if unit["id"] == body["unit"])
        assert (body["setpoint_mw"], body["end"]) == (unit["setpoint_mw"], document["end"])
    numbers = [each.body["seq"] for each in setpoints]
    assert numbers == sorted(numbers)


def _ramps_are_kept(unit, setpoints, documents):
    """The unit follows each new setpoint that reaches it in time, along a straight line to the interval's end."""
    seq, from_s, end_s, from_mw, to_mw = 0, 0, 1, unit["initial_mw"], unit["initial_mw"]
    for time_s, _, setpoint, *_ in setpoints:
        if setpoint["seq"] == seq or time_s >= seconds(setpoint["valid_until"]):
            continue
        seq, reach_s = setpoint["seq"], documents[setpoint["seq"]]["reach_s"]
        begins_s = seconds(setpoint["end"]) - reach_s
        here_mw = from_mw + (to_mw - from_mw) * min((begins_s - from_s) / (end_s - from_s), 1)
        from_s, end_s, from_mw, to_mw = begins_s, begins_s + reach_s, here_mw, setpoint["setpoint_mw"]
        assert abs(to_mw - from_mw) <= RAMP_MW * reach_s + 1e-3, f"{setpoint} is out of reach from {from_mw} MW"


def _nothing_acknowledged_is_lost(pair, watcher, reader, documents):
    """It is in the journal, and it or a later one counts in every dispatch that was made after its acknowledgement."""
    on_the_wire = [each for replica in pair for each in replica.to_broker.acknowledged]
    forecasts = [(at_s, payload) for at_s, topic, payload in on_the_wire if topic.endswith("/forecast")]
    statuses = [(at_s, json.loads(payload)) for at_s, topic, payload in on_the_wire if topic.endswith("/M/status")]
    answers = [each for each in watcher.heard if each.topic == "command/ack" and each.body["accepted"]]
    assert forecasts and statuses and answers

    pieces = reader.forecast_pieces([seconds(json.loads(payload)["issued_at"]) for _, payload in forecasts])
    assert not {payload for _, payload in forecasts} - {reader.forecast_payload(piece.entry) for piece in pieces}
    assert not {each["p_max_mw"] for _, each in statuses} - {each["p_max_mw"] for each in reader.notes("status")}
    assert not {each.body["id"] for each in answers} - {c["id"] for c in reader.notes("command") if c["accepted"]}

    dispatches = [each for each in documents.values() if each["forecast_mw"] is not None]
    marks = [(at_s, json.loads(payload)["points"][0]["load_mw"] % 1) for at_s, payload in forecasts]
    _counts_from_then_on(marks, dispatches, lambda dispatch: dispatch["forecast_mw"] % 1)
    marks = [(at_s, status["p_max_mw"] % 1) for at_s, status in statuses]
    _counts_from_then_on(marks, dispatches, lambda dispatch: dispatch["units"][-1]["max_mw"] % 1)
    marks = [(each.time_s, int(each.body["id"]) * MARK_MW) for each in answers]
    _counts_from_then_on(marks, dispatches, lambda dispatch: dispatch["bias_mw"])
    return {
        "forecasts acknowledged": len({payload for _, payload in forecasts}),
        "statuses acknowledged": len({status["p_max_mw"] for _, status in statuses}),
        "orders accepted": len(answers),
    }


def _counts_from_then_on(marks, dispatches, mark_of):
    times_s, marks_mw = zip(*sorted(marks), strict=True)
    highest_mw = [0, *accumulate(marks_mw, max)]
    for dispatch in dispatches:
        due_mw = highest_mw[bisect_left(times_s, seconds(dispatch["time"]))]
        assert mark_of(dispatch) > due_mw - MARK_MW / 2, f"dispatch {dispatch['seq']} lacks {due_mw / MARK_MW:.0f}"

"""Nothing is acknowledged before its commit, and what the broker sends again is not taken again."""

import json

import pytest

from dispatchd.journal.interface import JournalError
from dispatchd.model.times import iso
from dispatchd.service.intake.acknowledgements import Acknowledgement
from dispatchd.service.intake.inbox import MAX_WAITING
from tests.service.rig import setpoints


def deliver(rig, key, topic, body, acknowledged, redelivered=False):
    owed = Acknowledgement(key, redelivered, lambda: acknowledged.append(key))
    rig.service.inbox.receive(topic, json.dumps(body).encode(), False, owed)


def break_the_disk(rig, patch):
    def fail(*_):
        raise JournalError("the disk is full")

    patch.setattr(rig.service.journal, "commit", fail)
    patch.setattr(rig.service.journal, "commit_dispatch", fail)


def test_forecasts_statuses_and_orders_are_acknowledged_when_the_disk_has_taken_them(rig):
    acknowledged = []
    with pytest.MonkeyPatch.context() as patch:
        break_the_disk(rig, patch)
        deliver(rig, "forecast", "forecast", rig.forecast_body(230), acknowledged)
        for mw in range(180, 200):
            deliver(rig, mw, "units/A/status", {"time": iso(rig.clock.time_s), "p_max_mw": mw}, acknowledged)
        assert rig.command("derate", unit="B", mw=100) is None
        assert (acknowledged, rig.published("orders")[-1]["orders"]) == ([], [])
    rig.wait(10)
    assert acknowledged == [*range(180, 200), "forecast"]
    assert {note["p_max_mw"] for note in rig.service.journal.reader.notes("status")} == {*range(180, 200)}
    assert rig.published("command/ack")[0]["accepted"]
    assert rig.published("orders")[-1]["orders"][0]["mw"] == 100


def test_in_a_flood_a_status_that_a_later_one_replaces_is_acknowledged_with_it(rig):
    acknowledged = []
    for number in range(MAX_WAITING + 50):
        status = {"time": iso(rig.clock.time_s), "p_max_mw": 150 - number / 64}
        deliver(rig, number, "units/A/status", status, acknowledged)
    assert not acknowledged
    rig.settle()
    assert (acknowledged, setpoints(rig.last)[0]) == ([*range(MAX_WAITING + 50)], status["p_max_mw"])
    assert rig.service.counters["statuses"] == MAX_WAITING


def test_a_message_that_is_refused_is_acknowledged_too(rig):
    acknowledged = []
    deliver(rig, "unknown", "units/Z/status", {}, acknowledged)
    deliver(rig, "bad", "forecast", {"points": 1}, acknowledged)
    deliver(rig, "ended", "forecast", rig.forecast_body(230, start_s=rig.clock.time_s - 7200), acknowledged)
    deliver(rig, "absurd", "units/A/status", {"time": iso(rig.clock.time_s), "p_max_mw": 9e3}, acknowledged)
    rig.settle()
    assert sorted(acknowledged) == ["absurd", "bad", "ended", "unknown"]


def test_a_trip_that_has_ended_does_not_stop_its_unit_again_when_it_is_redelivered_after_a_crash(rig):
    acknowledged, stamp = [], iso(rig.clock.time_s)
    messages = {"trip": {"time": stamp, "online": False}, "return": {"time": stamp, "online": True}}
    for key, body in messages.items():
        deliver(rig, key, "units/A/status", body, [])
    rig.settle()
    rig.next_interval()
    last = rig.next_interval()
    rig.restart()
    for key, body in messages.items():
        deliver(rig, key, "units/A/status", body, acknowledged, redelivered=True)
    rig.settle()
    assert setpoints(last)[0] > 0
    assert (rig.last, acknowledged) == (last, ["trip", "return"])


def test_a_redelivered_forecast_does_not_replace_a_later_one_of_the_same_issue_but_a_new_one_counts(rig):
    first, second, third = (rig.forecast_body(mw) for mw in (230, 250, 245))
    deliver(rig, "1", "forecast", first, [])
    deliver(rig, "2", "forecast", second, [])
    rig.settle()
    rig.restart()
    deliver(rig, "1", "forecast", first, [], redelivered=True)
    rig.settle()
    assert rig.last["load_mw"] == 250
    deliver(rig, "3", "forecast", third, [], redelivered=True)
    rig.settle()
    assert rig.last["load_mw"] == 245


def test_a_forecast_that_a_full_disk_pushed_out_of_memory_is_written_again_before_it_is_acknowledged(rig):
    acknowledged, journal = [], rig.service.journal
    with pytest.MonkeyPatch.context() as patch:
        break_the_disk(rig, patch)
        deliver(rig, "forecast", "forecast", rig.forecast_body(230, 231, issued_s=rig.clock.time_s + 1), acknowledged)
        rig.settle()
        for _ in range(2):
            journal.note("command", rig.clock.time_s, "x" * 20_000_000)
        rig.settle()
    rig.wait(10)
    assert rig.raised("history_dropped")
    assert acknowledged == ["forecast"]
    rig.restart()
    assert rig.next_interval()["load_mw"] == 231

"""One set of tests for every driver, each against its independent peer and through a real broker."""

import time
from itertools import pairwise

import pytest

from tests.gateway.peers import PEERS
from tests.gateway.rig import setpoint
from tests.integration.servers import wait_for


@pytest.fixture(params=PEERS)
def peer(request, shared_peer):
    return shared_peer(request.param)


def beats(peer, unit="G1"):
    return len(peer.written(unit, "heartbeat"))


def wait_for_beats(peer, count=2, unit="G1"):
    before = beats(peer, unit)
    wait_for(lambda: beats(peer, unit) >= before + count, "heartbeats")


def assert_no_beats(peer, dispatcher):
    dispatcher.polls(2)
    before = beats(peer)
    dispatcher.polls(4)
    assert beats(peer) == before


def test_readings_come_back_and_a_steady_one_is_repeated(peer, start, dispatcher):
    peer.set("G2", "output", 212.5)
    start(peer.link())
    first, second = dispatcher.reading("G2", quality="good"), dispatcher.reading("G2")
    assert first | {"time": 0} == {
        "time": 0,
        "quality": "good",
        "output_mw": 212.5,
        "control": "remote",
        "stored_mwh": 40,
    }
    assert second["time"] != first["time"]
    peer.set("G2", "output", -0.5)
    dispatcher.reading("G2", output_mw=-0.5)
    assert dispatcher.reading("G1")["output_mw"] == 100
    assert (dispatcher.status()["units"], dispatcher.faults(), peer.writes()) == (["G1", "G2"], [], [])


def test_a_setpoint_is_written_once_and_never_an_older_or_an_expired_one(peer, start, dispatcher):
    dispatcher.send("units/G2/setpoint", setpoint("G2", 77, 9, time.time() - 20, time.time() - 10), retain=True)
    start(peer.link())
    dispatcher.set("G1", 431.5, seq=5)
    wait_for_beats(peer, 3)
    assert dispatcher.faults() == []
    dispatcher.set("G1", 200, seq=4)
    assert "setpoint 4 came after setpoint 5" in dispatcher.fault("value_refused", "G1")
    dispatcher.set("G1", 440, seq=6)
    dispatcher.all_clear()
    wait_for_beats(peer)
    assert peer.written("G1") == [431.5, 440]
    assert all(one != other for one, other in pairwise(peer.written("G1", "heartbeat")))
    assert [each for each in peer.writes() if each.unit == "G2"] == []


def test_the_heartbeat_stops_when_the_setpoint_expires(peer, start, dispatcher):
    start(peer.link())
    dispatcher.reading("G1", quality="good")
    valid_until_s = dispatcher.set("G1", 120, seq=1, for_s=2)
    wait_for_beats(peer)
    time.sleep(max(valid_until_s - time.time(), 0))
    assert_no_beats(peer, dispatcher)


def test_a_write_that_is_not_confirmed_is_a_fault_of_its_unit_alone(peer, start, dispatcher):
    start(peer.link(timeout="1s"))
    dispatcher.set("G1", 110, seq=1)
    wait_for_beats(peer)
    peer.refuse(("G1", "setpoint"))
    dispatcher.set("G1", 120, seq=2)
    dispatcher.set("G2", 130, seq=2)
    assert "failed" in dispatcher.fault("write_failed", "G1")
    wait_for_beats(peer, unit="G2")
    assert_no_beats(peer, dispatcher)
    assert {fault["unit"] for fault in dispatcher.faults()} == {"G1"}
    peer.refuse()
    dispatcher.all_clear()
    wait_for_beats(peer)
    assert (peer.written("G1"), peer.written("G2")) == ([110, 120], [130])


def test_a_value_that_does_not_fit_is_refused(peer, start, dispatcher):
    link = peer.link()
    link["units"][0]["setpoint"] = link["units"][0].pop("heartbeat") | {"scale": 0.001}
    link["units"][0]["setpoint"] |= {"type": "uint16"} if peer.protocol == "modbus" else {}
    start(link)
    dispatcher.set("G1", 70, seq=1)
    assert "70 MW does not fit" in dispatcher.fault("value_refused", "G1")
    dispatcher.set("G1", 12.345, seq=2)
    dispatcher.all_clear()
    assert wait_for(lambda: peer.written("G1", "heartbeat")) == [12_345]


def test_a_bad_value_is_no_reading(peer, start, dispatcher):
    start(peer.link())
    dispatcher.reading("G1", quality="good")
    peer.spoil("G1")
    reading = dispatcher.reading("G1", quality="bad")
    assert "output_mw" not in reading
    assert dispatcher.fault("reading_refused", "G1").startswith("output at ")
    assert dispatcher.reading("G2")["quality"] == "good"
    peer.set("G1", "output", 101)
    dispatcher.reading("G1", output_mw=101)
    assert {each.get("output_mw") for each in dispatcher.of("units/G1/telemetry")} == {100, None, 101}


def test_a_trip_and_a_return_are_partial_statuses_that_leave_a_retained_derate_alone(peer, start, dispatcher, broker):
    derate = {"time": "2026-01-05T12:00:00Z", "p_max_mw": 150}
    dispatcher.send("units/G1/status", derate, retain=True)
    start(peer.link())
    dispatcher.wait("units/G1/status", online=True)
    peer.set("G1", "online", 0)
    trip = dispatcher.wait("units/G1/status", online=False)
    assert trip == {"time": trip["time"], "partial": True, "measured": True, "online": False}
    dispatcher.wait("gateways/main/status", tripped=["G1"])
    latecomer = type(dispatcher)(broker.port)
    assert latecomer.wait("units/G1/status") == derate
    latecomer.close()
    since = len(dispatcher.heard)
    peer.set("G1", "online", 1)
    dispatcher.wait("units/G1/status", since, online=True)
    dispatcher.wait("gateways/main/status", since, tripped=[])


def test_a_unit_in_local_control_is_left_alone_and_comes_back_from_its_present_output(peer, start, dispatcher):
    start(peer.link())
    dispatcher.set("G1", 110, seq=1)
    wait_for_beats(peer)
    peer.set("G1", "remote", 0)
    dispatcher.reading("G1", control="local")
    peer.set("G1", "output", 64)
    dispatcher.set("G1", 120, seq=2)
    dispatcher.reading("G1", output_mw=64)
    assert_no_beats(peer, dispatcher)
    assert (peer.written("G1"), dispatcher.faults()) == ([110], [])
    before = len(peer.writes())
    peer.set("G1", "remote", 1)
    wait_for(lambda: 120 in peer.written("G1"))
    wait_for_beats(peer)
    assert peer.writes()[before][1:] == ("G1", "setpoint", 64)
    assert peer.written("G1") == [110, 64, 120]


def test_a_ramp_is_a_straight_line_from_the_present_output(peer, start, dispatcher):
    start(peer.link(write="ramp"))
    dispatcher.reading("G1", quality="good")
    dispatcher.send("units/G1/setpoint", setpoint("G1", 160, 1, end_s := time.time() + 2, end_s + 60))
    wait_for(lambda: 160 in peer.written("G1"))
    wait_for_beats(peer)
    steps = [each for each in peer.writes() if each.signal == "setpoint"]
    assert (steps[0].value, len(steps) > 3, dispatcher.faults()) == (100, True, [])
    assert all(one.value < other.value for one, other in pairwise(steps))
    # No value is further along the line than one poll, of 3 MW, beyond the time at which it arrived.
    assert all(each.value <= 160 - 30 * (end_s - each.time_s) + 3.5 for each in steps[1:])


def test_a_device_that_restarts_is_never_read_as_zero_and_gets_only_the_newest_setpoint(peer, start, dispatcher):
    start(peer.link())
    dispatcher.set("G1", 110, seq=1)
    wait_for_beats(peer)
    peer.stop()
    dispatcher.reading("G1", quality="bad")
    assert dispatcher.fault("link_lost")
    for seq in 2, 3, 4:
        dispatcher.set("G1", 110 + seq, seq)
    assert dispatcher.fault("write_failed", "G1")
    peer.start()
    wait_for(lambda: 114 in peer.written("G1"))
    wait_for_beats(peer)
    dispatcher.all_clear()
    # Where the setpoint is read back, its loss shows the restart. This station gives no sign of one.
    assert peer.written("G1") == ([110, 114] if peer.protocol == "iec104" else [110, 100, 114])
    assert {each.get("output_mw") for each in dispatcher.of("units/G1/telemetry")} == {100, None}
    assert {each["online"] for each in dispatcher.of("units/G1/status")} == {True}


def test_a_device_that_freezes_is_a_lost_link(peer, start, dispatcher):
    start(peer.link(timeout="1s"))
    dispatcher.reading("G1", quality="good")
    peer.freeze()
    dispatcher.reading("G1", quality="bad")
    assert dispatcher.fault("link_lost")
    peer.thaw()
    dispatcher.reading("G1", output_mw=100)
    dispatcher.all_clear()


def test_a_point_that_the_device_lacks_costs_only_itself(peer, start, dispatcher):
    link = peer.link()
    point = link["units"][0]["output"]
    point |= {key: 5000 if key == "address" else f"{point[key]}x" for key in point.keys() - {"type"}}
    start(link)
    assert dispatcher.fault("reading_refused", "G1").startswith("output at ")
    assert (dispatcher.reading("G1")["quality"], dispatcher.reading("G2")["quality"]) == ("bad", "good")


def test_read_only_writes_nothing(peer, start, dispatcher):
    start(peer.link(), read_only=True)
    dispatcher.set("G1", 110, seq=1)
    dispatcher.reading("G1", quality="good")
    dispatcher.polls(5)
    assert (peer.writes(), dispatcher.status()["read_only"], dispatcher.faults()) == ([], True, [])

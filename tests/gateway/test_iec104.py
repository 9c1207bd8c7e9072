"""IEC 60870-5-104's own cases, against c104."""

import time
from datetime import UTC, datetime

import pytest

from tests.gateway.certificates import issue
from tests.gateway.peers import Iec104Station
from tests.integration.servers import wait_for


@pytest.fixture
def station(shared_peer):
    return shared_peer("iec104")


def one_unit(station, **points):
    points = {signal: station.point("G1", signal) for signal in ("setpoint", "output")} | points
    return station.link(units=[{"id": "G1"} | points])


def story(station):
    """The frames that it was sent, in order."""
    return [event["event"] for event in station.events[:] if event["event"] != "write"]


def test_each_bad_quality_is_no_reading(station, start, dispatcher):
    start(station.link())
    qualities = {"Invalid": "invalid", "NonTopical": "not topical", "Blocked": "blocked"}
    for quality, word in (qualities | {"Substituted": "substituted", "Overflow": "overflow"}).items():
        dispatcher.all_clear()
        station.set("G1", "output", 0, quality=quality)
        assert dispatcher.fault("reading_refused", "G1") == f"output at address 102: {word}"
        assert "output_mw" not in dispatcher.reading("G1")
        station.set("G1", "output", 100)


def test_select_comes_before_execute_and_a_negative_confirmation_is_a_fault(station, start, dispatcher):
    station.order("set", place=900, type="C_SE_NC_1", select=True)
    start(one_unit(station, setpoint={"address": 900}) | {"select": True})
    dispatcher.set("G1", 431.5, seq=1)
    assert wait_for(lambda: station.heard("write"))[0]["raw"] == 431.5
    dispatcher.polls(2)
    assert story(station) == ["interrogation", "select", "execute"]
    station.order("behave", refused=[900])
    dispatcher.set("G1", 440, seq=2)
    assert "a negative confirmation" in dispatcher.fault("write_failed", "G1")


def test_a_command_to_an_unknown_address_is_a_fault(station, start, dispatcher):
    start(one_unit(station, setpoint={"address": 999}))
    dispatcher.set("G1", 100, seq=1)
    assert "writing address 999 failed" in dispatcher.fault("write_failed", "G1")
    assert dispatcher.faults("link_lost") == []


def test_a_wrong_common_address_is_a_lost_link(station, start, dispatcher):
    start(station.link(common_address=8))
    assert "common address 8" in dispatcher.fault("link_lost")


@pytest.mark.parametrize(("raw", "word"), [(0, "in transit"), (3, "faulty")])
def test_a_double_point_between_its_states_changes_nothing(station, start, dispatcher, raw, word):
    start(station.link())
    for online in True, False:
        station.set("G1", "online", int(online))
        dispatcher.wait("units/G1/status", online=online)
        dispatcher.all_clear()
        since = len(dispatcher.heard)
        station.set("G1", "online", int(online), raw=raw)
        assert dispatcher.fault("reading_refused", "G1").endswith(word)
        dispatcher.polls(2)
        assert all(status["online"] is online for status in dispatcher.of("units/G1/status", since))
        assert dispatcher.status()["tripped"] == ([] if online else ["G1"])


def test_a_link_that_comes_back_is_interrogated_and_then_gets_the_present_setpoint_alone(station, start, dispatcher):
    start(one_unit(station))
    dispatcher.set("G1", 110, seq=1)
    wait_for(station.writes)
    station.stop()
    dispatcher.fault("link_lost")
    for seq in 2, 3:
        dispatcher.set("G1", 110 + seq, seq)
    dispatcher.fault("write_failed")
    station.events.clear()
    station.start()
    dispatcher.all_clear()
    dispatcher.polls(3)
    assert (story(station), station.written("G1")) == (["interrogation", "execute"], [113])


def test_an_end_of_initialization_is_a_restart(station, start, dispatcher):
    start(one_unit(station))
    dispatcher.set("G1", 110, seq=1)
    wait_for(station.writes)
    dispatcher.polls(2)
    station.order("initialized")
    wait_for(lambda: len(station.writes()) == 3)
    assert (station.written("G1"), story(station).count("interrogation")) == ([110, 100, 110], 2)


def test_normalized_values_are_shares_of_their_scale(station, start, dispatcher):
    station.order("set", place=910, type="C_SE_NA_1")
    station.order("set", place=911, type="M_ME_NA_1", raw=0.25)
    of_400_mw = {"type": "normalized", "scale": 400}
    running = start(one_unit(station, setpoint={"address": 910} | of_400_mw, output={"address": 911} | of_400_mw))
    assert dispatcher.reading("G1")["output_mw"] == pytest.approx(100, abs=0.02)
    dispatcher.set("G1", 300, seq=1)
    assert wait_for(lambda: station.heard("write"))[0]["raw"] == pytest.approx(0.75, abs=1e-4)
    dispatcher.set("G1", 400, seq=2)
    assert dispatcher.fault("value_refused", "G1")
    running.stop()
    start(one_unit(station, output={"address": 911}))
    assert "sends it as normalized" in dispatcher.fault("reading_refused", "G1")


def test_a_command_can_carry_its_time(station, start, dispatcher):
    station.order("set", place=920, type="C_SE_TC_1")
    start(one_unit(station, setpoint={"address": 920}) | {"time_tag": True})
    dispatcher.set("G1", 110, seq=1)
    (write,) = wait_for(lambda: station.heard("write"))
    stamp_s = datetime.fromisoformat(write["stamp"]).replace(tzinfo=UTC).timestamp()
    assert (write["raw"], stamp_s) == (110, pytest.approx(write["time_s"], abs=5))


def test_a_readback_point_that_does_not_follow_stops_the_heartbeat(station, start, dispatcher):
    station.order("set", place=930, type="M_ME_NB_1", raw=0)
    points = {"readback": {"address": 930, "scale": 0.1}, "heartbeat": station.point("G1", "heartbeat")}
    start(one_unit(station, **points) | {"timeout": "1s"})
    dispatcher.set("G1", 110.04, seq=1)
    assert "holds 0 MW, not the 110.04 MW" in dispatcher.fault("write_failed", "G1")
    assert station.written("G1", "heartbeat") == []
    station.order("set", place=930, type="M_ME_NB_1", raw=1100)
    wait_for(lambda: station.written("G1", "heartbeat"))


def test_tls_checks_the_station_and_shows_the_gateways_certificate(tmp_path, start, dispatcher):
    authority, stranger = issue(tmp_path, "ca", is_authority=True), issue(tmp_path, "other", is_authority=True)
    certificate, key = issue(tmp_path, "gateway", authority)
    station = Iec104Station(tmp_path)
    station.tls_files = (authority[0], *issue(tmp_path, "station", authority))
    with station:
        link = station.link(cert_file=certificate.name, key_file=key.name)
        running = start(link | {"ca_file": stranger[0].name})
        dispatcher.set("G1", 110, seq=1)
        assert "certificate verify failed" in dispatcher.fault("link_lost")
        running.stop()
        start(link | {"ca_file": authority[0].name})
        assert wait_for(lambda: station.written("G1")) == [110]


def test_a_setpoint_that_is_replaced_after_its_select_is_never_executed(station, start, dispatcher):
    station.order("set", place=940, type="C_SE_NC_1", select=True)
    running = start(one_unit(station, setpoint={"address": 940, "select": True}) | {"timeout": "20s"})
    dispatcher.reading("G1", quality="good")
    station.freeze()
    for seq in 1, 2:
        dispatcher.set("G1", 110 + seq, seq)
        wait_for(lambda seq=seq: running.gateway.counts["setpoints"] == seq)
        time.sleep(0.2)
    station.thaw()
    wait_for(lambda: station.heard("write"))
    dispatcher.polls(3)
    assert [event["raw"] for event in station.heard("write")] == [112]
    assert not any(status["faults"] for status in dispatcher.of("gateways/main/status"))

"""Two replicas as processes, on real Mosquitto and PostgreSQL."""

import json
import time

import pytest

from dispatchd.model.times import iso
from tests.integration.replicas import Pair
from tests.integration.rig import half_way
from tests.integration.servers import wait_for
from tests.service.rig import setpoints, two_units


def order(watcher, action, **fields):
    command = {"id": str(time.time()), "time": iso(time.time()), "action": action, "by": "desk 2"} | fields
    watcher.send("command", command)
    assert watcher.wait("command/ack", id=command["id"])["accepted"]


def test_a_standby_is_silent_and_goes_on_with_the_orders_forecasts_trips_and_readings(
    tmp_path, broker, watcher, postgres
):
    # The lease is longer than any wait here, so only a clean stop can hand it over.
    with Pair(tmp_path, broker, postgres, two_units(), schedule=half_way(), journal={"lease": "60s"}) as pair:
        leader, standby = pair.settled()
        assert "ready to take over" in standby.get("readyz/replica")
        with pytest.raises(OSError, match="503"):
            standby.get("readyz")
        assert 'dispatchd_state{area="north",state="standby"} 1' in standby.get("metrics")
        watcher.forecast(240, retain=False)
        watcher.wait("dispatch")
        order(watcher, "derate", unit="A", mw=150)
        last = watcher.wait("dispatch", reason="the status of A changed")
        wait_for(lambda: json.loads(standby.get("api/dispatch")) == last, "the standby to show the dispatch")

        standby.kill()
        standby.start()
        pair.settled()
        assert {(each["state"], each["instance"]) for each in watcher.of("status")} == {("online", leader.instance)}
        watcher.send("units/B/telemetry", {"time": iso(time.time()), "output_mw": 81})
        assert leader.stop() == 0
        watcher.send("units/B/status", {"time": iso(time.time()), "p_max_mw": 85})
        first = watcher.wait("dispatch", seq=last["seq"] + 1)
        assert (first["load_mw"], setpoints(first)) == (240, (150, 85))
        assert first["units"][1]["measured_mw"] == 81
        assert 'dispatchd_standbys{area="north"} 0' in standby.get("metrics")
        assert len(watcher.of("command/ack")) == 1
        assert "area_conflict" not in {alarm["code"] for alarm in watcher.of("alarms")}


def test_a_freeze_a_cut_from_the_broker_and_a_database_out_of_reach(tmp_path, broker, watcher, postgres):
    with Pair(tmp_path, broker, postgres, journal={"lease": "2s"}) as pair:
        watcher.forecast(240)
        first, second = pair.settled()
        watcher.next("dispatch")

        first.freeze()
        second.wait_to_lead()
        heard = len(watcher.heard)
        first.thaw()
        assert pair.settled() == (second, first)
        watcher.next("dispatch")
        assert {(each["state"], each["instance"]) for each in watcher.of("status", heard)} <= {
            ("online", second.instance)
        }

        second.to_broker.cut(silently=False)
        first.wait_to_lead()
        second.to_broker.mend()
        pair.settled()

        heard = len(watcher.heard)
        for replica in pair:
            replica.to_database.cut()
        watcher.wait("alarms", heard, code="journal_failed", active=True)
        silent_from = len(watcher.heard)
        wait_for(lambda: all("cannot lead" in replica.get("console.json") for replica in pair), "both to say so")
        watcher.forecast(250, retain=False)
        time.sleep(1)
        assert not watcher.of("units/A/setpoint", silent_from)
        for replica in pair:
            replica.to_database.mend()
        watcher.wait("dispatch", heard, load_mw=250)
        wait_for(lambda: not [a for a in watcher.of("alarms") if a["code"] == "journal_failed"][-1]["active"])
        with pair.reading() as reader:
            assert "journal_failed" in {alarm["code"] for alarm in reader.notes("alarm")}
    watcher.check()
    numbers = [each["seq"] for each in watcher.of("units/A/setpoint")]
    assert numbers == sorted(numbers)

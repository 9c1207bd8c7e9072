"""Two replicas as processes, on real Mosquitto and PostgreSQL."""

import json
import os
import signal
import time
from contextlib import closing

import pytest

from dispatchd.journal.postgres_connection import schema_of
from dispatchd.model.times import iso
from tests.integration.fault_run import FAULTS, fault_run
from tests.integration.replicas import Pair, Replica
from tests.integration.rig import half_way
from tests.integration.servers import wait_for
from tests.integration.solvers import ENDLESS, solver_at_work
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

        assert "journal_failed" not in {alarm["code"] for alarm in watcher.of("alarms", heard)}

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


def test_a_replica_waits_for_its_database_and_then_adopts_what_a_service_did_alone(
    tmp_path, broker, watcher, postgres, postgres_url, make_daemon
):
    settings = {"schedule": half_way()}
    alone = make_daemon(broker, two_units(), **settings).start()
    watcher.forecast(240)
    watcher.wait("dispatch")
    order(watcher, "derate", unit="A", mw=150)
    last = watcher.wait("dispatch", reason="the status of A changed")
    assert alone.stop() == 0

    database = postgres_url.rpartition("/")[2]
    with closing(Replica(tmp_path / "replica", broker, postgres, database, two_units(), **settings)) as replica:
        replica.to_database.cut(silently=False)
        heard = len(watcher.heard)
        replica.start()
        assert watcher.wait("alarms", heard, code="journal_failed")["severity"] == "critical"
        assert not watcher.of("dispatch", heard)
        replica.to_database.mend()
        first = watcher.wait("dispatch", heard)
        assert (first["seq"], setpoints(first)) == (last["seq"] + 1, (150, 90))
        watcher.wait("alarms", heard, code="dispatch_adopted")


def test_the_lease_outlasts_a_long_solve(tmp_path, broker, watcher, postgres, postgres_url):
    tables = {"schedule": half_way(), "solver": ENDLESS, "journal": {"lease": "2s"}}
    database = postgres_url.rpartition("/")[2]
    with closing(Replica(tmp_path / "replica", broker, postgres, database, two_units(), **tables)) as replica:
        replica.start().wait_to_lead()
        os.kill(solver_at_work(replica, watcher, 240), signal.SIGSTOP)
        with postgres.connect(postgres_url) as connection:
            holder, expires = connection.execute("SELECT holder, expires FROM dispatchd_north.lease").fetchone()
            query = "SELECT 1 FROM dispatchd_north.lease WHERE holder = %s AND expires > %s + interval '2.5 s'"
            wait_for(lambda: connection.execute(query, (holder, expires)).fetchone(), "renewals")
        assert not watcher.of("dispatch")
        assert replica.stop() == 0


def test_a_short_run_of_random_faults(tmp_path):
    counts, takeovers_s = fault_run(tmp_path, events=6, seed=353, lease_s=1.5, durable=False)
    assert takeovers_s and all(counts[kind] for kind in FAULTS.keys() - {"clean stop"})


def test_no_replica_leads_from_a_damaged_journal_and_an_alarm_says_what_to_do(tmp_path, broker, watcher, postgres):
    with Pair(tmp_path, broker, postgres, two_units(), schedule=half_way()) as pair:
        leader, standby = pair.settled()
        watcher.forecast(240)
        watcher.wait("dispatch")
        leader.kill()
        with postgres.connect(pair.url) as admin:
            admin.execute(f"""UPDATE {schema_of("north")}.state SET value = '{{"ids": 7}}' WHERE key = 'track'""")
        assert "restore a backup" in watcher.wait("alarms", code="journal_failed", severity="critical")["message"]
        assert (standby.role() != "leader", standby.process.poll(), len(watcher.of("dispatch"))) == (True, None, 1)

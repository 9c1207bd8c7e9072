"""Lines' statuses through a real broker."""

import shutil
import signal
import time

import pytest

from dispatchd.model.times import iso
from tests.integration.rig import half_way
from tests.integration.strict_broker import StrictBroker
from tests.service.rig import write_settings
from tests.service.three_buses import flows, lines_out, three_buses


def report(watcher, line, retain, **fields):
    watcher.send(f"lines/{line}/status", {"time": iso(time.time())} | fields, retain)


def test_a_trip_is_heard_live_while_away_and_by_a_service_that_takes_over(make_daemon, broker, watcher):
    watcher.forecast(60)
    daemon = make_daemon(broker, three_buses(), schedule=half_way()).start()
    watcher.wait("dispatch")
    report(watcher, "NS", retain=True, online=False)
    assert flows(watcher.wait("dispatch", revision=1)) == (0, 60, 60)
    watcher.wait("alarms", code="line_offline")
    daemon.stop()
    report(watcher, "ES", retain=False, limit_mw=150)
    daemon.start()
    revised = watcher.wait("dispatch", revision=2)
    assert (lines_out(revised), revised["lines"][2]["limit_mw"]) == (["NS"], 150)
    daemon.stop()
    shutil.rmtree(daemon.folder / "state")
    daemon.start()
    assert lines_out(watcher.wait("dispatch", revision=3)) == ["NS"]


@pytest.mark.parametrize("rules", [{"retained_to_wildcards": False}, {"WildcardSubscriptionAvailable": 0}])
def test_a_grid_that_a_reload_adds_is_never_dispatched_before_its_retained_trip(make_daemon, broker, watcher, rules):
    report(watcher, "NS", retain=True, online=False)
    watcher.forecast(60)
    without_grid = {"units": [unit | {"bus": None} for unit in three_buses()["units"]]}
    with StrictBroker(broker, **rules) as strict:
        daemon = make_daemon(strict, without_grid, schedule=half_way()).start()
        watcher.wait("dispatch")
        write_settings(daemon.folder, three_buses())
        daemon.process.send_signal(signal.SIGHUP)
        assert lines_out(watcher.wait("dispatch", revision=1)) == ["NS"]
        report(watcher, "NS", retain=False)
        assert lines_out(watcher.wait("dispatch", revision=2)) == []
    # A service with no grid that had subscribed would have been sent the retained trip, and refused it.
    assert "message_rejected" not in {alarm["code"] for alarm in watcher.of("alarms")}


def test_dispatch_goes_on_with_an_alarm_if_the_broker_refuses_the_topic(make_daemon, broker, watcher):
    watcher.forecast(60)
    with StrictBroker(broker, lines=False) as strict:
        make_daemon(strict, three_buses(), schedule=half_way()).start()
        watcher.wait("dispatch")
        assert "topic read dispatch/+/lines/+/status" in watcher.wait("alarms", code="broker_limited")["message"]

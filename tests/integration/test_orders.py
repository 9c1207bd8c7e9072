"""Operators' commands from the shell, through a real broker."""

import json
import time

import pytest

from dispatchd.model.times import iso
from tests.integration.rig import half_way
from tests.service.rig import setpoints, two_units


@pytest.fixture
def hourly(broker, make_daemon):
    return lambda: make_daemon(broker, two_units(ramp=6000), schedule=half_way()).start()


def test_orders_are_published_and_a_service_with_another_journal_takes_them_over(hourly, watcher):
    first = hourly()
    watcher.forecast(240)
    watcher.wait("dispatch")
    assert first.cli("bias", "-30").returncode == 0
    assert first.cli("derate", "B", 60).returncode == 0
    assert first.cli("ignore-meter", "A").returncode == 0
    assert first.stop() == 0
    since = len(watcher.heard)
    hourly().cli("redispatch")
    assert setpoints(watcher.wait("dispatch", since, load_mw=210)) == pytest.approx((150, 60))
    assert {order["action"] for order in watcher.wait("orders", since)["orders"]} == {"bias", "derate", "ignore_meter"}


def test_a_partial_forecast_keeps_an_outage_and_an_alarm_is_acknowledged(hourly, watcher, tmp_path):
    daemon, span = hourly(), {"start": iso(time.time() - 3600), "end": iso(time.time() + 7200)}
    watcher.wait("status")
    for point, flags in (({"load_mw": 180, "offline": ["B"]}, ()), ({"load_mw": 230}, ("--partial",))):
        (file := tmp_path / "forecast.json").write_text(json.dumps({"points": [span | point]}))
        assert daemon.cli("forecast", "send", file, *flags).returncode == 0
    assert setpoints(watcher.wait("dispatch", load_mw=230)) == pytest.approx((200, 0))
    assert daemon.cli("acknowledge", "short", "--by", "desk 2").returncode == 0
    watcher.wait("alarms", code="short", active=True, acknowledged_by="desk 2")

"""A trip that follows a large message through a real broker."""

import time

from dispatchd.model.times import iso
from tests.integration.rig import half_way
from tests.service.large_messages import forecast, valid_forecasts
from tests.service.rig import setpoints


def test_a_trip_is_answered_before_the_longest_forecast_and_after_a_refused_one(broker, watcher, make_daemon):
    make_daemon(broker, schedule=half_way()).start()
    watcher.forecast(140)
    watcher.wait("dispatch")
    heard, now_s = len(watcher.heard), time.time()
    longest = forecast(valid_forecasts(16_000_000, now_s // 60 * 60 - 3600, 120, "AB")["most points"](), now_s)
    watcher.send("forecast", forecast(["{}"] * 500_000, now_s))
    watcher.send("forecast", longest)
    watcher.send("units/A/status", {"time": iso(time.time()), "online": False})
    watcher.wait("dispatch", heard, load_mw=120)
    assert [setpoints(each) for each in watcher.of("dispatch", heard)] == [(0, 140), (0, 120)]
    assert "points[0].start: is required" in watcher.wait("alarms", heard, code="message_rejected")["message"]

"""Advice on commitment from `dispatchd run`, on real Mosquitto."""

import os
import signal
import sys

import pytest

from tests.integration.rig import quick_fleet
from tests.integration.servers import wait_for
from tests.integration.solvers import children, is_running

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")


def test_a_search_that_hangs_delays_no_dispatch_and_one_that_dies_is_an_alarm(make_daemon, broker, watcher):
    fleet = quick_fleet(b={"cost": {"c0": 5000, "c1": 10}})
    daemon = make_daemon(broker, fleet, commitment={"horizon": "10m"}).start()
    watcher.forecast(150)
    advice = watcher.wait("commitment")
    assert [(each["unit"], each["action"]) for each in advice["switches"]] == [("B", "stop")]
    assert advice["saving"] > 0 and len(advice["intervals"]) == 24

    # The last search's process may not have ended yet.
    earlier = set(children(daemon))
    watcher.forecast(160)
    ours = os.getpriority(os.PRIO_PROCESS, 0)
    (search,) = wait_for(
        lambda: [p for p in set(children(daemon)) - earlier if os.getpriority(os.PRIO_PROCESS, p) > ours]
    )
    os.kill(search, signal.SIGSTOP)
    for _ in range(3):
        assert watcher.next("dispatch")["units"][1]["setpoint_mw"] >= 20
    os.kill(search, signal.SIGKILL)
    assert "killed by SIGKILL" in watcher.wait("alarms", code="commitment_failed", severity="warning")["message"]
    watcher.next("dispatch")
    assert "intervals_missed" not in [alarm["code"] for alarm in watcher.of("alarms")]
    watcher.check()


def test_a_stop_ends_the_search(make_daemon, broker, watcher):
    daemon = make_daemon(broker, commitment={"horizon": "10m"}).start()
    watcher.forecast(240)
    (search,) = wait_for(lambda: children(daemon), "a search")
    os.kill(search, signal.SIGSTOP)
    assert (daemon.stop(), is_running(search)) == (0, False)

"""The service joined to its broker, its database and its console."""

import logging
import signal
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial

from dispatchd.adapters.mqtt import MqttLink
from dispatchd.adapters.ticks import ticking
from dispatchd.service.clock import Clock, SystemClock
from dispatchd.service.inbox import Signal
from dispatchd.service.loop import Service
from dispatchd.service.setup import load_setup
from dispatchd.settings.service import Settings

log = logging.getLogger("dispatchd")

SIGNALS: dict[signal.Signals, Signal] = {signal.SIGTERM: "stop", signal.SIGINT: "stop", signal.SIGHUP: "reload"}


@contextmanager
def connected(settings: Settings, clock: Clock, solver_process: bool = False) -> Iterator[tuple[Service, str | None]]:
    """A service that is ready to `run`, and the address of its console if it has one."""
    setup, link, url = load_setup(settings), MqttLink(settings), None
    with ExitStack() as stack:
        service = Service(settings, setup, clock, link, solver_process)
        stack.callback(service.close)
        service.warm_up()
        # These two bring large libraries, which a service without them need not hold.
        if settings.http:
            from dispatchd.adapters.http import serve

            url = stack.enter_context(serve(settings.http.listen, service.view))
            log.info("console at %s", url)
        if settings.influxdb:
            from dispatchd.adapters.influx import Outbox

            outbox, journal = Outbox(settings, settings.influxdb, service.inbox.post), service.journal
            outbox.start(journal.saved.recall("exported", 0), journal.written)
            stack.callback(outbox.stop)
        stack.callback(service.keep_what_came)
        link.start(service.inbox, service.leadership.will)
        stack.callback(link.stop)
        yield service, url


def run_service(settings: Settings) -> None:
    """Until SIGTERM or SIGINT. SIGHUP reloads the fleet."""
    clock = SystemClock()
    early: list[Signal] = []
    post = early.append
    for number, event in SIGNALS.items():
        signal.signal(number, partial(lambda event, *_: post(event), event))
    with connected(settings, clock, solver_process=True) as (service, _):
        post = service.inbox.post
        for event in early:
            post(event)
        units, interval_s = len(service.plant.fleet), settings.schedule.interval
        log.info("area %s: %d units, dispatched every %d s", settings.area, units, interval_s)
        with ticking(settings.schedule, partial(post, "tick"), clock.now_s()):
            service.run()
    log.info("stopped")

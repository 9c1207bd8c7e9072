"""One link at work: it connects, polls, writes what is due, and connects again. No link waits for another."""

import asyncio
import logging
import math
from collections import Counter
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from typing import NamedTuple

from dispatchd.gateway.config.checks import Ranges
from dispatchd.gateway.config.links import AnyLink
from dispatchd.gateway.config.points import UnfitValueError
from dispatchd.gateway.control import FaultCode, UnitControl, Write
from dispatchd.gateway.drivers import Driver, WriteRefusedError, WriteWithdrawnError, why_lost
from dispatchd.gateway.setpoints import Now
from dispatchd.protocol.wire import Message, encode

log = logging.getLogger("dispatchd")

LONGEST_RETRY_S = 2.0
LONGEST_ENDING_S = 5.0
"""For a write under way at a stop, and for closing a connection."""
HIGHEST_HEARTBEAT = 32_767
"""It counts from 1 to this, which every 16-bit register holds."""
REQUESTS_TO_CONNECT = 10
"""More than any driver needs, for the limit on the whole of connecting."""


class Fault(NamedTuple):
    """An entry of the gateway's status."""

    code: FaultCode
    unit: str | None
    link: str | None
    message: str


class LinkRunner:
    """Applies the rules of `UnitControl` to the units of one link, through its driver."""

    def __init__(
        self,
        link: AnyLink,
        driver: Driver,
        ranges: Ranges,
        read_only: bool,
        now: Callable[[], Now],
        publish: Callable[[Message], bool],
    ) -> None:
        self.link, self.driver = link, driver
        self.controls = {unit.id: UnitControl(unit, link, ranges.get(unit.id)) for unit in link.units}
        self.is_up = False
        self.why_lost: str | None = None
        """None also while the first attempt to connect is under way."""
        self.counts: Counter[str] = Counter()
        self._writing, self._now, self._publish = not read_only, now, publish
        self._woken = {name: asyncio.Event() for name in self.controls}
        self._heartbeats = dict.fromkeys(self.controls, 0)
        self._turn = asyncio.Semaphore(driver.requests_at_once)
        self._poll_is_due = asyncio.Event()
        self._writes_under_way, self._is_stopping = 0, False
        self._unheard: dict[str, float] = {}
        """Units whose last status may not have reached the service, with when it left; infinite if it never did."""

    async def run(self) -> None:
        """Until `finish_writing` has been called and it is cancelled."""
        try:
            while not self._is_stopping:
                try:
                    await self._serve()
                except Exception as error:  # Whatever a device makes a library raise, only this link may suffer.
                    self._lose(error)
                finally:
                    await self._within_timeout(self.driver.disconnect)
                await asyncio.sleep(min(self.link.poll, LONGEST_RETRY_S))
        finally:
            await self._within_timeout(self.driver.close)

    def wake(self, unit: str) -> None:
        """The unit may have something to write."""
        self._woken[unit].set()

    def poll_now(self) -> None:
        self._poll_is_due.set()

    async def finish_writing(self) -> None:
        """Begin no further write, and wait for those under way."""
        self._writing, self._is_stopping = False, True
        with suppress(TimeoutError):
            async with asyncio.timeout(LONGEST_ENDING_S):
                while self._writes_under_way:
                    await asyncio.sleep(0.01)

    def repeat_statuses(self) -> None:
        """Publish those that the service may have missed.

        A trip is not sent twice, as an operator may have released it. The gateway's own status lists it anyway.
        """
        for name, left_s in list(self._unheard.items()):
            if self.controls[name].readings.online or left_s == math.inf:
                self._publish_status(self.controls[name])

    def statuses_were_heard(self, before_s: float) -> None:
        self._unheard = {name: sent_s for name, sent_s in self._unheard.items() if sent_s >= before_s}

    def faults(self) -> list[Fault]:
        label, now = self.link.label, self._now()
        faults = [Fault("link_lost", None, label, f"link {label}: {self.why_lost}")] if self.why_lost else []
        for name, control in self.controls.items():
            found = control.faults(bool(self.why_lost), self._writing, now)
            faults += (Fault(code, name, label, message) for code, message in found)
        return faults

    async def _serve(self) -> None:
        """One connection. Nothing is written on it until every point has been read."""
        async with _within(REQUESTS_TO_CONNECT * self.link.timeout):
            await self.driver.connect()
        loop = asyncio.get_running_loop()
        async with asyncio.TaskGroup() as tasks:
            for name in self.controls:
                tasks.create_task(self._keep_written(name))
            while True:
                next_s = loop.time() + self.link.poll
                self._poll_is_due.clear()
                await self._poll()
                timer = loop.call_at(next_s, self.poll_now)
                await self._poll_is_due.wait()
                timer.cancel()

    async def _poll(self) -> None:
        async with self._turn:
            began = self._now()
            # Drivers time each request. This limit is for a library that hangs in between.
            async with _within(self.link.timeout * (REQUESTS_TO_CONNECT + 7 * len(self.controls))):
                poll = await self.driver.read()
        self.is_up, self.why_lost, now = True, None, self._now()
        self.counts["polls"] += 1
        for name, control in self.controls.items():
            was_online = control.readings.online
            control.readings.take(poll.samples, now.time_s)
            control.polled(poll.restarted, began.steady_s, now)
            if control.readings.online != was_online:
                self._publish_status(control)
            self._publish_telemetry(control, began)
            self.wake(name)

    def _lose(self, error: BaseException) -> None:
        self.counts["links_lost"] += self.is_up
        self.is_up, self.why_lost, now = False, why_lost(error, self.link.timeout), self._now()
        log.debug("%s: %s", self.link.label, self.why_lost, exc_info=error)
        for control in self.controls.values():
            control.link_lost()
            self._publish_telemetry(control, now)

    async def _keep_written(self, name: str) -> None:
        control, woken = self.controls[name], self._woken[name]
        while True:
            await woken.wait()
            woken.clear()
            while self._writing and control.due(self._now()):
                async with self._turn:
                    # Asked again, because the wait may have brought a newer setpoint or ended this one.
                    if self._writing and (write := control.due(self._now())):
                        self._writes_under_way += 1
                        try:
                            await self._write(control, write)
                        finally:
                            self._writes_under_way -= 1

    async def _write(self, control: UnitControl, write: Write) -> None:
        unit = control.unit
        point = unit.heartbeat if write.mw is None and unit.heartbeat else unit.setpoint
        try:
            number_type = self.driver.number_type(point)
            if write.mw is None:
                raw: float = self._next_heartbeat(unit.id, number_type.highest)
            else:
                point.raw_of(write.setpoint.mw, number_type)  # No step is taken toward a setpoint that does not fit.
                raw = point.raw_of(write.mw, number_type)
                control.sending(point.value_of(raw))
            async with _within(3 * self.link.timeout):
                await self.driver.write(point, raw, lambda: control.writable(self._now()) is write.setpoint)
        except WriteWithdrawnError:
            return
        except UnfitValueError as error:
            self.counts["values_refused"] += 1
            control.failed(write, "value_refused", str(error), self._now())
        except Exception as error:
            self.counts["writes_failed"] += 1
            why = why_lost(error, self.link.timeout)
            control.failed(write, "write_failed", f"writing {point.place} failed: {why}", self._now())
            if not isinstance(error, WriteRefusedError):
                # The connection is given up, so that its late answer can never be taken for another request's.
                for each in self.controls.values():
                    each.link_lost()
                raise
        else:
            self.counts["heartbeats" if write.mw is None else "writes"] += 1
            control.confirmed(write, point.value_of(raw), self._now())
            if write.mw is not None:
                log.debug("%s: wrote %g MW for setpoint %d", unit.id, write.mw, write.setpoint.seq)

    def _next_heartbeat(self, name: str, highest: float) -> int:
        last = self._heartbeats[name]
        self._heartbeats[name] = 1 - last if highest == 1 else last % int(min(highest, HIGHEST_HEARTBEAT)) + 1
        return self._heartbeats[name]

    def _publish_telemetry(self, control: UnitControl, now: Now) -> None:
        self._publish(Message(f"units/{control.unit.id}/telemetry", encode(control.readings.telemetry(now.time_s))))

    def _publish_status(self, control: UnitControl) -> None:
        # Not retained: the broker keeps one message for a topic, and that may be another sender's derate.
        if status := control.readings.status():
            has_left = self._publish(Message(f"units/{control.unit.id}/status", encode(status)))
            self._unheard[control.unit.id] = self._now().steady_s if has_left else math.inf

    async def _within_timeout(self, ending: Callable[[], Awaitable[None]]) -> None:
        with suppress(Exception):  # A connection that has failed may fail to close.
            async with _within(min(2 * self.link.timeout, LONGEST_ENDING_S)):
                await ending()


@asynccontextmanager
async def _within(limit_s: float) -> AsyncIterator[None]:
    """A time limit on a call to a library, which also keeps its cancellations apart from the gateway's own."""
    task = asyncio.current_task()
    assert task
    asked_before = task.cancelling()
    try:
        async with asyncio.timeout(limit_s):
            yield
    except asyncio.CancelledError:
        # A library that gives up a connection may cancel its requests. That must not end the link without a word.
        raise ConnectionError("the connection was given up") from None
    finally:
        # Nor may a library turn a stop into a result or an error, as it can when the two come together.
        if task.cancelling() > asked_before:
            raise asyncio.CancelledError

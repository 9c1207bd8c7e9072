"""IEC 60870-5-104, on hat-drivers. A positive activation confirmation is a write's confirmation."""

import asyncio
import math
import socket
import time
from collections.abc import Callable
from typing import Any

from hat.drivers import iec104, net

from dispatchd.gateway.config.links import Iec104Link
from dispatchd.gateway.config.points import Iec104Point
from dispatchd.gateway.drivers import (
    Driver,
    Poll,
    Sample,
    WriteRefusedError,
    WriteWithdrawnError,
    device_tls,
    discard_unsent_at_close,
)

GENERAL = 20
"""The qualifier of a general interrogation."""
LIBRARY_COUNTS = 0x7FFF
"""hat-drivers divides a normalized value by this, where the standard has 32,768. The driver works in counts."""
BAD_QUALITIES = ("invalid", "not_topical", "blocked", "substituted", "overflow")
UNREPORTED = "the station has not reported this address"

_ACTIVATE, _ANSWER = iec104.CommandReqCause, iec104.CommandResCause
_TYPE_NAMES = {iec104.FloatingData: "float32", iec104.ScaledData: "scaled", iec104.NormalizedData: "normalized"}
_DOUBLE_POINT = {"OFF": (0, None), "ON": (1, None), "INTERMEDIATE": (None, "in transit"), "FAULT": (None, "faulty")}


def sample_of(point: Iec104Point, data: Any, heard_s: float) -> Sample:
    sent_as, problem = _TYPE_NAMES.get(type(data)), None
    if isinstance(data, iec104.SingleData):
        raw = data.value.value
    elif isinstance(data, iec104.DoubleData):
        raw, problem = _DOUBLE_POINT[data.value.name]
    elif sent_as:
        raw = round(data.value.value * LIBRARY_COUNTS) if sent_as == "normalized" else data.value.value
    else:
        return Sample(None, f"the station sends it as {type(data).__name__}, which is not read", heard_s)
    # Taken for MW, a share of full range would be a small and believable output.
    if sent_as != point.type and (point.type or sent_as == "normalized"):
        problem = f"the station sends it as {sent_as or 'a state'}; correct the point's type"
    flags = [flag.replace("_", " ") for flag in BAD_QUALITIES if getattr(data.quality, flag, False)]
    return Sample(raw, ", ".join(flags) or problem, heard_s, is_state=sent_as is None)


class Iec104Driver(Driver):
    """The controlling station of one controlled station."""

    def __init__(self, link: Iec104Link) -> None:
        self._link, self._points = link, link.all_points_read()
        self._addresses = {point.address for point in self._points}
        self._connection: Any = None
        self._receiver: asyncio.Task[None] | None = None
        self._restarted = False
        device_tls(link)

    async def connect(self) -> None:
        link, tls = self._link, device_tls(self._link)
        self._data: dict[int, tuple[Any, float]] = {}
        self._answers: asyncio.Queue[Any] = asyncio.Queue()
        self._interrogated_s = -math.inf
        self._interrogated: set[int] | None = None
        """While an interrogation is under way, the addresses that have answered it."""
        async with asyncio.timeout(2 * link.timeout):
            self._connection = await iec104.connect(
                net.TcpAddress(None, None),
                sock=await _open_socket(link),
                ssl=tls,
                server_hostname=link.host if tls else None,
                response_timeout=link.timeout,
                supervisory_timeout=min(link.timeout / 2, 1),
                # Test frames show that a station with nothing to report is still there.
                test_timeout=max(link.poll, link.timeout / 3),
            )
        self._receiver = asyncio.create_task(self._receive())

    async def disconnect(self) -> None:
        connection, self._connection = self._connection, None
        if self._receiver:
            self._receiver.cancel()
        if connection:
            await connection.async_close()

    async def read(self) -> Poll:
        if time.monotonic() > self._interrogated_s + self._link.interrogate:
            await self._interrogate()
        if not self._connection.is_open:
            raise ConnectionError("the station closed the connection, or did not answer a test frame")
        restarted, self._restarted = self._restarted, False
        samples = {
            point: sample_of(point, *self._data[point.address])
            if point.address in self._data
            else Sample(None, UNREPORTED)
            for point in self._points
        }
        return Poll(samples, restarted)

    async def write(self, point: Iec104Point, raw: float, is_due: Callable[[], bool]) -> None:
        if point.select:
            await self._command(point, raw, select=True)
            if not is_due():
                await self._send(self._command_message(point, raw, True, _ACTIVATE.DEACTIVATION))
                raise WriteWithdrawnError
        await self._command(point, raw, select=False)

    async def _command(self, point: Iec104Point, raw: float, select: bool) -> None:
        await self._send(self._command_message(point, raw, select, _ACTIVATE.ACTIVATION))
        async with asyncio.timeout(self._link.timeout):
            while True:
                answer = await self._next_answer()
                if not isinstance(answer, iec104.CommandMsg) or answer.io_address != point.address:
                    continue
                if answer.cause in (_ANSWER.ACTIVATION_TERMINATION, _ANSWER.DEACTIVATION_CONFIRMATION):
                    continue  # The end of an earlier command.
                if refusal := _refusal(answer):
                    raise WriteRefusedError(f"{refusal} to the {'select' if select else 'command'}")
                if getattr(answer.command, "select", None) == select:
                    return

    def _command_message(self, point: Iec104Point, raw: float, select: bool, cause: Any) -> Any:
        if point.type == "scaled":
            command = iec104.ScaledCommand(iec104.ScaledValue(int(raw)), select)
        elif point.type == "normalized":
            command = iec104.NormalizedCommand(iec104.NormalizedValue(raw / LIBRARY_COUNTS), select)
        else:
            command = iec104.FloatingCommand(iec104.FloatingValue(raw), select)
        stamp = _time_tag(time.time()) if self._link.time_tag else None
        return iec104.CommandMsg(False, 0, self._link.common_address, point.address, command, False, stamp, cause)

    async def _interrogate(self) -> None:
        self._interrogated_s, self._interrogated = time.monotonic(), set()
        common_address = self._link.common_address
        await self._send(iec104.InterrogationMsg(False, 0, common_address, GENERAL, False, _ACTIVATE.ACTIVATION))
        while True:
            # A large station may take long, so the time-out is for each part of its answer.
            async with asyncio.timeout(self._link.timeout):
                answer = await self._next_answer()
            if isinstance(answer, iec104.InterrogationMsg):
                if answer.cause == _ANSWER.ACTIVATION_TERMINATION:
                    break
                if refusal := _refusal(answer):
                    raise ConnectionError(f"{refusal} to the interrogation of common address {common_address}")
        self._interrogated = None

    async def _send(self, message: Any) -> None:
        while not self._answers.empty():
            self._answers.get_nowait()
        await self._connection.send([message])

    async def _next_answer(self) -> Any:
        if isinstance(answer := await self._answers.get(), Exception):
            raise answer
        return answer

    async def _receive(self) -> None:
        connection = self._connection
        try:
            while True:
                try:
                    messages = await connection.receive()
                except iec104.AsduTypeError:
                    continue  # A station may send types that the library lacks. None of them is one of our points.
                for message in messages:
                    if message.asdu_address == self._link.common_address and not message.is_test:
                        self._take(message)
        except Exception as error:
            connection.close()
            self._answers.put_nowait(error)

    def _take(self, message: Any) -> None:
        if isinstance(message, iec104.InitializationMsg):
            self._restarted, self._interrogated_s = True, -math.inf
        elif not isinstance(message, iec104.DataMsg):
            self._answers.put_nowait(message)
        elif message.cause == iec104.DataResCause.INTERROGATED_STATION and self._interrogated is not None:
            self._interrogated.add(message.io_address)
            self._answers.put_nowait(message)
            self._keep(message)
        elif message.io_address in (self._interrogated or ()) and type(message.data) not in _TYPE_NAMES:
            # A new change of state, or an old one that was buffered while the link was down? Ask again.
            self._interrogated_s = -math.inf if message.io_address in self._addresses else self._interrogated_s
        else:
            self._keep(message)

    def _keep(self, message: Any) -> None:
        if message.io_address in self._addresses:
            self._data[message.io_address] = message.data, time.monotonic()


def _refusal(answer: Any) -> str | None:
    if answer.cause != _ANSWER.ACTIVATION_CONFIRMATION:
        return f"the answer {getattr(answer.cause, 'name', str(answer.cause)).lower().replace('_', ' ')!r}"
    return "a negative confirmation" if answer.is_negative_confirm else None


def _time_tag(time_s: float) -> Any:
    utc = time.gmtime(time_s)
    return iec104.Time(
        size=iec104.TimeSize.SEVEN,
        milliseconds=int(time_s % 60 * 1000),
        invalid=False,
        substituted=False,
        summer_time=False,
        minutes=utc.tm_min,
        hours=utc.tm_hour,
        day_of_week=utc.tm_wday + 1,
        day_of_month=utc.tm_mday,
        months=utc.tm_mon,
        years=utc.tm_year % 100,
    )


async def _open_socket(link: Iec104Link) -> socket.socket:
    """hat-drivers does not show its socket, so it is given one."""
    stream = await asyncio.to_thread(socket.create_connection, (link.host, link.tcp_port), link.timeout)
    discard_unsent_at_close(stream)
    return stream


def driver(link: Iec104Link, _read_only: bool) -> Driver:
    return Iec104Driver(link)

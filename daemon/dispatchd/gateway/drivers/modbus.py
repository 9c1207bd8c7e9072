"""Modbus TCP, on pymodbus. The answer to a write is its confirmation."""

import asyncio
import struct
from collections.abc import Awaitable, Callable, Sequence

from pymodbus.client import AsyncModbusTcpClient, AsyncModbusTlsClient
from pymodbus.exceptions import ConnectionException, ModbusIOException
from pymodbus.pdu import ModbusPDU

from dispatchd.gateway.config.links import ModbusLink
from dispatchd.gateway.config.points import ModbusPoint
from dispatchd.gateway.drivers import Driver, Poll, Sample, WriteRefusedError, device_tls, discard_unsent_at_close

MOST_REGISTERS = 120
"""In one request. The protocol allows 125."""
EXCEPTIONS = {1: "illegal function", 2: "illegal address", 3: "illegal value", 4: "device failure", 6: "device busy"}
UNREACHED = (10, 11)
"""Exceptions by which a serial converter says that the device behind it does not answer."""


def registers_of(point: ModbusPoint, raw: float) -> list[int]:
    registers = list(struct.unpack(f">{point.size}H", struct.pack(f">{point.number_type.code}", raw)))
    return registers[::-1] if point.word_order == "low-first" else registers


def sample_of(point: ModbusPoint, registers: Sequence[int]) -> Sample:
    if point.is_one_bit_table or point.bit is not None:
        return Sample(registers[0] >> (point.bit or 0) & 1)
    ordered = registers[::-1] if point.word_order == "low-first" else registers
    (raw,) = struct.unpack(f">{point.number_type.code}", struct.pack(f">{point.size}H", *ordered))
    return Sample(raw, 'the device\'s "no value"' if raw == point.no_value_count else None)


def blocks_of(points: Sequence[ModbusPoint]) -> list[list[ModbusPoint]]:
    """Points that one request can read. No gap is read across, since a device may refuse what lies in it."""
    blocks: list[list[ModbusPoint]] = []
    for point in sorted(points, key=lambda each: (each.table, each.address)):
        block = blocks[-1] if blocks else None
        adjoins = block and block[0].table == point.table and point.address <= _end(block)
        if block and adjoins and point.address + point.size - block[0].address <= MOST_REGISTERS:
            block.append(point)
        else:
            blocks.append([point])
    return blocks


def _end(block: Sequence[ModbusPoint]) -> int:
    return max(point.address + point.size for point in block)


class ModbusDriver(Driver):
    """A client of one Modbus device."""

    def __init__(self, link: ModbusLink) -> None:
        self._link, self._blocks = link, blocks_of(link.all_points_read())
        device_tls(link)

    async def connect(self) -> None:
        link, tls = self._link, device_tls(self._link)
        # No retries and no reconnection: a write that is repeated may be a stale one.
        options = {"port": link.tcp_port, "retries": 0, "reconnect_delay": 0, "timeout": link.timeout}
        self._client = (
            AsyncModbusTlsClient(link.host, sslctx=tls, **options)  # type: ignore[arg-type]
            if tls
            else AsyncModbusTcpClient(link.host, **options)  # type: ignore[arg-type]
        )
        if not await self._client.connect():
            # pymodbus keeps the reason to itself, so a plain connection is tried to learn it.
            async with asyncio.timeout(link.timeout):
                _, writer = await asyncio.open_connection(link.host, link.tcp_port, ssl=tls)
            writer.close()
            raise ConnectionError("the device did not take the connection")
        discard_unsent_at_close(self._client.ctx.transport.get_extra_info("socket"))

    async def disconnect(self) -> None:
        self._client.close()

    async def read(self) -> Poll:
        samples: dict[ModbusPoint, Sample] = {}
        for block in self._blocks:
            samples |= await self._read_block(block)
        return Poll(samples)

    async def write(self, point: ModbusPoint, raw: float, is_due: Callable[[], bool]) -> None:
        client, device_id = self._client, self._link.device_id
        if point.is_one_bit_table:
            answer = await self._ask(lambda: client.write_coil(point.address, bool(raw), device_id=device_id))
        else:  # All in one request, or the device could act on half of a value.
            values = registers_of(point, raw)
            answer = await self._ask(lambda: client.write_registers(point.address, values, device_id=device_id))
        if answer.isError():
            raise WriteRefusedError(_exception(answer))
        if answer.address != point.address:
            raise ConnectionError(f"the device confirmed address {answer.address}, not {point.address}")

    async def _read_block(self, block: list[ModbusPoint]) -> dict[ModbusPoint, Sample]:
        client, first, count = self._client, block[0].address, _end(block) - block[0].address
        read = {
            "holding": client.read_holding_registers,
            "input": client.read_input_registers,
            "coil": client.read_coils,
            "discrete": client.read_discrete_inputs,
        }[block[0].table]
        answer = await self._ask(lambda: read(first, count=count, device_id=self._link.device_id))
        if answer.isError() and len(block) > 1:  # One wrong address must not cost its neighbours their readings.
            return {point: (await self._read_block([point]))[point] for point in block}
        if answer.isError():
            return {block[0]: Sample(None, _exception(answer))}
        values = answer.bits[:count] if block[0].is_one_bit_table else answer.registers
        if len(values) != count:
            raise ConnectionError(f"the device gave {len(values)} values where {count} were asked for")
        return {p: sample_of(p, values[p.address - first : p.address - first + p.size]) for p in block}

    async def _ask(self, request: Callable[[], Awaitable[ModbusPDU]]) -> ModbusPDU:
        try:
            answer = await request()
        except (ConnectionException, ModbusIOException):
            raise (TimeoutError if self._client.connected else ConnectionError) from None
        if answer.isError() and answer.exception_code in UNREACHED:
            raise ConnectionError(f"the converter gets no answer from device {self._link.device_id}")
        return answer


def _exception(answer: ModbusPDU) -> str:
    return f"Modbus exception {answer.exception_code} ({EXCEPTIONS.get(answer.exception_code, 'unusual')})"


def driver(link: ModbusLink, _read_only: bool) -> Driver:
    return ModbusDriver(link)

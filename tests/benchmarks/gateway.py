"""From setpoint to confirmed write: 140 units on ten libmodbus devices, beside the bare libraries."""

import asyncio
import json
import re
import statistics
import struct
import subprocess
import sys
import time
from contextlib import ExitStack
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory

from pymodbus.client import AsyncModbusTcpClient

from dispatchd.gateway.config.checks import load_checked
from dispatchd.gateway.process import Gateway
from dispatchd.service.clock import SystemClock
from tests.benchmarks.measure import Row, span
from tests.benchmarks.service import bare_client
from tests.gateway.peers import ModbusDevice
from tests.gateway.rig import GatewayProcess, setpoint, write_gateway
from tests.integration.servers import HOST, Mosquitto, wait_for

DEVICES, UNITS_EACH, ROUNDS = 10, 14, 80
BARE_FROM = 500
"""The bare client's registers lie above the gateway's, whose read-back would otherwise find them changed."""
UNITS = [[f"G{device}-{unit}" for unit in range(UNITS_EACH)] for device in range(DEVICES)]
SEQS = count(1)


def setpoint_to_write():
    with TemporaryDirectory() as scratch, ExitStack() as stack:
        folder = Path(scratch)
        broker = stack.enter_context(Mosquitto(folder))
        devices = [stack.enter_context(ModbusDevice(folder / str(n), units)) for n, units in enumerate(UNITS)]
        links = [device.link(name=str(n), poll="1s", timeout="3s") for n, device in enumerate(devices)]
        config = write_gateway(folder, broker.port, links)
        yield _ratio(
            "Gateway: setpoints received to last confirmation, 140 units",
            "pymodbus",
            *asyncio.run(_from_arrival(config, devices)),
        )
        gateway = stack.enter_context(GatewayProcess(config))
        ports = [str(each.port) for each in (broker, *devices)]
        bare = subprocess.Popen([sys.executable, "-m", __spec__.name, *ports], stdout=subprocess.PIPE)
        stack.callback(bare.wait)
        stack.callback(bare.kill)
        bare.stdout.readline()
        wait_for(lambda: "connected to the broker" in gateway.log.read_text())
        sender = bare_client(broker.port)
        stack.callback(sender.loop_stop)

        for _ in range(10):
            _round(sender, "north", devices)
        early_mb = _resident_mb(gateway.process.pid)
        ours, theirs = zip(
            *([_round(sender, area, devices) for area in ("north", "bare")] for _ in range(ROUNDS)), strict=True
        )
        late_mb = _resident_mb(gateway.process.pid)
        work = "Gateway: setpoint published to last write, 140 units on ten devices"
        yield _ratio(work, "bare paho and pymodbus", *(statistics.median(map(max, each)) for each in (ours, theirs)))
        work = f"Resident memory of the gateway, after {ROUNDS * DEVICES * UNITS_EACH:,} more setpoints"
        grown = f"{late_mb - early_mb:+.1f} MB"
        yield Row(
            work, f"{late_mb:.1f} MB", f"after 1,400: {early_mb:.1f} MB", grown, "flat: 2%", late_mb < 1.02 * early_mb
        )

        devices[0].freeze()
        dead_s = statistics.median(max(_round(sender, "north", devices[1:])) for _ in range(ROUNDS))
        alive_s = statistics.median(max(times_s[1:]) for times_s in ours)
        yield _ratio("Gateway: the other nine devices, with one frozen", "with all alive", dead_s, alive_s, most=1.2)


def _ratio(work, peer, ours_s, peer_s, most=2):
    ratio = ours_s / peer_s
    return Row(
        work, span(ours_s), f"{peer}: {span(peer_s)}", f"{ratio:.2f} times the time", f"{most} at most", ratio <= most
    )


def _messages():
    seq, end_s = next(SEQS), time.time() + 300
    documents = [setpoint(unit, 100 + seq, seq, end_s, end_s + 30) for units in UNITS for unit in units]
    return 100 + seq, [(f"units/{each['unit']}/setpoint", json.dumps(each).encode()) for each in documents]


def _round(sender, area, devices):
    """For each device, the time from the first publication until it had the last of its values."""
    mw, messages = _messages()
    raw = list(struct.unpack(">2H", struct.pack(">f", mw)))
    for device in devices:
        device.events.clear()
    began_s = time.time()
    for topic, payload in messages:
        sender.publish(f"dispatch/{area}/{topic}", payload, 1)

    def done():
        times_s = [[event["time_s"] for event in device.heard("write") if event["raw"] == raw] for device in devices]
        return all(len(each) >= UNITS_EACH for each in times_s) and [max(each) - began_s for each in times_s]

    return wait_for(done, "the writes")


async def _from_arrival(config, devices):
    """Without the broker, so that pymodbus alone can do the same work: medians until the last confirmation."""
    gateway, stop = Gateway(*load_checked(config, lambda _: None), SystemClock()), asyncio.Event()
    running = asyncio.create_task(gateway.run(stop, with_broker=False))
    clients = await _clients(device.port for device in devices)
    while not all(link.is_up for link in gateway.links):
        await asyncio.sleep(0.05)
    confirmed = asyncio.Queue()
    for control in (control for link in gateway.links for control in link.controls.values()):
        control.confirmed = _also(control.confirmed, confirmed)

    async def write_all(client, mw):
        for unit in range(UNITS_EACH):
            await _write(client, unit, mw)

    ours_s, theirs_s = [], []
    for _ in range(ROUNDS):
        mw, messages = _messages()
        began_s = time.perf_counter()
        for topic, payload in messages:
            gateway.receive(topic, payload, False)
        for _ in messages:
            await confirmed.get()
        ours_s.append(time.perf_counter() - began_s)
        began_s = time.perf_counter()
        await asyncio.gather(*(write_all(client, mw) for client in clients))
        theirs_s.append(time.perf_counter() - began_s)
    stop.set()
    await running
    for client in clients:
        client.close()
    return statistics.median(ours_s), statistics.median(theirs_s)


def _also(confirm, confirmed):
    def counted(write, *rest):
        confirm(write, *rest)
        if write.mw is not None:
            confirmed.put_nowait(None)

    return counted


async def _clients(ports):
    clients = [AsyncModbusTcpClient(HOST, port=int(port), retries=0) for port in ports]
    assert all([await client.connect() for client in clients])
    return clients


async def _write(client, unit, mw):
    answer = await client.write_registers(BARE_FROM + 2 * unit, list(struct.unpack(">2H", struct.pack(">f", mw))))
    assert not answer.isError()


async def _bare_gateway(broker_port, *device_ports):
    """The least that could be written by hand: no validity, order, read-back, readings or heartbeat."""
    loop, queues = asyncio.get_running_loop(), [asyncio.Queue() for _ in device_ports]

    def hear(_client, _data, message):
        document = json.loads(message.payload)
        device, unit = map(int, document["unit"][1:].split("-"))
        loop.call_soon_threadsafe(queues[device].put_nowait, (unit, document["setpoint_mw"]))

    async def serve(client, queue):
        while True:
            await _write(client, *await queue.get())

    clients, listener = await _clients(device_ports), bare_client(int(broker_port))
    listener.on_message, listener.on_subscribe = hear, lambda *_: print("ready", flush=True)
    listener.subscribe("dispatch/bare/units/+/setpoint", 1)
    await asyncio.gather(*map(serve, clients, queues))


def _resident_mb(pid):
    return int(re.search(r"VmRSS:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())[1]) * 1024e-6


if __name__ == "__main__":
    asyncio.run(_bare_gateway(*sys.argv[1:]))

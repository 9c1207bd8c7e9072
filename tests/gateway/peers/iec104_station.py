"""A controlled station on c104. It takes orders on standard input and reports what it hears, as lines of JSON.

python iec104_station.py PORT [CA CERTIFICATE KEY]
"""

import json
import os
import sys
import time

import c104

COMMON_ADDRESS = 7

security = None
if len(sys.argv) > 2:
    security = c104.TransportSecurity(validate=True, only_known=False)
    security.set_ca_certificate(cert=sys.argv[2])
    security.set_certificate(cert=sys.argv[3], key=sys.argv[4])
server = c104.Server(ip="127.0.0.1", port=int(sys.argv[1]), transport_security=security)
station = server.add_station(common_address=COMMON_ADDRESS)
behaviour = {"refused": []}


def say(**event):
    os.write(1, (json.dumps(event | {"time_s": time.time()}) + "\n").encode())


def on_command(point: c104.Point, previous_info: c104.Information, message: c104.IncomingMessage) -> c104.ResponseState:
    if point.io_address in behaviour["refused"]:
        return c104.ResponseState.FAILURE
    stamp = point.recorded_at and point.recorded_at.isoformat()
    raw = int(point.value) if isinstance(point.value, c104.Int16) else float(point.value)
    say(event="write", place=point.io_address, raw=raw, stamp=stamp)
    return c104.ResponseState.SUCCESS


def on_frame(server: c104.Server, data: bytes) -> None:
    is_information = len(data) > 6 and not data[2] & 1
    if is_information and data[6] == 100:
        say(event="interrogation")
    elif is_information and data[6] == 50:
        say(event="select" if data[19] & 0x80 else "execute", place=int.from_bytes(data[12:15], "little"))


def point_for(order):
    kind = getattr(c104.Type, order["type"])
    if not (point := station.get_point(order["place"])):
        mode = c104.CommandMode.SELECT_AND_EXECUTE if order.get("select") else c104.CommandMode.DIRECT
        point = station.add_point(io_address=order["place"], type=kind, command_mode=mode)
        if order["type"].startswith("C_"):
            point.on_receive(callable=on_command)
    return point


def set_value(point, order):
    wrap = {
        "M_SP_NA_1": bool,
        "M_DP_NA_1": c104.Double,
        "M_ME_NA_1": c104.NormalizedFloat,
        "M_ME_NB_1": c104.Int16,
        "M_ME_NC_1": float,
    }
    point.value = wrap[order["type"]](order["raw"])
    point.quality = getattr(c104.Quality, order["quality"]) if order.get("quality") else c104.Quality()
    if server.has_active_connections:
        point.transmit(cause=c104.Cot.SPONTANEOUS)


server.on_receive_raw(callable=on_frame)
for line in sys.stdin:
    order = json.loads(line)
    if order["do"] == "set":
        point = point_for(order)
        if order["type"].startswith("M_"):
            set_value(point, order)
    elif order["do"] == "behave":
        behaviour.update(order)
    elif order["do"] == "initialized":
        station.signal_initialized(cause=c104.Coi.LOCAL_POWER_ON)
    elif order["do"] == "listen":
        server.start()
    say(event="done")
os._exit(0)

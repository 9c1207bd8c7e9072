"""A proxy that turns Mosquitto into a broker with less to offer, and that hangs up on a client that asks for more.

Mosquitto cannot state some limits, and does not enforce others.
"""

import socket
import threading
import time
from contextlib import suppress
from dataclasses import dataclass

from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties, VariableByteIntegers

from tests.integration.servers import HOST

ACKNOWLEDGEMENT_DELAY_S = 0.005
"""Without it, loopback is so quick that even a careless client may have few messages in flight."""


@dataclass
class Rules:
    """Those with capitals are stated in the CONNACK on MQTT 5. A client cannot learn the others."""

    ReceiveMaximum: int | None = None
    MaximumPacketSize: int | None = None
    MaximumQoS: int | None = None
    RetainAvailable: int | None = None
    WildcardSubscriptionAvailable: int | None = None
    SessionExpiryInterval: int | None = None
    ServerKeepAlive: int | None = None
    AssignedClientIdentifier: str | None = None
    retained_to_wildcards: bool = True
    retained_delay_s: float = 0.0
    topics_per_packet: int = 65_535
    subscriptions: int = 65_535
    units_by_name: bool = True
    lines: bool = True


class BrokenRuleError(Exception):
    pass


class StrictBroker:
    """`broken` lists each rule that a client broke, and `clients` the id of each that connected."""

    def __init__(self, broker, **rules):
        self.rules, self.broken, self.clients = Rules(**rules), [], []
        self._broker, self._sockets = broker, []
        self._listener = socket.create_server((HOST, 0))
        self.port = self._listener.getsockname()[1]

    def __enter__(self):
        threading.Thread(target=self._accept, daemon=True).start()
        return self

    def __exit__(self, *_):
        _shut(self._listener)
        self.hang_up()

    def hang_up(self):
        sockets, self._sockets = self._sockets, []
        _shut(*sockets)

    def _accept(self):
        with suppress(OSError):
            while True:
                client, broker = self._listener.accept()[0], socket.create_connection((HOST, self._broker.port))
                self._sockets += [client, broker]
                _Relay(self, client, broker)


class _Relay:
    def __init__(self, proxy, client, broker):
        self._proxy, self._rules, self._client, self._broker = proxy, proxy.rules, client, broker
        self._v5, self._in_flight, self._filters, self._writing = False, set(), set(), threading.Lock()
        for source, handle in ((client, self._from_client), (broker, self._from_broker)):
            source.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            threading.Thread(target=self._pump, args=(source, handle), daemon=True).start()

    def _pump(self, source, handle):
        try:
            with source.makefile("rb") as stream:
                while head := stream.read(1):
                    length = stream.read(1)
                    while length[-1] & 128:
                        length += stream.read(1)
                    handle(head[0], stream.read(VariableByteIntegers.decode(length)[0]))
        except BrokenRuleError as error:
            self._proxy.broken.append(str(error))
        except TimeoutError:
            self._proxy.broken.append("keep-alive")
        except (OSError, IndexError):
            pass
        finally:
            _shut(self._client, self._broker)

    def _send(self, target, head, body):
        with self._writing, suppress(OSError):
            target.sendall(_packet(head, body))

    def _from_client(self, head, body):
        _require(len(_packet(head, body)) <= (self._rules.MaximumPacketSize or 2**28), "packet size")
        match head >> 4:
            case PacketTypes.CONNECT:
                self._check_connect(body)
            case PacketTypes.PUBLISH:
                self._check_publish(head, body)
            case PacketTypes.SUBSCRIBE:
                if not self._check_subscribe(filters := self._read_filters(body, option_bytes=1)):
                    return self._send(self._client, 0x90, body[:2] + b"\0" * self._v5 + b"\x80" * len(filters))
            case PacketTypes.UNSUBSCRIBE:
                self._filters -= set(self._read_filters(body, option_bytes=0))
        return self._send(self._broker, head, body)

    def _check_connect(self, body):
        self._v5, flags = body[6] == 5, body[7]
        self._proxy.clients.append(_text(self._after_properties(body[10:]))[0])
        self._check_delivery(qos=flags >> 3 & 3, retain=flags & 32)
        if self._rules.ServerKeepAlive:
            self._client.settimeout(1.5 * self._rules.ServerKeepAlive)

    def _check_publish(self, head, body):
        self._check_delivery(qos=head >> 1 & 3, retain=head & 1)
        if head & 6:
            self._in_flight.add(_text(body)[1][:2])
            _require(len(self._in_flight) <= (self._rules.ReceiveMaximum or 65_535), "receive maximum")

    def _check_delivery(self, qos, retain):
        _require(not qos or self._rules.MaximumQoS != 0, "QoS")
        _require(not retain or self._rules.RetainAvailable != 0, "retain")

    def _check_subscribe(self, filters):
        """False for one that is refused without hanging up."""
        rules, wild = self._rules, ["+" in each or "#" in each for each in filters]
        if any(wild) and rules.WildcardSubscriptionAvailable == 0:
            _require(not self._v5, "wildcard")
            return False
        if not rules.lines and "/lines/" in "".join(filters):
            return False
        _require(len(filters) <= rules.topics_per_packet, "topics per packet")
        _require(rules.units_by_name or all(wild) or "/units/" not in "".join(filters), "unit by name")
        self._filters |= set(filters)
        _require(len(self._filters) <= rules.subscriptions, "subscriptions")
        return True

    def _read_filters(self, body, option_bytes):
        filters, rest = [], self._after_properties(body[2:])
        while rest:
            text, rest = _text(rest)
            filters.append(text)
            rest = rest[option_bytes:]
        return filters

    def _after_properties(self, data):
        return data[sum(VariableByteIntegers.decode(data)) :] if self._v5 else data

    def _from_broker(self, head, body):
        match head >> 4:
            case PacketTypes.CONNACK if self._v5:
                body = body[:2] + self._state_limits(body[2:])
            case PacketTypes.PUBACK:
                time.sleep(ACKNOWLEDGEMENT_DELAY_S if self._rules.ReceiveMaximum else 0)
                self._in_flight.discard(body[:2])
            case PacketTypes.PUBLISH if head & 1 and self._rules.retained_delay_s:
                return threading.Timer(self._rules.retained_delay_s, self._pass_retained, (head, body)).start()
            case PacketTypes.PUBLISH if head & 1:
                return self._pass_retained(head, body)
        return self._send(self._client, head, body)

    def _pass_retained(self, head, body):
        topic, rest = _text(body)
        if self._rules.retained_to_wildcards or topic in self._filters:
            self._send(self._client, head, body)
        elif head & 6:
            self._send(self._broker, PacketTypes.PUBACK << 4, rest[:2])

    def _state_limits(self, packed):
        properties, _ = Properties(PacketTypes.CONNACK).unpack(packed)
        for name, value in vars(self._rules).items():
            if name[0].isupper() and value is not None:
                setattr(properties, name, value)
        return properties.pack()


def _require(kept, rule):
    if not kept:
        raise BrokenRuleError(rule)


def _packet(head, body):
    return bytes([head]) + VariableByteIntegers.encode(len(body)) + body


def _text(data):
    """The string that `data` begins with, and what follows it."""
    end = 2 + int.from_bytes(data[:2])
    return data[2:end].decode(), data[end:]


def _shut(*sockets):
    for each in sockets:
        with suppress(OSError):
            each.shutdown(socket.SHUT_RDWR)
        each.close()

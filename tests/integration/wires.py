"""The network between one process and one server, which a test can cut."""

import socket
import threading
import time
from contextlib import suppress

from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import VariableByteIntegers

from tests.integration.servers import HOST


class Wire:
    """A proxy at `port`."""

    def __init__(self, server):
        self._server, self._sockets = server, set()
        self._open, self._refusing = threading.Event(), False
        self._open.set()
        self._listener = socket.create_server((HOST, 0))
        self.port = self._listener.getsockname()[1]
        threading.Thread(target=self._accept, daemon=True).start()

    def cut(self, silently=True):
        """Silently, nothing passes and neither side is told; what was sent arrives after `mend`, as TCP has it."""
        if silently:
            self._open.clear()
        else:
            self._refusing = True
            _shut(*self._sockets)

    def mend(self):
        self._refusing = False
        self._open.set()

    def close(self):
        self._open.set()
        _shut(self._listener, *self._sockets)
        self._listener.close()

    def listeners(self):
        """For a new connection: who is shown the bytes on their way to the server, and those on their way back."""
        return None, None

    def _accept(self):
        with suppress(OSError):
            while True:
                threading.Thread(target=self._relay, args=(self._listener.accept()[0],), daemon=True).start()

    def _relay(self, client):
        self._open.wait()
        with suppress(OSError), client:
            if self._refusing:
                return
            with socket.create_connection((HOST, self._server.port)) as server:
                self._sockets |= {client, server}
                there, back = self.listeners()
                other_way = threading.Thread(target=self._pump, args=(server, client, back), daemon=True)
                other_way.start()
                self._pump(client, server, there)
                other_way.join()
                self._sockets -= {client, server}

    def _pump(self, source, target, listener):
        with suppress(OSError):
            target.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while data := source.recv(65_536):
                if listener:
                    listener(data)
                self._open.wait()
                target.sendall(data)
        self._open.wait()
        _shut(source, target)


class MqttWire(Wire):
    """For MQTT 5. `acknowledged` has the time, topic and payload of each message that its client acknowledged."""

    def __init__(self, server):
        self.acknowledged = []
        super().__init__(server)

    def listeners(self):
        handed_over = {}

        def from_broker(head, body):
            if head >> 4 == PacketTypes.PUBLISH and head & 6:
                end = 2 + int.from_bytes(body[:2])
                length, size = VariableByteIntegers.decode(body[end + 2 :])
                handed_over[body[end : end + 2]] = body[2:end].decode(), body[end + 2 + size + length :]

        def from_client(head, body):
            if head >> 4 == PacketTypes.PUBACK:
                self.acknowledged.append((time.time(), *handed_over.pop(body[:2])))

        return _by_packet(from_client), _by_packet(from_broker)


def _by_packet(take):
    waiting = bytearray()

    def listen(data):
        waiting.extend(data)
        with suppress(IndexError):  # The length is not all there yet.
            while waiting:
                length, size = VariableByteIntegers.decode(waiting[1:5])
                if len(waiting) < (end := 1 + size + length):
                    return
                take(waiting[0], bytes(waiting[1 + size : end]))
                del waiting[:end]

    return listen


def _shut(*sockets):
    for each in sockets:
        with suppress(OSError):
            each.shutdown(socket.SHUT_RDWR)

"""OPC UA, on asyncua. Values come by subscription, and a good status code is a write's confirmation."""

import asyncio
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from asyncua import ua
from asyncua.client.client import Client
from asyncua.common.ua_utils import data_type_to_variant_type
from asyncua.crypto import security_policies
from asyncua.crypto.uacrypto import CertProperties
from asyncua.ua.attribute_ids import AttributeIds
from cryptography import x509
from cryptography.hazmat.primitives import serialization

from dispatchd.gateway.config.links import OpcUaLink
from dispatchd.gateway.config.points import WRITTEN, OpcUaPoint, Point
from dispatchd.gateway.drivers import Driver, Poll, Sample, WriteRefusedError, discard_unsent_at_close, why_lost
from dispatchd.gateway.numbers import TYPES, NumberType
from dispatchd.model.errors import InputError
from dispatchd.settings.endpoints import read_secret

SESSION_MS = 30_000
"""Short, because a small server has room for few sessions and keeps a lost one for this long."""
REFRESH_S = 30.0
"""A subscription that has stalled looks like a steady plant, so every value is also read this often."""
_TYPE_NAMES = {"Boolean": "bool", "SByte": "int8", "Byte": "uint8", "Float": "float32", "Double": "float64"}


def sample_of(data: ua.DataValue) -> Sample:
    value = data.Value.Value if data.Value else None
    raw = value if isinstance(value, int | float) else None
    if data.StatusCode and not data.StatusCode.is_good():
        return Sample(raw, data.StatusCode.name)
    return Sample(raw, "not a number" if raw is None else None, is_state=isinstance(value, bool))


class _Changes:
    """The handler of one subscription."""

    def __init__(self) -> None:
        self.samples: dict[ua.NodeId, Sample] = {}
        self.ended: str | None = None

    def datachange_notification(self, node: Any, _value: Any, data: Any) -> None:
        self.samples[node.nodeid] = sample_of(data.monitored_item.Value)

    def status_change_notification(self, status: Any) -> None:
        self.ended = f"the server ended the subscription: {status.Status.name}"


class OpcUaDriver(Driver):
    """A client of one server. Node ids are resolved, and subscribed to, afresh on each connection."""

    requests_at_once = 8

    def __init__(self, link: OpcUaLink) -> None:
        self._link, self._points = link, link.all_points_read()
        self._written = [point for unit in link.units for signal, point in unit.points.items() if signal in WRITTEN]
        self._client: Client | None = None
        self._failed = False
        self._security()
        read_secret(link.password, link.password_file)

    async def connect(self) -> None:
        link = self._link
        self._client = client = Client(link.url, timeout=link.timeout, watchdog_intervall=link.timeout)
        client.name = client.description = "dispatchd gateway"
        client.session_timeout = max(SESSION_MS, int(3000 * link.poll))
        if security := self._security():
            client.application_uri, files = security
            await client.set_security(getattr(security_policies, f"SecurityPolicy{link.policy}"), *files)
        if link.username is not None:
            client.set_user(link.username)
            client.set_password(read_secret(link.password, link.password_file) or "")
        try:
            await client.connect()
        except Exception as error:
            raise ConnectionError(f"{why_lost(error, link.timeout)}; {_advice(error, link)}") from None
        if (protocol := client.uaclient.protocol) and protocol.transport:
            discard_unsent_at_close(protocol.transport.get_extra_info("socket"))
        self._namespaces = await client.get_namespace_array()
        self._nodes = {point: self._node_id(point) for point in (*self._points, *self._written)}
        self._types: dict[Point, ua.VariantType | str] = {}
        types = await asyncio.gather(*(self._variant_type(client, point) for point in self._written))
        self._types.update(zip(self._written, types, strict=True))
        await self._subscribe(client)

    async def disconnect(self) -> None:
        client, self._client = self._client, None
        if client:
            # After a time-out, the socket goes at once and takes any unsent write with it.
            if self._failed:
                client.disconnect_socket()
            try:
                await client.disconnect()
            finally:
                client.disconnect_socket()

    async def read(self) -> Poll:
        assert self._client
        self._failed = True
        # A steady value sends nothing, so the server is asked whether it is running, and under which namespaces.
        state, namespaces = await self._client.read_values(
            [self._client.nodes.server_state, self._client.nodes.namespace_array]
        )
        if self._changes.ended or state != ua.ServerState.Running or namespaces != self._namespaces:
            raise ConnectionError(self._changes.ended or "the server is not running, or has changed its namespaces")
        if time.monotonic() > self._refreshed_s + REFRESH_S:
            await self._refresh(self._client)
        self._failed = False
        absent = Sample(None, "the server has no such namespace")
        return Poll({p: self._changes.samples[node] if (node := self._nodes[p]) else absent for p in self._points})

    def number_type(self, point: Point) -> NumberType:
        variant = self._types[point]
        if isinstance(variant, str):
            raise WriteRefusedError(variant)
        if number_type := TYPES.get(_TYPE_NAMES.get(variant.name, variant.name.lower())):
            return number_type
        raise WriteRefusedError(f"its type is {variant.name}, not a number")

    async def write(self, point: OpcUaPoint, raw: float, is_due: Callable[[], bool]) -> None:
        node, variant, number_type = self._nodes[point], self._types[point], self.number_type(point)
        assert self._client and node and not isinstance(variant, str)
        value = bool(raw) if number_type.name == "bool" else int(raw) if number_type.is_whole else float(raw)
        # The value alone, in the node's own type: many servers refuse a time stamp, a status, or a Double for a Float.
        data = ua.DataValue(ua.Variant(value, variant), StatusCode=None)
        try:
            (status,) = await self._client.uaclient.write_attributes([node], [data], AttributeIds.Value)
        except Exception:
            self._failed = True
            raise
        if not status.is_good():
            raise WriteRefusedError(status.name)

    def _node_id(self, point: OpcUaPoint) -> ua.NodeId | None:
        if not point.node.startswith("nsu="):
            return ua.NodeId.from_string(point.node)
        uri, _, identifier = point.node.removeprefix("nsu=").partition(";")
        known = uri in self._namespaces
        return ua.NodeId.from_string(f"ns={self._namespaces.index(uri)};{identifier}") if known else None

    async def _variant_type(self, client: Client, point: OpcUaPoint) -> ua.VariantType | str:
        """Or why it has none."""
        if not (node_id := self._nodes[point]):
            return "the server has no such namespace"
        node = client.get_node(node_id)
        try:
            variant = await data_type_to_variant_type(client.get_node(await node.read_data_type()))
        except ua.UaStatusCodeError as error:  # type: ignore[attr-defined]
            return ua.StatusCode(error.code).name
        return ua.VariantType.Double if variant == ua.VariantType.Variant else variant

    async def _subscribe(self, client: Client) -> None:
        self._changes = changes = _Changes()
        nodes = [client.get_node(node) for node in dict.fromkeys(self._nodes[p] for p in self._points) if node]
        period_ms = 1000 * self._link.poll / 2
        subscription = await client.create_subscription(period_ms, changes)
        results = (
            await subscription.subscribe_data_change(nodes, sampling_interval=ua.Double(period_ms)) if nodes else []
        )
        self._subscribed = []
        for node, result in zip(nodes, results, strict=True):
            if isinstance(result, ua.StatusCode):
                changes.samples[node.nodeid] = Sample(None, result.name)
            else:
                self._subscribed.append(node)
        await self._refresh(client)

    async def _refresh(self, client: Client) -> None:
        self._refreshed_s = time.monotonic()
        values = await client.read_attributes(self._subscribed) if self._subscribed else []
        for node, data in zip(self._subscribed, values, strict=True):
            self._changes.samples[node.nodeid] = sample_of(data)

    def _security(self) -> tuple[str, tuple[CertProperties, CertProperties, None, CertProperties]] | None:
        """The gateway's application URI, which its certificate states, and the files for `set_security`."""
        link = self._link
        if not (link.cert_file and link.key_file and link.server_cert_file):
            return None
        password = read_secret(None, link.key_password_file)
        try:
            own, key, server = map(_file, (link.cert_file, link.key_file, link.server_cert_file))
            _certificate(server)
            names = _certificate(own).extensions.get_extension_for_class(x509.SubjectAlternativeName).value
            (uri, *_) = names.get_values_for_type(x509.UniformResourceIdentifier)
            pem = key.extension == "pem"
            load_key = serialization.load_pem_private_key if pem else serialization.load_der_private_key
            load_key(link.key_file.read_bytes(), password.encode() if password else None)
        except OSError as error:
            raise InputError(f"{link.label}: {error.filename}: {error.strerror}") from None
        except (ValueError, TypeError, x509.ExtensionNotFound):
            raise InputError(
                f"{link.label}: cert_file, key_file and server_cert_file must be PEM or DER, cert_file needs a URI in "
                "its subjectAltName, and an encrypted key needs key_password_file"
            ) from None
        key.password = password
        return uri, (own, key, None, server)


def _advice(error: Exception, link: OpcUaLink) -> str:
    if isinstance(error, ConnectionRefusedError):
        return "check the url, and that the server is running"
    if not link.server_cert_file:
        return "a server that wants security needs cert_file, key_file and server_cert_file"
    return "check the login, that server_cert_file is the server's, and that the server trusts cert_file"


def _file(path: Path) -> CertProperties:
    content = path.read_bytes()
    return CertProperties(content, "pem" if b"-----BEGIN" in content else "der")


def _certificate(file: CertProperties) -> x509.Certificate:
    assert isinstance(file.path_or_content, bytes)
    load = x509.load_pem_x509_certificate if file.extension == "pem" else x509.load_der_x509_certificate
    return load(file.path_or_content)


def driver(link: OpcUaLink, _read_only: bool) -> Driver:
    return OpcUaDriver(link)

"""OPC UA's own cases, against node-opcua."""

import pytest

from dispatchd.gateway.drivers import opcua
from tests.gateway.certificates import issue
from tests.gateway.peers import OpcUaServer
from tests.integration.servers import wait_for


@pytest.fixture
def server(shared_peer):
    return shared_peer("opcua")


@pytest.mark.parametrize(("kind", "scale", "raw"), [("Float", 1, 431.5), ("Double", 1, 431.5), ("Int32", 0.1, 4315)])
def test_a_write_has_the_nodes_own_type_and_no_time_stamp(server, start, dispatcher, kind, scale, raw):
    server.order("set", place=kind, type=kind, raw=0)
    link = server.link()
    link["units"][0]["setpoint"] = {"node": f"nsu=urn:test:plant;s={kind}", "scale": scale}
    start(link)
    dispatcher.set("G1", 431.5, seq=1)
    wait_for(lambda: server.written("G1", "heartbeat"))
    assert [event["raw"] for event in server.heard("write") if event["place"] == kind] == [raw]
    assert dispatcher.faults() == []


def test_after_a_restart_with_another_namespace_index_it_subscribes_again(server, start, dispatcher):
    start(server.link())
    dispatcher.reading("G1", quality="good")
    index = server.greeting["namespace"]
    server.namespaces_before += 2
    server.restart()
    assert server.greeting["namespace"] == index + 2
    dispatcher.reading("G1", quality="good")
    server.set("G1", "output", 123)
    dispatcher.reading("G1", output_mw=123)
    dispatcher.set("G1", 130, seq=1)
    assert wait_for(lambda: server.written("G1")) == [130]


def test_an_uncertain_value_and_a_missing_namespace_are_named(server, start, dispatcher):
    link = server.link()
    link["units"][1]["setpoint"] = {"node": "nsu=urn:test:nowhere;s=G2/setpoint"}
    server.set("G1", "output", 50, quality="UncertainLastUsableValue")
    start(link)
    dispatcher.set("G2", 130, seq=1)
    assert dispatcher.fault("reading_refused", "G1").endswith("UncertainLastUsableValue")
    assert dispatcher.fault("write_failed", "G2").endswith("the server has no such namespace")


def test_a_stalled_subscription_does_not_pass_for_a_steady_plant(server, start, dispatcher, monkeypatch):
    monkeypatch.setattr(opcua._Changes, "datachange_notification", lambda *_: None)
    monkeypatch.setattr(opcua, "REFRESH_S", 0.5)
    start(server.link())
    dispatcher.reading("G1", output_mw=100)
    server.set("G1", "output", 123)
    dispatcher.reading("G1", output_mw=123)


def test_a_secure_server_is_checked_and_takes_a_certificate_and_a_login(tmp_path, start, dispatcher):
    server = OpcUaServer(tmp_path)
    server.secure = {"username": "gateway", "password": "right"}
    certificate, key = issue(tmp_path, "gateway", uri="urn:test:gateway")
    stranger, _ = issue(tmp_path, "stranger", uri="urn:test:server")
    with server:
        plain = server.link()
        secure = plain | {
            "cert_file": certificate.name,
            "key_file": key.name,
            "server_cert_file": str(server.certificate),
        }
        secure |= server.secure
        dispatcher.set("G1", 110, seq=1)
        for link, cause in (
            (plain, "cert_file"),
            (secure | {"password": "wrong"}, "BadUserAccessDenied"),
            (secure | {"server_cert_file": stranger.name}, "server_cert_file"),
        ):
            running = start(link)
            assert cause in dispatcher.fault("link_lost")
            running.stop()
        assert server.writes() == []
        start(secure)
        assert wait_for(lambda: server.written("G1")) == [110]

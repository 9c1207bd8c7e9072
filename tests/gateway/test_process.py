"""`dispatchd gateway` as an engineer and an orchestrator meet it: commissioning, probes, metrics and its end."""

import json
import re
import signal
import subprocess
import sys
import time
from urllib.error import HTTPError

import pytest

from dispatchd.gateway.config.checks import load_checked
from dispatchd.protocol.messages import GatewayStatus, Telemetry, UnitStatus
from tests.deploy.stack import Stack
from tests.deploy.tools import DEPLOY
from tests.gateway.rig import GatewayProcess, InThread, setpoint, write_gateway
from tests.integration.servers import HOST, Mosquitto, fetch, free_port, wait_for


@pytest.fixture
def device(shared_peer):
    return shared_peer("modbus")


def answer(url):
    try:
        return 200, fetch(url)
    except HTTPError as error:
        return error.code, error.read().decode()


def test_probes_metrics_points_and_a_clean_stop(tmp_path, broker, dispatcher, device):
    url = f"http://{HOST}:{free_port()}"
    config = write_gateway(tmp_path, broker.port, [device.link()], http={"listen": url.removeprefix("http://")})
    with GatewayProcess(config) as gateway:
        dispatcher.set("G1", 110, seq=3)
        wait_for(lambda: device.written("G1", "heartbeat"))
        gateway.process.send_signal(signal.SIGHUP)
        assert answer(f"{url}/readyz") == answer(f"{url}/healthz") == (200, "ok\n")
        assert 'dispatchd_gateway_writes_total{area="north",gateway="main",link="modbus"} 1.0' in fetch(
            f"{url}/metrics"
        )
        row = json.loads(fetch(f"{url}/api/points"))[0]
        assert (row["raw"], row["quality"], row["write"]) == (110, "good", "wrote 110 for 110 MW (seq 3)")
        device.stop()
        dispatcher.fault("link_lost")
        assert (answer(f"{url}/readyz")[0], answer(f"{url}/healthz")[0]) == (503, 200)
        assert 'dispatchd_gateway_link_up{area="north",gateway="main",link="modbus"} 0.0' in fetch(f"{url}/metrics")
        gateway.process.terminate()
        assert gateway.process.wait(30) == 0
        dispatcher.wait("gateways/main/status", state="stopped")
    assert "Traceback" not in gateway.log.read_text()
    models = {"gateways/main/status": GatewayStatus, "units/G1/telemetry": Telemetry, "units/G1/status": UnitStatus}
    assert all([model.model_validate(body) for body in dispatcher.of(topic)] for topic, model in models.items())


def test_read_only_shows_what_would_be_written_and_a_kill_leaves_the_will(tmp_path, broker, dispatcher, device):
    link = device.link()
    link["units"][0]["setpoint"] |= {"type": "int16", "scale": 0.1}
    dispatcher.set("G1", 431.5, seq=7)
    with GatewayProcess(write_gateway(tmp_path, broker.port, [link]), "--read-only") as gateway:
        wait_for(lambda: "would write 4315 for 431.5 MW (seq 7)" in gateway.output.read_text())
        assert re.search(r"G1 +output +holding 2-3 +100 +100 +good +\d\.\d", gateway.output.read_text())
    assert dispatcher.wait("gateways/main/status", state="lost")["read_only"]
    assert device.writes() == []


def test_once_publishes_nothing_and_fails_on_a_bad_point(tmp_path, broker, dispatcher, device):
    device.spoil("G2")
    config = write_gateway(tmp_path, broker.port, [device.link()])
    command = [sys.executable, "-m", "dispatchd", "gateway", "-c", config, "--once", "--json"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60, check=False)
    outputs = [(row["value"], row["quality"]) for row in json.loads(done.stdout) if row["signal"] == "output"]
    assert (done.returncode, outputs) == (1, [(100, "good"), (None, "not a number")])
    assert (dispatcher.heard, device.writes()) == ([], [])


@pytest.mark.parametrize("payload", [b"{", b'{"schema": 2}', setpoint("G2", 50, 9, 2e9, 2e9)])
def test_a_setpoint_that_cannot_be_trusted_is_a_fault_and_is_not_written(start, dispatcher, device, payload):
    start(device.link())
    dispatcher.client.on_message = lambda *given: given[2].payload == b"{" or dispatcher._hear(*given)
    dispatcher.send("units/G1/setpoint", payload)
    assert dispatcher.fault("value_refused", "G1")
    assert device.writes() == []


def test_a_return_that_the_service_may_have_missed_is_sent_again(start, dispatcher, device):
    def service_says(state):
        since = len(dispatcher.heard)
        dispatcher.send("status", {"state": state, "instance": "a", "started": "2026-01-05T12:00:00Z"})
        dispatcher.polls(3)
        return [each["online"] for unit in ("G1", "G2") for each in dispatcher.of(f"units/{unit}/status", since)]

    device.set("G2", "online", 0)
    start(device.link())
    dispatcher.wait("units/G2/status", online=False)
    assert service_says("online") == [True]
    assert [service_says(state) for state in ("online", "online", "offline", "online")] == [[], [], [], []]


def test_a_broker_that_refuses_its_readings_is_reported(tmp_path, device):
    (acl := tmp_path / "acl").write_text("topic read dispatch/#\n")
    with Mosquitto(tmp_path, f"allow_anonymous true\nacl_file {acl}") as broker:
        running = InThread(write_gateway(tmp_path, broker.port, [device.link()]))
        try:
            assert "`user gateway` in the ACL" in wait_for(lambda: running.gateway.broker.refusal)
        finally:
            running.stop()


def test_the_stacks_gateway_works_with_its_own_account_over_tls(tmp_path, device, monkeypatch):
    stack, config = Stack(tmp_path), tmp_path / "gateway.toml"
    shipped = stack.outside("gateway", (DEPLOY / "settings/gateway.toml").read_text())
    config.write_text(shipped.replace("port = 502", f"port = {device.port}"))
    monkeypatch.setenv("DISPATCHD_MQTT__HOST", HOST)
    monkeypatch.setenv("DISPATCHD_MQTT__PORT", str(stack.broker.port))
    monkeypatch.setenv("DISPATCHD_STATE_DIR", "as the image sets it")
    assert load_checked(config, print)[0].read_only
    config.write_text(config.read_text().replace("read_only = true", ""))
    with stack.broker:
        message = json.dumps(setpoint("G1", 110, 1, time.time() + 60, time.time() + 66))
        stack.client("mosquitto_pub", "dispatcher", "-t", "dispatch/north/units/G1/setpoint", "-r", "-m", message)
        running = InThread(config)
        try:
            heard = stack.client(
                "mosquitto_sub", "operator", "-t", "dispatch/north/units/G1/telemetry", "-C", "1", "-W", "30"
            )
            assert (json.loads(heard.stdout)["output_mw"], wait_for(lambda: device.written("G1"))) == (100, [110])
            assert running.gateway.broker.refusal is None
        finally:
            running.stop()

"""Run by `make check-image`, on the image that it has just built. `make test` does not collect it."""

import json
import os
import signal
import subprocess
import time

import pytest

from dispatchd.model.times import iso
from tests.deploy.stack import COMPOSE, Stack
from tests.deploy.tools import DEPLOY, PROJECT, run
from tests.integration.servers import HOST, fetch, free_port, wait_for


@pytest.fixture
def stack(tmp_path):
    stack = Stack(tmp_path)
    with stack.broker:
        yield stack


def test_the_image_dispatches_as_compose_would_run_it(stack):
    config = json.loads(run("buildah", "inspect", "--type", "image", "dispatchd").stdout)["Docker"]["config"]
    assert list(config["Volumes"]) == ["/var/lib/dispatchd"]
    state = stack.folder / "state"
    state.mkdir()
    run("chown", config["User"], state)
    listen = f"{HOST}:{free_port()}"
    mounts = [f"{state}:/var/lib/dispatchd", f"{DEPLOY}/settings:/etc/dispatchd:ro", f"{PROJECT}/config:/etc/fleets:ro"]
    for name in COMPOSE["services"]["dispatchd"]["secrets"]:
        mounts.append(f"{stack.folder / COMPOSE['secrets'][name]['file']}:/run/secrets/{name}:ro")
    # Nothing listens at the database's address: setpoints must not wait for it.
    settings = {"MQTT__HOST": HOST, "MQTT__PORT": stack.broker.port, "HTTP__LISTEN": listen}
    settings |= {"INFLUXDB__URL": f"http://{HOST}:{free_port()}"}
    flags = [f"--volume={mount}" for mount in mounts] + [f"--env=DISPATCHD_{k}={v}" for k, v in settings.items()]

    def inside(*command):
        container = run("buildah", "from", "--pull-never", "dispatchd").stdout.strip()
        # Otherwise buildah may mount an empty volume of its own there, in place of ours.
        run("buildah", "config", "--volume", "/var/lib/dispatchd-", container)
        return ["buildah", "run", *flags, container, "--", *command]

    assert run(*inside("id", "-u")).stdout == "10001\n"
    run(*inside("python", "-c", "from dispatchd.gateway.drivers import iec104, modbus, opcua, sparkplug"))
    run(*inside("python", "-c", "import dispatchd.journal.lease"))
    assert "valid gateway" in run(*inside("dispatchd", "check", "gateway.toml")).stdout
    # So the service has nothing to lose from a read-only root, which buildah cannot give it.
    writable = run(*inside("find", "/opt", "/usr", "/etc", "-xdev", "-writable", "!", "-type", "l"), check=False)
    assert not writable.stdout
    health_check = inside(*config["Healthcheck"]["Test"][1:])
    assert run(*health_check, check=False).returncode == 1

    # The shell notes its process id, which becomes the service's: buildah passes no signal on.
    service = subprocess.Popen(
        inside("sh", "-c", 'echo $$ >/var/lib/dispatchd/pid; exec "$@"', "sh", *config["Entrypoint"], *config["Cmd"]),
        stdin=subprocess.DEVNULL,
    )
    try:
        point = {"start": iso(time.time() - 3600), "end": iso(time.time() + 7200), "load_mw": 955}
        forecast = json.dumps({"issued_at": iso(time.time()), "points": [point]})
        stack.client("mosquitto_pub", "forecaster", "-t", "dispatch/north/forecast", "--retain", "-m", forecast)
        heard = stack.client("mosquitto_sub", "G1", "-t", "dispatch/north/units/G1/setpoint", "-C", "1", "-W", "60")
        wait_for(lambda: json.loads(fetch(f"http://{listen}/api/history")), "the history")
        dispatch = json.loads(fetch(f"http://{listen}/api/history"))[0]
        assert (dispatch["status"], dispatch["load_mw"]) == ("ok", 955)
        assert json.loads(heard.stdout)["setpoint_mw"] == dispatch["units"][0]["setpoint_mw"]
        assert "the loop is turning" in run(*health_check).stdout
        assert "Generation" in fetch(f"http://{listen}/")
    finally:
        if service.poll() is None:
            os.kill(int((state / "pid").read_text()), signal.SIGTERM)
        status = service.wait(30)
    assert status == 0
    assert b"SQLite format 3" in [path.read_bytes()[:15] for path in state.iterdir() if path.is_file()]

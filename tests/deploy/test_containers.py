"""The stack as its own users, from a checkout made under a strict umask, and the manual's commands inside it."""

import json
import re
from contextlib import suppress

import pytest

from tests.deploy.containers import Containers, bind_mounts, check_out, make_secrets_in
from tests.deploy.stack import COMPOSE
from tests.deploy.tools import PROJECT, run
from tests.integration.servers import HOST, fetch, wait_for

MANUAL = "\n".join(path.read_text() for path in [PROJECT / "README.md", *sorted((PROJECT / "docs").glob("*.md"))])


@pytest.fixture
def umask():
    return 0o077


@pytest.fixture
def containers(tmp_path, umask):
    deploy = check_out(tmp_path / "checkout", umask)
    make_secrets_in(deploy, umask, "--simulator", "--gateway")
    with Containers(deploy, tmp_path) as containers:
        yield containers


def dispatches(containers):
    assert all(process.poll() is None for process in containers.running.values())
    with suppress(OSError):
        return json.loads(fetch(f"http://{containers.listen}/api/history"))
    return []


def bring_up(containers):
    containers.start("mosquitto")
    wait_for(lambda: "running" in containers.log("mosquitto"), "the broker")
    containers.start("dispatchd")
    containers.start("plant")
    return wait_for(lambda: dispatches(containers), "a dispatch", timeout_s=90)


def block_with(text):
    """The lines of the manual's one shell example that holds `text`."""
    (block,) = [block for block in re.findall(r"```sh\n(.*?)```", MANUAL, re.DOTALL) if text in block]
    return block.replace("\\\n", "").splitlines()


def reload_command(service):
    (command,) = set(re.findall(rf"docker compose exec {service} [^`\n]*HUP[^`\n]*", MANUAL))
    return command


@pytest.mark.parametrize("umask", [0o027, 0o077], ids=oct)
def test_the_stack_starts_and_every_container_can_read_what_it_mounts(containers):
    for service in COMPOSE["services"]:
        closed = ["(", "!", "-readable", "-o", "-name", "*.sh", "!", "-executable", ")"]
        assert not containers.run(service, "find", *bind_mounts(containers.deploy, service), *closed).stdout
    assert bring_up(containers)[0]["load_mw"] > 0
    assert containers.exec("dispatchd", "id", "-u").stdout == "10001\n"


def test_the_manual_never_signals_through_docker():
    """Docker takes any `kill` for a stop, and would not start the container again after a reboot."""
    assert not re.search(r"docker (compose )?kill +(-s|--signal)", MANUAL)


def test_the_manuals_reloads_reach_the_broker_and_the_service(containers):
    bring_up(containers)
    secrets = containers.deploy / "secrets"
    make_secrets_in(containers.deploy, 0o077, "--plant", "G1")

    def plant_can_log_in():
        address = ["-h", HOST, "-p", containers.port, "--cafile", secrets / "ca.crt"]
        login = ["-u", "G1", "-P", (secrets / "mqtt/G1").read_text()]
        return not run("mosquitto_sub", *address, *login, "-t", "dispatch/north/status", "-E", check=False).returncode

    assert not plant_can_log_in()
    containers.follow(reload_command("mosquitto"))
    wait_for(plant_can_log_in, "the new login")

    fleet = containers.deploy.parent / "config/six-unit.toml"
    fleet.write_text(fleet.read_text().replace('"G6"', '"G7"'))
    containers.follow(reload_command("dispatchd"))
    wait_for(lambda: "G6 left the fleet" in containers.log("dispatchd"), "the new fleet")
    assert all(process.poll() is None for process in containers.running.values())


def test_the_runbooks_backup_can_be_taken_twice_read_and_put_back(containers):
    first = bring_up(containers)[0]
    for line in 2 * block_with("docker compose cp"):
        containers.follow(line)
    assert (containers.deploy / "backup/journal.sqlite3").read_bytes().startswith(b"SQLite format 3")

    for line in block_with("< backup/journal.sqlite3"):
        containers.follow(line)
    assert wait_for(lambda: dispatches(containers), "the history", timeout_s=90)[0] == first
    listed = containers.exec("dispatchd", "dispatchd", "history", "-c", "dispatchd.toml", "--json")
    assert json.loads(listed.stdout)[0] == first
    assert "journal_failed" not in containers.log("dispatchd")

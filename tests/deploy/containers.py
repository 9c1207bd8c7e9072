"""The Compose services with their own users, paths and process 1, made from namespaces where there is no engine.

This machine's Python and Mosquitto stand in for the images, and the network is the machine's loopback.
"""

import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest

import dispatchd
from tests.deploy.stack import COMPOSE
from tests.deploy.tools import PROJECT, program, run
from tests.integration.servers import HOST, find_program, free_port, wait_for

# The users to which these two images change by themselves.
IMAGE_USERS = {"influxdb": "1000:1000", "grafana": "472:0"}
DOCKERFILE = (PROJECT / "Dockerfile").read_text()
SOURCE = Path(dispatchd.__file__).parents[1]


def check_out(folder, umask):
    """What Compose needs of the project, with the modes that git gives it under a umask. Returns its deploy/."""
    for name in "deploy", "config":
        shutil.copytree(PROJECT / name, folder / name, ignore=shutil.ignore_patterns("secrets", "backup", ".env"))
    for path in [folder, *folder.rglob("*")]:
        path.chmod((0o777 if path.stat().st_mode & 0o100 else 0o666) & ~umask)
    return folder / "deploy"


def make_secrets_in(deploy, umask, *arguments):
    program("openssl")
    return run(sys.executable, deploy / "make_secrets.py", *arguments, umask=umask)


def bind_mounts(deploy, service):
    """Path in the container -> path on the host, for its secrets and its settings."""
    declared = COMPOSE["services"][service]
    mounts = {f"/run/secrets/{name}": deploy / COMPOSE["secrets"][name]["file"] for name in declared["secrets"]}
    volumes = (volume.split(":") for volume in declared["volumes"])
    return mounts | {target: deploy / source for source, target, *_ in volumes if source.startswith(".")}


class Containers(ExitStack):
    def __init__(self, deploy, scratch):
        super().__init__()
        if os.geteuid() or subprocess.run(["sh", "-c", "unshare --mount --pid --fork true"]).returncode:
            pytest.skip("only root, where it may make namespaces, can run programs as the containers' users")
        self.deploy, self.scratch, self.port, self.running = deploy, scratch, free_port(), {}
        self.listen = f"{HOST}:{free_port()}"
        config = deploy / "mosquitto/mosquitto.conf"
        config.write_text(re.sub(r"(?m)^listener .*", f"listener {self.port} {HOST}", config.read_text()))
        self.mosquitto = Path(find_program("mosquitto")).resolve()
        self.environment = dict(re.findall(r"(DISPATCHD_\w+)=(\S+)", DOCKERFILE)) | {
            "PATH": f"{Path(sys.executable).parent}:/usr/sbin:/usr/bin:/sbin:/bin",
            "PYTHONPATH": str(SOURCE),
            "DISPATCHD_HTTP__LISTEN": self.listen,
            "DISPATCHD_MQTT__HOST": HOST,
            "DISPATCHD_MQTT__PORT": str(self.port),
            "DISPATCHD_INFLUXDB__URL": f"http://{HOST}:{free_port()}",
        }
        unreadable = self.run("influxdb", "find", SOURCE, sys.prefix, "-maxdepth", "2", "!", "-readable", check=False)
        if unreadable.stdout:
            pytest.skip("this checkout's Python, which stands in for the image's, is closed to other users")

    def run(self, service, *command, **options):
        """`docker compose run`"""
        return run(*self._new_container(service, command), env=self._environment(service), **options)

    def exec(self, service, *command):
        """`docker compose exec`"""
        uid, gid = self._user(service).split(":")
        inside = ["--target", self._process_1(service), "--mount", "--pid", "--root", "--wd", "-S", uid, "-G", gid]
        return run("nsenter", *inside, *command, env=self._environment(service))

    def start(self, service):
        commands = {
            "mosquitto": [self.mosquitto, "-c", "/mosquitto/config/mosquitto.conf"],
            "dispatchd": ["dispatchd", "run", "-c", "/etc/dispatchd/dispatchd.toml"],
            "plant": ["dispatchd", *COMPOSE["services"]["plant"]["command"]],
        }
        self.enter_context(self._running(service, commands[service]))

    def stop(self, service):
        os.kill(self._process_1(service), signal.SIGTERM)
        assert self.running[service].wait(30) == 0

    def log(self, service):
        return (self.scratch / f"{service}.log").read_text()

    def follow(self, line):
        """Carry out a line of the manual, in deploy/."""
        match shlex.split(line):
            case ["docker", "compose", "exec", service, *command]:
                self.exec(service, *command)
            case ["docker", "compose", "cp", source, target]:
                service, path = source.split(":")
                # Docker copies from a volume, but not from a tmpfs.
                (volume,) = [target for target in self._volumes(service) if path.startswith(f"{target}/")]
                shutil.copy(self._volumes(service)[volume] / Path(path).relative_to(volume), self.deploy / target)
            case ["docker", "compose", "start" | "stop" as verb, service]:
                getattr(self, verb)(service)
            case [
                "docker",
                "compose",
                "run",
                "--rm",
                "--no-deps",
                "-T",
                "--entrypoint",
                "sh",
                service,
                *rest,
                "<",
                file,
            ]:
                with (self.deploy / file).open() as given:
                    command = self._new_container(service, ["sh", *rest])
                    subprocess.run(command, env=self.environment, stdin=given, check=True, timeout=120)
            case words:
                assert words[0] != "docker", line
                run(*words, cwd=self.deploy)

    @contextmanager
    def _running(self, service, command):
        with (self.scratch / f"{service}.log").open("ab") as log:
            command, environment = self._new_container(service, command), self._environment(service)
            process = subprocess.Popen(command, env=environment, stdout=log, stderr=log, start_new_session=True)
        self.running[service] = process
        try:
            yield
        finally:
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()
            print(self.log(service))

    def _process_1(self, service):
        def children():
            return run("pgrep", "--parent", self.running[service].pid, check=False).stdout

        return int(wait_for(children, f"{service} to start"))

    def _environment(self, service):
        return self.environment | COMPOSE["services"][service].get("environment", {})

    def _user(self, service):
        return COMPOSE["services"][service].get("user") or IMAGE_USERS[service]

    def _volumes(self, service):
        volumes = (volume.split(":") for volume in COMPOSE["services"][service]["volumes"])
        return {target: self.scratch / "volumes" / source for source, target, *_ in volumes if source[0] != "."}

    def _new_container(self, service, command):
        root, user = self.scratch / "root", self._user(service)
        root.mkdir(exist_ok=True)
        image = ["/usr", "/bin", "/sbin", "/lib", "/lib64", "/etc/ld.so.cache", "/etc/alternatives"]
        # A checkout has the simulated plant's day in config/, where the image has it in the package.
        image += [sys.base_prefix, sys.prefix, SOURCE, PROJECT / "config", self.mosquitto.parents[1]]
        read_only = {path: Path(path) for path in image if Path(path).exists()} | bind_mounts(self.deploy, service)
        steps = [["mount", "-t", "tmpfs", "-o", "mode=755", "root", root], ["mkdir", f"{root}/dev", f"{root}/tmp"]]
        # Before the rest, or it would hide a checkout that is itself under /tmp.
        steps.append(["mount", "-t", "tmpfs", "tmp", f"{root}/tmp"])
        for volume in self._volumes(service).values():
            run("install", "-d", "-o", user.split(":")[0], volume)
        for target, source in (read_only | self._volumes(service)).items():
            inside = Path(f"{root}{target}")
            steps.append(["mkdir", "-p", inside if source.is_dir() else inside.parent])
            steps += [] if source.is_dir() else [["touch", inside]]
            steps.append(["mount", "--bind", "-o", "ro" if target in read_only else "rw", source, inside])
        steps.append(["mount", "--rbind", "/dev", f"{root}/dev"])
        folder = re.findall(r"WORKDIR (\S+)", DOCKERFILE)[-1] if "build" in COMPOSE["services"][service] else "/"
        steps.append(["exec", "chroot", f"--userspec={user}", "--groups=", root, "env", f"--chdir={folder}", *command])
        script = "\n".join(["set -e; umask 022", *(shlex.join(map(str, step)) for step in steps)])
        return [program("unshare"), "--mount", "--pid", "--fork", "sh", "-c", script]

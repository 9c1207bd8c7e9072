"""The Compose stack without containers: its own files and secrets, with each mount's path put in by hand."""

import getpass
import os
import re
import subprocess
import sys
from contextlib import contextmanager

import yaml

from tests.deploy.tools import DEPLOY, program, run
from tests.integration.servers import HOST, Server, find_program

COMPOSE = yaml.safe_load((DEPLOY / "compose.yaml").read_text())


def make_secrets(folder, *arguments, check=True):
    program("openssl")
    return run(sys.executable, DEPLOY / "make_secrets.py", "--folder", folder, *arguments, check=check)


class Stack:
    def __init__(self, folder):
        self.folder, self.secrets = folder, folder / "secrets"
        make_secrets(self.secrets, "--simulator", "--gateway", "--plant", "G1", "--plant", "Süd 2")
        self.broker = Broker(self)

    def password(self, login):
        return (self.secrets / "mqtt" / login).read_text()

    def outside(self, service, text):
        """`text` with the paths that `service` would see replaced by ours. A secret it does not mount is not found."""
        declared = COMPOSE["services"][service]
        paths = {f"/run/secrets/{name}": self.folder / COMPOSE["secrets"][name]["file"] for name in declared["secrets"]}
        for source, target, *_ in (volume.split(":") for volume in declared["volumes"]):
            paths[target] = DEPLOY / source if source.startswith(".") else self.folder / "volumes" / source
            paths[target].mkdir(parents=True, exist_ok=True)
        return re.sub("|".join(map(re.escape, paths)), lambda match: str(paths[match[0]]), text)

    def client(self, name, login, *arguments, check=True):
        """Run one of Mosquitto's own clients."""
        address = ["-h", HOST, "-p", self.broker.port, "--cafile", self.secrets / "ca.crt"]
        credentials = ["-u", login, "-P", self.password(login)] if login else []
        return run(name, *address, *credentials, "-V", "5", "-q", "1", *arguments, check=check)

    @contextmanager
    def running(self, service, **settings):
        """One of the services that run the image. `settings` override its file, as in mqtt__port=1883."""
        declared = COMPOSE["services"][service]
        config = self.folder / f"{service}.toml"
        config.write_text(self.outside(service, (DEPLOY / "settings/dispatchd.toml").read_text()))
        settings |= {"mqtt__host": HOST, "mqtt__port": self.broker.port, "state_dir": self.folder / service}
        environment = {name: self.outside(service, value) for name, value in declared.get("environment", {}).items()}
        environment |= {f"DISPATCHD_{name.upper()}": str(value) for name, value in settings.items()}
        command = [sys.executable, "-m", "dispatchd", declared.get("command", ["run"])[0], "-c", config]
        log = self.folder / f"{service}.log"
        with log.open("wb") as output:
            process = subprocess.Popen(command, env=os.environ | environment, stdout=output, stderr=output)
        try:
            yield log
        finally:
            process.kill()
            process.wait()
            print(log.read_text())


class Broker(Server):
    """Mosquitto with the shipped configuration, moved to loopback."""

    def __init__(self, stack):
        super().__init__(stack.folder)
        self.stack = stack

    def command(self):
        shipped = self.stack.outside("mosquitto", (DEPLOY / "mosquitto/mosquitto.conf").read_text())
        moved, listeners = re.subn(r"(?m)^listener .*", f"listener {self.port} {HOST}", shipped)
        assert listeners == 1
        config = self.folder / "mosquitto.conf"
        config.write_text(f"user {getpass.getuser()}\n{moved}")
        return [find_program("mosquitto"), "-c", str(config)]

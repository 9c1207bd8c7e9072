"""Have an installed `dispatchd` dispatch on real Mosquitto, with its solver's process and its advice."""

import subprocess
import sys
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.integration.rig import Daemon, Watcher, half_way
from tests.integration.servers import Mosquitto

with TemporaryDirectory() as folder, Mosquitto(Path(folder)) as broker, closing(Watcher(broker.port)) as watcher:
    tables = {"schedule": half_way() | {"look_ahead": 1}, "commitment": {"horizon": "1h"}}
    config = Daemon(Path(folder, "service"), broker, **tables).config
    with subprocess.Popen([sys.argv[1], "run", "-c", config], cwd=folder) as service:
        try:
            watcher.forecast(240)
            assert watcher.wait("dispatch")["status"] == "ok" and watcher.wait("plan")["intervals"]
            assert watcher.wait("commitment")["switches"] == []
        finally:
            service.terminate()
    assert service.returncode == 0

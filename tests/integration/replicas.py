"""Two `dispatchd run` processes on one journal, each with wires of its own to the broker and to PostgreSQL.

with Pair(folder, broker, postgres, fleet, schedule={...}) as pair:
    leader, standby = pair.settled()
    leader.kill()
    standby.wait_to_lead()
"""

import json
import signal
from contextlib import suppress

from dispatchd.journal.opening import reading
from dispatchd.service.leadership import instance_of
from dispatchd.settings.service import load_settings
from tests.integration.rig import Daemon
from tests.integration.servers import HOST, fetch, free_port, wait_for
from tests.integration.wires import MqttWire, Wire


class Replica(Daemon):
    def __init__(self, folder, broker, postgres, database, fleet=None, journal=None, **tables):
        self.to_broker, self.to_database = MqttWire(broker), Wire(postgres)
        self.address = f"{HOST}:{free_port()}"
        journal = {"url": postgres.url_of(database, self.to_database.port), "lease": "3s"} | (journal or {})
        super().__init__(folder, self.to_broker, fleet, journal=journal, http={"listen": self.address}, **tables)
        self.settings = load_settings(self.config)
        self.instance = instance_of(self.settings)

    def freeze(self):
        self.process.send_signal(signal.SIGSTOP)

    def thaw(self):
        self.process.send_signal(signal.SIGCONT)

    def get(self, path):
        return fetch(f"http://{self.address}/{path}")

    def role(self):
        """`leader` or `standby`; None while it is neither, or does not answer."""
        with suppress(OSError):
            feed = json.loads(self.get("console.json"))
            return "leader" if feed["ready"]["ok"] else "standby" if feed["may_take_over"] else None

    def wait_to_lead(self):
        wait_for(lambda: self.role() == "leader", f"{self.folder.name} to lead")

    def close(self):
        self.kill()
        self.to_broker.close()
        self.to_database.close()


class Pair:
    """Entering it starts both, on a new database. `tables` are their settings."""

    def __init__(self, folder, broker, postgres, fleet=None, **tables):
        self.url = postgres.new_database()
        database = self.url.rpartition("/")[2]
        self.replicas = [Replica(folder / name, broker, postgres, database, fleet, **tables) for name in "ab"]

    def __iter__(self):
        return iter(self.replicas)

    def __enter__(self):
        for replica in self:
            replica.start()
        return self

    def __exit__(self, failure, *_):
        for replica in self:
            replica.close()
            if failure:
                print(f"--- {replica.log}", *replica.log.read_text().splitlines()[-80:], sep="\n")

    def settled(self):
        """The leader and the standby, once there is one of each."""

        def both():
            roles = {replica.role(): replica for replica in self}
            return roles.keys() == {"leader", "standby"} and (roles["leader"], roles["standby"])

        return wait_for(both, "a leader and a standby", timeout_s=90)

    def reading(self):
        """Their journal, whatever the state of their wires."""
        settings = self.replicas[0].settings
        return reading(settings.model_copy(update={"journal": settings.journal.model_copy(update={"url": self.url})}))

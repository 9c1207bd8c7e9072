"""The service on the rig, joined to the demo's simulated plant, whose true output judges it."""

import json
from collections import namedtuple

from dispatchd.demo.physics import SimulatedPlant
from dispatchd.model.fleet import Fleet
from dispatchd.protocol.messages import Setpoint

Asked = namedtuple("Asked", "time_s unit setpoint_mw end_s true_mw")
"""A setpoint as it reached its unit, and where the unit truly was."""


class Loop:
    """`load_mw` gives the true load at any time."""

    def __init__(self, rig, load_mw, seed=0):
        self.rig, self.plant = rig, SimulatedPlant(Fleet.from_dict(rig.fleet), load_mw, seed)
        self.asked, self.reporting = [], True
        rig.broker.on_setpoint = self._deliver

    @property
    def now_s(self):
        return self.rig.clock.time_s

    def advance(self, by_s):
        """Time passes, the meters report, and the service does what is due. Reports by exception are retained."""
        self.rig.clock.advance(by_s)
        messages = self.plant.readings(self.now_s)
        for message in messages if self.reporting else ():
            self.rig.send(message.topic, message.payload, settle=False)
            if self.rig.settings.telemetry.by_exception and message.topic != "load":
                self.rig.broker.retained[message.topic] = message.payload
        self.rig.settle()

    def trip(self, name):
        self.plant.units[name].trip()
        self.rig.status(name, online=False)

    def bring_back(self, name):
        self.plant.units[name].come_back()
        self.rig.status(name, online=True)

    def _deliver(self, body):
        setpoint, unit = Setpoint.model_validate_json(json.dumps(body)), self.plant.units[body["unit"]]
        if setpoint.seq > self.plant.seq[setpoint.unit]:  # A restart sends the last dispatch again.
            true_mw = unit.output_mw(self.now_s) if unit.known else setpoint.setpoint_mw
            self.asked.append(Asked(self.now_s, setpoint.unit, setpoint.setpoint_mw, setpoint.end.timestamp(), true_mw))
            self.plant.follow(setpoint, self.now_s)

"""Three units that move 20 MW in a five-minute interval, behind a plant that can be told to go wrong."""

from dispatchd.model.times import iso

INTERVAL_S = 300


def unit(name, low, high, at, c2):
    ramps = {"ramp_up_mw_per_h": 240, "ramp_down_mw_per_h": 240}
    return {"id": name, "p_min_mw": low, "p_max_mw": high, "initial_mw": at, "cost": {"c1": 10, "c2": c2}} | ramps


def three_units(a=None, b=None, c=None):
    """At a load of 350 they run at (200, 100, 50), which is where they start."""
    units = unit("A", 50, 300, 200, 0.01), unit("B", 40, 200, 100, 0.02), unit("C", 20, 150, 50, 0.04)
    return {"units": [each | (more or {}) for each, more in zip(units, (a, b, c), strict=True)]}


class Site:
    """Each unit ramps toward its setpoint as fast as it can, and is read five times an interval."""

    def __init__(self, make_rig, loads=(350,) * 60, fleet=None, schedule=None, **tables):
        self.rig = rig = make_rig(fleet or three_units(), schedule={"interval": "5m"} | (schedule or {}), **tables)
        self.units = {each["id"]: each for each in rig.fleet["units"]}
        self.output_mw = {name: each["initial_mw"] for name, each in self.units.items()}
        self.stuck, self.silent, self.meters, self.fields = set(), set(), {}, {}
        self.by_exception, self.load_mw, self._reported = rig.settings.telemetry.by_exception, None, {}
        self.read()
        if loads:
            rig.forecast(*loads)

    def read(self):
        for name, mw in self.output_mw.items():
            read_mw = self.meters[name](mw) if name in self.meters else mw
            if name not in self.silent and not (self.by_exception and self._reported.get(name) == read_mw):
                self.rig.reading(name, read_mw, **self.fields.get(name, {}))
                self._reported[name] = read_mw
        if self.load_mw:
            load_mw = self.load_mw(self.rig.clock.time_s) if callable(self.load_mw) else self.load_mw
            self.rig.send("load", {"time": iso(self.rig.clock.time_s), "load_mw": load_mw}, settle=False)

    def run(self, intervals=1):
        """To the start of a later interval, and gives its dispatch."""
        for _ in range(intervals):
            for left in range(5, 0, -1):
                for each in self.rig.last["units"] if self.rig.last else ():
                    if (name := each["id"]) in self.output_mw and name not in self.stuck:
                        most_mw = self.units[name]["ramp_up_mw_per_h"] / 60
                        wanted_mw = (each["setpoint_mw"] - self.output_mw[name]) / left
                        self.output_mw[name] += min(max(wanted_mw, -most_mw), most_mw)
                self.rig.clock.advance(INTERVAL_S / 5)
                self.read()
                self.rig.settle()
        return self.rig.last

    @property
    def total_mw(self):
        return sum(self.output_mw.values())

    def of(self, name, key):
        return next(each[key] for each in self.rig.last["units"] if each["id"] == name)

    def alarms(self):
        return set(self.rig.active)

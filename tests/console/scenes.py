"""Real dispatches, dressed as the service publishes them, and a view that shows them."""

import math
from datetime import UTC, datetime

from dispatchd import Fleet, dispatch
from dispatchd.model.times import iso
from dispatchd.service.view import Health, Snapshot, View

START_S = datetime(2026, 1, 5, tzinfo=UTC).timestamp()
MARKUP = "<img src=x onerror=\"document.title='ran'\"></script><script>document.title='ran'</script><b>&amp;"


def two_units():
    ramps = {"ramp_up_mw_per_h": 60, "ramp_down_mw_per_h": 60}
    units = [
        {"id": "A", "p_min_mw": 50, "p_max_mw": 200, "initial_mw": 160, "cost": {"c1": 10, "c2": 0.01}, **ramps},
        {"id": "B", "p_min_mw": 20, "p_max_mw": 150, "initial_mw": 80, "cost": {"c1": 10, "c2": 0.02}, **ramps},
    ]
    return Fleet.from_dict({"units": units})


def many_units(count):
    units = [
        {"id": f"Unit {i}", "p_min_mw": 10, "p_max_mw": 50 + i % 400, "cost": {"c1": 5 + i % 23, "c2": 0.01}}
        for i in range(count)
    ]
    return Fleet.from_dict({"units": units})


def documents(fleet, loads_mw, interval_s=3600):
    previous_mw, made = None, []
    for i, load_mw in enumerate(loads_mw):
        result = dispatch(fleet, load_mw, previous_mw, interval_h=interval_s / 3600)
        previous_mw = result.setpoints_mw
        made.append(published(result, i, interval_s))
    return made


def published(result, earlier_intervals=0, interval_s=3600):
    start_s = START_S + earlier_intervals * interval_s
    times = {"time": iso(start_s), "start": iso(start_s), "end": iso(start_s + interval_s)}
    return result.to_dict() | times | {"area": "north", "seq": earlier_intervals + 1, "revision": 0, "held_by": None}


def stations():
    """Units in groups, one of which pumps while the load is low and generates while it is high."""
    rows = [
        ("Aberthaw 1", "Coal", 150, 500, 14),
        ("Aberthaw 2", "Coal", 150, 500, 15),
        ("Baglan", "Gas", 60, 420, 19),
        ("Barry", "Gas", 40, 230, 22),
        ("Deeside", "Gas", 40, 250, 24),
        ("Rheidol", "Hydro", 0, 60, 3),
        ("Wylfa", "Nuclear", 400, 490, 6),
        ("Ffestiniog", "Pumped storage", -240, 240, 21),
    ]
    units = [
        {"id": name, "group": group, "p_min_mw": low, "p_max_mw": high, "cost": {"c1": c1, "c2": 0.008}}
        for name, group, low, high, c1 in rows
    ]
    return Fleet.from_dict({"units": units})


def measured(document, fleet=None, bias_mw=0.0, imbalance_mw=0.0):
    """With the keys that the service adds, for a plant whose units are all on their setpoints."""
    groups = {unit.id: {"group": unit.group} for unit in fleet.spec.units if unit.group} if fleet else {}
    share = {"participation": 1 / len(document["units"])}
    units = [
        unit | dict.fromkeys(("expected_mw", "measured_mw"), unit["setpoint_mw"]) | share | groups.get(unit["id"], {})
        for unit in document["units"]
    ]
    total_mw = sum(unit["measured_mw"] for unit in units)
    return document | {
        "units": units,
        "forecast_mw": document["load_mw"] - bias_mw,
        "bias_mw": bias_mw,
        "measured_mw": total_mw,
        "measured_load_mw": total_mw - imbalance_mw,
        "measured_imbalance_mw": imbalance_mw,
    }


def orders(*given, held_by=None):
    """Each is an action, a unit and MW, and perhaps further keys."""
    listed = [
        {"time": iso(START_S), "by": "desk 2", "until": None, "action": action, "unit": unit, "mw": mw} | dict(*more)
        for action, unit, mw, *more in given
    ]
    return {"held_by": held_by, "orders": listed}


def bad_morning():
    """A stage with one of everything: a trip, a stuck unit, a lost link, orders, and a forecast that is too low."""
    fleet, stage = stations(), Stage("Wales")
    steps = documents(fleet, [round(1850 - 520 * math.cos(i / 8)) for i in range(26)], interval_s=1800)
    day = [measured(step, fleet, 4.0 * i, 6 * math.sin(2 * i)) for i, step in enumerate(steps[:20])]
    day[-1] = measured(steps[19], fleet, 76, -58)
    units = {unit["id"]: unit for unit in day[-1]["units"]}
    units["Baglan"] |= {"setpoint_mw": 400.0, "expected_mw": 310.0, "limited_by": "stuck", "participation": 0.0}
    units["Deeside"] |= dict.fromkeys(("setpoint_mw", "expected_mw", "min_mw", "max_mw"), 0.0)
    units["Deeside"] |= {"limited_by": "offline", "participation": 0.0, "cost_per_h": 0.0}
    alarms = (
        alarm(
            "link_lost",
            "gateway hills: the link to Rheidol does not answer",
            "critical",
            "Rheidol",
            acknowledged_by="Siân",
        ),
        alarm("unit_offline", "Deeside is reported offline", "critical", "Deeside"),
        alarm("not_following", "Baglan is 90 MW below its setpoint; the others cover it", unit="Baglan"),
    )
    stage.show(
        day,
        planned=[step | {"forecast_mw": step["load_mw"] - 60 / i} for i, step in enumerate(steps[20:], 1)],
        alarms=alarms,
        orders=orders(("derate", "Wylfa", 490, {"until": iso(START_S + 64_800)}), ("bias", None, 25)),
        readings_mw={name: unit["expected_mw"] for name, unit in units.items() if name != "Rheidol"},
    )
    return stage


def alarm(code, message, severity="warning", unit=None, **more):
    raised = {"time": iso(START_S), "code": code, "severity": severity, "active": True}
    return raised | {"unit": unit, "message": message} | more


class Stage:
    """Stands in for the service's loop."""

    def __init__(self, area="north", patience_s=600):
        self.history = []
        self.view = View(area, lambda limit: self.history[-limit:], patience_s)

    def show(self, dispatches, planned=(), **changes):
        self.history, last = dispatches, dispatches[-1]
        usual = {
            "state": "dispatching",
            "ready": Health(True, "ready"),
            "time_s": datetime.fromisoformat(last["start"]).timestamp(),
            "dispatch": last,
            "plan": {"seq": last["seq"], "intervals": list(planned)},
        }
        self.view.show(Snapshot(**usual | changes))

"""The real service, some hours into a day on which the forecast is low, a unit sticks and another trips."""

import math

from dispatchd import load_fleet
from dispatchd.model.times import iso
from tests.deploy.tools import PROJECT
from tests.service.rig import HOUR, NOON, Rig, seconds

INTERVAL_S = 900
READ_EVERY_S = 180
START_S = NOON - 6 * HOUR
GROUPS = {"G1": "Coal", "G2": "Coal", "G3": "Gas", "G4": "Gas", "G5": "Gas", "G6": "Oil"}


def forecast_mw(time_s):
    return 1020 - 130 * math.cos((time_s - START_S) / (2.6 * HOUR))


def true_load_mw(time_s):
    """The forecast for an interval is of its end. The load outgrows it through the morning."""
    return forecast_mw(time_s) + 7 * (time_s - START_S) / HOUR + 2 * math.sin(time_s / 400)


def on_its_ramp_mw(dispatch, unit, time_s):
    share = (time_s - seconds(dispatch["time"])) / (seconds(dispatch["end"]) - seconds(dispatch["time"]))
    start_mw = unit["setpoint_mw"] if unit["ramp_from_mw"] is None else unit["ramp_from_mw"]
    return start_mw + share * (unit["setpoint_mw"] - start_mw)


def eventful_day(folder):
    fleet = load_fleet(PROJECT / "config/six-unit.toml").spec.to_dict()
    for unit in fleet["units"]:
        unit |= {"group": GROUPS[unit["id"]]}
        unit.pop("initial_mw", None)
    schedule, telemetry = {"interval": "15m", "look_ahead": 6}, {"fresh_for": "5m"}
    rig = Rig(folder, fleet, at_s=START_S, schedule=schedule, telemetry=telemetry)
    rig.forecast(*(forecast_mw(START_S + INTERVAL_S * i) for i in range(1, 60)))
    frozen_mw = {}
    for time_s in range(round(START_S) + READ_EVERY_S, round(NOON) + 1, READ_EVERY_S):
        dispatch, hours = rig.last, (time_s - START_S) / HOUR
        rig.clock.advance(READ_EVERY_S)
        outputs_mw = {unit["id"]: on_its_ramp_mw(dispatch, unit, time_s) for unit in dispatch["units"]} | frozen_mw
        for name, output_mw in outputs_mw.items():
            rig.reading(name, output_mw)
        rig.send("load", {"time": iso(time_s), "load_mw": true_load_mw(time_s)})
        if hours == 2.5:
            frozen_mw["G3"] = outputs_mw["G3"]
        elif hours == 4:
            rig.command("derate", unit="G2", mw=170, until=iso(NOON + 6 * HOUR))
        elif hours == 4.6:
            frozen_mw["G6"] = 0
            rig.reading("G6", 0)
            rig.status("G6", online=False)
    return rig

"""What each thing that arrives does to the state. A bad one raises `InputError` and changes nothing."""

import logging

from dispatchd.model.errors import InputError
from dispatchd.model.times import iso
from dispatchd.service import delivery
from dispatchd.service.alarms import LONG_S
from dispatchd.service.forecasts.in_force import Taken
from dispatchd.service.inbox import Received
from dispatchd.service.messages import UnitStatus
from dispatchd.service.readings import built_for
from dispatchd.service.setup import load_setup
from dispatchd.service.state import State

log = logging.getLogger("dispatchd")


def take_forecast(state: State, taken: Taken) -> None:
    """Once it has been merged."""
    state.counters["forecasts"] += 1
    state.revisions.consider(at_once=bool(state.standing and state.standing.document["load_mw"] is None))
    log.info("forecast of %d points, issued at %s", taken.points, iso(taken.issued_s))
    if taken.mended:
        mended = "; ".join(taken.mended) + ("; further ceilings were mended too" if taken.more_mended else "")
        message = f"the loads of the forecast issued at {iso(taken.issued_s)} stand, but: {mended}"
        state.alarms.raise_("forecast_mended", message, for_s=LONG_S, again=True)


def take_status(state: State, status: UnitStatus, received: Received) -> None:
    fleet, name, now_s = state.setup.fleet, received.unit, state.clock.now_s()
    if name not in fleet.index:
        raise InputError(f"the fleet has no unit {name!r}")
    unit, share = fleet.spec.units[fleet.index[name]], state.settings.telemetry.plausible_share
    for key in ("p_min_mw", "p_max_mw", "fixed_mw"):
        if not share * min(unit.p_min_mw, 0) <= (mw := getattr(status, key) or 0) <= share * unit.p_max_mw:
            raise InputError(f"{key} is {mw:g}, but {name} {built_for(unit)}")
    within_s = received.stamp_precision_s
    if not state.units.statuses.take(name, status, within_s, received.retained, now_s):
        return
    state.counters["statuses"] += 1
    state.revisions.consider()
    log.info("status of %s: %s", name, status.model_dump_json(exclude_none=True))
    # A trip that has ended still leaves its unit at 0, unless the unit has been dispatched since.
    matters_from_s = min(state.standing.start_s, now_s) if state.standing else now_s
    if status.online is False and (not status.until or status.until.timestamp() > matters_from_s):
        # Noted at once: it may be back before the next dispatch, and must then start from 0.
        state.readings.tripped(name, min(status.time.timestamp() + within_s, now_s), now_s)
        state.track = state.track.tripped(fleet.index[name], state.slot().now_s)


def take_clock_step(state: State, step_s: float) -> None:
    state.track = state.track.clock_stepped(step_s, state.clock.now_s())
    message = f"the clock was set {'forward' if step_s > 0 else 'back'} by {abs(step_s):,.1f} s"
    state.alarms.raise_("clock_stepped", message, for_s=LONG_S, again=True)


def reload_fleet(state: State) -> None:
    try:
        setup = load_setup(state.settings)
    except InputError as error:
        message = f"the old fleet stays in force: {'; '.join(error.problems[:5])}"
        state.alarms.raise_("fleet_rejected", message, again=True)
        return
    state.setup = setup
    if setup.fleet.ids != state.track.ids:
        delivery.fit_to_fleet(state, state.track)
    state.readings.use_fleet(setup.fleet)
    state.revisions.consider()
    state.alarms.clear("fleet_rejected")
    log.info("reloaded %s: %d units", state.settings.fleet, len(setup.fleet))

"""Operators' commands: each is judged, recorded with who gave it and when, and answered."""

import logging

from dispatchd.model.errors import InputError
from dispatchd.service.anchors import Travel
from dispatchd.service.messages import Command, CommandAck
from dispatchd.service.recovery import stop_waiting
from dispatchd.service.state import State

log = logging.getLogger("dispatchd")


def obey(state: State, command: Command, retained: bool) -> CommandAck:
    now_s = state.clock.now_s()
    try:
        _admit(state, command, retained, now_s)
        ack = CommandAck(id=command.id, accepted=True, reason=_carry_out(state, command, now_s))
        state.counters["commands"] += 1
    except InputError as error:
        ack = CommandAck(id=command.id, accepted=False, reason=str(error))
    fields = command.model_dump(mode="json", exclude_none=True) | ack.model_dump()
    state.journal.note("command", now_s, fields)
    log.info("%s from %s: %s", command.action, command.by, ack.reason, extra={"fields": {"command": fields}})
    return ack


def _admit(state: State, command: Command, retained: bool, now_s: float) -> None:
    most_s, given_s, recent = state.settings.limits.command_age, command.time.timestamp(), state.recent_commands_s
    if retained:
        raise InputError("ignored: it was retained, so it would be given again at every restart")
    if now_s - given_s > most_s:
        raise InputError(f"ignored: it is over {most_s:g} s old")
    if command.id in recent:
        raise InputError("ignored: a command with this id has already been answered")
    # Once a command is too old to be obeyed, its id need not be remembered.
    for lapsed in [name for name, time_s in recent.items() if now_s - time_s > most_s]:
        del recent[lapsed]
        state.journal.remember(f"command/{lapsed}", None)
    recent[command.id] = max(given_s, now_s)
    state.journal.remember(f"command/{command.id}", recent[command.id])


def _carry_out(state: State, command: Command, now_s: float) -> str:
    match command.action:
        case "hold":
            state.keep_hold(command.by)
            return "the setpoints are held until `resume`"
        case "resume":
            return _resume(state, command, now_s)
        case "redispatch":
            if state.held_by is not None or state.blind:
                raise InputError("the service is waiting for `resume`")
            if state.standing is None and state.forecasts.demand(state.slot().start_s) is None:
                raise InputError("there is no forecast for this interval")
            state.revisions.consider(because=f"redispatch by {command.by}")
            return "the interval is being dispatched again"
    return _order(state, command, now_s)


def _resume(state: State, command: Command, now_s: float) -> str:
    standing, done = state.standing, []
    if state.held_by is not None:
        state.keep_hold(None)
        done.append("the hold is lifted")
        if standing and standing.document["status"] == "held":
            state.revisions.consider(because=f"resume by {command.by}")
    if state.blind:
        stop_waiting(state, now_s)
        done.append("units with no telemetry ramp from initial_mw, or without a limit")
    if standing and now_s < standing.start_s - state.settings.schedule.interval:
        state.standing = None
        state.track = state.track.stopped(now_s)
        state.travel = Travel(state.track)
        done.append("the clock is taken to be right")
    state.revisions.consider()
    return "; ".join(done) or "nothing was held"


def _order(state: State, command: Command, now_s: float) -> str:
    fleet = state.setup.fleet
    if not command.unit or command.unit not in fleet.index:
        raise InputError(f"the fleet has no unit {command.unit!r}")
    unit = fleet.spec.units[fleet.index[command.unit]]
    if command.mw is not None and not unit.p_min_mw <= command.mw <= unit.p_max_mw:
        span = f"{unit.p_min_mw:g}{' to ' if unit.p_min_mw < 0 else '-'}{unit.p_max_mw:g} MW"
        raise InputError(f"{command.mw:g} MW is outside {unit.id}'s range of {span}")
    if command.action == "fix" and any(low < (command.mw or 0) < high for low, high in unit.zones_mw):
        raise InputError(f"{command.mw:g} MW is inside one of {unit.id}'s prohibited zones")
    if command.until and command.until.timestamp() <= now_s:
        raise InputError("its `until` has passed")
    state.units.take_order(command)
    state.revisions.consider()
    outcomes = {
        "take_out": "ramps down to 0 MW",
        "derate": f"is limited to {command.mw or 0:g} MW",
        "fix": f"is fixed at {command.mw or 0:g} MW",
        "release": "is under no operator's order",
    }
    return f"{unit.id} {outcomes[command.action]}"

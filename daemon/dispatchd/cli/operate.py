"""Operators' commands, sent to a running service through its broker."""

import getpass
import inspect
import time
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from dispatchd.cli.output import JsonFlag, print_json
from dispatchd.cli.run import ConfigOption
from dispatchd.model.errors import InputError
from dispatchd.model.schema import validate
from dispatchd.model.times import iso, parse_duration_s

Username = Annotated[str | None, typer.Option(help="Log in to the broker as this user, not as the service.")]
PasswordFile = Annotated[Path | None, typer.Option(help="A file that holds that user's password.")]
By = Annotated[str | None, typer.Option(help="Who gives the command.", show_default="the login name")]
UnitId = Annotated[str, typer.Argument(metavar="UNIT", help="The unit's id.")]
Mw = Annotated[float, typer.Argument(metavar="MW", help="An output within the unit's range.")]
BiasMw = Annotated[float, typer.Argument(metavar="MW", help="More load, or less if it is negative.")]
AlarmCode = Annotated[str, typer.Argument(metavar="CODE", help="The alarm's code, such as not_following.")]
AlarmUnit = Annotated[str | None, typer.Option(help="Only this unit's alarm. Absent: all with this code.")]
Until = Annotated[str | None, typer.Option(help="When it lapses: a time with an offset, or a duration such as 2h.")]

WAIT_S = 20.0
"""Longer than a solve may keep the service from answering."""


Fields = dict[str, object]


def _send(
    fields: Fields,
    *,
    config: ConfigOption,
    by: By = None,
    username: Username = None,
    password_file: PasswordFile = None,
    as_json: JsonFlag = False,
) -> None:
    from dispatchd.adapters.sender import login_as, send_command
    from dispatchd.protocol.messages import Command
    from dispatchd.settings.service import load_settings

    settings = load_settings(config)
    try:
        by = by or username or getpass.getuser()
    except (KeyError, OSError):
        raise InputError("this account has no login name; give --by") from None
    command = validate(Command, {"id": str(uuid.uuid4()), "time": iso(time.time()), "by": by} | fields, "command")
    ack = send_command(login_as(settings.mqtt, username, password_file), settings.area, command, WAIT_S)
    if as_json:
        print_json(ack.model_dump())
    elif ack.accepted:
        print(f"accepted: {ack.reason}")
    if not ack.accepted:
        raise InputError(f"refused: {ack.reason}")


def _sent(describe: Callable[..., Fields]) -> Callable[..., None]:
    """A command that takes the arguments of `describe` and the options of `_send`, and sends what the one gives."""
    own, shared = (list(inspect.signature(function).parameters.values()) for function in (describe, _send))

    def command(**given: Any) -> None:
        _send(describe(**{each.name: given.pop(each.name) for each in own}), **given)

    parameters = own + shared[1:]
    command.__doc__, command.__annotations__ = describe.__doc__, {each.name: each.annotation for each in parameters}
    vars(command)["__signature__"] = inspect.Signature(parameters)
    return command


@_sent
def hold() -> Fields:
    """Keep the setpoints as they are until `resume`."""
    return {"action": "hold"}


@_sent
def resume() -> Fields:
    """Dispatch again after a hold, a lost journal or a clock set far back."""
    return {"action": "resume"}


@_sent
def redispatch() -> Fields:
    """Revise the present interval now."""
    return {"action": "redispatch"}


@_sent
def takeout(unit: UnitId, until: Until = None) -> Fields:
    """Ramp a unit down to 0 and keep it there."""
    return {"action": "take_out", "unit": unit, "until": _time(until)}


@_sent
def derate(unit: UnitId, mw: Mw, until: Until = None) -> Fields:
    """Keep a unit at or below an output."""
    return {"action": "derate", "unit": unit, "mw": mw, "until": _time(until)}


@_sent
def fix(unit: UnitId, mw: Mw, until: Until = None) -> Fields:
    """Run a unit at one output."""
    return {"action": "fix", "unit": unit, "mw": mw, "until": _time(until)}


@_sent
def release(unit: UnitId) -> Fields:
    """End a unit's take-out, derate, fix and ignore-meter, and a trip that a gateway measured."""
    return {"action": "release", "unit": unit}


@_sent
def bias(mw: BiasMw, until: Until = None) -> Fields:
    """Add to the forecast load. A bias of 0 ends it."""
    return {"action": "bias", "mw": mw, "until": _time(until)}


@_sent
def ignore_meter(unit: UnitId, until: Until = None) -> Fields:
    """Use none of a unit's readings, and take it to follow its setpoints."""
    return {"action": "ignore_meter", "unit": unit, "until": _time(until)}


@_sent
def acknowledge(code: AlarmCode, unit: AlarmUnit = None) -> Fields:
    """Mark an active alarm as seen. It stays active until its cause has gone."""
    return {"action": "acknowledge", "code": code, "unit": unit}


def _time(until: str | None) -> str | None:
    try:
        return until and iso(time.time() + parse_duration_s(until))
    except (ValueError, OverflowError):
        return until

"""Flags that several commands take, declared once as a dataclass whose fields all default to None.

@with_flags
def solve(fleet_file: FleetFile, solving: SolvingFlags, reading: FleetFlags): ...
"""

import inspect
from collections.abc import Callable
from dataclasses import fields, is_dataclass
from functools import wraps
from typing import Any

import typer


def flag(panel: str, text: str, metavar: str, *names: str) -> Any:
    """An option that `--help` lists under the heading `panel`."""
    return typer.Option(*names, help=text, metavar=metavar, show_default=False, rich_help_panel=panel)


def with_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer each parameter that is a group of flags as those flags. Groups share a flag that both have."""
    parameters = inspect.signature(command, eval_str=True).parameters
    groups = {
        name: parameter.annotation
        for name, parameter in parameters.items()
        if inspect.isclass(parameter.annotation) and is_dataclass(parameter.annotation)
    }
    own = {name: p.replace(kind=p.KEYWORD_ONLY) for name, p in parameters.items() if name not in groups}
    flags = {
        field.name: inspect.Parameter(field.name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=field.type)
        for group in groups.values()
        for field in fields(group)
    }

    @wraps(command)
    def run(**given: Any) -> None:
        built = {name: group(**{f.name: given[f.name] for f in fields(group)}) for name, group in groups.items()}
        command(**{name: given[name] for name in own}, **built)

    shown = [*own.values(), *flags.values()]
    run.__signature__ = inspect.Signature(shown)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in shown}
    return run

"""The `dispatchd` command. A command's module is imported only when it runs, so that `solve` starts quickly."""

import sys
from importlib import import_module

import typer

from dispatchd.model.errors import DispatchError, InputError

# Command -> module of this package. The module has a function of the command's name, or a `typer.Typer` for a group.
COMMANDS = {
    "run": "run",
    "demo": "demo",
    "solve": "solve",
    "simulate": "simulate",
    "plan": "simulate",
    "compare": "compare",
    "check": "check",
    "forecast": "forecast",
    "fit": "fit",
    "schema": "schema",
    "history": "history",
    "replay": "history",
    **dict.fromkeys(("hold", "resume", "redispatch", "takeout", "derate", "fix", "release"), "operate"),
    "plant": "demo",
}


def build(only: str | None = None) -> typer.Typer:
    app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
    app.callback()(_root)
    for name in [only] if only in COMMANDS else COMMANDS:
        command = getattr(import_module(f"{__name__}.{COMMANDS[name]}"), name)
        if isinstance(command, typer.Typer):
            app.add_typer(command, name=name)
        else:
            # A pump is fixed at a negative output, which must not be taken for a flag.
            app.command(name, context_settings={"ignore_unknown_options": name in ("fix", "derate")})(command)
    return app


def main(argv: list[str] | None = None) -> None:
    """Exit with 0; 2 for bad input; 3 where an interval is short or in surplus; 1 for anything else."""
    argv = sys.argv[1:] if argv is None else argv
    try:
        build(argv[0] if argv else None)(argv, prog_name="dispatchd")
    except InputError as error:
        print(*(f"error: {problem}" for problem in error.problems), sep="\n", file=sys.stderr)
        sys.exit(2)
    except (DispatchError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(1)


def _version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"dispatchd {version('dispatchd')}")
        raise typer.Exit


def _root(version: bool = typer.Option(False, "--version", callback=_version, help="Print the version.")) -> None:
    """Economic dispatch: load forecasts in, checked setpoints out."""

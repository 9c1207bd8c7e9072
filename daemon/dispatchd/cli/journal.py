"""`dispatchd journal copy`: back up a journal, or move it between SQLite and PostgreSQL."""

from pathlib import Path
from typing import Annotated

import typer

from dispatchd.cli.output import JsonFlag, print_json, warn
from dispatchd.cli.run import ConfigOption

journal = typer.Typer(no_args_is_help=True, help="Back up the journal, or move it between SQLite and PostgreSQL.")

_PLACE = "URL_OR_FILE"


@journal.command()
def copy(
    config: ConfigOption,
    to: Annotated[str, typer.Option(metavar=_PLACE, help="A new SQLite file, or a postgresql:// URL.")],
    origin: Annotated[
        str | None, typer.Option("--from", metavar=_PLACE, help="Copy this journal, and not the one in the settings.")
    ] = None,
    password_file: Annotated[Path | None, typer.Option(help="The password for a URL that is given here.")] = None,
    append: Annotated[
        bool, typer.Option("--append", help="Add to the journal in PostgreSQL what came after its last entry.")
    ] = False,
    plain: Annotated[bool, typer.Option("--plain", help="Write a file in format 1, with nothing compressed.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """Copy a journal, even while the service runs, and verify the copy. Nothing is ever overwritten."""
    from dispatchd.journal.copying import places
    from dispatchd.settings.service import load_settings

    settings = load_settings(config)
    source = places.place_named(origin, "--from", settings, password_file) if origin else places.own_place(settings)
    target = places.place_named(to, "--to", settings, password_file)
    copied = places.copy(settings.area, source, target, append=append, plain=plain)
    for seq in copied.superseded:
        warn(f"{places.name_of(target)}: its own dispatch {seq} had no answer from the broker, and is superseded")
    if as_json:
        print_json({"to": places.name_of(target)} | copied._asdict())
    else:
        last = f", up to dispatch {copied.last_seq}" if copied.last_seq else ""
        print(f"{places.name_of(target)}: {copied.entries:,} entries copied and verified{last}")

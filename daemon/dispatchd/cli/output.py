"""How commands print: one JSON document for programs, or a table for people."""

import json
import sys
from collections.abc import Iterable, Iterator, Sequence
from time import monotonic
from typing import Annotated, TypeVar

import typer

T = TypeVar("T")
JsonFlag = Annotated[bool, typer.Option("--json", metavar="", help="Print one JSON document instead of a table.")]


def print_json(document: object) -> None:
    """Print strict JSON on one line."""
    print(json.dumps(document, allow_nan=False))


def print_table(headers: Sequence[str], rows: Iterable[Sequence[str]], left: Sequence[int] = (0,)) -> None:
    """Columns in `left` align left, the rest right. Cells are never cut, wrapped or read as markup."""
    from rich.cells import cell_len

    lines = [headers, *rows]
    widths = [max(cell_len(line[column]) for line in lines) for column in range(len(headers))]
    for line in lines:
        pads = [" " * (width - cell_len(cell)) for cell, width in zip(line, widths, strict=True)]
        print(
            "  ".join(c + p if i in left else p + c for i, (c, p) in enumerate(zip(line, pads, strict=True))).rstrip()
        )


def figure(value: float | None, decimals: int = 2) -> str:
    """A number for a table, or a dash where it is not known."""
    return "-" if value is None else f"{value:z,.{decimals}f}"


def warn(message: str) -> None:
    """Warnings go to standard error, so that a result can be piped."""
    print(f"warning: {message}", file=sys.stderr)


def progress(items: Iterable[T], total: int) -> Iterator[T]:
    """On a terminal, a bar appears once the work has taken a second, and leaves no trace."""
    remaining, started_s = iter(items), monotonic()
    for done, item in enumerate(remaining, 1):
        yield item
        if monotonic() - started_s > 1 and sys.stderr.isatty():
            from rich.console import Console
            from rich.progress import track

            yield from track(remaining, "Solving", total, done, console=Console(stderr=True), transient=True)

"""Running benchmarks, and printing their rows as a Markdown table."""

import traceback
from pkgutil import resolve_name

import pytest


def print_rows(benchmarks, file):
    """One that fails gets a row that says why, and the rest go on. Gives the exit status: None, or which failed."""
    print("| Work | dispatchd | Beside | Result | Target | Met |\n|---|---|---|---|---|---|", file=file)
    failed = []
    for name, place in benchmarks.items():
        try:
            for *cells, met in resolve_name(place)():
                print("|", " | ".join([*cells, "" if met is None else "yes" if met else "**no**"]), "|", file=file)
        # A peer's wrong answer is an exit, and the tests' servers fail or skip in pytest's way.
        except (Exception, SystemExit, pytest.fail.Exception, pytest.skip.Exception) as error:
            traceback.print_exc()
            cause = " ".join(f"{type(error).__name__}: {error}".split())[:200].replace("|", r"\|")
            print(f"| `{name}` |  |  | failed: {cause} |  | **no** |", file=file)
            failed.append(name)
    return f"These benchmarks failed: {', '.join(failed)}" if failed else None

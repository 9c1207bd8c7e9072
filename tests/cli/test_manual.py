"""The manual's examples run, its tables match the code, and its links lead somewhere."""

import contextlib
import doctest
import io
import json
import re
import shlex
from pathlib import Path
from typing import get_args

import pytest
from pydantic import BaseModel

from dispatchd.cli import COMMANDS, main
from dispatchd.engine import api
from dispatchd.model.options import Method
from dispatchd.model.spec import FleetSpec
from dispatchd.solvers.registry import METHODS

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def page(name):
    return (ROOT / "docs" / name).read_text()


def show(line, *fields):
    def plain(value):
        return round(value, 2) + 0 if isinstance(value, float) else value

    with contextlib.redirect_stdout(io.StringIO()) as printed, contextlib.suppress(SystemExit):
        main([*shlex.split(line), "--json"])
    answer = json.loads(printed.getvalue())
    for each in answer.get("dispatches", [answer]):
        values = [plain(each[key]) if key in each else [plain(unit[key]) for unit in each["units"]] for key in fields]
        print(*(f"{key} {value}" for key, value in zip(fields, values, strict=True)), sep="  ")


@pytest.mark.parametrize("path", [path for path in PAGES if ">>>" in path.read_text()], ids=lambda path: path.name)
def test_examples(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    two = re.search(r"```toml\n(.*?)```", page("dispatch.md"), re.DOTALL)[1]
    files = {
        "two.toml": two,
        "lossy.toml": f"{two}[losses]\nb = [[1e-4, 0], [0, 0]]",
        "zoned.toml": two.replace('"A"', '"A"\nprohibited_zones_mw = [[150, 165]]'),
        "wind.toml": two.partition('id = "B"')[0] + 'id = "W"\nkind = "renewable"\np_min_mw = 0\np_max_mw = 150',
        "two-hours.csv": "start,load_mw\n2026-01-05T00:00Z,240\n2026-01-05T01:00Z,345",
    }
    for name, text in files.items():
        Path(name).write_text(text)
    failed, attempted = doctest.testfile(str(path), module_relative=False, globs={"show": show})
    assert attempted > failed == 0


def test_the_docstring_example():
    assert doctest.testmod(api) == (0, 3)


def fleet_rows(model=FleetSpec, prefix=""):
    for name, field in model.model_fields.items():
        plain = field.default not in (None, (), "") and not field.default_factory
        default = "required" if field.is_required() else json.dumps(field.default) if plain else ""
        yield f"| `{prefix}{name}` | {default} | {field.description} |"
        for inner in tables_in(field.annotation):
            # A fuel has the keys of a cost, which need no second listing.
            yield from (row for row in fleet_rows(inner, f"{prefix}{name}.") if name != "fuels" or "_mw`" in row)


def tables_in(annotation):
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return [annotation]
    return [table for inner in get_args(annotation) for table in tables_in(inner)]


def test_the_fleet_keys():
    assert page("fleet.md").rpartition("|---|---|---|\n")[2].splitlines() == list(fleet_rows())


def test_every_command_and_method_is_listed():
    assert set(METHODS) == set(get_args(Method))
    assert [name for name in METHODS if f"`{name}`" not in page("methods.md")] == []
    assert [name for name in COMMANDS if not re.search(f"`{name}[ `]", page("commands.md"))] == []


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.name)
def test_links(path):
    assert path.name == "README.md" or f"docs/{path.name}" in PAGES[0].read_text()
    for target, heading in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", path.read_text()):
        linked = path.parent / target if target else path
        assert linked.exists(), target
        if heading:
            titles = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert heading in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]

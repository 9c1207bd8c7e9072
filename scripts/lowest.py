"""Print pip's constraints for the lowest versions that pyproject.toml allows.

A package with a lower bound there is held to exactly that version. Any other is held to at most its version in
constraints.txt, so that pip may go back as far as the old packages need, and a new release changes nothing.
"""

import re
import sys
import tomllib
from pathlib import Path

PROJECT = Path(__file__).parents[1]
TOOLS_ONLY = ("test", "checks")
"""Extras that no user installs, and whose packages therefore need no bound."""


def package(requirement: str) -> str:
    return re.sub(r"[-_.]+", "-", re.split(r"[^\w.-]", requirement)[0]).lower()


def lower_bounds(pyproject: str) -> dict[str, str]:
    """Of every package that a user may install. Raises `ValueError` for one that has no bound to test."""
    document = tomllib.loads(pyproject)
    project = document["project"]
    groups = {"build": document["build-system"]["requires"], "run": project["dependencies"]}
    bounds = {}
    for group, requirements in (groups | project["optional-dependencies"]).items():
        for requirement in requirements:
            if bound := re.search(r"(?:>=|==|~=)\s*([\w.]+)", requirement.partition(";")[0]):
                bounds[package(requirement)] = bound[1]
            elif group not in TOOLS_ONLY and package(requirement) != project["name"]:
                raise ValueError(f"pyproject.toml: {requirement!r} needs a lower bound, written with >=")
    return bounds


def constraints(pyproject: str, pins: str) -> list[str]:
    bounds = lower_bounds(pyproject)
    others = [pin for pin in pins.splitlines() if "==" in pin and package(pin) not in bounds]
    return [f"{name}=={version}" for name, version in bounds.items()] + [pin.replace("==", "<=") for pin in others]


if __name__ == "__main__":
    try:
        print(*constraints(*((PROJECT / name).read_text() for name in ("pyproject.toml", "constraints.txt"))), sep="\n")
    except ValueError as error:
        sys.exit(f"error: {error}")

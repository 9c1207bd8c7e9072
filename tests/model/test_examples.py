"""The examples in the docstrings of the maths and the file readers give what they say."""

import doctest
import importlib
from pathlib import Path

import pytest

import dispatchd

ROOT = Path(dispatchd.__file__).parent
WITH_EXAMPLES = [
    ".".join(("dispatchd", *path.relative_to(ROOT).with_suffix("").parts))
    for package in ("model", "engine", "solvers", "fuel", "files")
    for path in sorted((ROOT / package).rglob("*.py"))
    if ">>> " in path.read_text(encoding="utf-8")
]


@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_the_examples_in_docstrings(module):
    failed, attempted = doctest.testmod(importlib.import_module(module))
    assert attempted and not failed

"""The versions that `make test-lowest` installs follow from pyproject.toml."""

import tomllib

import pytest
from packaging.requirements import Requirement

from scripts.lowest import constraints, lower_bounds
from tests.deploy.tools import PROJECT

EXAMPLE = """
build-system.requires = ["builder>=1.2"]
[project]
name = "example"
dependencies = ["Some_Solver<4,>=3.11", "client[tls] >= 2.0 ; python_version >= '3.11'"]
optional-dependencies = { frames = ["tables>=1.5"], test = ["example[frames]", "runner"] }
"""


def test_a_bound_is_held_exactly_and_any_other_package_to_its_pin_at_most():
    pins = "# A comment\nsome-solver==3.20\nrunner==9.2\nindirect==1.0\n"
    wanted = ["builder==1.2", "some-solver==3.11", "client==2.0", "tables==1.5", "runner<=9.2", "indirect<=1.0"]
    assert constraints(EXAMPLE, pins) == wanted


@pytest.mark.parametrize("bound", ["<4,>=3.11", " >= 2.0 ", ">=1.5", ">=1.2"])
def test_a_dependency_with_no_lower_bound_is_refused(bound):
    with pytest.raises(ValueError, match="needs a lower bound"):
        lower_bounds(EXAMPLE.replace(bound, ""))


def test_the_lowest_version_of_each_dependency_is_one_that_the_project_allows():
    text = (PROJECT / "pyproject.toml").read_text()
    bounds = lower_bounds(text)
    for requirement in map(Requirement, tomllib.loads(text)["project"]["dependencies"]):
        assert bounds[requirement.name] in requirement.specifier

"""Errors and warnings for two callers: one gives `--date-order` in a shell, the other `date_order=` in Python."""

import re
import sys
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager

from dispatchd.model.errors import InputError

_KEYWORDS_OF_SPECIAL_FLAGS = {"hour-ending": "hour_ending=True", "hour-beginning": "hour_ending=False"}


class KeywordError(InputError):
    """A bad keyword. Each problem begins with the keyword's name, which the command line shows as its flag."""

    def as_flags(self) -> list[str]:
        """The problems, for someone who gave flags."""
        parts = (problem.partition(": ") for problem in self.problems)
        return [f"--{name.replace('_', '-')}: {cause}" for name, _, cause in parts]


class IntervalWarning(str):
    """A warning of what happened in a run's intervals, as opposed to a doubt about its input."""


def with_keywords(message: str, keywords: Collection[str]) -> str:
    """The message, then the Python name of each flag that it advises. It may quote a file, so it is not rewritten."""
    spellings = [
        f"--{flag} is {_KEYWORDS_OF_SPECIAL_FLAGS.get(flag) or flag.replace('-', '_') + '='}"
        for flag in dict.fromkeys(re.findall(r"(?<![\w-])--([a-z][a-z-]*)", message))
        if flag.replace("-", "_") in keywords or flag in _KEYWORDS_OF_SPECIAL_FLAGS
    ]
    return f"{message} (in Python, {' and '.join(spellings)})" if spellings else message


@contextmanager
def errors_with_keywords(keywords: Collection[str]) -> Iterator[None]:
    """Add the Python names to the text of an `InputError`. Its `problems`, which the command line prints, stay."""
    try:
        yield
    except InputError as error:
        error.args = (with_keywords("\n".join(error.problems), keywords),)
        raise


def warn_the_caller(message: str) -> None:
    """Issue a `UserWarning` that points at the caller's own line, however deep in this package it arose."""
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == "dispatchd":
        level, frame = level + 1, frame.f_back
    warnings.warn(str(message), stacklevel=level)

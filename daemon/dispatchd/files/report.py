"""What is wrong with one file, gathered so that the user hears all of it at once."""

import re
from typing import NoReturn, TypeVar

from pydantic import BaseModel

from dispatchd.files.text import Warn
from dispatchd.model.errors import InputError
from dispatchd.model.schema import MAX_PROBLEMS, validate

M = TypeVar("M", bound=BaseModel)


class Report:
    def __init__(self, source: str, warn: Warn) -> None:
        self.source = source
        self._warn = warn
        self._problems: list[tuple[int, str]] = []
        self._unlisted = 0

    @property
    def has_errors(self) -> bool:
        return bool(self._problems)

    def silenced(self) -> "Report":
        """A report that nobody hears, for trying a reading out."""
        return Report(self.source, lambda _: None)

    def warn(self, place: str, text: str) -> None:
        self._warn(self._line(place, text))

    def error(self, place: str, cause: str) -> None:
        if len(self._problems) >= MAX_PROBLEMS:
            self._unlisted += 1
            return
        number = re.search(r"^\w+ [A-Z]*(\d+)", place)
        self._problems.append((int(number[1]) if number else 0, self._line(place, cause)))

    def validated(self, model: type[M], data: object, place: str) -> M | None:
        """`data` as a `model`, or None once its problems are noted."""
        try:
            return validate(model, data, "")
        except InputError as error:
            for problem in error.problems:
                self.error(place, problem)
            return None

    def refuse(self, place: str, cause: str) -> NoReturn:
        """Stop at a problem that leaves nothing more to read."""
        self.error(place, cause)
        raise self._failure() from None

    def raise_errors(self) -> None:
        if self._problems:
            raise self._failure()

    def _failure(self) -> InputError:
        lines = [line for _, line in sorted(self._problems, key=lambda problem: problem[0])]
        return InputError(*lines, *([self._line("", f"and {self._unlisted} more problems")] if self._unlisted else []))

    def _line(self, place: str, text: str) -> str:
        return ": ".join(filter(None, (self.source, place, text)))

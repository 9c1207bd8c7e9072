"""What every file and message model shares: strict fields, and errors that name their place and cause."""

import difflib
import re
import unicodedata
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime
from typing import Annotated, Any, TypeVar, get_args

from pydantic import AfterValidator, AwareDatetime, BaseModel, BeforeValidator, ConfigDict, Field, ValidationError
from pydantic_core import ErrorDetails

from dispatchd.model.errors import InputError

MAX_MW = 1e8
MAX_PROBLEMS = 50


class Strict(BaseModel):
    """A frozen model that refuses unknown keys."""

    # Building on first use keeps the start of a command from paying for models that it never reads.
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)


def _name(text: str) -> str:
    # Names become topic levels and tag values, so nothing that either would interpret may pass.
    if not _NAME.fullmatch(text) and not all(_is_letter_or_mark(c) or c in " ._-" for c in text):
        raise ValueError("may hold only letters, digits, spaces and . _ -")
    if text != text.strip():
        raise ValueError("must not begin or end with a space")
    return text


def _is_letter_or_mark(character: str) -> bool:
    return unicodedata.category(character)[0] in "LMN"


def _written_time(value: object) -> object:
    # Pydantic would read a number as seconds or milliseconds since 1970, whichever seemed likelier.
    if not isinstance(value, datetime) and not (isinstance(value, str) and _DATE.match(value)):
        raise ValueError("must be an ISO 8601 time with an offset, such as 2026-01-05T12:00:00Z")
    return value


def _utc(time: datetime) -> datetime:
    if not 1970 <= time.year < 3000:
        raise ValueError("must lie between the years 1970 and 2999")
    return time.astimezone(UTC)


_NAME = re.compile(r"[A-Za-z0-9 ._-]+")
_DATE = re.compile(r"\d{4}-\d\d-\d\d")

Number = Annotated[float, Field(strict=True, ge=-1e15, le=1e15)]
Megawatts = Annotated[float, Field(strict=True, ge=0, le=MAX_MW)]
Positive = Annotated[float, Field(strict=True, gt=0, le=1e15)]
Flag = Annotated[bool, Field(strict=True)]
Name = Annotated[str, Field(min_length=1, max_length=100), AfterValidator(_name)]
Time = Annotated[AwareDatetime, BeforeValidator(_written_time), AfterValidator(_utc)]

M = TypeVar("M", bound=BaseModel)


def validate(model: type[M], data: object, source: str, *, first_index: int = 0, listed: int = MAX_PROBLEMS) -> M:
    """Build `model` from plain data, or raise an `InputError` that lists the problems in `source`.

    Where `data` holds only a part of the source's outermost list, `first_index` is where that part begins.
    """
    try:
        return model.model_validate(data)
    except ValidationError as error:
        raise explain(error, model, data, source, first_index, listed) from None


def explain(
    error: ValidationError,
    model: type[BaseModel],
    data: object,
    source: str,
    first_index: int = 0,
    listed: int = MAX_PROBLEMS,
) -> InputError:
    """Reword Pydantic's errors. Values are quoted only where they are numbers, so no secret is repeated."""
    details = error.errors(include_url=False)
    lines = [
        ": ".join(filter(None, (source, _place(d, data, first_index), _cause(d, model)))) for d in details[:listed]
    ]
    if len(details) > listed:
        lines.append(f"{source}: and {len(details) - listed} more problems")
    return InputError(*lines)


def nearest_key(key: str, known: list[str]) -> str:
    """The known key that a misspelt one most resembles."""
    return difflib.get_close_matches(key.strip().lower()[:100], known, n=1, cutoff=0)[0]


def _place(detail: ErrorDetails, data: Any, first_index: int) -> str:
    place = ""
    for step in detail["loc"][: -1 if detail["type"] == "extra_forbidden" else None]:
        try:
            data = data[step]
        except (LookupError, TypeError):
            data = None
        if isinstance(step, int):
            name = data.get("id") if isinstance(data, Mapping) else None
            place += f"[{first_index + step}]" + (f" ({_printable(name)})" if isinstance(name, str) else "")
            first_index = 0
        else:
            place += f".{_printable(step)}"
    return place.removeprefix(".")


def _printable(text: str) -> str:
    return repr(text[:100])[1:-1]


def _cause(detail: ErrorDetails, model: type[BaseModel]) -> str:
    if detail["type"] == "extra_forbidden":
        *path, key = detail["loc"]
        for step in path:
            if step in model.model_fields:
                model = next(_models_in(model.model_fields[str(step)].annotation), model)
        nearest = nearest_key(str(key), [field.alias or name for name, field in model.model_fields.items()])
        return f"unknown key {str(key)[:100]!r}; the nearest known key is {nearest!r}"
    if detail["type"] == "missing":
        return "is required"
    if detail["type"] in ("model_type", "dict_type"):
        return "must be a table of keys and values"
    cause = detail["msg"].removeprefix("Value error, ").replace("Input should", "must").replace("tuple", "list")
    value = detail["input"]
    quoted = isinstance(value, float | int) and detail["type"] != "string_type" and not abs(value) > 1e300
    return f"{cause}, not {value}" if quoted else cause


def _models_in(annotation: object) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for inner in get_args(annotation):
        yield from _models_in(inner)

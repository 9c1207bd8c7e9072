"""Durations and instants. Inside the program an instant is seconds since 1970, UTC."""

import math
import re
from datetime import UTC, datetime

HOUR_S = 3600
DAY_S = 86_400
_SECONDS = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": DAY_S}
_TERM = r"(\d{1,9}(?:\.\d{1,9})?)\s*(s|min|m|h|d)\s*"


def parse_duration_s(text: str) -> float:
    """Read "90s", "5m", "1h30m" and the like, or raise `ValueError`."""
    cleaned = text.strip().lower()
    if not re.fullmatch(f"(?:{_TERM})+", cleaned):
        raise ValueError(f'{text[:40]!r} is not a duration such as "30s", "5m" or "1h"')
    return sum(float(count) * _SECONDS[unit] for count, unit in re.findall(_TERM, cleaned))


def parse_interval_s(text: str) -> int:
    """Read a dispatch interval: whole seconds that divide a day."""
    seconds = parse_duration_s(text)
    if seconds < 1 or not seconds.is_integer() or DAY_S % seconds:
        raise ValueError(f'{text[:40]!r} must be from "1s" to "24h" and divide a day')
    return int(seconds)


def interval_start_s(time_s: float, interval_s: float, offset_s: float = 0) -> float:
    """The start of the interval that holds `time_s`."""
    return math.floor((time_s - offset_s) / interval_s) * interval_s + offset_s


def iso(time_s: float) -> str:
    """An instant as we write it: 2026-01-05T12:00:00Z."""
    return datetime.fromtimestamp(time_s, UTC).isoformat().replace("+00:00", "Z")

"""The kinds of number that devices store, and which values each can hold."""

import math
import struct
from typing import NamedTuple

LARGEST_FLOAT32 = 3.4028234e38


class NumberType(NamedTuple):
    """A device's way to store a number, such as a 16-bit integer."""

    name: str
    code: str
    """Its letter in the `struct` module."""
    lowest: float
    highest: float

    @property
    def is_whole(self) -> bool:
        return self.code not in "fd"

    def nearest(self, value: float) -> float | None:
        """What the device would store for `value`, or None if that is out of range. Never wrapped or clipped."""
        if not math.isfinite(value):
            return None
        stored = round(value) if self.is_whole else value
        if not self.lowest <= stored <= self.highest:
            return None
        return float(struct.unpack("f", struct.pack("f", stored))[0]) if self.code == "f" else stored


def _integers(bits: int, code: str) -> list[NumberType]:
    half = 2 ** (bits - 1)
    return [NumberType(f"int{bits}", code, -half, half - 1), NumberType(f"uint{bits}", code.upper(), 0, 2 * half - 1)]


TYPES = {
    each.name: each
    for each in (
        NumberType("bool", "?", 0, 1),
        *_integers(8, "b"),
        *_integers(16, "h"),
        *_integers(32, "i"),
        *_integers(64, "q"),
        NumberType("float32", "f", -LARGEST_FLOAT32, LARGEST_FLOAT32),
        NumberType("float64", "d", -math.inf, math.inf),
    )
}

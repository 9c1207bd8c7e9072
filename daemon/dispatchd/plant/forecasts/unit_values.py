"""What points say of single units, buses and lines, packed into twelve bytes each."""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dispatchd.model.arrays import Floats
from dispatchd.model.forecast import ForecastPoint
from dispatchd.plant.forecasts.steps import Steps

UNIT_VALUE = np.dtype([("unit", np.int32), ("available_mw", np.float64)])
"""A unit's ceiling in one point, or with NaN its planned outage. A bus's load and a line's outage are kept likewise."""

_BUS, _LINE = "bus/", "line/"
"""No id has a slash, so these keep a bus or a line apart from a unit of the same id."""

AT_ONCE = 100_000
"""So many are unpacked at a time, which bounds the memory that averaging takes."""

Packed = NDArray[np.object_]
"""For each point, its `UNIT_VALUE` records as bytes."""


class Named(NamedTuple):
    """What is said of units, buses and lines by name, under the keys of a forecast's point."""

    available_mw: dict[str, float]
    offline: tuple[str, ...]
    bus_load_mw: dict[str, float]
    lines_out: tuple[str, ...]

    def to_plain(self) -> dict[str, object]:
        """A forecast that says nothing of the grid has none of its keys."""
        return {key: value for key, value in self._asdict().items() if value or key in ("available_mw", "offline")}


class UnitNumbers:
    """A number for each unit, bus and line that a forecast has named. They outlast a reload, which may reorder them."""

    def __init__(self) -> None:
        self.ids: list[str] = []
        self._numbers: dict[str, int] = {}

    def pack(self, point: ForecastPoint) -> bytes:
        """The point's ceilings, bus loads and outages, as `UNIT_VALUE` records."""
        if not (point.available_mw or point.offline or point.bus_load_mw or point.lines_out):
            return b""
        values = [*(point.available_mw or {}).items(), *dict.fromkeys(point.offline or (), math.nan).items()]
        values += [(_BUS + name, mw) for name, mw in (point.bus_load_mw or {}).items()]
        values += [(_LINE + name, math.nan) for name in dict.fromkeys(point.lines_out or ())]
        for name, _ in values:
            if name not in self._numbers:
                self._numbers[name] = len(self.ids)
                self.ids.append(name)
        return np.array([(self._numbers[name], mw) for name, mw in values], UNIT_VALUE).tobytes()

    def rename(self, renamed: Mapping[str, str]) -> None:
        """What was said of a former id now holds for the present one."""
        self.ids = [renamed.get(name, name) for name in self.ids]
        self._numbers = {name: number for number, name in enumerate(self.ids)}

    def named_in(self, points: Packed) -> Steps[tuple[set[str], set[str], set[str]]]:
        """The units that any of these points gives a ceiling, and the units and the lines that any has out."""
        seen = np.zeros((2, len(self.ids)), dtype=bool)
        for rows in in_batches(points, AT_ONCE, AT_ONCE):
            values = np.frombuffer(b"".join(points[rows].tolist()), UNIT_VALUE)
            seen[np.isnan(values["available_mw"]).astype(np.intp), values["unit"]] = True
            yield None
        with_mw, out = ([self.ids[number] for number in np.flatnonzero(row)] for row in seen)
        named = _sorted_out(dict.fromkeys(with_mw, 0.0), out)
        return set(named.available_mw), set(named.offline), set(named.lines_out)

    def unpack(self, packed: bytes) -> Named:
        """What `pack` was given."""
        values = [(self.ids[unit], mw) for unit, mw in np.frombuffer(packed, UNIT_VALUE).tolist()]
        out = [name for name, mw in values if math.isnan(mw)]
        return _sorted_out({name: mw for name, mw in values if not math.isnan(mw)}, out)

    def over_interval(self, points: Packed, weights_s: Floats) -> Named:
        """Each mean ceiling and bus load, over the points that give one, and whatever is out in any point."""
        if not any(points):
            return Named({}, (), {}, ())
        ids = self.ids
        first_mw, out = np.full(len(ids), math.nan), np.zeros(len(ids), bool)
        total_s, above_first_mw_s = np.zeros((2, len(ids)))
        for rows in in_batches(points, len(points), AT_ONCE):
            packed = points[rows].tolist()
            values = np.frombuffer(b"".join(packed), UNIT_VALUE)
            seconds = np.repeat(weights_s[rows], np.fromiter(map(len, packed), np.intp) // UNIT_VALUE.itemsize)
            outage = np.isnan(values["available_mw"])
            out[values["unit"][outage]] = True
            unit, mw, seconds = values["unit"][~outage], values["available_mw"][~outage], seconds[~outage]
            unseen = np.isnan(first_mw[unit])
            first_mw[unit[unseen][::-1]] = mw[unseen][::-1]
            total_s += np.bincount(unit, seconds, len(ids))
            above_first_mw_s += np.bincount(unit, (mw - first_mw[unit]) * seconds, len(ids))
        named = np.flatnonzero(total_s)
        mean_mw = first_mw[named] + above_first_mw_s[named] / total_s[named]
        means_mw = {ids[unit]: mw for unit, mw in zip(named.tolist(), mean_mw.tolist(), strict=True)}
        return _sorted_out(means_mw, sorted(ids[unit] for unit in np.flatnonzero(out)))


def _sorted_out(figures_mw: Mapping[str, float], out: Sequence[str]) -> Named:
    return Named(
        {name: mw for name, mw in figures_mw.items() if not name.startswith(_BUS)},
        tuple(name for name in out if not name.startswith(_LINE)),
        {name.removeprefix(_BUS): mw for name, mw in figures_mw.items() if name.startswith(_BUS)},
        tuple(name.removeprefix(_LINE) for name in out if name.startswith(_LINE)),
    )


def count_unit_values(points: Packed) -> int:
    return sum(map(len, points)) // UNIT_VALUE.itemsize


def in_batches(points: Packed, most_points: int, most_values: int) -> Iterator[slice]:
    """Runs of so many points, cut shorter where they hold more than about `most_values`."""
    totals = np.cumsum(np.fromiter(map(len, points), np.intp, len(points))) // UNIT_VALUE.itemsize
    full = np.flatnonzero(np.diff(totals // most_values)) + 1
    cuts = sorted({*range(0, len(points), most_points), *full.tolist(), len(points)})
    return (slice(first, last) for first, last in pairwise(cuts))

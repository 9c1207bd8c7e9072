"""How long the rows of a table last when only their starts are given."""

from collections.abc import Iterable, Sequence
from itertools import pairwise

import numpy as np

from dispatchd.model.arrays import Floats

# A missing point at least doubles a spacing. Less than this is a late reading, or a day of 25 hours.
_GAP_FROM_RESOLUTIONS = 1.5


def smallest_spacing_s(times_s: Iterable[float]) -> float | None:
    """The shortest step between different times, in any order; None if there are fewer than two."""
    return min((b - a for a, b in pairwise(sorted(set(times_s)))), default=None)


def implied_ends_s(starts_s: Sequence[float] | Floats, alone_s: float) -> Floats:
    """The end of each point. `starts_s` rise, and a single point lasts for `alone_s`.

    A run of equal spacings is a resolution, which holds until the next run. A point lasts until the next one, unless
    that is so far off that points are missing: then it lasts for the resolution, and a gap follows.
    Starts at minutes 0, 5, 10, 15, 45 and 75 end at 5, 10, 15, 45, 75 and 105. Starts at 0, 5, 10, 20 and 25 leave
    a gap from 15 to 20.
    """
    starts_s = np.asarray(starts_s, dtype=float)
    if len(starts_s) < 2:
        return starts_s + alone_s
    spacings_s = np.diff(starts_s).round(6)
    resolutions_s = _resolutions_s(spacings_s)
    has_no_gap = spacings_s < _GAP_FROM_RESOLUTIONS * resolutions_s
    return np.append(
        np.where(has_no_gap, starts_s[1:], starts_s[:-1] + resolutions_s), starts_s[-1] + resolutions_s[-1]
    )


def implied_ends_by_start(starts_s: Iterable[float], alone_s: float = 0) -> dict[float, float]:
    """The same for starts in any order, some of which may be repeated."""
    rising_s = sorted(set(starts_s))
    return dict(zip(rising_s, implied_ends_s(rising_s, alone_s).tolist(), strict=True))


def _resolutions_s(spacings_s: Floats) -> Floats:
    """The resolution in force at each spacing. The first holds from the beginning."""
    firsts = np.flatnonzero(np.append(True, spacings_s[1:] != spacings_s[:-1]))
    runs_s, counts = spacings_s[firsts], np.diff(firsts, append=len(spacings_s))
    is_resolution = counts > 1
    # Two equal spacings amid one other are two missing points, or a stray point halfway.
    is_resolution[1:-1] &= (counts[1:-1] > 2) | (runs_s[:-2] != runs_s[2:])
    if not is_resolution.any():
        return np.full(len(spacings_s), _usual_spacing_s(spacings_s))
    in_force = np.maximum.accumulate(np.where(is_resolution, np.arange(len(runs_s)), is_resolution.argmax()))
    return np.repeat(runs_s[in_force], counts)


def _usual_spacing_s(spacings_s: Floats) -> float:
    """For points with no run: the smallest spacing if they all keep to its grid, or else the commonest."""
    rising_s, counts = np.unique(spacings_s, return_counts=True)
    if not (rising_s % rising_s[0]).any():
        return float(rising_s[0])
    # Of two that are as common, one of whole minutes is the likelier.
    return float(rising_s[(2 * counts + (rising_s % 60 == 0)).argmax()])

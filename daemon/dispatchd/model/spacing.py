"""How long points last when only their starts are given."""

from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import groupby, pairwise

# A missing point at least doubles a spacing. Less than this is a late reading, or a day of 25 hours.
_GAP_FROM_RESOLUTIONS = 1.5


def smallest_spacing_s(times_s: Iterable[float]) -> float | None:
    return min((b - a for a, b in pairwise(sorted(set(times_s)))), default=None)


def implied_ends_s(starts_s: Sequence[float], alone_s: float) -> list[float]:
    """The end of each point. `starts_s` rise, and a single point lasts for `alone_s`.

    A run of equal spacings is a resolution, which holds until the next run. A point lasts until the next one, unless
    that is so far off that points are missing: then it lasts for the resolution, and a gap follows.

    >>> implied_ends_s([0, 5, 10, 15, 45, 75], 60)
    [5, 10, 15, 45, 75, 105]
    >>> implied_ends_s([0, 5, 10, 20, 25], 60)
    [5, 10, 15, 25, 30]
    """
    spacings_s = [round(b - a, 6) for a, b in pairwise(starts_s)]
    if not spacings_s:
        return [start_s + alone_s for start_s in starts_s]
    runs = [(spacing_s, sum(1 for _ in run)) for spacing_s, run in groupby(spacings_s)]
    resolutions_s = [spacing_s if _is_resolution(runs, index) else None for index, (spacing_s, _) in enumerate(runs)]
    resolution_s = next(filter(None, resolutions_s), None) or _usual_spacing_s(spacings_s)
    ends_s: list[float] = []
    for (spacing_s, count), own_s in zip(runs, resolutions_s, strict=True):
        resolution_s, first = own_s or resolution_s, len(ends_s)
        if spacing_s < _GAP_FROM_RESOLUTIONS * resolution_s:
            ends_s += starts_s[first + 1 : first + count + 1]
        else:
            ends_s += [start_s + resolution_s for start_s in starts_s[first : first + count]]
    return [*ends_s, starts_s[-1] + resolution_s]


def _is_resolution(runs: list[tuple[float, int]], index: int) -> bool:
    count = runs[index][1]
    # Two equal spacings amid one other resolution are two missing points, or a stray point halfway.
    is_interruption = count == 2 and 0 < index < len(runs) - 1 and runs[index - 1][0] == runs[index + 1][0]
    return count > 1 and not is_interruption


def _usual_spacing_s(spacings_s: list[float]) -> float:
    """For points with no run: the smallest spacing if they all keep to its grid, or else the commonest."""
    smallest_s, counts = min(spacings_s), Counter(spacings_s)
    if all(spacing_s % smallest_s == 0 for spacing_s in counts):
        return smallest_s
    return max(sorted(counts), key=counts.__getitem__)

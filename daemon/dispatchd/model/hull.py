"""The convex hull of a cost curve."""


def lower_hull(points: list[tuple[float, float]]) -> list[tuple[float, float]]:
    """Of points (MW, cost) in rising order, the corners of the highest convex curve that lies under them all.

    >>> lower_hull([(0, 0), (50, 700), (100, 1000), (150, 1800)])
    [(0, 0), (100, 1000), (150, 1800)]
    """
    hull = points[:1]
    for x, y in points[1:]:
        if x - hull[-1][0] < 1e-9:
            x, y = hull[-1][0], min(y, hull.pop()[1])
        while len(hull) > 1:
            (x0, y0), (x1, y1) = hull[-2:]
            if (y1 - y0) * (x - x0) < (y - y0) * (x1 - x0) - 1e-12 * abs(y) * (x - x0):
                break
            hull.pop()
        hull.append((x, y))
    return hull

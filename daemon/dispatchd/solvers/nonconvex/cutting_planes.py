"""The peak of a concave function of a few prices, found from its tangent planes (Kelley's method, within a box)."""

import numpy as np

from dispatchd.model.arrays import Bools, Floats

MAX_PIVOTS = 50
ROUNDING = 1e-10
GROWTH = 4.0


class Planes:
    """The tangent planes so far, and the highest point under all of them within a box of prices.

    That is a linear program. Its dual weighs the planes so that their slopes cancel, and has a row for each price and
    one more. A library would take many times as long to be called as the simplex method takes on so few rows.

    The columns are, for each price, the top of the box; then for each its bottom; then the planes. Prices are counted
    from the first ones, in `steps`, and heights from the first one, in `scale`.
    """

    def __init__(self, prices: Floats, height: float, slopes: Floats, steps: Floats, signed: Bools, room: int) -> None:
        """Begin with one plane, and room for more. Only prices that are `signed` may go below 0."""
        size = self._size = len(prices)
        self._first_prices, self._first_height, self._steps = prices, height, steps
        self._scale = float(np.abs(slopes) @ steps) + 1e-4 * abs(height) + 1e-9
        self._per_slope = -steps / self._scale
        self._limits = np.concatenate((np.full(size, np.inf), np.where(signed, np.inf, prices / steps)))
        self._columns, self._costs = np.zeros((2 * size + room + 1, size + 1)), np.zeros(2 * size + room + 1)
        sides = np.arange(size)
        self._columns[sides, sides], self._columns[size + sides, sides], self._columns[2 * size :, size] = 1, -1, 1
        self._costs[: 2 * size] = np.minimum(1, self._limits)
        self._columns[2 * size, :size] = slopes * self._per_slope
        self._count = 2 * size + 1
        self._basis = np.append(np.where(slopes > 0, sides, size + sides), 2 * size)
        self._inverse = np.eye(size + 1)
        self._inverse[sides, sides] = np.where(slopes > 0, 1, -1)
        self._inverse[:size, size] = np.abs(self._columns[2 * size, :size])

    def add(self, prices: Floats, height: float, slopes: Floats) -> None:
        """Take in the plane that touches the function at these prices."""
        self._columns[self._count, : self._size] = slopes * self._per_slope
        at_first_prices = height - slopes.dot(prices - self._first_prices)
        self._costs[self._count] = (at_first_prices - self._first_height) / self._scale
        self._count += 1

    def peak(self) -> tuple[Floats, float]:
        """The prices and the height of the highest point."""
        columns, costs = self._columns[: self._count], self._costs[: self._count]
        basis, inverse = self._basis, self._inverse
        for _ in range(MAX_PIVOTS):
            point = costs[basis].dot(inverse)
            reduced = costs - columns.dot(point)
            entering = reduced.argmin()
            if reduced[entering] >= -ROUNDING:
                break
            change = inverse.dot(columns[entering])
            falling = enumerate(zip(inverse[:, -1].tolist(), change.tolist(), strict=True))
            ratios = [(max(weight, 0) / by, -by, place) for place, (weight, by) in falling if by > ROUNDING]
            if not ratios:
                break
            _, minus_by, leaving = min(ratios)
            row = inverse[leaving] / -minus_by
            inverse -= change[:, None] * row
            inverse[leaving], basis[leaving] = row, entering
        return self._first_prices + point[:-1] * self._steps, self._first_height + point.item(-1) * self._scale

    def sides_in_the_way(self) -> list[int]:
        """The sides of the box that hold the peak down and could be moved."""
        weighed = zip(self._basis.tolist(), self._inverse[:, -1].tolist(), strict=True)
        sides = (side for side, weight in weighed if side < 2 * self._size and weight > 1e-14)
        return [side for side in sides if self._costs[side] < self._limits[side]]

    def widen(self, sides: list[int]) -> None:
        """Move these sides of the box outward."""
        for side in sides:
            self._costs[side] = min(GROWTH * self._costs[side], self._limits[side])

    def weights(self) -> tuple[list[int], Floats]:
        """The planes that meet at the peak, numbered in the order of their coming, and weights that add up to 1."""
        kept = (self._basis >= 2 * self._size) & (self._inverse[:, -1] > 0)
        weights = self._inverse[kept, -1]
        return (self._basis[kept] - 2 * self._size).tolist(), weights / weights.sum()

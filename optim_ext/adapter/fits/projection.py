"""Variable projection: for given values of the others, a linear fit gives the parameters that enter linearly."""

from collections.abc import Callable

import numpy as np
from scipy.linalg.lapack import dgelsy

from optim_ext.linalg.arrays import TINY, Dense, Indices, Vector, is_finite, largest

Predict = Callable[[Vector], Vector]

STRAIGHT = 1e-6  # a bend, relative to the values, that rounding can explain even in single precision
LINES_TRIED = 16
INDEPENDENT = 1e-11  # the reciprocal of the condition number at which a column is dropped


def linear_parameters(predict: Predict, points: Dense, origin: Vector) -> Indices:
    """A set in which the model is jointly affine, as seen along lines between ``points``, where it is finite."""
    values = [predict(point) for point in points[:LINES_TRIED]]

    def moved(point: Vector, chosen: list[int], to: Vector) -> Vector:
        point = point.copy()
        point[chosen] = to[chosen]
        return point

    def is_affine(chosen: list[int]) -> bool:
        has_effect = False
        for point, other, first in zip(points, np.roll(points, 1, axis=0), values, strict=False):
            end = moved(point, chosen, other)
            last, middle = predict(end), predict(point + 0.375 * (end - point))
            size = largest(first) + largest(last)
            if largest(0.625 * first + 0.375 * last - middle) > STRAIGHT * size:
                return False
            has_effect = has_effect or largest(last - first) > 1e3 * STRAIGHT * size
        return has_effect

    def silenced(i: int) -> int:
        """In ``a * (1 + b * x)`` either will do, but ``a`` has the scale of the data, and at 0 it silences ``b``."""
        bases = [moved(point, [i], origin) for point in points[:2]]
        return sum(
            all(np.array_equal(predict(base), predict(moved(base, [j], points[-1]))) for base in bases) for j in alone
        )

    alone = [i for i in range(origin.size) if is_affine([i])]
    if len(alone) < 2 or is_affine(alone):
        return np.array(alone, int)
    found: list[int] = []
    for i in sorted(alone, key=silenced, reverse=True):
        if is_affine([*found, i]):
            found.append(i)
    return np.array(sorted(found), int)


class Projection:
    """The linear parameters are measured from ``origin``, the point of the bounds that is nearest to zero."""

    def __init__(self, predict: Predict, lower: Vector, upper: Vector, points: Dense, is_allowed: bool) -> None:
        self._predict, self._origin = predict, np.clip(0.0, lower, upper)
        self.linear = linear = linear_parameters(predict, points, self._origin) if is_allowed else np.zeros(0, int)
        self.others = np.setdiff1d(np.flatnonzero(lower < upper), linear)
        origin = self._origin[linear]
        self._below, self._above = lower[linear] - origin, upper[linear] - origin
        self._is_bounded = bool(np.isfinite([self._below, self._above]).any())
        # A column is a difference from the model at the origin, in whose rounding too short a step would be lost.
        bases = [largest(predict(self._at_origin(point[self.others]))) for point in points[:LINES_TRIED]]
        self._has_base = not linear.size or any(0 < base < np.inf for base in bases)
        step = np.maximum(np.abs(origin), max(1.0, min((base for base in bases if base < np.inf), default=0.0)))
        self._steps = np.clip(np.where(self._above >= -self._below, step, -step), self._below, self._above)
        self._ends = list(zip(linear, np.clip(origin + self._steps, lower[linear], upper[linear]), origin, strict=True))
        self._lower, self._upper = lower, upper

    def __call__(self, others: Vector, target: Vector) -> tuple[Vector, Vector]:
        """All the parameters, and the residuals, which are NaN where the model fails."""
        point = self._at_origin(others)
        base = self._predict(point) if self._has_base else None
        wanted = target if base is None else target - base
        if not self.linear.size:
            return point, -wanted
        base = None if base is None else base.copy()  # the model may use its buffer again
        columns = np.empty((self.linear.size, target.size))
        for column, (i, end, origin) in zip(columns, self._ends, strict=True):
            point[i] = end
            column[:] = self._predict(point)
            point[i] = origin
        if base is not None:
            columns -= base
        sizes = np.abs(columns).max(axis=1) + TINY
        if not (is_finite(sizes) and (base is None or is_finite(wanted))):
            return point, np.full(target.size, np.nan)
        columns /= sizes[:, None]
        units = self._steps / sizes
        amounts = self._amounts(columns, wanted, units)
        point[self.linear] += amounts * units
        if self._is_bounded:
            point = np.minimum(np.maximum(point, self._lower), self._upper)
        return point, amounts @ columns - wanted

    def _amounts(self, columns: Dense, wanted: Vector, units: Vector) -> Vector:
        """The one that most exceeds its bounds is held there, until none does: near enough the best, for a start."""
        amounts = _least_squares(columns, wanted)
        if self._is_bounded:
            free = np.ones(amounts.size, bool)
            while np.count_nonzero(free):
                changes = amounts * units
                excess = free * (changes - np.minimum(np.maximum(changes, self._below), self._above)) / units
                if not largest(excess) > 0:
                    break
                worst = np.abs(excess).argmax()
                amounts[worst] -= excess[worst]
                free[worst] = False
                if np.count_nonzero(free):
                    amounts[free] = _least_squares(columns[free], wanted - amounts[~free] @ columns[~free])
        return amounts

    def _at_origin(self, others: Vector) -> Vector:
        point = self._origin.copy()
        point[self.others] = others
        return point


def _least_squares(columns: Dense, wanted: Vector) -> Vector:
    count = len(columns)
    if count > wanted.size:
        return np.linalg.lstsq(columns.T, wanted, rcond=INDEPENDENT)[0]
    return dgelsy(columns.T, wanted, np.zeros(count, np.int32), INDEPENDENT, 4 * count + 1)[1][:count]

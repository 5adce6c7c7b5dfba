"""The size of a variable, when it is at or near zero and its value says nothing of its units.

Its slopes do: its size is about the change in it that would alter some function by that function's own size.
"""

import numpy as np

from optim_ext.linalg.arrays import Vector, largest
from optim_ext.problem.point import Point
from optim_ext.problem.problem import Problem

GROSS = 1e3  # a size within this factor of 1 needs no remedy
RUNG = 100.0


def sizes_from_slopes(problem: Problem, point: Point) -> Vector:
    """An estimate for each variable of a small problem, no less than ``|x|``; and 0 where there is no clue."""
    slopes, levels = np.abs(np.concatenate([point.gradient[None], point.jacobian])), _levels(problem, point)
    known = estimates = np.abs(point.x)
    for _ in range(3):  # a size that is found gives a size to the other rows that its variable is in
        magnitudes = np.maximum(levels, (slopes * known).max(axis=1))
        shares = (slopes / np.where(magnitudes > 0, magnitudes, np.inf)[:, None]).max(axis=0)
        estimates = np.where(shares > 0, 1 / shares, known)
        if np.count_nonzero(estimates) in (np.count_nonzero(known), estimates.size):
            break
        known = np.where(known > 0, known, estimates)
    return estimates


def revise_typical_sizes(problem: Problem, start: Point) -> None:
    """Corrects ``domain.typical`` where it is grossly wrong, and then differences ``start`` again."""
    domain = problem.domain
    if not problem.small or np.count_nonzero(start.x) == problem.n:
        return
    sizes = np.minimum(sizes_from_slopes(problem, start), domain.width)
    suspects = ((start.x == 0) & (sizes > 0) & (np.abs(np.log(sizes / domain.typical)) > np.log(GROSS))).nonzero()[0]
    revised = False
    for j in suspects:
        size = sizes[j] if sizes[j] < domain.typical[j] else _confirmed(problem, start, j, sizes[j])
        if size != domain.typical[j]:
            domain.typical[j], revised = size, True
    if revised and start.errors:
        problem.differentiate(start)


def _levels(problem: Problem, point: Point) -> Vector:
    """The size of the objective and of each row, from their values and limits alone."""
    nearest = np.where(np.abs(problem.cl - point.c) < np.abs(problem.cu - point.c), problem.cl, problem.cu)
    return np.abs(np.concatenate([[point.f], np.where(np.isfinite(nearest), nearest - point.c, 0.0)]))


def _confirmed(problem: Problem, start: Point, j: int, estimate: float) -> float:
    """A slope may be tiny by chance, so a large size is believed only as far as ever longer steps stay linear."""
    size, slopes = float(problem.domain.typical[j]), np.concatenate([start.gradient[j : j + 1], start.jacobian[:, j]])
    sign = 1.0 if problem.xu[j] >= -problem.xl[j] else -1.0
    rounding = 1e-13 * np.abs(np.concatenate([[start.f], start.c]))
    while size * RUNG <= estimate:
        probe = problem.evaluate(start.x + sign * size * (np.arange(problem.n) == j))
        change = np.concatenate([[probe.f - start.f], probe.c - start.c])
        if (
            not largest(change) < np.inf
            or (np.abs(change - sign * size * slopes) > 0.1 * np.abs(change) + rounding).any()
        ):
            break
        size *= RUNG
    return size

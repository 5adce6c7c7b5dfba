"""The size of a variable, when it is at or near zero and its value says nothing of its units.

Its slopes do: its size is about the change in it that would alter some function by that function's own size.
"""

import numpy as np

from optim_ext.linalg.arrays import Dense, Vector, largest, scattered
from optim_ext.problem.point import Point
from optim_ext.problem.problem import Problem

GROSS = 1e3  # a size within this factor of 1 needs no remedy
RUNG = 100.0
NUDGE = 0.1  # relative to a variable's size


def representative(problem: Problem, point: Point) -> Point:
    """``point``; or one nearby if some variables are all but zero, since then values and slopes may be so too."""
    domain = problem.domain
    all_but_zero = (GROSS * np.abs(point.x) < domain.typical) & (point.x != 0)
    if not np.count_nonzero(all_but_zero):
        return point
    near = problem.evaluate(domain.inward(point.x, NUDGE * all_but_zero * domain.typical * scattered(problem.n)))
    return near if near.is_finite and problem.differentiate(near) else point


def sizes_from_slopes(problem: Problem, point: Point) -> Vector:
    """An estimate for each variable of a small problem, no less than ``|x|``; and 0 where there is no clue."""
    shares = _shares(problem, point).max(axis=0)
    return np.where(shares > 0, 1 / shares, np.abs(point.x))


def revise_typical_sizes(problem: Problem, start: Point) -> None:
    """Corrects ``domain.typical`` where it is grossly wrong, and then differences ``start`` again."""
    domain = problem.domain
    if not problem.small or np.count_nonzero(start.x) == problem.n:
        return
    shares, before = _shares(problem, representative(problem, start)), domain.typical.copy()
    strongest = shares.max(axis=0) * domain.typical
    for j in ((start.x == 0) & (strongest > 0) & (np.abs(np.log(strongest)) > np.log(GROSS))).nonzero()[0]:
        if strongest[j] < 1:
            domain.typical[j] = _confirmed(problem, start, j, min(before[j] / strongest[j], domain.width[j]))
            continue
        # One function may be small by chance, so most of those that the variable is in must agree.
        opinions = np.sort(shares[shares[:, j] > 0, j])
        if (share := opinions[(opinions.size - 1) // 2]) * before[j] > GROSS:
            domain.typical[j] = 1 / share
    if start.errors and not np.array_equal(domain.typical, before):
        problem.differentiate(start)


def _shares(problem: Problem, point: Point) -> Dense:
    """The slopes of the objective and of each row, relative to that function's size."""
    slopes, levels = np.abs(np.concatenate([point.gradient[None], point.jacobian])), _levels(problem, point)
    known = np.abs(point.x)
    for _ in range(3):  # a size that is found gives a size to the other rows that its variable is in
        magnitudes = np.maximum(levels, (slopes * known).max(axis=1))
        shares = slopes / np.where(magnitudes > 0, magnitudes, np.inf)[:, None]
        if np.count_nonzero(magnitudes) == magnitudes.size:
            break
        strongest = shares.max(axis=0)
        known = np.where((known == 0) & (strongest > 0), 1 / strongest, known)
    return shares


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

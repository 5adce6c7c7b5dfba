"""Tells a kink from a narrow valley, and from a jump, by zooming in on it.

When the spacing is halved, a smooth function's second difference falls to a quarter, however narrow its valley. Across
a kink it falls to a half, and across a jump, or in noise, it does not fall.
"""

from dataclasses import dataclass

import numpy as np

from optim_ext.linalg.arrays import EPS, TINY, Vector, largest, scattered
from optim_ext.problem.point import Point
from optim_ext.problem.problem import Problem

FINEST, FEWEST_ZOOMS = 1e-6, 5  # in lengths: the spacing at which a bend that is still sharp counts as a kink
# Over so many zooms a parabola's second difference falls to 1 / 1024, a kink's to 1 / 32, and a jump's not at all.
SMOOTH, JUMP = 1 / 200, 1 / 4
VISIBLE = 1e3 * EPS  # of a function's terms
NEARBY = 1e-3  # in lengths


@dataclass(frozen=True, slots=True)
class Break:
    function: str  # as the user would name it
    is_jump: bool

    def __str__(self) -> str:
        return f"{'a jump' if self.is_jump else 'a kink'} in {self.function}"


def break_near(problem: Problem, point: Point, direction: Vector | None = None) -> Break | None:
    """What lies on a short line through a differentiated point, by default in a direction with no pattern."""
    domain, lengths = problem.domain, problem.domain.lengths(point.x)
    direction = lengths * scattered(problem.n) if direction is None else direction
    move = direction * (NEARBY / (largest(direction / lengths) + TINY))
    move = move * (np.minimum(point.x - domain.lower, domain.upper - point.x) >= np.abs(move))
    if not np.count_nonzero(move):
        return None
    return break_between(problem, point, problem.evaluate(point.x - move), problem.evaluate(point.x + move), point)


def break_between(
    problem: Problem, near: Point, left: Point, right: Point, middle: Point | None = None
) -> Break | None:
    """What lies between two points. ``near`` is differentiated, and close to both."""
    move, lengths = right.x - left.x, np.maximum(problem.domain.least_lengths, VISIBLE**0.5 * np.abs(near.x))
    terms = np.abs(_values(near)) + np.append(np.abs(near.gradient) @ np.abs(near.x), problem.row_noise(near) / EPS)

    def at(share: float) -> Vector:
        return _values(problem.evaluate(left.x + share * move))

    centre, spacing, table = 0.5, 0.5, np.array([_values(left), _values(middle) if middle else at(0.5), _values(right)])
    history: list[Vector] = []
    suspects = np.ones(terms.size, bool)
    while len(history) <= FEWEST_ZOOMS or spacing * largest(move / lengths) > FINEST:
        finer = np.array([table[0], at(centre - spacing / 2), table[1], at(centre + spacing / 2), table[2]])
        bends, spacing = np.abs(np.diff(finer, 2, axis=0)), spacing / 2
        history = history or [np.abs(np.diff(table, 2, axis=0))[0]]
        # A parabola bends alike in all three places, and a kink in two at most.
        suspects &= (bends.min(axis=0) < 0.9 * bends.max(axis=0)) & (bends.max(axis=0) > VISIBLE * terms)
        if not np.count_nonzero(suspects):
            return None
        k = int(np.where(suspects, bends.max(axis=0) / (history[0] + VISIBLE * terms), -1.0).argmax())
        place = int(bends[:, k].argmax())
        centre, table = centre + (place - 1) * spacing, finer[place : place + 3]
        history.append(bends[place])
    fall = history[-1][k] / history[-1 - FEWEST_ZOOMS][k]
    if fall < SMOOTH or not 2 * spacing < centre < 1 - 2 * spacing:  # an end may be singular
        return None
    return Break(problem.row_name(k - 1) if k else "fun", is_jump=fall > JUMP)


def _values(point: Point) -> Vector:
    return np.append(point.f, point.c) if point.is_finite else np.full(point.c.size + 1, np.nan)

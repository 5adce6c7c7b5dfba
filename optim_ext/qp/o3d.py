"""O3D, the interior-point method of Boggs, Domich and Rogers that optimises over three-dimensional subspaces.

It solves ``min g's + s'Qs / 2`` subject to ``Gs <= h`` through strictly feasible points, each lower than the last, so
it can be halted anywhere and needs no convexity. With ``r = h - Gs``, one factorisation of
``M = G' diag(1/r^2) G + Q / beta`` gives three directions,

    p1 = -M^-1 (gradient),    p2 = -M^-1 G'(1/r),    p3 = -M^-1 G'(a^2 / r)  where  a = G p1 / r,

and the program is solved exactly in their span. As published the method jams near the boundary, so each subspace step
follows a recentring step along ``p1 / beta + p2``.

Phase 1 adds a variable that relaxes the rows, at a high price, and drops it once it is no longer positive. An equality
is two inequalities with no interior between them, so with equalities that variable stays to the end.
"""

from dataclasses import dataclass

import numpy as np

from optim_ext.linalg.arrays import TINY, Dense, Matrix, Vector, largest
from optim_ext.linalg.kkt import KKTSystem
from optim_ext.qp.face_descent import convex_inverse_root
from optim_ext.qp.interior import longest_step
from optim_ext.qp.least_distance import nearest_point
from optim_ext.qp.primal_dual import pushed_inside
from optim_ext.qp.program import Ending, QuadraticProgram, Solution

TO_BOUNDARY = 0.99
LEAST_STEPS = 7  # before a step may be truncated
MOST_STEPS = 60
FIRST_PRICE, MOST_PRICE = 1e3, 1e10  # of the relaxing variable, relative to the gradient


@dataclass(slots=True)
class _Inequalities:
    """``Gs <= h`` for ``s = (p, t)``: each finite limit of a row, relaxed by ``t``, and then each finite bound."""

    qp: QuadraticProgram
    at: Vector  # for each inequality: its row, or m plus its variable
    sign: Vector  # 1 for an upper limit
    limits: Vector
    relaxed: Vector  # 1 where t relaxes it

    @classmethod
    def of(cls, qp: QuadraticProgram) -> "_Inequalities":
        lower, upper = np.concatenate([qp.row_lower, qp.lower]), np.concatenate([qp.row_upper, qp.upper])
        above, below = np.flatnonzero(upper < np.inf), np.flatnonzero(lower > -np.inf)
        at, sign = np.concatenate([above, below]), np.repeat([1.0, -1.0], [above.size, below.size])
        return cls(qp, at, sign, np.concatenate([upper[above], -lower[below]]), 1.0 * (at < qp.row_lower.size))

    def times(self, s: Vector) -> Vector:
        return self.sign * np.concatenate([self.qp.jacobian @ s[:-1], s[:-1]])[self.at] - self.relaxed * s[-1]

    def gathered(self, values: Vector) -> tuple[Vector, Vector]:
        """The sums of ``values`` by row, and by variable."""
        m = self.qp.row_lower.size
        sums = np.bincount(self.at, values, m + self.qp.lower.size).astype(float)
        return sums[:m], sums[m:]

    def transposed(self, weights: Vector) -> Vector:
        by_row, by_variable = self.gathered(self.sign * weights)
        return np.append(by_row @ self.qp.jacobian + by_variable, -self.relaxed @ weights)


class _Metric:
    """Solves with ``M``. The block of ``p`` is a ``KKTSystem``, and ``t`` is a border to it."""

    def __init__(self, rows: _Inequalities, system: KKTSystem) -> None:
        self._rows, self._system, self._shift = rows, system, 0.0

    def factor(self, slack: Vector, beta: float, has_t: bool) -> bool:
        """Factors ``beta M``, with ``Q`` shifted if that is not positive definite."""
        rows, weights = self._rows, beta / slack**2
        by_row, by_variable = rows.gathered(weights)
        shift, self._beta = 0.0, beta
        while not self._system.factor(by_variable + shift + 1e-12, 1 / np.maximum(by_row, 1e-20)):
            if (shift := max(10 * shift, self._shift / 3, 1e-6)) > 1e12:
                return False
        self._shift, self._border = shift or self._shift, None
        if has_t:
            # In the system's own terms, t pulls each row by its share of the weights on the two sides.
            self._pull = rows.gathered(-rows.sign * rows.relaxed * weights)[0] / np.maximum(by_row, 1e-20)
            column, forces = self._system.solve(np.zeros(by_variable.size), self._pull)
            pivot = float(by_row @ np.maximum(1 - self._pull**2, 0.0) - self._pull @ forces)
            self._border = column, max(pivot, 1e-14 * float(by_row.sum()), TINY)
        return True

    def solve(self, rhs: Vector) -> Vector:
        p = self._system.solve(rhs[:-1], np.zeros(self._rows.qp.row_lower.size))[0]
        if self._border is None:
            return self._beta * np.append(p, 0.0)
        column, pivot = self._border
        t = (rhs[-1] - column @ rhs[:-1]) / pivot
        return self._beta * np.append(p - t * column, t)


def solve_o3d(qp: QuadraticProgram, system: KKTSystem, tolerance: float = 1e-10, radius: float = np.inf) -> Solution:
    """A local solution of a program with hard rows, scaled to a size near 1; or a step that outgrew ``radius``."""
    rows = _Inequalities.of(qp)
    system.load(qp.hessian, qp.jacobian, stiff=True)
    metric, force = _Metric(rows, system), largest(qp.gradient) or 1.0
    s = np.append(pushed_inside(np.zeros(qp.lower.size), qp.lower, qp.upper, min(1e-2, radius / 10), 1e-2), 0.0)
    slack = rows.limits - rows.times(s)
    price = 0.0
    if slack.size and slack.min() < 1e-8 and rows.relaxed.any():
        s[-1] = 2 * max(-float(slack[rows.relaxed > 0].min()), 1e-2)
        slack, price = slack + rows.relaxed * s[-1], FIRST_PRICE * max(force, largest(qp.hessian @ np.ones(s.size - 1)))
    beta, ending, y = (force + price * s[-1]) / max(slack.size, 1), Ending.UNFINISHED, np.zeros(slack.size)

    def gradient() -> Vector:
        return np.append(qp.gradient + qp.hessian @ s[:-1], price)

    for steps in range(1, MOST_STEPS + 1):
        if not metric.factor(slack, beta, price > 0):
            break
        centring = -metric.solve(gradient() / beta + rows.transposed(1 / slack))
        motion = rows.times(centring)
        length = _centring_length(gradient() @ centring / beta, _bend(qp.hessian, centring) / beta, motion / slack)
        s, slack, is_central = s + length * centring, slack - length * motion, length > 0.3

        if not metric.factor(slack, beta, price > 0):
            break
        p1, p2 = -metric.solve(gradient()), -metric.solve(rows.transposed(1 / slack))
        a = rows.times(p1) / slack
        p3 = -metric.solve(rows.transposed((a / (largest(a) + TINY)) ** 2 / slack))
        y = np.maximum(beta * (1 + a / beta + rows.times(p2) / slack) / slack, 0.0)
        step = _subspace_step(rows, np.column_stack([p1, p2, p3]), gradient(), slack, 2 * max(radius, largest(s)))
        motion = rows.times(step)
        length = longest_step(slack, -motion, TO_BOUNDARY)
        if price and s[-1] + length * step[-1] <= 0:  # phase 1 is over
            length, fall, price = -s[-1] / step[-1], np.inf, 0.0
        else:
            fall = -length * float(gradient() @ step + length * _bend(qp.hessian, step) / 2)
        s, slack = s + length * step, slack - length * motion

        reach = max(largest(s[:-1]), 1e-3)
        if largest(s[:-1]) > radius and (steps >= LEAST_STEPS or not price):
            ending = Ending.TRUNCATED
            break
        if max(fall, beta * slack.size) <= tolerance * max(force * reach, float(y @ np.abs(rows.limits)) * bool(price)):
            if not price or s[-1] <= 100 * tolerance * reach:
                ending = Ending.SOLVED
                break
            if price >= MOST_PRICE * force:
                ending = Ending.INCONSISTENT
                break
            price, fall = 1e3 * price, 1e3 * price * s[-1]
        beta = (
            max(fall / max(slack.size, 1), beta / 100 if is_central else beta) if fall < np.inf else force / slack.size
        )
    return Solution(s[:-1], rows.gathered(rows.sign * y)[0], ending)


def _bend(hessian: Matrix, direction: Vector) -> float:
    return float(direction[:-1] @ (hessian @ direction[:-1]))


def _centring_length(slope: float, bend: float, rates: Vector) -> float:
    """Roughly the least of the barrier function along a Newton step for it, up to the full step."""
    length = longest_step(np.ones(rates.size), -rates, 0.9)
    for _ in range(20):
        if length * (slope + length * bend / 2) - np.log1p(-length * rates).sum() < 0:
            return length
        length /= 2
    return 0.0


def _subspace_step(rows: _Inequalities, directions: Dense, gradient: Vector, slack: Vector, reach: float) -> Vector:
    """The solution of the program within the span of ``directions``, to no further than about ``reach``."""
    directions = directions / (np.abs(directions).max(axis=0) + TINY)
    motions = np.column_stack([rows.times(direction) / slack for direction in directions.T])
    # An orthonormal basis in the metric of the barrier, in which the nearest limits are about 1 away.
    measured = np.vstack([motions, directions / min(reach, 1e6)])
    lengths = np.linalg.norm(measured, axis=0) + TINY
    _, sizes, turn = np.linalg.svd(measured / lengths, full_matrices=False)
    independent = sizes > 1e-9 * sizes[0]
    change = (turn[independent] / sizes[independent, None] / lengths).T
    basis, motions = directions @ change, motions @ change
    hessian = basis[:-1].T @ np.column_stack([rows.qp.hessian @ column for column in basis[:-1].T] or [basis[:-1]])
    slope = gradient @ basis
    root, _ = convex_inverse_root(hessian[:, : slope.size], slope, 1e3)
    normals, target = motions @ root, -(slope @ root)
    sizes = np.linalg.norm(normals, axis=1) + TINY
    nearest = (
        nearest_point(target, normals / sizes[:, None], 1 / sizes, 1e-6 / sizes, np.zeros(0, int))
        if sizes.size
        else None
    )
    return basis @ (root @ (target if nearest is None else nearest.point))

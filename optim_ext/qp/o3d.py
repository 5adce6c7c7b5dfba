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

from dataclasses import dataclass, replace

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
MOST_STEPS = 40
MOST_RECENTRINGS = 6
BOX = 2.0  # times the radius
INTERIOR = 1e-7  # with less slack than this, a point is not taken to be inside
FIRST_PRICE = 100.0  # of the relaxing variable, relative to the gradient


@dataclass(slots=True, eq=False, repr=False)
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
            self._border = column, forces, max(pivot, 1e-14 * float(by_row.sum()), TINY)
        return True

    def solve(self, rhs: Vector) -> Vector:
        """Also leaves ``row_forces``: what each row contributes to ``beta M`` times the solution."""
        p, forces = self._system.solve(rhs[:-1], np.zeros(self._rows.qp.row_lower.size))
        t = 0.0
        if self._border is not None:
            column, column_forces, pivot = self._border
            t = (rhs[-1] - column @ rhs[:-1]) / pivot
            p, forces = p - t * column, forces - t * column_forces
        self.row_forces = self._beta * forces
        return self._beta * np.append(p, t)


def solve_o3d(qp: QuadraticProgram, system: KKTSystem, tolerance: float = 1e-10, radius: float = 1e6) -> Solution:
    """A local solution of a program with hard rows, scaled to a size near 1; or a step that outgrew ``radius``."""
    # The method needs a bounded region: otherwise there may be no centre to go to.
    run = _Run(replace(qp, lower=np.maximum(qp.lower, -BOX * radius), upper=np.minimum(qp.upper, BOX * radius)), system)
    relaxation = np.inf
    for steps in range(1, MOST_STEPS + 1):
        if not (run.recentre() and run.optimise_subspace()):
            break
        reach, is_lower = largest(run.s[:-1]), qp.quadratic(run.s[:-1]) < 0
        if reach > radius and (steps >= LEAST_STEPS or not run.price) and (is_lower or steps >= 2 * LEAST_STEPS):
            return run.solution(Ending.TRUNCATED)
        if run.is_stationary(tolerance * max(reach, 1e-3)):
            if not run.price or run.s[-1] <= 100 * tolerance * max(reach, 1e-2):
                return run.solution(Ending.SOLVED)
            if reach > radius or (run.s[-1] > relaxation / 2 and run.price > 1e4 * run.force):
                return run.solution(Ending.TRUNCATED if reach > radius else Ending.INCONSISTENT)
            relaxation = run.s[-1]
            run.raise_price()
    return run.solution(Ending.INCONSISTENT if run.s[-1] > relaxation / 2 else Ending.UNFINISHED)


class _Run:
    """The state of the method: ``s = (p, t)``, the slacks ``h - Gs``, and ``beta``. In phase 2 the price of t is 0."""

    def __init__(self, qp: QuadraticProgram, system: KKTSystem) -> None:
        self._qp, self._rows = qp, _Inequalities.of(qp)
        system.load(qp.hessian, qp.jacobian, stiff=True)
        self._metric, self.force = _Metric(self._rows, system), largest(qp.gradient) or 1.0
        self.s = np.append(pushed_inside(np.zeros(qp.lower.size), qp.lower, qp.upper, 1e-2, 1e-3), 0.0)
        self._slack, self.price = self._rows.limits - self._rows.times(self.s), 0.0
        if (least := float(self._slack[self._rows.relaxed > 0].min(initial=1.0))) < INTERIOR:
            self.s[-1] = 2 * max(-least, 1e-2)
            self._slack = self._slack + self._rows.relaxed * self.s[-1]
            self.price = FIRST_PRICE * max(self.force, largest(qp.hessian @ np.ones(qp.lower.size)))
        self._beta = (self.force + self.price * self.s[-1]) / self._slack.size
        self._y = np.zeros(qp.row_lower.size)
        self._fall, self._is_central = np.inf, False

    def recentre(self) -> bool:
        for _ in range(MOST_RECENTRINGS):
            if not self._centring_step():
                return False
            if self._is_central:
                break
        return True

    def _centring_step(self) -> bool:
        """A damped Newton step for the objective over ``beta``, less the logarithms of the slacks."""
        if not self._metric.factor(self._slack, self._beta, self.price > 0):
            return False
        gradient = self._gradient() / self._beta
        direction = -self._metric.solve(gradient + self._rows.transposed(1 / self._slack))
        motion, bend = self._rows.times(direction), _bend(self._qp.hessian, direction) / self._beta
        length = _centring_length(float(gradient @ direction), bend, motion / self._slack)
        self._is_central = largest(motion / self._slack) < 0.9
        if self._is_central or not self._y.any():
            self._estimate_multipliers()
        self.s, self._slack = self.s + length * direction, self._slack - length * motion
        self._end_phase_one()
        return True

    def optimise_subspace(self) -> bool:
        rows, slack, gradient, solve = self._rows, self._slack, self._gradient(), self._metric.solve
        if not self._metric.factor(slack, self._beta, self.price > 0):
            return False
        p1, p2 = -solve(gradient), -solve(rows.transposed(1 / slack))
        a = rows.times(p1) / slack
        p3 = -solve(rows.transposed((a / (largest(a) + TINY)) ** 2 / slack))
        step = _subspace_step(rows, np.column_stack([p1, p2, p3]), gradient, slack)
        motion = rows.times(step)
        length = longest_step(slack, -motion, TO_BOUNDARY)
        self._fall = -length * float(gradient @ step + length * _bend(self._qp.hessian, step) / 2)
        self._beta = max(self._fall / slack.size, self._beta / 100 if self._is_central else self._beta)
        self.s, self._slack = self.s + length * step, slack - length * motion
        self._end_phase_one()
        return True

    def _end_phase_one(self) -> None:
        if (
            self.price
            and (true := self._slack - self._rows.relaxed * self.s[-1])[self._rows.relaxed > 0].min() > INTERIOR
        ):
            self.s[-1], self.price, self._slack = 0.0, 0.0, true
            self._fall, self._beta = np.inf, self.force / true.size

    def is_stationary(self, length: float) -> bool:
        """Whether all that is left to gain is what a move of this length would."""
        is_at_limit = self.price > 0 and self.s[-1] < 1e-12  # of what the linear algebra can resolve
        return is_at_limit or max(self._fall, self._beta * self._slack.size) <= length * max(
            self.force, 1e-2 * self.price
        )

    def raise_price(self) -> None:
        self.price *= 1e3
        self._beta = self.price * self.s[-1] / self._slack.size

    def solution(self, ending: Ending) -> Solution:
        return Solution(self.s[:-1], self._y, ending)

    def _gradient(self) -> Vector:
        return np.append(self._qp.gradient + self._qp.hessian @ self.s[:-1], self.price)

    def _estimate_multipliers(self) -> None:
        """Those of the latest centring step."""
        rows = self._rows
        y = rows.gathered(rows.sign * self._beta / self._slack)[0] - self._metric.row_forces
        self._y = np.clip(
            y, np.where(self._qp.row_lower > -np.inf, y, 0.0), np.where(self._qp.row_upper < np.inf, y, 0.0)
        )


def _bend(hessian: Matrix, direction: Vector) -> float:
    return float(direction[:-1] @ (hessian @ direction[:-1]))


def _centring_length(slope: float, bend: float, rates: Vector) -> float:
    """The least of the barrier function along a Newton step for it, to within a factor of 2."""

    def rise(length: float) -> float:
        return length * (slope + length * bend / 2) - float(np.log1p(-length * rates).sum())

    length = longest_step(np.ones(rates.size), -rates, 0.9)
    while not rise(length) < 0 and length > 1e-6:
        length /= 2
    while 1 <= length < 1e6 and rise(2 * length) < rise(length):
        length *= 2
    return length if rise(length) < 0 else 0.0


def _subspace_step(rows: _Inequalities, directions: Dense, gradient: Vector, slack: Vector) -> Vector:
    """The solution of the program within the span of ``directions``."""
    directions = directions / (np.abs(directions).max(axis=0) + TINY)
    motions = np.column_stack([rows.times(direction) / slack for direction in directions.T])
    # An orthonormal basis in the metric of the barrier, in which the nearest limits are about 1 away.
    lengths = np.linalg.norm(motions, axis=0) + TINY
    _, sizes, turn = np.linalg.svd(motions / lengths, full_matrices=False)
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

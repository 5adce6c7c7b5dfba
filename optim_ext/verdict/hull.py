"""The certificate on a kink: a short vector in the convex hull of the Lagrangian's gradients at points close by.

Each differentiated point gives a *cut*, the linearisation of a function there. A cut counts as close to the extent that
it still matches the function's value at the centre. One small quadratic program finds the combination of cuts that
leaves the least gain; if that is not negligible, its solution is a step that would take it.
"""

from dataclasses import dataclass

import numpy as np

from optim_ext.linalg.arrays import EPS, TINY, Dense, Indices, Vector, largest
from optim_ext.problem.point import Point
from optim_ext.problem.problem import Problem
from optim_ext.qp.least_distance import nearest_point

LEVEL_WEIGHT = 3.0  # how much steeper the cuts are in the objective's level than in any variable
SLOP = 1e-12
LOCAL = 1e-2  # of a cut's change over the lengths: the least error that the certificate allows it, a length away
SPARE_CUTS = 2  # for each variable, beside those in use


@dataclass(slots=True, eq=False, repr=False)
class Combination:
    u: Vector  # the step is ``root * u``
    gain: float
    gradient: Vector  # the objective's subgradient
    jacobian: Dense  # and the rows'
    y: Vector
    z: Vector


class Hull:
    """Function 0 is the objective and function ``i + 1`` is row ``i``, with the sign that bounds it above."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._places, self._slopes = np.zeros((2, 0, problem.n))
        self._values, self._signs = np.zeros((2, 0))
        self._owners: Indices = np.zeros(0, np.intp)
        self._concavity = np.zeros(problem.m + 1)  # the most that each has been seen to fall below its cuts
        self._active: Indices = np.zeros(0, np.intp)
        self._y = np.zeros(problem.m)

    def add(self, point: Point) -> None:
        """The objective's cut, and those of the curved rows that are in play."""
        problem = self._problem
        sides = np.sign(np.where(self._y != 0, self._y, problem.excess(point.c)))
        rows = ((sides != 0) & ~problem.is_linear).nonzero()[0]
        self._forget(SPARE_CUTS * (problem.n + 5) * (rows.size + 1))
        self._places = np.concatenate([self._places, np.tile(point.x, (rows.size + 1, 1))])
        self._slopes = np.concatenate([self._slopes, point.gradient[None], point.jacobian[rows] * sides[rows, None]])
        self._values = np.concatenate([self._values, [point.f], point.c[rows] * sides[rows]])
        self._signs = np.concatenate([self._signs, [1.0], sides[rows]])
        self._owners = np.concatenate([self._owners, [0], rows + 1])

    def combine(
        self, centre: Point, root: Vector, is_local: bool = False, margins: Vector | float = 0.0
    ) -> Combination | None:
        """The best combination when the curvatures are ``1 / root**2``; None if the cuts are inconsistent.

        A distant cut may match the centre by chance, so a certificate needs ``is_local``. The step aims inside the
        inequalities by these ``margins``.
        """
        problem, n, m, owners = self._problem, self._problem.n, self._problem.m, self._owners
        here = np.concatenate([[centre.f], centre.c])[owners] * self._signs
        margins = np.minimum(margins, (problem.cu - problem.cl) / 4) * ~problem.is_linear
        lower, upper = problem.cl + margins, problem.cu - margins
        limits = np.where(self._signs > 0, np.append(centre.f, upper)[owners], -np.append(0.0, lower)[owners])
        # The centre's own linearisation comes first: the upper limits of the rows and the bounds, then the lower ones.
        own = np.concatenate([centre.jacobian, np.eye(n)])
        room = np.concatenate([upper - centre.c, problem.xu - centre.x, centre.c - lower, centre.x - problem.xl])
        room = np.concatenate([room, limits - here + self._errors(centre, here, LOCAL * is_local)])
        normals = np.concatenate([own, -own, self._slopes]) * root
        is_objective = np.concatenate([np.zeros(2 * (m + n), bool), owners == 0])
        level = LEVEL_WEIGHT * largest(normals[is_objective]) * n**0.5 + TINY**0.25
        normals = np.column_stack([normals, -level * is_objective])
        sizes = np.sqrt(np.einsum("ij,ij->i", normals, normals)) + TINY
        slop = (
            SLOP * level
            + np.concatenate([*2 * [problem.row_noise(centre), np.zeros(n)], 4 * EPS * np.abs(here)]) / sizes
        )
        nearest = nearest_point(
            np.append(np.zeros(n), -level), normals / sizes[:, None], room / sizes, slop, self._active
        )
        if nearest is None:
            return None
        self._active, weights = nearest.active, np.zeros(room.size)
        weights[nearest.active] = nearest.multipliers / sizes[nearest.active]
        weights /= weights[is_objective].sum() + TINY
        u, of_cuts = nearest.point[:n], weights[2 * (m + n) :]
        forces = weights[: m + n] - weights[m + n : 2 * (m + n)]
        pulls = np.concatenate([np.zeros((1, n)), forces[:m, None] * centre.jacobian])
        np.add.at(pulls, owners, of_cuts[:, None] * self._slopes)
        self._y = y = forces[:m] + np.bincount(owners, of_cuts * self._signs, m + 1)[1:]
        jacobian = np.where(y[:, None] != 0, pulls[1:] / y[:, None], centre.jacobian)
        gain = float(u.dot(u)) + float(weights[nearest.active].dot(np.abs(room[nearest.active])))
        return Combination(u, gain, pulls[0], jacobian, y, forces[m:])

    def _errors(self, centre: Point, here: Vector, least: float) -> Vector:
        """How far each cut is from counting at the centre. Where a function is not convex, distance counts too."""
        moves = centre.x - self._places
        errors = here - self._values - np.einsum("ij,ij->i", self._slopes, moves)
        relative = moves / self._problem.domain.lengths(centre.x)
        squares = np.einsum("ij,ij->i", relative, relative)
        changes = np.abs(self._slopes).dot(self._problem.domain.lengths(centre.x))
        if np.count_nonzero(errors < 0):
            falls = -errors - EPS**0.4 * changes * np.sqrt(squares)  # beyond what the slopes' own error explains
            np.maximum.at(self._concavity, self._owners, np.minimum(2 * falls / (squares + TINY), changes))
        return np.maximum(np.abs(errors), np.maximum(self._concavity[self._owners], least * changes) * squares)

    def _forget(self, most: int) -> None:
        """Drops the oldest cuts that are not in use."""
        fixed = 2 * (self._problem.m + self._problem.n)
        if self._owners.size > most:
            kept = np.arange(fixed + self._owners.size) >= fixed + self._owners.size - most
            kept[:fixed] = kept[self._active] = True
            self._active, kept = (np.cumsum(kept) - 1)[self._active], kept[fixed:]
            self._places, self._slopes, self._values = self._places[kept], self._slopes[kept], self._values[kept]
            self._signs, self._owners = self._signs[kept], self._owners[kept]

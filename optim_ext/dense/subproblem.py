"""The quadratic subproblem of a small problem, solved exactly from the last one's active set.

The model's Hessian is given by a ``root`` with ``root @ root.T`` its inverse. With ``p = root @ u`` the subproblem is
the search for the point of the linearised constraints that is nearest to ``-root.T @ gradient``, in any units.
Once the active set has settled, one ``Q R`` and a check of signs is all that it takes.
"""

from dataclasses import dataclass

import numpy as np

from optim_ext.linalg import lapack
from optim_ext.linalg.arrays import EPS, TINY, Dense, Indices, Mask, Vector
from optim_ext.problem.point import NO_ROWS, Point
from optim_ext.problem.problem import Problem
from optim_ext.qp.least_distance import nearest_point

INDEPENDENT = 1e-7  # the sine of a working row's angle to the others, below which exchanges are made one at a time
SLOPS = (1e-12, 1e-6)  # of a row's terms in the step: by how much it may be missed; and if the rows seem inconsistent
APPROACH = 0.9  # the share of its distance to a bound that a variable may cover, once a function has failed there


@dataclass(slots=True, eq=False, repr=False)
class Step:
    p: Vector
    u: Vector
    y: Vector
    z: Vector | float  # the bounds' multipliers
    gain: float  # that the model predicts, counting what it costs to meet the rows
    gap: float  # the part of it that comes from moving onto limits


class Subproblem:
    """Rows and bounds are numbered together: row ``m + j`` is the bound on variable ``j``."""

    def __init__(self, problem: Problem, y: Vector, z: Vector | None) -> None:
        """The first working set is the equalities, and the limits that have these multipliers."""
        self._problem, self._m, self._is_bounded = problem, problem.m, problem.domain.is_bounded
        self._lower, self._upper, self._rows = problem.cl, problem.cu, np.zeros((0, problem.n))
        if self._is_bounded:
            self._lower, self._upper = (
                np.concatenate([problem.cl, problem.xl]),
                np.concatenate([problem.cu, problem.xu]),
            )
            self._rows = np.eye(problem.m + problem.n, problem.n, -problem.m)
        self._is_inequality = self._lower < self._upper
        self.working: Indices = (~self._is_inequality).nonzero()[0]
        self._sides = np.zeros(self.working.size)  # for each: 1 at its upper limit, -1 at its lower, 0 for an equality
        if z is not None:
            forces = np.concatenate([y, z])[: self._lower.size]
            is_held = np.isfinite(np.where(forces > 0, self._upper, self._lower)) & (forces != 0)
            self.working = (is_held | ~self._is_inequality).nonzero()[0]
            self._sides = (np.sign(forces) * self._is_inequality)[self.working]
        self._shares: Vector | None = None  # of its distance to a bound, that each variable may cover
        self._is_eased = False

    def load(self, point: Point) -> None:
        self._point, values = point, point.c
        if not self._is_bounded:
            self._rows = point.jacobian
        elif self._m:
            self._rows[: self._m], values = point.jacobian, np.concatenate([point.c, point.x])
        else:
            values = point.x
        self._below, self._above = self._lower - values, self._upper - values
        if self._shares is not None:
            self._below[self._m :] *= self._shares
            self._above[self._m :] *= self._shares

    def keep_off_bounds(self, variables: Mask) -> bool:
        """From now on these only approach their bounds, where some function is singular. False if they did already."""
        if not np.count_nonzero(variables if self._shares is None else variables & (self._shares == 1)):
            return False
        self._shares = np.where(variables, APPROACH, 1.0 if self._shares is None else self._shares)
        self.load(self._point)
        return True

    def ease(self, allowed: Vector) -> bool:
        """Moves the inequalities' limits outwards by so much, once.

        Where the active rows' gradients become dependent only at the solution, it has no multipliers, and the
        iterates' grow without end. The eased problem has them.
        """
        if self._is_eased:
            return False
        widths = np.zeros(self._lower.size)
        widths[: self._m] = allowed * self._is_inequality[: self._m]
        self._lower, self._upper, self._is_eased = self._lower - widths, self._upper + widths, True
        self.load(self._point)
        return True

    def violations(self, point: Point) -> Vector:
        if not self._is_eased:
            return point.violations
        return np.maximum(np.maximum(self._lower[: self._m] - point.c, point.c - self._upper[: self._m]), 0.0)

    def normals(self) -> Dense:
        return self._rows.take(self.working, axis=0)

    def solve(self, root: Dense, target: Vector) -> Step | None:
        """None if the linearised rows cannot be met."""
        if not self._lower.size:
            return Step(root.dot(target), target, NO_ROWS, 0.0, 0.5 * float(target.dot(target)), 0.0)
        return self._by_exchanges(root, target) or self._one_at_a_time(root, target)

    def null_basis(self) -> Dense:
        """Orthonormal columns, in the model's coordinates, along which the working rows stay as they are."""
        count, size = self.working.size, self._problem.n
        if not count:
            return np.eye(size)
        if count >= size:
            return np.zeros((size, 0))
        return lapack.dormqr("L", "N", self._packed, self._scales, np.eye(size, size - count, -count), size)[0]

    def correction(self, step: Step, length: float, c: Vector) -> Vector:
        """The least change in ``u`` that removes the working rows' curvature, which left them at ``c``."""
        errors = np.zeros(self._lower.size)
        errors[: self._m] = self._point.c + length * self._point.jacobian.dot(step.p) - c
        turned = np.zeros((step.u.size, 1))
        turned[: self.working.size, 0] = lapack.dtrtrs(self._triangle, errors.take(self.working), trans=1)[0]
        return lapack.dormqr("L", "N", self._packed, self._scales, turned, 1)[0][:, 0]

    def longest(self, step: Step) -> float:
        """The greatest multiple of the step that the linearised limits allow."""
        if not self._lower.size:
            return np.inf
        motion = self._rows.dot(step.p)
        reach = np.where(motion > 0, self._above, self._below) / motion
        reach[self.working] = 1.0 if step.gap > 1e-3 * step.gain else np.inf
        return max(float(np.where(reach > 0, reach, np.inf).min()), 1.0)

    def landed(self, x: Vector) -> Vector:
        """The end of a whole step, put exactly on its working bounds."""
        if self._is_bounded and self.working.size:
            working = self.working
            values = np.concatenate([self._point.c, x])
            values[working] = np.where(self._sides > 0, self._upper.take(working), self._lower.take(working))
            return values[self._m :] if self._shares is None else np.where(self._shares < 1, x, values[self._m :])
        return x

    def is_on_bounds(self) -> bool:
        return not np.count_nonzero(self.landed(self._point.x) != self._point.x)

    def _by_exchanges(self, root: Dense, target: Vector) -> Step | None:
        """Exchanges all the wrong rows at once, for as long as that leaves fewer of them."""
        rows, working, sides, most_wrong = self._rows, self.working, self._sides, np.inf
        while working.size <= target.size and (found := self._on_rows(root, target, working, sides)):
            step, forces = found
            motion = rows.dot(step.p) if self._m else step.p
            excess = np.maximum(self._below - motion, motion - self._above)
            excess[working] = 0.0
            missed = (excess > 0).nonzero()[0]
            if missed.size:
                missed = missed[excess[missed] > self._slop(step.p, SLOPS[0])[missed]]
            holds = forces * sides >= 0
            wrong = missed.size + working.size - np.count_nonzero(holds)
            self.working, self._sides = working, sides
            if not wrong:
                return step
            if wrong >= most_wrong:
                break
            entering = np.where(motion[missed] > self._above[missed], 1.0, -1.0) * self._is_inequality[missed]
            working, sides = np.concatenate([working[holds], missed]), np.concatenate([sides[holds], entering])
            most_wrong = wrong
        return None

    def _on_rows(
        self, root: Dense, target: Vector, working: Indices, sides: Vector, least_sine: float = INDEPENDENT
    ) -> tuple[Step, Vector] | None:
        """The solution with these rows at their limits, and their multipliers. None if they are dependent."""
        count, m, multipliers = working.size, self._m, np.zeros(self._lower.size)
        u, forces, gap = target, NO_ROWS, 0.0
        if count:
            normals = self._rows.take(working, axis=0).dot(root) if m else root.take(working, axis=0)
            self._packed, self._scales = packed, scales = lapack.dgeqrf(normals.T)[:2]
            self._triangle = triangle = packed[:count]
            pivots = triangle.diagonal()
            if np.count_nonzero(pivots * pivots > least_sine**2 * np.einsum("ij,ij->i", normals, normals)) < count:
                return None
            limits = np.where(sides > 0, self._above.take(working), self._below.take(working))
            turned = lapack.dormqr("L", "T", packed, scales, target[:, None], 1)[0]
            fixed = lapack.dtrtrs(triangle, limits, trans=1)[0]
            multipliers[working] = forces = lapack.dtrtrs(triangle, turned[:count, 0] - fixed)[0]
            turned[:count, 0] = fixed
            u, gap = (
                lapack.dormqr("L", "N", packed, scales, turned, 1)[0][:, 0],
                float(np.abs(forces).dot(np.abs(limits))),
            )
        z = multipliers[m:] if self._is_bounded else 0.0
        return Step(root.dot(u), u, multipliers[:m], z, 0.5 * float(u.dot(u)) + gap, gap), forces

    def _one_at_a_time(self, root: Dense, target: Vector) -> Step | None:
        """Each finite limit becomes a row of its own, bounded above."""
        above, below = (self._upper < np.inf).nonzero()[0], (self._lower > -np.inf).nonzero()[0]
        origin, signs = np.concatenate([above, below]), np.repeat([1.0, -1.0], [above.size, below.size])
        turned = self._rows.dot(root)
        sizes = np.sqrt(np.einsum("ij,ij->i", turned, turned))
        factors = signs / np.where(sizes > 0, sizes, 1.0)[origin]
        normals = turned[origin] * factors[:, None]
        limits = np.concatenate([self._above[above], self._below[below]]) * factors
        guess = np.zeros(self._lower.size)
        guess[self.working] = np.where(self._sides, self._sides, np.sign(turned[self.working].dot(target)))
        guessed = (guess[origin] == signs).nonzero()[0]
        distance = max(-float(limits.min()), 0.0)
        for share in SLOPS:
            slop = (
                self._slop(0 * target, 0.0)[origin] * np.abs(factors)
                + share * distance
                + EPS * float(target.dot(target)) ** 0.5
            )
            if nearest := nearest_point(target, normals, limits, slop, guessed):
                self.working = origin[nearest.active]
                self._sides = signs[nearest.active] * self._is_inequality[self.working]
                if found := self._on_rows(root, target, self.working, self._sides, least_sine=TINY):
                    return found[0]
            guessed = guessed[:0]
        return None

    def _slop(self, p: Vector, share: float) -> Vector:
        """By how much each row may be missed: dependent rows agree only as well as they are known."""
        slop = share * np.abs(self._rows).dot(np.abs(p))
        if self._m:
            slop[: self._m] += self._problem.row_noise(self._point) / 2
        return slop

"""Solves a sequence of small dense programs with hard rows exactly, each from the active set of the last.

Once the active set has settled, one linear solve and a check of signs is all that it takes. Otherwise the equalities
are eliminated, the Hessian is made positive definite on what remains, and the program becomes the search for a
nearest point. The true Hessian is then tried again on the active set that this finds.
"""

import numpy as np

from optim_ext.linalg import lapack
from optim_ext.linalg.arrays import TINY, Dense, Indices, Vector, largest
from optim_ext.linalg.dense import DenseCholesky, DenseLDL, RowSpace
from optim_ext.linalg.sparse import Backend
from optim_ext.qp.face_descent import DEPENDENT, LEAST_CURVATURE, convex_inverse_root, descend_on_faces
from optim_ext.qp.least_distance import nearest_point
from optim_ext.qp.program import Ending, QuadraticProgram, Solution

SLOP, RELATIVE_SLOP = 1e-13, 1e-9  # by how much a row of unit length may be missed, and that for each unit of the step
DEPENDENT_SLOP = 1e-7  # for each unit of the step: dependent rows agree only as well as their derivatives are known
MOST_SWAPS = 2
MULTIPLIER_JUMP = 1e3  # a larger rise in the multipliers means that the working rows are becoming dependent


class ActiveSetSolver:
    """Rows and bounds are numbered together: row ``m + j`` is the bound on variable ``j``."""

    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self.working: Indices | None = None  # independent rows that were active in the last solution
        self.sides: Vector = np.zeros(0)  # for each: 1 at its upper limit, -1 at its lower, 0 for an equality
        self.is_convexified = False  # whether the last solution is that of a changed Hessian
        self._rows: Dense = np.zeros((0, 0))
        self._force = np.inf

    def solve(self, qp: QuadraticProgram, radius: float = np.inf, try_true: bool = True) -> Solution:
        """A local solution. Where the Hessian is not convex enough to hold the step near ``radius``, it is changed.

        With ``try_true``, the solution of the changed program is then improved under the true Hessian.
        """
        return self.settled(qp, radius, MOST_SWAPS) or self._afresh(qp, radius, try_true)

    def convexified(self, qp: QuadraticProgram, radius: float) -> Solution:
        """After ``solve``, whose local solution may lie uphill from ``p = 0``: that of the changed Hessian."""
        return self._afresh(qp, radius, try_true=False)

    def settled(self, qp: QuadraticProgram, radius: float = np.inf, swaps: int = 0) -> Solution | None:
        """The solution, if it has the last one's active set. Call this before ``adopt`` or ``correction``."""
        if self.working is None or self._rows.shape != (qp.row_lower.size + qp.lower.size, qp.lower.size):
            self.working, self._rows = None, np.concatenate([qp.jacobian, np.eye(qp.lower.size)])
        self._rows[: qp.row_lower.size] = qp.jacobian
        self._lengths = np.sqrt(np.einsum("ij,ij->i", self._rows, self._rows))
        self._lower, self._upper = np.concatenate([qp.row_lower, qp.lower]), np.concatenate([qp.row_upper, qp.upper])
        if self.working is None:  # the first guess is the rows that are not strictly met at p = 0
            self.working = ((self._lower >= 0) | (self._upper <= 0)).nonzero()[0]
            self.sides, self._force = self._sides_at(0.0)[self.working], largest(qp.gradient) + largest(qp.hessian)
        return self._on_working_set(qp, radius, swaps)

    def adopt(self, qp: QuadraticProgram, near: Solution, nearness: float) -> Solution | None:
        """The exact solution, if the rows within ``nearness`` of their limits at another solver's are its own."""
        values = self._rows @ near.p
        above, below = self._upper - values, values - self._lower
        close = np.flatnonzero(np.minimum(above, below) <= nearness * self._lengths)
        if close.size:
            close = close[RowSpace(self._rows[close] / (self._lengths[close, None] + TINY), 1e-6).independent]
        self.working, self._force = close, np.inf
        self.sides = self._sides_at(values)[close]
        return self._on_working_set(qp, max(2 * largest(near.p), nearness), swaps=1)

    def correction(self, row_error: Vector) -> Vector:
        """The shortest step that removes this error from the working rows, and stays on the working bounds."""
        if self.working is None or not self.working.size:
            return np.zeros(self._rows.shape[1])
        errors = np.concatenate([row_error, np.zeros(self._rows.shape[1])])[self.working]
        return np.linalg.lstsq(self._rows[self.working], -errors, rcond=1e-10)[0]

    def _on_working_set(self, qp: QuadraticProgram, radius: float, swaps: int) -> Solution | None:
        """The solution, if its active set is the working set or a few exchanges away from it."""
        working, sides, n = self.working, self.sides, qp.lower.size
        assert working is not None
        for _ in range(swaps + 1):
            if working.size > n:
                return None
            matrix = np.zeros((n + working.size, n + working.size))
            matrix[:n, :n], matrix[n:, :n] = qp.hessian, self._rows.take(working, axis=0)
            self._backend.count("dense")
            factor = DenseLDL(matrix)
            if factor.negatives != working.size:
                return None
            limits = np.where(sides > 0, self._upper.take(working), self._lower.take(working))
            solution = factor.solve(np.concatenate([-qp.gradient, limits]))
            p, multipliers = solution[:n], solution[n:]
            forces, length = multipliers * self._lengths.take(working), largest(p)
            force = largest(qp.gradient) + largest(forces)
            if not (length <= radius and force <= MULTIPLIER_JUMP * self._force):
                return None
            values, slop = self._rows @ p, (SLOP + DEPENDENT_SLOP * length) * self._lengths
            missed = (np.maximum(self._lower - values, values - self._upper) > slop).nonzero()[0]
            holding = forces * sides >= -1e-14 * force
            if not missed.size and np.count_nonzero(holding) == working.size:
                self.working, self.sides, self.is_convexified, self._force = working, sides, False, force
                return self._solution(qp, p, multipliers)
            working = np.concatenate([working[holding], missed])
            sides = np.concatenate([sides[holding], self._sides_at(values)[missed]])
        return None

    def _sides_at(self, values: Vector | float) -> Vector:
        """For each row, the side whose limit is nearer to its value."""
        return np.where(self._upper - values < values - self._lower, 1.0, -1.0) * (self._lower < self._upper)

    def _afresh(self, qp: QuadraticProgram, radius: float, try_true: bool) -> Solution:
        n, lengths = qp.lower.size, np.where(self._lengths > 0, self._lengths, 1.0)
        rows, lower, upper = self._rows / lengths[:, None], self._lower / lengths, self._upper / lengths
        is_equality = lower == upper
        equalities = is_equality.nonzero()[0]
        start, basis, hessian, gradient = np.zeros(n), np.eye(n), qp.hessian, qp.gradient
        if equalities.size:
            space = RowSpace(rows[equalities], DEPENDENT)
            missing, equalities = equalities, equalities[space.independent]
            start, basis = space.shortest(lower[equalities]), space.null_basis
            if largest(rows[missing] @ start - lower[missing]) > 1e3 * SLOP + 1e-3 * largest(start):
                return Solution(start, np.zeros(qp.row_lower.size), Ending.INCONSISTENT)
            hessian, gradient = basis.T @ hessian @ basis, (gradient + hessian @ start) @ basis

        # Each finite limit of the other rows becomes a row of its own, bounded above.
        above, below = ((upper < np.inf) > is_equality).nonzero()[0], ((lower > -np.inf) > is_equality).nonzero()[0]
        origin, signs = np.concatenate([above, below]), np.repeat([1.0, -1.0], [above.size, below.size])
        sided = rows[origin] * signs[:, None]
        room = np.concatenate([upper[above], -lower[below]]) - sided @ start
        guess = np.zeros(rows.shape[0])
        guess[self.working] = self.sides
        guessed = (guess[origin] == signs).nonzero()[0]

        self._backend.count("dense")
        found = None
        if (root := _inverse_root(hessian)) is not None:
            found = _convex_solution(root, gradient, sided @ basis, room, guessed, largest(start))
        is_changed = root is None or (found is not None and largest(basis @ found[0]) > radius)
        if is_changed:
            root, _ = convex_inverse_root(hessian, gradient, radius)
            found = _convex_solution(root, gradient, sided @ basis, room, guessed, largest(start))
        if found is None:
            return Solution(start, np.zeros(qp.row_lower.size), Ending.INCONSISTENT)

        reduced, active, multipliers = found
        p = start + basis @ reduced
        self.working = np.concatenate([equalities, origin[active]])
        self.sides, self._force = np.concatenate([np.zeros(equalities.size), signs[active]]), np.inf
        forces = multipliers * signs[active]
        if is_changed and try_true and active.size:
            p, self.working, self.sides, forces, is_minimum = descend_on_faces(
                qp.hessian, qp.gradient, rows, (lower, upper), p, self.sides, self.working, radius
            )
            is_changed = not is_minimum
        elif equalities.size:
            unbalanced = qp.gradient + qp.hessian @ p + multipliers @ sided[active]
            forces = np.concatenate([-space.coefficients(unbalanced), forces])
        self.is_convexified, self._force = is_changed, largest(qp.gradient) + largest(forces)
        return self._solution(qp, p, forces / lengths[self.working])

    def _solution(self, qp: QuadraticProgram, p: Vector, multipliers: Vector) -> Solution:
        y = np.zeros(self._lengths.size)
        y[self.working] = multipliers
        return Solution(np.minimum(np.maximum(p, qp.lower), qp.upper), y[: qp.row_lower.size], Ending.SOLVED)


def _inverse_root(hessian: Dense) -> Dense | None:
    """``T`` with ``T' H T = I``, if ``H`` is safely positive definite."""
    if not hessian.size:
        return hessian
    factor = DenseCholesky(hessian)
    pivots = factor.lower.diagonal()
    if not (factor.definite and (pivots**2 > LEAST_CURVATURE * hessian.diagonal()).all()):
        return None
    return lapack.dtrtrs(factor.lower, np.eye(len(hessian)), lower=1, trans=1)[0]


def _convex_solution(
    root: Dense, gradient: Vector, rows: Dense, room: Vector, guess: Indices, step_so_far: float
) -> tuple[Vector, Indices, Vector] | None:
    """The minimiser subject to ``rows @ q <= room``, its active rows, and their multipliers."""
    target = -(gradient @ root)
    if not room.size:
        return root @ target, guess, room
    is_movable = np.einsum("ij,ij->i", rows, rows) > DEPENDENT**2  # the equalities fix the others
    if np.count_nonzero((room < -1e3 * SLOP - DEPENDENT_SLOP * step_so_far) > is_movable):
        return None
    normals = rows @ root
    lengths = np.where(is_movable, np.sqrt(np.einsum("ij,ij->i", normals, normals)), 1.0)
    limits = np.where(is_movable, room / lengths, np.inf)
    slop = (SLOP + RELATIVE_SLOP * step_so_far) / lengths + 1e-15 * largest(target)
    normals /= lengths[:, None]
    nearest = nearest_point(target, normals, limits, slop, guess[is_movable[guess]])
    if nearest is None:  # perhaps only by the error in rows that should be dependent
        violation = -float(np.where(is_movable, room, 0.0).min(initial=0.0))
        slop = slop + (1e3 * SLOP + 1e-5 * (step_so_far + violation)) / lengths
        nearest = nearest_point(target, normals, limits, slop, guess[:0])
    if nearest is None:
        return None
    return root @ nearest.point, nearest.active, nearest.multipliers / lengths[nearest.active]

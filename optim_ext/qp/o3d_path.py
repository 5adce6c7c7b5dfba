"""The two steps of O3D, the interior-point method of Boggs, Domich and Rogers, on one program.

The variables ``v`` are ``p`` and a slack ``s`` for each row, which for an equality is fixed. Every inequality is then
a limit on ``v``, at a distance ``gap > 0``, and the rows are the equations

    J p - s = t * (their first residual).

Phase 1 takes the artificial variable ``t`` from 1 to 0. The equations stay in the factored matrix, so its solves lie in
their null space. With ``G`` the gaps' derivative, one factorisation of ``M = H + G' diag(dual / gap) G`` gives

    descent = -M^-1 (gradient),  which also removes t;        centring = M^-1 G'(beta / gap);
    bending = -M^-1 G'(the second-order change in gap * dual along ``descent``, over gap).

The published weights are ``beta / gap^2``. These are the same on the central path, where ``dual = beta / gap``. Off it,
they let one Newton step undo an approach to the boundary, where the published ones can only double a gap.
"""

from dataclasses import dataclass

import numpy as np

from optim_ext.linalg.arrays import Dense, Vector, is_finite, largest
from optim_ext.linalg.kkt import KKTSystem
from optim_ext.qp.interior import longest_step
from optim_ext.qp.o3d_subspace import solve_in_subspace
from optim_ext.qp.primal_dual import pushed_inside
from optim_ext.qp.program import QuadraticProgram

TO_BOUNDARY = 0.99
MOST_RECENTRINGS = 3
FASTEST_FALL = 100  # of beta, in one step
PRICE = 10  # of what is left of t, over what the multipliers say that it is worth
STRAYING = 1e8  # the penalty on leaving the equations, as a direction that is mostly rounding would
DUAL_SPREAD = 1e4  # the product of a gap and its dual stays within this factor of beta
LEAST_SHIFT, FIRST_SHIFT, LARGEST_SHIFT = 1e-8, 1e-5, 1e14
ACCURACY = 1e-6  # of each solve: the next recentring takes up the error


@dataclass(slots=True, eq=False, repr=False)
class _Direction:
    v: Vector
    y: Vector
    gap: Vector
    dual: Vector


class Path:
    """A strictly interior point of a program whose variables are all bounded. It starts ``margin`` inside each limit.

    With a ``softness``, a row that is missed by ``d`` costs ``d^2 / (2 softness)``, and there is no phase 1.
    """

    y: Vector  # the rows' multipliers
    _dual: Vector

    def __init__(self, qp: QuadraticProgram, system: KKTSystem, margin: float, y: Vector, softness: float) -> None:
        self._qp, self._system, self._softness, self._n = qp, system, softness, qp.lower.size
        self._is_equality = qp.row_lower == qp.row_upper
        low, high = np.concatenate([qp.lower, qp.row_lower]), np.concatenate([qp.upper, qp.row_upper])
        below, above = (((np.abs(limit) < np.inf) & (low < high)).nonzero()[0] for limit in (low, high))
        self._at, self._sign = np.concatenate([below, above]), np.repeat([1.0, -1.0], [below.size, above.size])

        p = pushed_inside(np.zeros(self._n), qp.lower, qp.upper, margin, 0.25)
        rows = qp.jacobian @ p
        slacks = pushed_inside(rows, qp.row_lower, qp.row_upper, margin, 0.25)
        self._v, self._residual = np.concatenate([p, slacks]), rows - slacks
        self._gap = self._sign * (self._v[self._at] - np.concatenate([low[below], high[above]]))
        self.first_residual = largest(self._residual)
        self._t = 1.0 if self.first_residual and not softness else 0.0

        self.force = max(largest(qp.gradient), margin * largest(qp.hessian @ np.ones(self._n))) or 1.0
        self.beta = margin * self.force
        if softness:
            self.beta = max(self.beta, float(self._residual @ self._residual) / softness / self._gap.size)
        self._set_multipliers(self.beta / self._gap, 0 * y if softness else y)
        self._is_active = np.zeros(self._gap.size, bool)
        self.fall, self.is_central = np.inf, False  # after the last subspace step, and the last recentring
        self.shift = self._last_shift = 0.0

    @property
    def p(self) -> Vector:
        return self._v[: self._n]

    def optimise_subspace(self) -> bool:
        """Solves the program in the span of the three directions. Returns False if the numbers have broken down."""
        if not self._factor(least_shift=0.0):
            return False
        drift = self._drift()
        descent = self._newton(0.0, -drift if self._softness else -self._t * self._residual)
        centring, bending = self._towards(self.beta), self._towards(-descent.gap * descent.dual)
        moves, gaps = np.array([descent.v, centring.v, bending.v]), np.array([descent.gap, centring.gap, bending.gap])
        if not is_finite(moves):
            return False
        shares = self._best_shares(moves, gaps, drift)
        self._is_active = descent.gap < -self._gap / 2  # the gap falls faster than its dual
        self._t = self._t * (1 - shares[0]) if shares[0] < 1 - 1e-6 else 0.0
        products = float(self._dual @ self._gap)
        self._v, self._gap = self._v + shares @ moves, self._gap + shares @ gaps

        # The duals follow by Mehrotra's rule.
        length = longest_step(self._dual, descent.dual, 1.0)
        centred = min(float((self._dual + length * descent.dual) @ self._gap) / products, 1.0) ** 2
        bent = min(length, abs(shares[0]))
        change = descent.dual + centred * centring.dual + bent * bending.dual
        length = longest_step(self._dual, change, TO_BOUNDARY)
        self._dual = self._dual + length * change
        self.y = self.y + length * (descent.y + centred * centring.y + bent * bending.y)
        self._choose_beta(is_slow=shares[0] < 0.5)
        return True

    def recentre(self) -> bool:
        """Newton's steps towards the central path, with ``t`` held, until over half of one can be taken."""
        for _ in range(MOST_RECENTRINGS):
            if not self._factor(least_shift=self.shift):
                return False
            direction = self._newton(self.beta, -self._drift())
            if not is_finite(direction.v):
                return False
            primal = longest_step(self._gap, direction.gap, TO_BOUNDARY)
            dual = longest_step(self._dual, direction.dual, TO_BOUNDARY)
            self._v, self._gap = self._v + primal * direction.v, self._gap + primal * direction.gap
            self._set_multipliers(self._dual + dual * direction.dual, self.y + dual * direction.y)
            self.is_central = min(primal, dual) > 0.5
            if self.is_central:
                break
        return True

    def duality_gap(self) -> float:
        return self.beta * self._gap.size

    def residual(self) -> float:
        """By how much the rows miss their slacks."""
        return largest(self._qp.jacobian @ self.p - self._v[self._n :])

    def sides(self) -> Vector:
        """For each variable and then each row: 1 if it is heading for its upper limit, -1 its lower, 0 neither."""
        return -self._gathered(self._sign * self._is_active)

    def _best_shares(self, moves: Dense, gaps: Dense, drift: Vector) -> Vector:
        """How much of each move makes the best step. Sets ``fall`` to what that does to the Lagrangian."""
        qp, steps = self._qp, moves[:, : self._n]
        slopes, curvatures = moves @ self._gradient, steps @ np.array([qp.hessian @ p for p in steps]).T
        misses = (qp.jacobian @ steps.T).T - moves[:, self._n :]
        rates, room, price = -gaps / self._gap, np.full(self._gap.size, TO_BOUNDARY), np.zeros(3)
        if self._t:  # no more than the whole of the first move, which leaves t at zero
            rates, room = np.column_stack([rates, [1.0, 0.0, 0.0]]), np.append(room, 1.0)
            price[0], misses[0] = PRICE * (self.duality_gap() + abs(slopes[0]) + abs(curvatures[0, 0])), 0.0
        if self._softness:
            slopes += misses @ drift / self._softness
        curvatures += misses @ misses.T * (1 / self._softness if self._softness else STRAYING * self.force)
        shares = solve_in_subspace(slopes - price, curvatures, rates, room)
        self.fall = abs(float(shares @ (slopes + curvatures @ shares / 2)))
        return shares

    def _choose_beta(self, is_slow: bool) -> None:
        """That at which the point is most nearly central; or more, to keep off the limits while it has far to go."""
        limits = self._gap.size
        self.beta = min(max(float(self._dual @ self._gap) / limits, self.beta / FASTEST_FALL), self.beta)
        if self._t and is_slow:
            self.beta = max(self.beta, PRICE * self._t * abs(float(self.y @ self._residual)) / limits)
        if self.shift and self.fall > self.duality_gap():
            self.beta = self.fall / limits
            # With less, the recentring would overshoot, perhaps to another local solution.
            self._dual = np.maximum(self._dual, self.beta / self._gap)

    def _factor(self, least_shift: float) -> bool:
        """Shifts ``H`` if ``M`` is not positive definite in the null space. False if no shift makes it so."""
        qp, n = self._qp, self._n
        self._weights, self.shift = self._dual / self._gap, least_shift
        diagonal = self._gathered(self._weights)
        self._compliance = np.where(self._is_equality, 0.0, 1 / np.maximum(diagonal[n:], 1e-30))
        while not self._system.factor(diagonal[:n] + self.shift, self._compliance + self._softness):
            if self._last_shift:
                self.shift = max(4 * self.shift, self._last_shift / 4, LEAST_SHIFT)
            else:
                self.shift = max(30 * self.shift, FIRST_SHIFT)
            if self.shift > LARGEST_SHIFT:
                return False
        self._last_shift = self.shift or self._last_shift
        # The Lagrangian's gradient has the objective's slopes in the null space, with less to cancel.
        self._gradient = np.concatenate([qp.gradient + qp.hessian @ self.p + self._system.transpose @ self.y, -self.y])
        return True

    def _newton(self, product: float, row_change: Vector) -> _Direction:
        """To where the forces balance, the equations have changed so, and each gap times its dual is ``product``."""
        pull = product / self._gap
        return self._solve(self._gathered(self._sign * pull) - self._gradient, row_change, pull - self._dual)

    def _towards(self, products: Vector | float) -> _Direction:
        """Adds these to each gap times its dual, and changes nothing else."""
        pull = products / self._gap
        return self._solve(self._gathered(self._sign * pull), 0.0, pull)

    def _solve(self, force: Vector, row_change: Vector | float, dual_change: Vector) -> _Direction:
        on_slacks = force[self._n :]
        p, y = self._system.solve(force[: self._n], row_change + self._compliance * on_slacks, ACCURACY)
        v = np.concatenate([p, self._compliance * (on_slacks + y)])
        gap = self._sign * v[self._at]
        return _Direction(v, y, gap, dual_change - self._weights * gap)

    def _drift(self) -> Vector:
        """The error in the equations."""
        allowed = self._t * self._residual + self._softness * self.y
        return self._qp.jacobian @ self.p - self._v[self._n :] - allowed

    def _set_multipliers(self, dual: Vector, y: Vector) -> None:
        """An inequality row's is taken from its limits' duals, so that it has the right sign."""
        central = self.beta / self._gap
        self._dual = np.minimum(np.maximum(dual, central / DUAL_SPREAD), central * DUAL_SPREAD)
        self.y = np.where(self._is_equality, y, -self._gathered(self._sign * self._dual)[self._n :])

    def _gathered(self, values: Vector) -> Vector:
        """Sums over the limits of each variable."""
        return np.bincount(self._at, values, self._v.size)

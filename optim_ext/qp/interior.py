"""One primal-dual interior-point step for a ``QuadraticProgram``.

The variables ``w`` are ``p``, then a slack ``s`` for each inequality row, then the elastic variables ``u`` and ``v``
that take up a row's excess above and below. Each row reads

    J p - s - u + v - softness * y = 0,        with its limit in place of s if it is an equality.

Each finite bound on ``w`` is a pair: a ``gap`` to the bound and a ``dual``, whose product is steered to ``mu``. The
variables after ``p`` belong to one row each, so they are eliminated into that row's diagonal ``E``, which leaves the
system of ``KKTSystem``.
"""

from dataclasses import dataclass

import numpy as np

from optim_ext.linalg.arrays import Vector, largest
from optim_ext.linalg.kkt import KKTSystem
from optim_ext.qp.program import QuadraticProgram

LEAST_SHIFT, FIRST_SHIFT, LARGEST_SHIFT = 1e-7, 1e-4, 1e30
LONG_STEP = 0.8  # which needs no corrector


class Layout:
    """Which extra variables and which pairs a program has. It serves all programs with the same finite limits."""

    def __init__(self, qp: QuadraticProgram) -> None:
        self.m, self.n = qp.jacobian.shape
        has_lower, has_upper = np.isfinite(qp.row_lower), np.isfinite(qp.row_upper)
        self.is_equality = qp.row_lower == qp.row_upper
        self.is_unlimited = ~(has_lower | has_upper)
        self.slack_rows = np.flatnonzero(~self.is_equality & ~self.is_unlimited)
        elastic = np.zeros(self.m, bool) if qp.price is None else np.isfinite(qp.price)
        over, under = np.flatnonzero(elastic & has_upper), np.flatnonzero(elastic & has_lower)
        self.row_of = np.concatenate([self.slack_rows, over, under])  # for each variable after p
        self.coefficient = np.repeat([-1.0, 1.0], [self.slack_rows.size + over.size, under.size])
        self.slacks = slice(self.n, self.n + self.slack_rows.size)
        self.size = self.n + self.row_of.size
        low, high = self.limits(qp)
        below, above = np.flatnonzero(np.isfinite(low)), np.flatnonzero(np.isfinite(high))
        self.at = np.concatenate([below, above])  # the variable of each pair
        self.sign = np.repeat([1.0, -1.0], [below.size, above.size])  # the gap's derivative by that variable
        self.slack_pairs = np.flatnonzero((self.at >= self.n) & (self.at < self.slacks.stop))
        self._below, self._above = below, above

    def limits(self, qp: QuadraticProgram) -> tuple[Vector, Vector]:
        elastics = self.size - self.slacks.stop
        low = np.concatenate([qp.lower, qp.row_lower[self.slack_rows], np.zeros(elastics)])
        return low, np.concatenate([qp.upper, qp.row_upper[self.slack_rows], np.full(elastics, np.inf)])

    def gaps(self, qp: QuadraticProgram, w: Vector) -> Vector:
        low, high = self.limits(qp)
        return np.concatenate([(w - low)[self._below], (high - w)[self._above]])

    def by_variable(self, pair_values: Vector) -> Vector:
        return np.bincount(self.at, pair_values, self.size).astype(float, copy=False)

    def by_row(self, extra_values: Vector) -> Vector:
        return np.bincount(self.row_of, extra_values, self.m).astype(float, copy=False)


@dataclass(slots=True, eq=False, repr=False)
class Iterate:
    """A point of the method, or a direction from one. Gaps are carried along, since ``w - bound`` rounds to zero."""

    w: Vector
    y: Vector
    gap: Vector
    dual: Vector

    def moved(self, direction: "Iterate", primal: float, dual: float) -> "Iterate":
        return Iterate(
            self.w + primal * direction.w,
            self.y + dual * direction.y,
            self.gap + primal * direction.gap,
            self.dual + dual * direction.dual,
        )

    def mean_product(self) -> float:
        return float(self.gap @ self.dual) / max(self.gap.size, 1)

    def step_lengths(self, direction: "Iterate", fraction: float) -> tuple[float, float]:
        """The longest primal and dual steps, up to 1, that use no more than this fraction of any gap or dual."""
        return longest_step(self.gap, direction.gap, fraction), longest_step(self.dual, direction.dual, fraction)


def longest_step(values: Vector, changes: Vector, fraction: float) -> float:
    if not values.size:
        return 1.0
    rates = changes / values
    fastest = -float(rates[rates.argmin()])
    return 1.0 if fastest <= fraction else fraction / fastest


class Newton:
    """The Newton system of one program, at one iterate after another."""

    def __init__(self, qp: QuadraticProgram, layout: Layout, system: KKTSystem, accuracy: float = 1e-9) -> None:
        self.qp, self.layout, self.system = qp, layout, system
        self.shift = 0.0  # added to H: it damps the steps, and leaves the solution where it is
        self.accuracy = accuracy
        self._softness = np.zeros(layout.m) if qp.softness is None else qp.softness
        self._limit = np.where(layout.is_equality, qp.row_lower, 0.0)
        self.cost = np.zeros(layout.row_of.size)
        if qp.price is not None:
            self.cost[layout.slack_rows.size :] = qp.price[layout.row_of[layout.slack_rows.size :]]
        stiff = layout.is_equality & (self._softness == 0) & (True if qp.price is None else qp.price > 1e3)
        self._softness = np.where(layout.is_unlimited, 1e30, self._softness)  # which holds such a row's y at zero
        system.load(qp.hessian, qp.jacobian, stiff=bool(stiff.any()))

    def linearise(self, iterate: Iterate) -> None:
        """Finds the Lagrangian's gradient without the pairs' duals, and the residual of the rows."""
        qp, layout, p = self.qp, self.layout, iterate.w[: self.layout.n]
        self.iterate = iterate
        self.gradient = qp.gradient + self.system.curved(p) + self.system.across_rows(iterate.y)
        self.row_residual = self.system.along_rows(p) - self._limit - self._softness * iterate.y
        if layout.row_of.size:
            of_extras = self.cost + layout.coefficient * iterate.y.take(layout.row_of)
            self.gradient = np.concatenate([self.gradient, of_extras])
            self.row_residual += layout.by_row(layout.coefficient * iterate.w[layout.n :])
        self.row_residual[layout.is_unlimited] = 0.0

    def dual_residual(self) -> Vector:
        return self.gradient - self.layout.by_variable(self.layout.sign * self.iterate.dual)

    def factor(self, least_shift: float = 0.0, last_shift: float = 0.0) -> bool:
        """Factors with the least shift that makes the model convex, found as in IPOPT. False if none does."""
        shift = least_shift
        while not self.factor_convex(shift):
            shift = max(8 * shift, last_shift / 3, LEAST_SHIFT) if last_shift else max(100 * shift, FIRST_SHIFT)
            if shift > LARGEST_SHIFT:
                return False
        return True

    def factor_convex(self, shift: float, regularisation: tuple[float, float] | None = None) -> bool:
        """Factors with this shift. False if the model is then not convex."""
        layout = self.layout
        self._ratio = self.iterate.dual / self.iterate.gap
        diagonal = layout.by_variable(self._ratio)
        # Between limits that are absurdly far apart, a slack would multiply the rounding in its y without end.
        self._compliance = 1 / (diagonal[layout.n :] + (1e-2 * regularisation[0] if regularisation else 1e-20))
        softness = self._softness + layout.by_row(self._compliance)
        self.shift = shift
        self.is_factored = self.system.factor(diagonal[: layout.n] + shift, softness, regularisation)
        return self.is_factored

    def direction(self, products: Vector | float, refine: bool = True) -> Iterate:
        """The step that would solve the equations and give the pairs these products."""
        layout, pull = self.layout, products / self.iterate.gap
        rhs = layout.by_variable(layout.sign * pull) - self.gradient
        return self._solve(rhs, -self.row_residual, pull - self.iterate.dual, refine)

    def correction(self, row_error: Vector) -> Iterate:
        """The step that would remove this error from the rows and change nothing else."""
        return self._solve(np.zeros(self.layout.size), -row_error, 0.0, refine=True)

    def _solve(self, rhs: Vector, row_rhs: Vector, dual_rhs: Vector | float, refine: bool) -> Iterate:
        layout, extra_rhs = self.layout, rhs[self.layout.n :]
        if extra_rhs.size:
            row_rhs = row_rhs - layout.by_row(layout.coefficient * self._compliance * extra_rhs)
        w, y = self.system.solve(rhs[: layout.n], row_rhs, self.accuracy if refine else 1.0)
        if extra_rhs.size:
            w = np.concatenate([w, self._compliance * (extra_rhs - layout.coefficient * y.take(layout.row_of))])
        gap = layout.sign * w.take(layout.at)
        return Iterate(w, y, gap, dual_rhs - self._ratio * gap)

    def predict_and_correct(self, least_mu: float, most_mu: float = np.inf) -> tuple[Iterate, float]:
        """Mehrotra's step, and the ``mu`` that it aims at: lower, the further a step aimed at zero could go."""
        iterate = self.iterate
        if not iterate.gap.size:
            return self.direction(0.0), least_mu
        affine = self.direction(0.0, refine=False)
        primal, dual = iterate.step_lengths(affine, 1.0)
        mean = iterate.mean_product()
        reached = float((iterate.gap + primal * affine.gap) @ (iterate.dual + dual * affine.dual)) / iterate.gap.size
        mu = max(min(mean * min(reached / mean, 1.0) ** 3, most_mu), least_mu)
        # The second-order term describes the full step, so it counts for less when little of that is possible.
        trust = min(1.0, 1.2 * min(primal, dual))
        return self.direction(mu - trust * affine.gap * affine.dual), mu

    def lengthened(self, direction: Iterate, mu: float, fraction: float, most: int) -> tuple[Iterate, float, float]:
        """Adds up to ``most`` of Gondzio's correctors, while they pay. Returns the primal and dual step lengths too."""
        primal, dual = self.iterate.step_lengths(direction, fraction)
        for _ in range(most):
            if min(primal, dual) > LONG_STEP:
                break
            centred = self._centred(direction, primal, dual, mu)
            lengths = self.iterate.step_lengths(centred, fraction)
            if lengths[0] * lengths[1] < 1.05 * primal * dual:
                break
            direction, (primal, dual) = centred, lengths
        return direction, primal, dual

    def _centred(self, direction: Iterate, primal: float, dual: float, mu: float) -> Iterate:
        """Aims the products that would block a longer step back towards ``mu``."""
        iterate = self.iterate
        primal, dual = min(1.0, 1.5 * primal + 0.2), min(1.0, 1.5 * dual + 0.2)
        products = (iterate.gap + primal * direction.gap) * (iterate.dual + dual * direction.dual)
        pull = np.maximum(np.clip(products, 0.1 * mu, 10 * mu) - products, -10 * mu) / iterate.gap
        rhs = self.layout.by_variable(self.layout.sign * pull)
        return direction.moved(self._solve(rhs, np.zeros(self.layout.m), pull, refine=False), 1.0, 1.0)

    def errors(self) -> tuple[float, float]:
        """The sizes of the dual and the row residuals. An elastic variable's is relative to its price."""
        residual = self.dual_residual()
        residual[self.layout.n :] /= np.maximum(self.cost, 1.0)
        return largest(residual), largest(self.row_residual)

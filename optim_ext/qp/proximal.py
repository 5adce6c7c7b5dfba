"""The proximal interior-point method for a convex program, from its first iterate to its last.

Each step is Mehrotra's, with a proximal term in both the variables and the multipliers, centred on the iterate. The
terms leave the solution where it is, and let a factorisation without pivoting take dependent rows and flat directions.
They are in proportion to the iterate's own lengths and forces, fall with its error, and rise when rounding shows in
the inertia.
"""

from dataclasses import dataclass, replace

import numpy as np

from optim_ext.linalg.arrays import EPS, TINY, Mask, Vector, absolute, is_finite, largest
from optim_ext.linalg.kkt import KKTSystem
from optim_ext.linalg.products import product_with
from optim_ext.qp.equilibration import equilibrate
from optim_ext.qp.interior import Iterate, Layout, Newton
from optim_ext.qp.primal_dual import pushed_inside
from optim_ext.qp.program import QuadraticProgram

MOST_PROXIMAL, LEAST_PROXIMAL = 1e-9, 1e-16
PRIMAL_SHARE = 1e-2  # a variable's term slows every flat direction, and a row's only the dependent ones
SHORT_STEP, JAM, OUTGROWN = 0.2, 2, 30.0  # two short steps in a row are a jam
START_SHARE = 0.03  # of the typical size: the least gap, and the least dual, at the start
SHARED_SCALE = 1e-2  # of the typical size, for a row or a variable whose own terms vanish
LEAST_SCALE = 1e-4  # of the start's, or of the caller's unit if that is less, for a solution where all terms do
HELD = 1e30  # the stiffness of an active bound, and the compliance of one that is not


@dataclass(slots=True, eq=False, repr=False)
class Errors:
    """Each is relative to the terms that make it up."""

    rows: float
    balance: float  # of the Lagrangian's gradient
    gap: float  # between the objective and its lower bound


class ProximalRun:
    """``qp`` and the iterates are in ``units``. ``row_terms`` are the sizes of terms that went into the limits."""

    def __init__(self, given: QuadraticProgram, system: KKTSystem, guess: Vector, row_terms: Vector | float) -> None:
        self.layout, units = Layout(given), equilibrate(given)
        first = _first_iterate(units.applied(given), self.layout, system, guess / units.columns)
        length, force = typical(first.w) or 1.0, max(typical(first.y), typical(first.dual)) or 1.0
        self.units = units = units.resized(length, force)
        self.qp = qp = units.applied(given)
        self.newton = Newton(qp, self.layout, system, accuracy=1e-6)
        self._low, self._high = self.layout.limits(qp)
        sizes = absolute(qp.jacobian)
        self._along_rows, self._across_rows = product_with(sizes), product_with(sizes, transposed=True)
        self._curved, self._slopes = product_with(absolute(qp.hessian)), np.abs(qp.gradient)
        self._row_terms = row_terms * units.rows + LEAST_SCALE * np.minimum(units.rows, 1.0)
        self._least_force = LEAST_SCALE * np.minimum(units.weight * units.columns, 1.0)
        self._least_worth = LEAST_SCALE**2 * min(units.weight, 1.0)
        self._least_proximal, self._tilt = LEAST_PROXIMAL, 1.0
        self._short_steps, self._first_length = 0, 1.0
        self.visit(Iterate(first.w / length, first.y / force, first.gap / length, first.dual / force))

    def visit(self, iterate: Iterate) -> None:
        """Makes this the iterate, and measures its errors."""
        newton, n = self.newton, self.layout.n
        newton.linearise(iterate)
        self.iterate, self.residual, p = iterate, newton.dual_residual(), iterate.w[:n]
        sizes, multipliers = np.abs(p), np.abs(iterate.y)
        terms = self._slopes + self._curved(sizes) + self._across_rows(multipliers)
        self.length, self.force = typical(sizes), typical(terms)
        shared = np.minimum(SHARED_SCALE * self.length, self.units.rows)
        row_terms = self._along_rows(sizes) + self._row_terms
        rows = largest(newton.row_residual / (row_terms + shared))
        balance = largest(self.residual[:n] / (terms + SHARED_SCALE * self.force + self._least_force))
        if self.layout.size > n:
            balance = max(balance, largest(self.residual[n:]) / (self.force + largest(multipliers) + LEAST_SCALE**2))
        curved = newton.system.curved(p)
        slope, curvature = float(self.qp.gradient @ p), float(p @ curved)
        self.value, worth = slope + curvature / 2, abs(slope) + abs(curvature) + self._least_worth
        worth += float(newton.cost @ iterate.w[n:])
        by_rows = max(abs(float(iterate.y @ newton.row_residual)) - 10 * EPS * float(multipliers @ row_terms), 0.0)
        by_forces = max(abs(float(iterate.w @ self.residual)) - 10 * EPS * float(sizes @ terms), 0.0)
        unsettled = by_rows + by_forces
        self._lags = 10 * max(rows, by_rows / worth), max(balance, 10 * by_forces / worth)
        # About a distant origin the objective's terms are large, and say less than the pairs do of what is at stake.
        room = float(np.minimum(iterate.gap, self.length).sum()) / max(iterate.gap.size, 1)
        at_stake = room * float(np.abs(self.qp.gradient + curved).sum())
        self._stake = min(max(at_stake, 1e-5 * worth), worth)
        self.errors = Errors(rows, balance, unsettled / worth + float(iterate.gap @ iterate.dual) / self._stake)

    def step(self, error: float, aim: float) -> bool:
        """Moves on from an iterate that has this error. Returns False if the arithmetic has broken down."""
        if self._short_steps >= JAM:
            self._unjam()
        newton, iterate = self.newton, self.iterate
        if not self._factor(error):
            return False
        mean, least_mu = iterate.mean_product(), 1e-3 * aim * self._stake / max(iterate.gap.size, 1)
        direction, mu = newton.predict_and_correct(least_mu)
        direction, primal, dual = newton.lengthened(direction, mu, max(0.995, 1 - max(error, 1e-8)), 1)
        if not (is_finite(direction.w) and is_finite(direction.y)):
            return False
        # Unequal lengths go further, but they spoil the dual residual by the curvature along the step.
        spoilt = abs(primal - dual) * largest(newton.system.curved(direction.w[: self.layout.n]))
        if spoilt > 0.5 * max(largest(self.residual), mean / (self.length + TINY)):
            primal = dual = min(primal, dual)
        self._short_steps = self._short_steps + 1 if min(primal, dual) < SHORT_STEP else 0
        moved = iterate.moved(direction, primal, dual)
        # A gap that has come down from a great height carries the rounding that it had there.
        gap = self.layout.gaps(self.qp, moved.w)
        moved.gap = np.where(gap > 1e4 * EPS * np.abs(moved.w.take(self.layout.at)), gap, moved.gap)
        lags = self._lags
        self.visit(moved)
        if min(primal, dual) > 0.5:
            self._rebalance(lags, aim)
        return True

    def land(self, error: float, solve: bool) -> None:
        """Visits the face that the iterate is heading for: as it stands, or after solving that face's equations."""
        layout, iterate = self.layout, self.iterate
        is_active = iterate.gap * self.force < iterate.dual * self.length
        # Of two bounds so close that both seem active, the one that pushes harder is.
        is_active &= layout.sign * layout.by_variable(layout.sign * iterate.dual).take(layout.at) > 0
        w, y = iterate.w.copy(), iterate.y.copy()
        w[layout.at[is_active]] = np.where(layout.sign > 0, self._low[layout.at], self._high[layout.at])[is_active]
        is_idle = layout.slack_rows[layout.by_variable(is_active)[layout.slacks] == 0]
        y[is_idle] = 0.0
        if solve:
            gap, dual = np.where(is_active, 1 / HELD, 1.0), np.where(is_active, 1.0, 1 / HELD)
            self.newton.linearise(Iterate(w, y, gap, dual))
            if self._factor(error):
                accuracy, self.newton.accuracy = self.newton.accuracy, 100 * EPS
                direction, self.newton.accuracy = self.newton.direction(0.0), accuracy
                direction.w[layout.at[is_active]], direction.y[is_idle] = 0.0, 0.0
                w, y = np.minimum(np.maximum(w + direction.w, self._low), self._high), y + direction.y
        self._visit_face(w, y, is_active)

    def _visit_face(self, w: Vector, y: Vector, is_active: Mask) -> None:
        """The active bounds take whatever force is left, if it has their sign."""
        layout = self.layout
        self.newton.linearise(replace(self.iterate, w=w, y=y))
        dual = np.where(is_active, np.maximum(layout.sign * self.newton.gradient.take(layout.at), 0.0), 0.0)
        self.visit(Iterate(w, y, layout.gaps(self.qp, w), dual))

    def _unjam(self) -> None:
        """The solution is far larger than the start: in its variables if they have grown, else in its multipliers."""
        iterate, self._short_steps = self.iterate, 0
        if self.length > OUTGROWN * self._first_length:
            self.visit(_first_iterate(self.qp, self.layout, self.newton.system, iterate.w[: self.layout.n]))
            self._first_length = self.length
        else:
            self.visit(replace(iterate, y=OUTGROWN * iterate.y, dual=OUTGROWN * iterate.dual))

    def _rebalance(self, before: tuple[float, float], aim: float) -> None:
        """Rounding limits only the product of the two proximal terms, so one that holds its residual back yields."""
        rows, balance = self._lags
        if rows > max(balance, 0.7 * before[0], aim):
            self._tilt *= 10
        elif balance > max(rows, 0.7 * before[1], aim):
            self._tilt /= 10

    def _factor(self, error: float) -> bool:
        stiffness = self._tilt * (self.force + LEAST_SCALE**2) / (self.length + LEAST_SCALE**2)
        proximal = max(min(MOST_PROXIMAL, 1e-3 * error), self._least_proximal)
        while not self.newton.factor_convex(0.0, (PRIMAL_SHARE * proximal * stiffness, proximal / stiffness)):
            self._least_proximal = proximal = 10 * proximal
            if proximal > 1:
                return False
        self._least_proximal = max(self._least_proximal / 2, LEAST_PROXIMAL)
        return True


def typical(values: Vector) -> float:
    """The mean of the sizes, each weighted by itself, so that zeros have no say."""
    return float(values @ values) / (float(np.abs(values).sum()) + TINY)


def _first_iterate(qp: QuadraticProgram, layout: Layout, system: KKTSystem, guess: Vector) -> Iterate:
    """After Mehrotra: the solution with a spring in place of each bound, moved well inside."""
    low, high = layout.limits(qp)
    p = np.minimum(np.maximum(guess, qp.lower), qp.upper)
    elastics = np.zeros(layout.size - layout.slacks.stop)
    w = np.minimum(np.maximum(np.concatenate([p, (qp.jacobian @ p)[layout.slack_rows], elastics]), low), high)
    springs, newton = np.ones(layout.at.size), Newton(qp, layout, system)
    newton.linearise(Iterate(w, np.zeros(layout.m), springs, springs))
    y, dual = np.zeros(layout.m), springs
    if newton.factor(least_shift=1e-6):
        direction = newton.direction(0.0, refine=False)
        w, y, dual = w + direction.w, direction.y, direction.dual + springs
    # Gaps and duals become positive by about as much as they were negative, and not small beside the others.
    margin = typical(np.minimum(layout.gaps(qp, w), 0.0)) + START_SHARE * typical(w) or 1.0
    lift = typical(np.minimum(dual, 0.0)) + START_SHARE * typical(dual) or 1.0
    w = pushed_inside(w, low, high, margin, 0.25)
    gap = np.maximum(layout.gaps(qp, w), 1e-14 * margin)
    return Iterate(w, y, gap, np.maximum(dual, 0.0) * np.minimum(100 * margin / gap, 1.0) + lift * margin / gap)

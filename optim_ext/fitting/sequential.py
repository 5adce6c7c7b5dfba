"""The subproblem of a fit with constraints or in a polyhedral norm: a quadratic program within a box.

The constraints are elastic at a very high price, so the program always has a solution. Steps are judged by the norm
plus each row's violation times a penalty that follows its multiplier.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from optim_ext.fitting.curvature import Curvature
from optim_ext.fitting.model import Model, Step, rescaled
from optim_ext.fitting.norms import Largest, Squares
from optim_ext.fitting.programs import Fit, Programs
from optim_ext.linalg.arrays import EPS, Matrix, Vector, absolute, is_operator, largest, row_maxima, scaled, stacked
from optim_ext.problem.monitor import Monitor
from optim_ext.problem.point import Point
from optim_ext.qp.program import QuadraticProgram

FIRST_PRICE, LAST_PRICE = 1e5, 1e11  # of violating a linearised constraint, relative to the objective's slope
FIRST_CURVATURE = 1e-6
PENALTY_MARGIN = 1.5  # times the multiplier
GUARD_MARGIN = 100 * EPS  # by which a keep_feasible row is kept from its limit, relative to its terms
NEAR_BOUND = 1e-8  # a step that ends within this share of its length from a bound ends on it
NEGLIGIBLE = 1e-5  # times the tolerance: a relative change in x whose effect on the norm counts as none


class Sequential(Model):
    """``min norm(F + J p) + p'Bp / 2`` subject to the linearised constraints, the bounds and a box."""

    def __init__(self, monitor: Monitor, x_scale: Vector | None, first_curvature: float | None) -> None:
        super().__init__(monitor, x_scale, first_curvature)
        self._programs = Programs(monitor.backend, self.problem.small)
        self._curvature: Curvature | None = None
        self._price = FIRST_PRICE
        # These two come from the last program whose constraints could be met. The others' multipliers are the price.
        self._y, self._lasting_penalties = np.zeros((2, self.problem.m))
        self.is_inconsistent = False  # whether the last step leaves linearised constraints violated

    def linearise(self, point: Point) -> None:
        super().linearise(point)
        reweighting = self.norm.reweighting(point.outputs) if isinstance(self.norm, Squares) else None
        self._rows = None if reweighting is None else reweighting[0]
        self._matrix = rescaled(_explicit(point.output_jacobian), self._rows, self.effects)
        normals = rescaled(_explicit(point.jacobian), None, self.effects)
        steepest, flat_size = (
            row_maxima(normals),
            (np.abs(self.problem.excess(point.c)) + 1e-100) / self.natural_radius(),
        )
        self._row_sizes = np.where(steepest > 0, steepest, flat_size)
        self._normals = scaled(normals, 1 / self._row_sizes, np.ones(self.problem.n))
        # The sizes of the terms that make up each residual and each row, which set their rounding errors.
        extent = self.effects * np.maximum(np.abs(point.x), 1e-3 * self.sizes)
        self._terms, self._row_terms = absolute(self._matrix) @ extent, absolute(normals) @ extent + np.abs(point.c)
        self._curvature = self._curvature or self._first_correction()

    def step(self, radius: float) -> Step:
        point, problem, self._radius = self.point, self.problem, radius
        p, weights, y = self._solve(point.outputs, point.c)
        self.is_inconsistent = bool((np.abs(y) > 0.5 * self._prices).any())
        if self.is_inconsistent:
            self._penalties = self._prices
        else:  # Powell's rule, which lets a penalty fall by half at a time
            self._y, wanted = y, PENALTY_MARGIN * np.abs(y) + 1e-12 * self._prices
            self._penalties = np.maximum(wanted, (self._lasting_penalties + wanted) / 2)

        outputs, c = self._predicted(p, point.outputs, point.c)
        if self.norm.is_smooth:
            fall = -float(point.gradient @ (p / self.effects) + 0.5 * np.square(self._matrix @ p).sum())
        else:
            fall = point.f - self.norm.value(outputs)
        relief = np.abs(problem.excess(point.c)) - np.abs(problem.excess(c))
        gain = fall - 0.5 * float(p @ (self._correction() @ p)) + float(self._penalties @ relief)

        felt = np.abs(weights if isinstance(self.norm, Largest) else self.norm.weights(point.outputs))
        tight = self._penalties * (np.minimum(c - problem.cl, problem.cu - c) <= 1e-6 * self._row_terms)
        rounding = EPS * (10 * abs(point.f) + 4 * float(felt @ self._terms + tight @ self._row_terms))
        self.noise = rounding + self._noise_in(felt, tight)
        length = self.length(p)
        return Step(p, length, gain, weights, y, length > 0.99 * radius)

    def corrected(self, step: Step, tried: Vector, trial: Point) -> tuple[Vector, float] | None:
        if not trial.is_finite:
            return self._pulled_inside(tried)
        outputs, c = self._predicted(-tried, trial.outputs, trial.c)
        p = self._solve(outputs, c).p
        outputs, c = self._predicted(p, outputs, c)
        return p, self.merit(Point(self.target(p), self.norm.value(outputs), outputs, c))

    def length(self, scaled: Vector) -> float:
        return largest(scaled)

    def subgradient(self, step: Step, tolerance: float) -> Vector:
        """The program's weights, if they belong to the residuals as they are now; else a plain subgradient.

        They belong to them to the extent that ``weights @ F`` reaches the norm.
        """
        point, norm = self.point, self.norm
        if norm.is_smooth:
            return point.weights
        floor = NEGLIGIBLE * tolerance * self._terms
        has_zero = not isinstance(norm, Largest) or norm.two_sided
        if has_zero and point.f <= norm.value(floor) + self.noise:
            return np.zeros(floor.size)  # an exact fit
        felt = np.abs(step.weights)
        allowed = tolerance * min(abs(point.f), float(felt @ self._terms)) + float(felt @ floor) + self.noise
        return step.weights if point.f - step.weights @ point.outputs <= allowed else norm.weights(point.outputs)

    def learn(self, step: Step, reached: Point) -> None:
        assert self._curvature is not None
        point, weights = self.point, step.weights
        if not self.is_inconsistent:
            self._lasting_penalties = self._penalties
        change = weights @ reached.output_jacobian - weights @ point.output_jacobian
        if self.problem.m:
            change = change + self._y @ reached.jacobian - self._y @ point.jacobian
        self._curvature.update(reached.x - point.x, change, self.effects)

    def memory(self) -> dict[str, Any]:
        assert self._curvature is not None
        return {"bfgs": self._curvature.matrix(np.ones(self.problem.n))} if self.problem.small else {}

    def raise_price(self) -> bool:
        """Makes violation dearer, in case it was only the price that left some. False if it is as dear as it gets."""
        self._price *= 1e3
        return self._price <= LAST_PRICE

    def conflict(self, step: Step) -> Vector:
        """How hard each row pulls, from 0 to 1, when the linearised constraints cannot all be met."""
        return step.y / self._prices

    def _first_correction(self) -> Curvature:
        """By default ``mu`` is small, so that the first step is nearly that of the linearised problem."""
        mu = self._first_curvature or FIRST_CURVATURE
        first = mu if self.norm.is_smooth else mu / self.natural_radius()
        curvature = Curvature(self.effects, first, None if self.problem.small else self.monitor.settings.memory)
        if "bfgs" in self._remembered:
            curvature.restore(self._remembered["bfgs"])
        return curvature

    def _correction(self, factor: float = 1.0) -> Matrix:
        assert self._curvature is not None
        return self._curvature.matrix(self.effects, factor)

    def _solve(self, outputs: Vector, c: Vector) -> Fit:
        """The program for functions with these values at ``p = 0``, posed in a unit that brings its data near 1."""
        problem, radius, is_smooth = self.problem, self._radius, self.norm.is_smooth
        residuals = outputs if self._rows is None else self._rows * outputs
        distance = largest(problem.excess(c) / self._row_sizes)
        unit = min(radius, max(largest(residuals), distance, 1e-8 * radius))
        residuals, hessian = residuals / unit, self._correction(1.0 if is_smooth else unit)
        slope = largest(residuals @ self._matrix) if is_smooth else 1.0
        price = self._price * max(slope, largest(hessian @ np.ones(problem.n)) * min(distance / unit, 1.0), 1.0)
        margin, row_unit = problem.keep_feasible * GUARD_MARGIN * self._row_terms, self._row_sizes * unit
        base = QuadraticProgram(
            hessian,
            np.zeros(problem.n),
            np.maximum(self.lower, -radius) / unit,
            np.minimum(self.upper, radius) / unit,
            self._normals,
            (problem.cl + margin - c) / row_unit,
            (problem.cu - margin - c) / row_unit,
            np.full(problem.m, price),
        )
        p, weights, y = self._with_residuals(base, residuals)
        if is_smooth:
            weights = unit * (weights if self._rows is None else self._rows * weights)
        to_user = (unit if is_smooth else 1.0) / self._row_sizes
        self._prices, p = price * to_user, unit * p
        near = NEAR_BOUND * self.length(p)
        p = np.where(p - self.lower <= near, self.lower, np.where(self.upper - p <= near, self.upper, p))
        return Fit(p, weights, y * to_user)

    def _with_residuals(self, base: QuadraticProgram, residuals: Vector) -> Fit:
        norm, matrix = self.norm, self._matrix
        if not isinstance(norm, Largest):
            return (self._programs.squares if norm.is_smooth else self._programs.sizes)(base, matrix, residuals)
        if not norm.two_sided:
            return self._programs.largest(base, matrix, residuals)
        p, weights, y = self._programs.largest(base, stacked([matrix, -matrix]), np.append(residuals, -residuals))
        return Fit(p, weights[: residuals.size] - weights[residuals.size :], y)

    def _predicted(self, p: Vector, outputs: Vector, c: Vector) -> tuple[Vector, Vector]:
        move = p / self.effects
        return outputs + self.point.output_jacobian @ move, c + self.point.jacobian @ move

    def _pulled_inside(self, tried: Vector) -> tuple[Vector, float] | None:
        """A step that broke a ``keep_feasible`` row, solved again with the row moved in by twice what it missed."""
        problem, point = self.problem, self.point
        c, x = point.c.copy(), problem.domain.embed(problem.domain.clip(self.target(tried)))
        for function, rows in zip(problem.constraints, problem.rows, strict=True):
            if problem.keep_feasible[rows].any():
                c[rows] = function(x)
        missed = np.where(problem.keep_feasible, problem.excess(c), 0.0)
        if not 0 < largest(missed) < np.inf:
            return None
        return self._solve(point.outputs, point.c + 2 * missed).p, -np.inf


def _explicit(matrix: Matrix) -> Matrix:
    """An operator's entries, found a column at a time. Any other matrix is returned as it is."""
    if not is_operator(matrix):
        return matrix
    n = matrix.shape[1]
    return sp.hstack([sp.csc_array(matrix @ np.eye(n, 1, -j)) for j in range(n)], format="csr")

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
from optim_ext.problem.point import Point
from optim_ext.qp.program import QuadraticProgram
from optim_ext.verdict.monitor import Monitor

FIRST_PRICE, LAST_PRICE = 1e5, 1e11  # of violating a linearised constraint, relative to the objective's slope
FIRST_CURVATURE = 1e-6
OUTDATING_FALL = 1e-6  # once the norm has fallen to this share, the curvature learnt before would only hold steps back
PENALTY_MARGIN = 1.5  # times the multiplier
GUARD_MARGIN = 100 * EPS  # by which a keep_feasible row is kept from its limit, relative to its terms
LEAST_PENALTY = 1e-12  # times the price
FLATTEST = 1e-6  # a violated row is sized as if a natural step could remove at least this share of its excess
LEAST_SIZE = 1e-3  # of a variable, relative to its typical size
SPECK = 0.1  # times the tolerance: the least weight of a residual that counts as one of the largest
ZIGZAG = 0.25  # a step to the edge of the box that gains less than this share of its prediction lacked curvature
NEAR_BOUND = 1e-8  # a step that ends within this share of its length from a bound ends on it
NEGLIGIBLE = 1e-5  # times the tolerance: a relative change in x whose effect on the norm counts as none


class Sequential(Model):
    """``min norm(F + J p) + p'Bp / 2`` subject to the linearised constraints, the bounds and a box."""

    def __init__(self, monitor: Monitor, x_scale: Vector | None, first_curvature: float | None) -> None:
        super().__init__(monitor, x_scale, first_curvature)
        self._programs = Programs(monitor.backend, self.problem.small)
        self._curvatures: tuple[Curvature, Curvature] | None = None  # of the Lagrangian, and of the violation alone
        self._learning_since = 0.0  # the norm when they were begun
        self._price = FIRST_PRICE
        self._level = 0.0  # the price of a row of unit size, in the objective's units
        self._lasting_penalties = np.zeros(self.problem.m)  # from the last step whose rows could be met
        self.is_inconsistent = False  # whether the last step leaves linearised constraints violated

    def linearise(self, point: Point) -> None:
        super().linearise(point)
        reweighting = self.norm.reweighting(point.outputs) if isinstance(self.norm, Squares) else None
        self._rows = None if reweighting is None else reweighting[0]
        self._matrix = rescaled(_explicit(point.output_jacobian), self._rows, self.effects)
        normals = rescaled(_explicit(point.jacobian), None, self.effects)
        self._size_rows(normals)
        self._normals = scaled(normals, 1 / self._row_sizes, np.ones(self.problem.n))
        # The sizes of the terms that make up each residual and each row, which set their rounding errors.
        slopes, extent = absolute(self._matrix), self.effects * np.abs(point.x)
        self._terms, self._row_terms = slopes @ extent, absolute(normals) @ extent + np.abs(point.c)
        # Those vanish at a solution with x = 0. But x's typical size overstates a variable that is truly tiny.
        typical_terms = slopes @ (self.effects * self.sizes)
        if self._curvatures is None:
            self._first_terms = typical_terms
        if self._curvatures is None or 0 < point.f < OUTDATING_FALL * self._learning_since:
            self._curvatures, self._learning_since = self._first_corrections(), point.f
        self._least_terms = np.maximum(self._terms, LEAST_SIZE * np.minimum(typical_terms, self._first_terms))

    def step(self, radius: float) -> Step:
        point, problem, self._radius = self.point, self.problem, radius
        p, weights, y = self._steered()
        if self.is_inconsistent:
            self._penalties = self._prices
        else:  # Powell's rule, which lets a penalty fall by half at a time
            wanted = PENALTY_MARGIN * np.abs(y) + LEAST_PENALTY * self._prices * (problem.excess(point.c) != 0)
            self._penalties = np.maximum(wanted, (self._lasting_penalties + wanted) / 2)

        outputs, c = self._predicted(p, point.outputs, point.c)
        if self.norm.is_smooth:
            fall = -float(point.gradient @ (p / self.effects) + 0.5 * np.square(self._matrix @ p).sum())
        else:
            fall = point.f - self.norm.value(outputs)
        relief = np.abs(problem.excess(point.c)) - np.abs(problem.excess(c))
        gain = fall - 0.5 * float(p @ (self._correction() @ p)) + float(self._penalties @ relief)
        self.noise = self._noise_with(weights, c)
        length = self.length(p)
        return Step(p, length, gain, weights, y, length > 0.99 * radius)

    def shortened(self, step: Step, radius: float) -> Step:
        """If the rows could be met but not within a smaller box, this backs along the step, as the paper does."""
        was_inconsistent, penalties = self.is_inconsistent, self._penalties
        shorter = self.step(radius)
        if was_inconsistent or not self.is_inconsistent:
            return shorter
        self.is_inconsistent, self._penalties, share = False, penalties, radius / step.length
        self.noise = self._noise_with(step.weights, self.point.c)
        # The model is convex, so a share of the step gains at least that share.
        return Step(share * step.scaled, radius, share * step.gain, step.weights, step.y, True)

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
        floor = NEGLIGIBLE * tolerance * self._least_terms
        has_zero = not isinstance(norm, Largest) or norm.two_sided
        if has_zero and point.f <= norm.value(floor) + self.noise:
            return np.zeros(floor.size)  # an exact fit
        weights = step.weights
        if isinstance(norm, Largest):  # a degenerate program leaves specks on rows that happen to be level with the top
            weights = weights * (np.abs(weights) > SPECK * tolerance)
            weights /= np.abs(weights).sum() or 1.0
        felt = np.abs(weights)
        allowed = tolerance * min(abs(point.f), float(felt @ self._least_terms)) + float(felt @ floor) + self.noise
        return weights if point.f - weights @ point.outputs <= allowed else norm.weights(point.outputs)

    def learn(self, step: Step, reached: Point) -> None:
        assert self._curvatures is not None
        point, (of_fit, of_violation) = self.point, self._curvatures
        move, change = reached.x - point.x, step.y @ reached.jacobian - step.y @ point.jacobian
        if self.is_inconsistent:
            of_violation.update(move, change / self._level, self.effects)
        else:
            self._lasting_penalties = self._penalties
            change = change + (step.weights @ reached.output_jacobian - step.weights @ point.output_jacobian)
            is_zigzag = step.is_cut and self.merit(point) - self.merit(reached) < ZIGZAG * step.gain
            of_fit.update(move, change, self.effects, is_zigzag)

    def memory(self) -> dict[str, Any]:
        assert self._curvatures is not None
        return {"bfgs": self._curvatures[0].matrix(np.ones(self.problem.n))} if self.problem.small else {}

    def raise_price(self) -> bool:
        """Makes violation dearer, in case it was only the price that left some. False if it is as dear as it gets."""
        can_rise = self._price < LAST_PRICE
        self._price = min(1e3 * self._price, LAST_PRICE)
        return can_rise

    def conflict(self, step: Step) -> Vector:
        """How hard each row pulls, from 0 to 1, when the linearised constraints cannot all be met."""
        return step.y / self._prices

    def _noise_with(self, weights: Vector, c: Vector) -> float:
        """The merit function's noise, to which only the residuals that count and the rows that are tight add."""
        point, problem = self.point, self.problem
        felt = np.abs(weights if isinstance(self.norm, Largest) else self.norm.weights(point.outputs))
        tight = self._penalties * (np.minimum(c - problem.cl, problem.cu - c) <= 1e-6 * self._row_terms)
        rounding = EPS * (10 * abs(point.f) + 4 * float(felt @ self._terms + tight @ self._row_terms))
        return rounding + self._noise_in(felt, tight)

    def _size_rows(self, normals: Matrix) -> None:
        """While the rows cannot be met their sizes weigh them against each other, and so had better hold still."""
        least = FLATTEST * np.abs(self.problem.excess(self.point.c)) / self.natural_radius()
        sizes = np.maximum(row_maxima(normals), least)
        sizes[sizes == 0] = 1.0
        self._row_sizes: Vector = np.clip(self._row_sizes, sizes / 100, sizes * 100) if self.is_inconsistent else sizes

    def _first_corrections(self) -> tuple[Curvature, Curvature]:
        """By default ``mu`` is small, so that the first step is nearly that of the linearised problem."""
        mu, radius = self._first_curvature or FIRST_CURVATURE, self.natural_radius()
        pairs = None if self.problem.small else self.monitor.settings.memory
        of_fit = Curvature(self.effects, mu if self.norm.is_smooth else mu / radius, pairs)
        if "bfgs" in self._remembered:
            of_fit.restore(self._remembered["bfgs"])
        return of_fit, Curvature(self.effects, FIRST_CURVATURE / radius, pairs)

    def _correction(self, factor: float = 1.0) -> Matrix:
        assert self._curvatures is not None
        if self.is_inconsistent:
            return self._curvatures[1].matrix(self.effects, factor * self._level)
        return self._curvatures[0].matrix(self.effects, factor)

    def _steered(self) -> Fit:
        """The program's solution: if the rows cannot be met, one that is mainly for them and has their curvature."""
        point, excess = self.point, self.problem.excess
        while True:
            self.is_inconsistent = False
            fit = self._solve(point.outputs, point.c)
            self.is_inconsistent = bool((np.abs(fit.y) > 0.5 * self._prices).any())
            if not self.is_inconsistent:
                return fit
            left = excess(self._predicted(fit.p, point.outputs, point.c)[1])
            is_worse = self._prices @ (np.abs(left) - np.abs(excess(point.c))) > 0  # the objective outbids the price
            if not (is_worse and self.raise_price()):
                return self._solve(point.outputs, point.c)

    def _solve(self, outputs: Vector, c: Vector) -> Fit:
        """The program for functions with these values at ``p = 0``, posed in a unit that brings its data near 1."""
        problem, radius, is_smooth = self.problem, self._radius, self.norm.is_smooth
        residuals = outputs if self._rows is None else self._rows * outputs
        distance = largest(problem.excess(c) / self._row_sizes)
        unit = min(radius, max(largest(residuals), distance, 1e-8 * radius))
        residuals, objective_unit = residuals / unit, unit if is_smooth else 1.0  # for each unit of the step
        hessian = self._correction(unit / objective_unit)
        if not self.is_inconsistent:
            slope = largest(residuals @ self._matrix) if is_smooth else 1.0
            stiffness = largest(hessian @ np.ones(problem.n)) * min(distance / unit, 1.0)
            self._level = self._price * max(slope, stiffness, 1.0) * objective_unit
            self._prices = self._level / self._row_sizes
        margin, row_unit = problem.keep_feasible * GUARD_MARGIN * self._row_terms, self._row_sizes * unit
        base = QuadraticProgram(
            hessian,
            np.zeros(problem.n),
            np.maximum(self.lower, -radius) / unit,
            np.minimum(self.upper, radius) / unit,
            self._normals,
            (problem.cl + margin - c) / row_unit,
            (problem.cu - margin - c) / row_unit,
            np.full(problem.m, self._level / objective_unit),
        )
        p, weights, y = self._with_residuals(base, residuals)
        if is_smooth:
            weights = unit * (weights if self._rows is None else self._rows * weights)
        p = unit * p
        near = NEAR_BOUND * self.length(p)
        p = np.where(p - self.lower <= near, self.lower, np.where(self.upper - p <= near, self.upper, p))
        return Fit(p, weights, y * objective_unit / self._row_sizes)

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

"""The units in which the subproblems are posed, so that their variables, rows and objective have sizes near 1."""

from dataclasses import dataclass

import numpy as np

from optim_ext.linalg.arrays import Matrix, Vector, largest, row_maxima, scaled
from optim_ext.linalg.low_rank import LowRankSum
from optim_ext.problem.point import Point
from optim_ext.problem.problem import Problem
from optim_ext.problem.sizes import sizes_from_slopes
from optim_ext.qp.program import QuadraticProgram
from optim_ext.sqp.tune import T


@dataclass(slots=True)
class Scaling:
    """A scaled step ``p`` moves ``x`` by ``units * p``. The other two multiply the rows and the objective."""

    units: Vector
    rows: Vector
    objective: float
    cl: Vector  # the rows' limits, which may be eased within the feasibility tolerance
    cu: Vector

    def excess(self, c: Vector) -> Vector:
        return self.rows * (c - np.minimum(np.maximum(c, self.cl), self.cu))

    def hessian(self, hessian: Matrix) -> Matrix:
        return scaled(hessian, self.objective * self.units, self.units)

    def user_multipliers(self, y: Vector) -> Vector:
        return y * self.rows / self.objective

    def scaled_multipliers(self, y: Vector) -> Vector:
        return y * self.objective / self.rows

    def program(self, problem: Problem, point: Point, hessian: Matrix | LowRankSum) -> QuadraticProgram:
        """The subproblem at ``point``, with a Hessian that is already scaled."""
        return QuadraticProgram(
            hessian,
            self.objective * self.units * point.gradient,
            (problem.xl - point.x) / self.units,
            (problem.xu - point.x) / self.units,
            scaled(point.jacobian, self.rows, self.units),
            self.rows * (self.cl - point.c),
            self.rows * (self.cu - point.c),
        )


def choose_scaling(problem: Problem, point: Point, units: Vector) -> Scaling:
    slopes = row_maxima(scaled(point.jacobian, np.ones(problem.m), units))
    # A row whose gradient happens to vanish here is judged by its distance from its limits.
    distance = np.abs(np.minimum(point.c - problem.cl, problem.cu - point.c))
    sizes = np.maximum(slopes, T("rowdist", 1e-2) * np.where(distance < np.inf, distance, 0.0))
    if problem.domain.fixed.size:  # a row in fixed variables alone may be missed by a rounding that no step can remove
        sizes[(slopes == 0) & (0 < distance) & (distance < 1e-7)] = 1e4
    slope = largest(point.gradient * units)
    return Scaling(units, 1 / np.where(sizes > 0, sizes, 1.0), 1 / slope if slope > 1e-200 else 1.0, problem.cl, problem.cu)


def guess_units(problem: Problem, point: Point) -> Vector:
    """A unit for each variable: 1 unless its value or its bounds say clearly otherwise."""
    typical = problem.domain.typical
    size = sizes_from_slopes(problem, point) if T("slopes", 1) else np.abs(point.x)
    span = T("span", 10.0)
    size = np.where(point.x == 0, np.where(size > 0, np.clip(size, typical / span, typical * span), typical), np.maximum(size, T("typ", 1.0) * typical))
    size = np.minimum(size, problem.domain.width)
    return np.maximum(np.minimum(1.0, size * T("zonelow", 100.0)), size / T("zone", 10.0))

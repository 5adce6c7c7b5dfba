"""The units in which the subproblems are posed, so that their variables, rows and objective have sizes near 1."""

from dataclasses import dataclass

import numpy as np

from optim_ext.linalg.arrays import Matrix, Vector, largest, row_maxima, scaled
from optim_ext.problem.point import Point
from optim_ext.problem.problem import Problem
from optim_ext.qp.program import QuadraticProgram

NARROW = 1e-12  # of a row's slope


@dataclass(slots=True, eq=False, repr=False)
class Scaling:
    """A scaled step ``p`` moves ``x`` by ``units * p``; ``rows`` and ``objective`` multiply the functions."""

    units: Vector
    rows: Vector
    objective: float
    cl: Vector  # the rows' limits
    cu: Vector

    def program(self, problem: Problem, point: Point, hessian: Matrix) -> QuadraticProgram:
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

    def hessian(self, hessian: Matrix) -> Matrix:
        return scaled(hessian, self.objective * self.units, self.units)

    def excess(self, c: Vector) -> Vector:
        return self.rows * (c - np.minimum(np.maximum(c, self.cl), self.cu))

    def user_multipliers(self, y: Vector) -> Vector:
        return y * self.rows / self.objective

    def scaled_multipliers(self, y: Vector) -> Vector:
        return y * self.objective / self.rows


def choose_units(problem: Problem, point: Point) -> Vector:
    """The variables' lengths. Those of a discretised function differ by chance, so only gross ones are believed."""
    lengths = np.minimum(problem.domain.lengths(point.x), problem.domain.width)
    return lengths if problem.small else np.maximum(np.minimum(1.0, 100 * lengths), lengths / 10)


def choose_scaling(problem: Problem, point: Point, units: Vector | None = None) -> Scaling:
    """Makes the largest slope of each function 1."""
    units = choose_units(problem, point) if units is None else units
    slopes = row_maxima(scaled(point.jacobian, np.ones(problem.m), units))
    # A row's gradient may be small by chance, so the distance to its limits has a say.
    slack = np.minimum(point.c - problem.cl, problem.cu - point.c)
    remote = 1e3 * np.maximum(slopes, 1.0)  # such a limit says nothing
    width = problem.cu - problem.cl
    room = np.minimum(np.maximum(slack, np.where(width < np.inf, width / 2, 0.0)), remote)
    sizes = np.maximum(np.maximum(slopes, room), -1e-2 * slack)
    if problem.domain.fixed.size:  # a row in fixed variables alone may be missed by a rounding that no step can remove
        sizes[(slopes == 0) & (slack < 0) & (slack > -1e-7)] = 1e4
    slope = largest(point.gradient * units)
    objective = 1 / slope if slope > 1e-200 else 1.0
    # No slack could be steered within limits that are closer together than the row's rounding.
    middle, is_narrow = (problem.cl + problem.cu) / 2, width < NARROW * sizes
    cl, cu = np.where(is_narrow, middle, problem.cl), np.where(is_narrow, middle, problem.cu)
    return Scaling(units, 1 / np.where(sizes > 0, sizes, 1.0), objective, cl, cu)

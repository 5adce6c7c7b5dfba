"""The units in which the subproblems are posed, so that their variables, rows and objective have sizes near 1."""

from dataclasses import dataclass

import numpy as np

from optim_ext.derivatives.sizes import sizes_from_slopes
from optim_ext.linalg.arrays import Matrix, Vector, largest, row_maxima, scaled
from optim_ext.problem.point import Point
from optim_ext.problem.problem import Problem
from optim_ext.qp.program import QuadraticProgram

SWAY = 3.0  # the most that a variable's slopes, which are a rough guide, may change its unit


@dataclass(slots=True, eq=False, repr=False)
class Scaling:
    """A scaled step ``p`` moves ``x`` by ``units * p``; ``rows`` and ``objective`` multiply the functions."""

    units: Vector
    rows: Vector
    objective: float
    cl: Vector  # the rows' limits, which ``ease`` may have moved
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

    def ease(self, c: Vector, allowed: Vector) -> None:
        """Moves the limits by up to ``allowed``: outwards, or for an equality towards ``c``.

        Where the active rows' gradients become dependent only at the solution, it has no multipliers, and the
        iterates' grow without end. The eased problem has them.
        """
        is_equality = self.cl == self.cu
        self.cl = self.cl + np.where(is_equality, np.clip(c - self.cl, -allowed, allowed), -allowed)
        self.cu = np.where(is_equality, self.cl, self.cu + allowed)


def choose_scaling(problem: Problem, point: Point, units: Vector) -> Scaling:
    """Makes the largest slope of each function 1."""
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
    return Scaling(units, 1 / np.where(sizes > 0, sizes, 1.0), objective, problem.cl, problem.cu)


def choose_units(problem: Problem, point: Point) -> Vector:
    """A unit for each variable, from its value, its bounds and, in a small problem, its slopes."""
    typical = problem.domain.typical
    sizes = np.maximum(np.abs(point.x), typical)
    if not problem.small:
        # The values of a discretised function differ, but their units do not: only gross sizes are believed.
        sizes = np.minimum(sizes, problem.domain.width)
        return np.maximum(np.minimum(1.0, 100 * sizes), sizes / 10)
    estimates = sizes_from_slopes(problem, point)
    least = np.where(point.x == 0, sizes / SWAY, sizes)
    sizes = np.where(estimates > 0, np.minimum(np.maximum(estimates, least), SWAY * sizes), sizes)
    return np.minimum(sizes, problem.domain.width)

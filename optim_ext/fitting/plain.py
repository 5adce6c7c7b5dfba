"""Gauss-Newton steps and nothing else, for as long as each gains what it promised.

Most small fits need no more, and their time is that of setting up and of the NumPy calls in an iteration. So these
steps do without scales, a trust region or a correction, and give way to the full method at the first sign that it is
needed. Their certificate is the usual one, a negligible gain, from a model that every step on the way has borne out.
"""

from dataclasses import dataclass
from math import hypot, sqrt
from operator import mul

import numpy as np
from scipy.linalg.lapack import dposv, dpotrs

from optim_ext.derivatives.differences import FORWARD_STEP
from optim_ext.fitting.model import LOST
from optim_ext.fitting.search import POOR, Trials
from optim_ext.linalg.arrays import EPS, Dense, Vector
from optim_ext.problem.function import Function
from optim_ext.verdict.certificates import POLISHED
from optim_ext.verdict.settings import GAIN_TOLERANCE, TOLERANCE

MOST_VARIABLES = 24  # beyond this, differences may find a pattern, and the set-up matters little
LONGEST = 1.0  # of a step: the change in a variable, in its sizes
SHORTEST = 0.1  # the least share of a Gauss-Newton step that is worth taking
INDEPENDENT = 1e-3  # the share of a column's length that the columns before it must leave
SLOW = 0.2  # a gain, beside the last one: more shows curvature that Gauss-Newton lacks


@dataclass(slots=True, eq=False, repr=False)
class Iterate:
    x: Vector
    residuals: Vector
    cost: float
    jacobian: Dense
    columns: list[float]  # their norms. With so few variables, lists are quicker than arrays
    gram: Dense
    gradient: Vector


class PlainSteps:
    """``point`` is the latest iterate, or None until there is one."""

    def __init__(self, function: Function, start: Vector, limits: tuple[Vector, Vector] | None, trials: Trials) -> None:
        self._function, self._start, self._limits, self.trials = function, start, limits, trials
        self._first_sizes = [abs(value) or 1.0 for value in start.tolist()]
        self.point: Iterate | None = None
        self.iterations = self.jacobians = 0

    def converge(self, ftol: float | None) -> bool:
        """Whether they reach a point where the gain left is negligible beside the cost, or lost in its rounding."""
        tolerance = POLISHED * GAIN_TOLERANCE
        if ftol is not None:
            tolerance = min(tolerance, ftol) if ftol < TOLERANCE / 10 else ftol / 100
        point = self._linearised(self._start, self._function(self._start)) if self._is_inside(self._start) else None
        last_gain = np.inf
        while point is not None:
            self.point, (self._factor, step, info) = point, dposv(point.gram, point.gradient)
            pivots = self._factor.diagonal().tolist()
            if info or not all(INDEPENDENT * c < pivot for c, pivot in zip(point.columns, pivots, strict=True)):
                return False
            gain = 0.5 * float(step.dot(point.gradient))
            rounding = 4 * EPS * hypot(*map(mul, point.columns, point.x.tolist()))  # of the residuals
            if gain <= tolerance * point.cost + rounding**2:
                if self._function.is_differenced:
                    self._function(point.x)  # the last call is at the result
                return True
            if SLOW * last_gain < gain < SLOW * point.cost:
                return False
            point, last_gain = self._next(point, step, gain, rounding), gain
            self.iterations += point is not None
        return False

    def inverse_gram(self) -> Dense:
        """``inv(J'J)``, once they have converged."""
        inverse = dpotrs(self._factor, np.identity(self._start.size))[0]
        return 0.5 * (inverse + inverse.T)

    def _next(self, point: Iterate, step: Vector, gain: float, rounding: float) -> Iterate | None:
        moves = zip(step.tolist(), point.x.tolist(), self._first_sizes, strict=True)
        share = LONGEST / max(LONGEST, *[abs(move) / max(abs(value), first) for move, value, first in moves])
        noise = 10 * EPS * point.cost + rounding * point.cost**0.5
        while share >= SHORTEST and self.trials.count < self.trials.limit:
            if not self._is_inside(x := point.x - (step if share == 1 else share * step)):
                return None
            self.trials.count += 1
            residuals = self._function(x)
            if point.cost - 0.5 * residuals.dot(residuals) >= POOR * share * (2 - share) * gain - noise:
                reached = self._linearised(x, residuals)
                return None if reached is None or _loses_a_variable(point, reached) else reached
            if gain < SLOW * point.cost:  # so near the end, it is the model or the differences that are at fault
                return None
            share /= 2
        return None

    def _linearised(self, x: Vector, residuals: Vector) -> Iterate | None:
        function, cost = self._function, 0.5 * float(residuals.dot(residuals))
        if not cost < np.inf or residuals.size < x.size:
            return None
        self.jacobians += 1
        if function.jacobian is not None:
            if type(jacobian := function.jacobian(x)) is not np.ndarray:
                return None
        else:
            points, offsets = [x.copy() for _ in self._first_sizes], []
            for j, (value, first) in enumerate(zip(x.tolist(), self._first_sizes, strict=True)):
                points[j][j] = moved = value + FORWARD_STEP * max(abs(value), 0.1 * first)
                offsets.append(moved - value)
            jacobian = (function.at_each(points) - residuals).T / offsets
        gram = jacobian.T.dot(jacobian)
        columns = list(map(sqrt, gram.diagonal().tolist()))
        return (
            Iterate(x, residuals, cost, jacobian, columns, gram, residuals.dot(jacobian))
            if sum(columns) < np.inf
            else None
        )

    def _is_inside(self, x: Vector) -> bool:
        """With room for a difference."""
        if self._limits is None:
            return True
        lower, upper = self._limits
        return not np.count_nonzero((x <= lower) | (x + 2 * FORWARD_STEP * (np.abs(x) + self._first_sizes) >= upper))


def _loses_a_variable(point: Iterate, reached: Iterate) -> bool:
    least = LOST * sqrt(reached.cost / point.cost)
    return any(new < least * old for old, new in zip(point.columns, reached.columns, strict=True))

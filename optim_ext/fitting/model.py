"""What the two kinds of subproblem share: scaled variables, the noise level, and the form of a step."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
from scipy.sparse.linalg import LinearOperator

from optim_ext.derivatives.noise import finds_noise
from optim_ext.fitting.norms import FitNorm
from optim_ext.linalg.arrays import Matrix, Vector, is_operator, largest, scaled, scattered
from optim_ext.problem.point import Point
from optim_ext.verdict.monitor import Monitor

LEAST_EFFECT = 0.3  # changing a variable by its own size counts as at least this share of the residuals
STALEST_COLUMN = 30.0  # a variable may grow by this factor before its column's peak is scaled down with it
MOST_FADED = 1e6  # a column that is further below its peak would be lost in the step, and its gain with it
OPERATOR_PROBES = 8


@dataclass(slots=True, eq=False, repr=False)
class Step:
    """A solution of the subproblem."""

    scaled: Vector
    length: float  # in the norm of the trust region
    gain: float  # the fall in the merit function that the model predicts
    weights: Vector  # the multipliers of the residuals
    y: Vector  # and of the constraints
    is_cut: bool  # by the trust region


class Model(ABC):
    """The subproblem at one iterate after another.

    A variable is measured by its effect on the residuals: the step ``p`` has the scaled form ``effects * p``.
    """

    point: Point
    noise: float  # a change in the merit function that is too small to believe

    def __init__(self, monitor: Monitor, x_scale: Vector | None, first_curvature: float | None) -> None:
        """``first_curvature`` is the paper's ``mu``: the correction starts as ``mu I``, in scaled variables."""
        self.monitor, self.problem = monitor, monitor.problem
        self.norm = cast(FitNorm, self.problem.norm)
        self._x_scale, self._first_curvature = x_scale, first_curvature
        self._peak_columns = self._peak_reaches = np.zeros(self.problem.n)
        self._remembered = monitor.settings.warm.memory if monitor.settings.warm else {}
        self._penalties = np.zeros(self.problem.m)  # of each row's violation, in the merit function

    def linearise(self, point: Point) -> None:
        """Moves to a differentiated point."""
        problem = self.problem
        self.point, self.columns = point, column_norms(point.output_jacobian)
        self.sizes = problem.domain.sizes(point.x)
        self.effects = self._effects() if self._x_scale is None else 1 / self._x_scale
        self.lower, self.upper = (problem.xl - point.x) * self.effects, (problem.xu - point.x) * self.effects

    @abstractmethod
    def step(self, radius: float) -> Step: ...

    @abstractmethod
    def corrected(self, step: Step, tried: Vector, trial: Point) -> tuple[Vector, float] | None:
        """``step`` again, allowing for the bend that the scaled step ``tried`` met at ``trial``; and its merit."""

    @abstractmethod
    def learn(self, step: Step, reached: Point) -> None:
        """Updates the quasi-Newton correction."""

    @abstractmethod
    def memory(self) -> dict[str, Any]:
        """What a warm start needs."""

    @abstractmethod
    def length(self, scaled: Vector) -> float:
        """The norm of the trust region."""

    def shortened(self, step: Step, radius: float) -> Step:
        """What to try after ``step`` has been rejected."""
        return self.step(radius)

    def merit(self, point: Point) -> float:
        if not (self.problem.m and point.is_finite):
            return point.f
        return point.f + float(self._penalties @ np.abs(self.problem.excess(point.c)))

    def subgradient(self, step: Step, tolerance: float) -> Vector:
        """The weights of the residuals that the optimality test is to use."""
        return self.point.weights

    def is_blurred(self, tolerance: float) -> bool:
        """Whether forward differences may be leaving a larger relative error than this in the parameters."""
        return False

    def target(self, scaled: Vector) -> Vector:
        """Where a scaled step leads. One that ends on a bound meets it exactly."""
        x = self.point.x + scaled / self.effects
        if not self.problem.domain.is_bounded:
            return x
        return np.where(scaled <= self.lower, self.problem.xl, np.where(scaled >= self.upper, self.problem.xu, x))

    def natural_radius(self) -> float:
        """The length of a step that changes each variable by its own size."""
        return self.length(self.effects * self.sizes)

    def measure_noise(self) -> bool:
        """Measures the noise in the functions, once. Returns whether it is more than was thought."""
        return self.problem.measured_noise is None and finds_noise(self.problem, self.point, self._penalties)

    def _noise_in(self, weights: Vector, y: Vector) -> float:
        """The noise in ``weights @ residuals + y @ c``, other than rounding, as far as it is known."""
        point, noise = self.point, 0.0
        for k, error in point.errors.items():
            noise += float(np.abs(y[self.problem.rows[k - 1]] if k else weights) @ error.noise)
        if self.problem.measured_noise is not None:
            noise += float(np.abs(np.concatenate([weights, y])) @ self.problem.measured_noise)
        return 2 * noise

    def _effects(self) -> Vector:
        """The largest norm that each column of the Jacobian has had, with a floor.

        Without the floor, a parameter that hardly matters here would be free to run off to where it never does.
        """
        self._peak_reaches = np.maximum(self.columns * self.sizes, self._peak_reaches)
        # An amplitude that grows as its exponent falls would be frozen by the column that it had when it was tiny.
        remembered = np.minimum(self._peak_columns, STALEST_COLUMN * self._peak_reaches / self.sizes)
        self._peak_columns = np.maximum(
            self.columns, np.minimum(remembered, MOST_FADED * self.columns + (self.columns == 0) * remembered)
        )
        reach, outputs = largest(self._peak_columns * self.sizes) or 1.0, self.point.outputs
        floor = LEAST_EFFECT * min(reach, float(outputs @ outputs) ** 0.5)
        effects = np.maximum(self._peak_columns, floor / self.sizes)
        if np.count_nonzero(self._peak_columns) < effects.size:
            effects = np.where(self._peak_columns > 0, effects, reach / self.sizes)
        return effects


def column_norms(matrix: Matrix) -> Vector:
    """Those of an operator are estimated from a few products."""
    if isinstance(matrix, np.ndarray):
        return np.sqrt(np.einsum("ij,ij->j", matrix, matrix))
    if is_operator(matrix):
        products = [matrix.rmatvec(scattered(matrix.shape[0], turn)) for turn in range(OPERATOR_PROBES)]
        return np.sqrt(np.mean(np.square(products), axis=0))
    return np.sqrt(np.bincount(matrix.indices, matrix.data**2, matrix.shape[1]))


def rescaled(matrix: Matrix, rows: Vector | None, effects: Vector) -> Matrix:
    """``diag(rows) @ matrix / effects``, for an array, a sparse matrix or an operator."""
    if isinstance(matrix, np.ndarray):
        return matrix / effects if rows is None else scaled(matrix, rows, 1 / effects)
    factors = np.ones(matrix.shape[0]) if rows is None else rows
    if not is_operator(matrix):
        return scaled(matrix, factors, 1 / effects)
    return LinearOperator(
        matrix.shape,
        matvec=lambda v: factors * matrix.matvec(v.ravel() / effects),
        rmatvec=lambda w: matrix.rmatvec(factors * w.ravel()) / effects,
        dtype=float,
    )

"""What the two kinds of subproblem share: scaled variables, the noise level, and the form of a step."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
from scipy.sparse.linalg import LinearOperator

from optim_ext.derivatives.noise import finds_noise
from optim_ext.fitting.norms import FitNorm
from optim_ext.linalg.arrays import TINY, Matrix, Vector, is_operator, scaled, scattered
from optim_ext.problem.point import Point
from optim_ext.verdict.monitor import Monitor

LEAST_EFFECT = 0.3  # changing a variable by its own size counts as at least this share of the residuals
FADING = 0.7  # of a column's past size, in each iteration
LOST = 1e-3  # a variable is lost if one step leaves this share of its effect
MOST_DISTORTION = 1e3  # by the user's scales, beyond which rounding would hide some directions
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
        self._peak_columns = np.zeros(self.problem.n)
        self._last_misfit = 0.0
        self.lower, self.upper = self.problem.xl, self.problem.xu  # of the scaled step
        self._remembered = monitor.settings.warm.memory if monitor.settings.warm else {}
        self._penalties = np.zeros(self.problem.m)  # of each row's violation, in the merit function

    def linearise(self, point: Point) -> None:
        """Moves to a differentiated point."""
        problem = self.problem
        self.point, self.columns = point, column_norms(point.output_jacobian)
        self.sizes, self.misfit = problem.domain.lengths(point.x), float(point.outputs.dot(point.outputs)) ** 0.5
        self.effects = effects = self._effects()
        if self._x_scale is not None:
            wanted = np.exp(np.log(effects * self._x_scale).mean()) / self._x_scale
            self.effects = np.clip(wanted, effects / MOST_DISTORTION, effects * MOST_DISTORTION)
        if problem.domain.is_bounded:
            self.lower, self.upper = (problem.xl - point.x) * self.effects, (problem.xu - point.x) * self.effects

    def loses_a_variable(self, trial: Point) -> bool:
        """Whether some column of the Jacobian all but vanishes on the way to ``trial``, beside the residuals."""
        least = LOST * float(trial.outputs.dot(trial.outputs)) ** 0.5 / (self.misfit + TINY)
        return bool(np.count_nonzero(column_norms(trial.output_jacobian) < least * self.columns))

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

    def unseen_direction(self) -> Vector | None:
        """A change in ``x`` that changes no residual to first order, if one is known."""
        return None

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
            noise += float(np.abs(y[self.problem.rows[k - 1]] if k else weights).dot(error.noise))
        if self.problem.measured_noise is not None:
            noise += float(np.abs(np.concatenate([weights, y])) @ self.problem.measured_noise)
        return 2 * noise

    def _effects(self) -> Vector:
        """The largest norm that each column of the Jacobian has lately had, with a floor.

        Without the floor, a parameter that hardly matters here would be free to run off to where it never does.
        """
        fading = min(FADING, 3 * self.misfit / (self._last_misfit + TINY))  # nothing is kept from the top of a cliff
        self._peak_columns = peaks = np.maximum(self.columns, fading * self._peak_columns)
        self._last_misfit = self.misfit
        reaches = peaks * self.sizes
        reach = reaches.item(reaches.argmax()) or 1.0
        effects = np.maximum(reaches, LEAST_EFFECT * min(reach, self.misfit))
        return (effects if np.count_nonzero(peaks) == peaks.size else np.where(peaks > 0, effects, reach)) / self.sizes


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

"""The subproblem of a smooth norm with bounds alone, which needs no QP solver: a damped Gauss-Newton step."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from optim_ext.fitting.damped import Damped, Factored, Iterative, Spectral
from optim_ext.fitting.model import Model, Step, rescaled
from optim_ext.fitting.norms import Squares
from optim_ext.linalg.arrays import EPS, TINY, Dense, Mask, Vector, is_operator, largest
from optim_ext.linalg.kkt import KKTSystem
from optim_ext.problem.point import NO_ROWS, Point
from optim_ext.verdict.monitor import Monitor

MOST_FACES = 20
SLOW_FALL = 0.2  # while a step takes more than this share off the objective, Gauss-Newton needs no correction


class GaussNewton(Model):
    """``min |F + J p|**2 / 2 + p'Bp / 2`` within the bounds and a ball.

    ``B`` learns the residuals' second derivatives by a secant update, and is used while it predicts better than
    zero does. It is kept only for a dense Jacobian, beside which it is small.
    """

    norm: Squares
    _rows: Vector | None  # these two are a robust loss's reweighting
    _loss_bends: Vector | None

    def __init__(self, monitor: Monitor, x_scale: Vector | None, first_curvature: float | None) -> None:
        super().__init__(monitor, x_scale, first_curvature)
        self._secant: Dense | None = self._remembered.get("secant")  # B, in the user's units
        self._is_corrected = bool(self._remembered.get("is_corrected", first_curvature))

    @cached_property
    def _system(self) -> KKTSystem:
        return KKTSystem(self.monitor.backend)

    def linearise(self, point: Point) -> None:
        super().linearise(point)
        reweighting = self.norm.reweighting(point.outputs)
        self._rows, self._loss_bends = reweighting or (None, None)
        self._matrix = rescaled(point.output_jacobian, self._rows, self.effects)
        self._residuals, self._gradient = self._weighed(point.outputs), point.gradient / self.effects
        self._binding = np.where(self._gradient > 0, self.lower, self.upper) == 0
        self._correction: Dense | None = None
        self._faces: dict[bytes, Damped] = {}
        self._is_dense = isinstance(self._matrix, np.ndarray) and self.monitor.backend.choice in ("auto", "dense")
        if self._is_dense:
            self._gram = self._matrix.T @ self._matrix
            if self._secant is None and self._first_curvature:
                self._secant = np.diag(self._first_curvature * self.effects**2)
            if self._is_corrected:
                self._correction = self._second_order() / self.effects / self.effects[:, None]
        elif not is_operator(self._matrix):
            self._system.load(sp.csr_array((self.problem.n,) * 2), self._matrix, stiff=False)
        # A residual is a small difference of large terms, and has their rounding error.
        terms = float(point.weights @ point.weights) ** 0.5 * float(self.columns @ np.abs(point.x))
        self.noise = EPS * (10 * abs(point.f) + 2 * terms) + self._noise_in(point.weights, NO_ROWS)

    def step(self, radius: float) -> Step:
        """Minimises on one face of the box after another. The model falls from each to the next."""
        p, free = np.zeros(self.problem.n), ~self._binding
        for _ in range(MOST_FACES):
            aim, damping = self._on_face(p, free, radius)
            self._free, inside = free, self._clipped(aim)
            outside = inside != aim
            if not np.count_nonzero(outside):
                p = aim
                break
            p, stopped = self._towards(p, aim, outside)
            free = free & ~stopped
        change = self._matrix @ p
        weights = self._weighed(self._residuals + change)
        return Step(p, self.length(p), self._gain(p, change), weights, NO_ROWS, damping > 0)

    def corrected(self, step: Step, tried: Vector, trial: Point) -> tuple[Vector, float] | None:
        if not (trial.is_finite and np.count_nonzero(self._free)):
            return None
        bend = self._weighed(trial.outputs) - self._residuals - self._matrix @ tried
        p = step.scaled.copy()
        p[self._free] += self._face(self._free).again(bend)
        p = self._clipped(p)
        return p, self.norm.value(trial.outputs + self.point.output_jacobian @ ((p - tried) / self.effects))

    def length(self, scaled: Vector) -> float:
        return float(scaled @ scaled) ** 0.5

    def learn(self, step: Step, reached: Point) -> None:
        """The update of Dennis, Gay and Welsch, with the subproblem's multipliers for the residuals as in the paper."""
        point, n = self.point, self.problem.n
        if not self._is_dense:
            return
        move, weights = reached.x - point.x, step.weights
        secant = np.zeros((n, n)) if self._secant is None else self._secant
        change, predicted = weights @ reached.output_jacobian - weights @ point.output_jacobian, secant @ move
        seen, expected = float(move @ change), float(move @ predicted)

        of_loss = 0.0 if self._loss_bends is None else float(self._loss_bends @ (point.output_jacobian @ move) ** 2)
        p = step.scaled
        missed = 2 * (reached.f - point.f - float(p @ (self._gradient + 0.5 * (self._gram @ p))))
        if abs(missed) < 100 * self.noise:
            missed = seen + of_loss
        is_slow = point.f - reached.f < SLOW_FALL * abs(point.f)
        self._is_corrected = is_slow and abs(missed - expected - of_loss) < abs(missed)

        if abs(seen) < abs(expected):  # B shrinks with the residuals
            secant, predicted = secant * abs(seen / expected), predicted * abs(seen / expected)
        whole = reached.gradient - point.gradient
        if (curvature := float(move @ whole)) > 0:
            error, direction = change - predicted, whole / curvature
            half = (error - 0.5 * float(error @ move) * direction)[:, None] * direction
            secant = secant + half + half.T
        self._secant = secant if largest(secant) < np.inf else None

    def is_blurred(self, tolerance: float) -> bool:
        source = self.point.errors.get(0)
        if source is None or not (source.one_sided and self._is_dense):
            return False
        blur = self.length(source.noise * self.point.weights) / source.steps / self.effects  # of the scaled gradient
        spread = np.abs(np.linalg.pinv(self._gram, EPS, hermitian=True)) @ blur
        return largest(spread / self.effects / self.sizes) > tolerance

    def memory(self) -> dict[str, Any]:
        is_kept = self.problem.small and self._secant is not None
        return {"secant": self._secant, "is_corrected": self._is_corrected} if is_kept else {}

    def _second_order(self) -> Dense:
        """What the Hessian has beyond the Gauss-Newton matrix: ``B``, and the known curvature of a robust loss."""
        jacobian = self.point.output_jacobian
        matrix = np.zeros(self._gram.shape) if self._secant is None else self._secant
        return matrix if self._loss_bends is None else matrix + (jacobian.T * self._loss_bends) @ jacobian

    def _on_face(self, p: Vector, free: Mask, radius: float) -> tuple[Vector, float]:
        """The best step that differs from ``p`` in the free variables only, and its damping."""
        moving, residuals, linear = np.count_nonzero(free), self._residuals, None
        if moving == free.size:
            return self._face(free).within(residuals, None, radius)
        aim = np.where(free, 0.0, p)
        if not moving:
            return aim, 0.0
        if np.count_nonzero(aim):
            residuals = residuals + self._matrix @ aim
            linear = None if self._correction is None else (self._correction @ aim)[free]
            radius *= max(1 - (self.length(aim) / radius) ** 2, 0.01) ** 0.5
        aim[free], damping = self._face(free).within(residuals, linear, radius)
        return aim, damping

    def _towards(self, p: Vector, aim: Vector, outside: Mask) -> tuple[Vector, Mask]:
        """Goes to the first bound on the way, or along the projected path if that is better: and which stop there."""
        inside = self._clipped(aim)
        shares = np.where(outside, (inside - p) / (aim - p), np.inf)
        first = float(shares.min())

        def reach(share: float) -> Vector:
            return np.where(shares <= share, inside, p + share * (aim - p))

        least_gain = self._gain(reach(first))
        for share in (1.0, 0.5, 0.25, 0.1, 0.01):
            if np.count_nonzero(shares <= share) > 1 and share > first and self._gain(reach(share)) > least_gain:
                return reach(share), shares <= share
        return reach(first), shares <= first

    def _face(self, free: Mask) -> Damped:
        key = free.tobytes()
        if key not in self._faces:
            self._faces[key] = self._dense_face(free) if self._is_dense else self._sparse_face(free)
        return self._faces[key]

    def _dense_face(self, free: Mask) -> Damped:
        matrix, gram, correction = self._matrix, self._gram, self._correction
        if np.count_nonzero(free) < free.size:
            matrix, gram = matrix[:, free], gram[free][:, free]
            correction = None if correction is None else correction[free][:, free]
        self.monitor.backend.count("dense")
        return Spectral(matrix, gram, correction)

    def _sparse_face(self, free: Mask) -> Damped:
        kind = Iterative if is_operator(self._matrix) else Factored
        return kind(self._matrix, free, EPS * largest(self.columns / self.effects) ** 2 + TINY, self._system)

    def _gain(self, p: Vector, change: Vector | None = None) -> float:
        change = self._matrix @ p if change is None else change
        curved = 0.0 if self._correction is None else p @ self._correction @ p
        return -float(self._gradient @ p + 0.5 * (change @ change + curved))

    def _clipped(self, p: Vector) -> Vector:
        return np.minimum(np.maximum(p, self.lower), self.upper)

    def _weighed(self, values: Vector) -> Vector:
        return values if self._rows is None else self._rows * values

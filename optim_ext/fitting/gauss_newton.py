"""The subproblem of a smooth norm with bounds alone, which needs no QP solver: a damped Gauss-Newton step."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from optim_ext.fitting.damped import Damped, Factored, Iterative, Spectral
from optim_ext.fitting.model import Model, Step, column_norms, rescaled
from optim_ext.fitting.norms import Squares
from optim_ext.linalg import lapack
from optim_ext.linalg.arrays import EPS, TINY, Dense, Mask, Vector, is_operator, largest
from optim_ext.linalg.kkt import KKTSystem
from optim_ext.problem.point import NO_ROWS, Point
from optim_ext.verdict.monitor import Monitor

MOST_FACES = 20
WELL_PREDICTED = 0.05  # nor while it predicts a step's gain this closely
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
        self._all, self._no_step = np.ones(self.problem.n, bool), np.zeros(self.problem.n)

    @cached_property
    def _system(self) -> KKTSystem:
        return KKTSystem(self.monitor.backend)

    def linearise(self, point: Point) -> None:
        super().linearise(point)
        self._rows, self._loss_bends = self.norm.reweighting(point.outputs) or (None, None)
        self._matrix = matrix = rescaled(point.output_jacobian, self._rows, self.effects)
        self._residuals, self._gradient = self._weighed(point.outputs), point.gradient / self.effects
        self._correction: Dense | None = None
        self._faces: dict[bytes, Damped] = {}
        self._is_dense = type(matrix) is np.ndarray and self.monitor.backend.choice in ("auto", "dense")
        if self._is_dense:
            self._gram = matrix.T.dot(matrix)
            if self._secant is None and self._first_curvature:
                self._secant = np.diag(self._first_curvature * self.effects**2)
            if self._is_corrected:
                self._correction = self._second_order() / self.effects / self.effects[:, None]
        elif not is_operator(matrix):
            self._system.load(sp.csr_array((self.problem.n,) * 2), matrix, stiff=False)
        # A residual is a small difference of large terms, and has their rounding error.
        terms = self.misfit * float(self.columns.dot(np.abs(point.x)))
        self.noise = EPS * (10 * abs(point.f) + 2 * terms) + self._noise_in(point.weights, NO_ROWS)

    def step(self, radius: float) -> Step:
        """Minimises on one face of the box after another. The model falls from each to the next."""
        self._free = self._all
        if self.problem.domain.is_bounded:
            self._free = np.where(self._gradient > 0, self.lower, self.upper) != 0
        p, free = self._no_step, self._free
        for _ in range(MOST_FACES):
            self._free, (aim, damping) = free, self._on_face(p, free, radius)
            if free is self._all or not np.count_nonzero(outside := self._clipped(aim) != aim):
                p = aim
                break
            p, stopped = self._towards(p, aim, outside)
            free = free & ~stopped
        square = float(p.dot(p))
        is_stationary = free is self._all or np.count_nonzero(free) == free.size
        gain = 0.5 * (damping * square - float(self._gradient.dot(p))) if is_stationary else self._gain(p)
        return Step(p, square**0.5, gain, self.point.weights, NO_ROWS, damping > 0)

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
        is_predicted = abs(point.f - reached.f - step.gain) < WELL_PREDICTED * step.gain
        if not self._is_dense or (not self._is_corrected and (is_predicted or reached.f < point.f / 2)):
            return
        move, weights = reached.x - point.x, self._weighed(self._residuals + self._matrix @ step.scaled)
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
        errors = source.noise * self.point.weights
        blur = float(errors.dot(errors)) ** 0.5 / (source.steps * self.effects)  # of the scaled gradient
        factor, info = lapack.dpotrf(self._gram)
        spread = lapack.dpotrs(factor, np.diag(blur))[0]
        return bool(info) or not largest(column_norms(spread.T) / (self.effects * self.sizes)) <= tolerance

    def unseen_direction(self) -> Vector | None:
        face = self._faces.get(self._free.tobytes())
        if not isinstance(face, Spectral) or (unseen := face.unseen_direction()) is None:
            return None
        return np.bincount(np.flatnonzero(self._free), unseen, self._free.size) / self.effects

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

    def _gain(self, p: Vector) -> float:
        change = self._matrix @ p
        curved = 0.0 if self._correction is None else p @ self._correction @ p
        return -float(self._gradient @ p + 0.5 * (change @ change + curved))

    def _clipped(self, p: Vector) -> Vector:
        return np.minimum(np.maximum(p, self.lower), self.upper)

    def _weighed(self, values: Vector) -> Vector:
        return values if self._rows is None else self._rows * values

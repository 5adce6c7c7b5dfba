"""Positive definite models of a Hessian, learnt from steps and changes of gradient. Give them scaled variables."""

import numpy as np
import scipy.sparse as sp

from optim_ext.linalg.arrays import Dense, Vector
from optim_ext.linalg.low_rank import LowRankSum

LEAST_CURVATURE = 0.2  # Powell's damping: one update cuts the curvature along its step to no less than this share
LEAST_RESIZE = 0.3


def damped(step: Vector, change: Vector, predicted: Vector) -> Vector:
    """The change of gradient, mixed with the model's prediction of it until its curvature is safely positive."""
    expected, seen = float(step @ predicted), float(step @ change)
    if seen >= LEAST_CURVATURE * expected:
        return change
    share = (1 - LEAST_CURVATURE) * expected / (expected - seen)
    return share * change + (1 - share) * predicted


class DenseBFGS:
    """Damped BFGS. It starts as a multiple of the identity, which the first step sizes."""

    def __init__(self, size: int, curvature: float = 1.0) -> None:
        self.matrix: Dense = curvature * np.eye(size)
        self.updates = 0

    def resize(self, step: Vector, change: Vector) -> None:
        """Scales the whole model towards the curvature along the step: BFGS mends only one direction a step."""
        share = float(step @ change) / (float(step @ self.matrix @ step) + 1e-300)
        if share > 0:
            self.matrix = self.matrix * min(max(share, LEAST_RESIZE), 1 / LEAST_RESIZE)

    def update(self, step: Vector, change: Vector) -> None:
        seen = float(step @ change)
        if not self.updates and 0 < seen < np.inf:
            self.matrix = self.matrix * (seen / float(step @ self.matrix @ step))
        predicted = self.matrix @ step
        expected = float(step @ predicted)
        if not (0 < expected < np.inf and abs(seen) < np.inf):
            return
        change = damped(step, change, predicted)
        gained, lost = change / np.sqrt(step @ change), predicted / np.sqrt(expected)
        self.matrix = self.matrix + gained[:, None] * gained - lost[:, None] * lost
        self.updates += 1


class LimitedBFGS:
    """Damped BFGS from the last few pairs, as a multiple of the identity plus a term of low rank."""

    def __init__(self, size: int, curvature: float = 1.0, memory: int = 10) -> None:
        self.pairs: list[tuple[Vector, Vector]] = []
        self._memory, self._identity = memory, sp.eye_array(size, format="csr")
        self.matrix = LowRankSum(curvature * self._identity, np.zeros((size, 0)), np.zeros(0))
        self.updates = 0

    def update(self, step: Vector, change: Vector) -> None:
        if self.updates or not step @ change > 0:
            change = damped(step, change, self.matrix @ step)
        seen = float(step @ change)
        if not 0 < seen < np.inf:
            return
        self.pairs = [*self.pairs, (step, change)][-self._memory :]
        self.updates += 1
        curvature = float(np.sqrt((change @ change) / (step @ step)))
        columns, signs = np.empty((step.size, 2 * len(self.pairs)), order="F"), np.tile([1.0, -1.0], len(self.pairs))
        for i, (s, y) in enumerate(self.pairs):
            earlier = columns[:, : 2 * i]
            predicted = curvature * s + earlier @ (signs[: 2 * i] * (s @ earlier))
            columns[:, 2 * i] = y / np.sqrt(s @ y)
            columns[:, 2 * i + 1] = predicted / np.sqrt(max(s @ predicted, 1e-12 * curvature * (s @ s)))
        self.matrix = LowRankSum(curvature * self._identity, columns, signs)

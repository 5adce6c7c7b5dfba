"""The norms that turn residuals into an objective.

A smooth norm offers a sum of squares that stands in for it near a point. A polyhedral one is the largest of
``weights @ residuals`` over a set of weights, and which of them apply at a kink only the subproblem can tell.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from optim_ext.linalg.arrays import Dense, Vector, largest

Loss: TypeAlias = Callable[[Vector], Dense]  # from squared residuals to three rows: rho and its two derivatives


class Squares:
    """Half the sum of squares."""

    is_smooth = True

    def value(self, outputs: Vector) -> float:
        return 0.5 * float(outputs @ outputs)

    def weights(self, outputs: Vector) -> Vector:
        return outputs

    def reweighting(self, outputs: Vector) -> tuple[Vector, Vector] | None:
        """Factors for the rows that give a sum of squares this norm's gradient, and the curvature that it lacks."""
        return None


class RobustSquares(Squares):
    """``scale**2 / 2 * sum(loss((outputs / scale)**2))``."""

    def __init__(self, loss: Loss, scale: float) -> None:
        self._loss, self._scale = loss, scale

    def value(self, outputs: Vector) -> float:
        return 0.5 * self._scale**2 * float(self._loss((outputs / self._scale) ** 2)[0].sum())

    def weights(self, outputs: Vector) -> Vector:
        return self._loss((outputs / self._scale) ** 2)[1] * outputs

    def reweighting(self, outputs: Vector) -> tuple[Vector, Vector]:
        squares = (outputs / self._scale) ** 2
        _, slopes, bends = self._loss(squares)
        return np.sqrt(np.maximum(slopes, 0.0)), 2 * bends * squares


class SumOfSizes:
    """The L1 norm."""

    is_smooth = False

    def value(self, outputs: Vector) -> float:
        return float(np.abs(outputs).sum())

    def weights(self, outputs: Vector) -> Vector:
        return np.sign(outputs)


class Largest:
    """The largest residual: by size if ``two_sided``, else by value."""

    is_smooth = False

    def __init__(self, two_sided: bool) -> None:
        self.two_sided = two_sided

    def value(self, outputs: Vector) -> float:
        return largest(outputs) if self.two_sided else float(outputs.max())

    def weights(self, outputs: Vector) -> Vector:
        weights = np.zeros(outputs.size)
        top = (np.abs(outputs) if self.two_sided else outputs).argmax()
        weights[top] = np.sign(outputs[top]) if self.two_sided else 1.0
        return weights


FitNorm: TypeAlias = Squares | SumOfSizes | Largest

NORMS: dict[str, FitNorm] = {"l2": Squares(), "l1": SumOfSizes(), "linf": Largest(True), "max": Largest(False)}


def _soft_l1(z: Vector) -> Dense:
    root = np.sqrt(1 + z)
    return np.array([2 * z / (root + 1), 1 / root, -0.5 / root**3])  # 2 (root - 1), without the cancellation


def _huber(z: Vector) -> Dense:
    root, outside = np.sqrt(np.maximum(z, 1.0)), z > 1
    return np.array([np.where(outside, 2 * root - 1, z), 1 / root, outside * (-0.5 / root**3)])


def _cauchy(z: Vector) -> Dense:
    slope = 1 / (1 + z)
    return np.array([np.log1p(z), slope, -(slope**2)])


def _arctan(z: Vector) -> Dense:
    slope = 1 / (1 + z**2)
    return np.array([np.arctan(z), slope, -2 * z * slope**2])


LOSSES: dict[str, Loss] = {"soft_l1": _soft_l1, "huber": _huber, "cauchy": _cauchy, "arctan": _arctan}

"""What the line search asks of a merit function, and the default one.

With ``r`` the rows' residuals against their slacks, a merit function is

    f - mu * sum(log(gaps)) + multipliers'r + penalty * r'W r / 2.

Its multipliers and its weights ``W`` are frozen during a search. A trial thus costs function values alone, and full
steps are accepted near a solution.
"""

from typing import Protocol

import numpy as np

from optim_ext.linalg.arrays import TINY, Vector
from optim_ext.problem.point import Point
from optim_ext.sqp.step import Step


class Merit(Protocol):
    multipliers: Vector
    penalty: float

    def freeze(self, point: Point, step: Step) -> None:
        """Sets the multipliers and weights for a search from ``point``, and a penalty at which ``step`` descends."""

    def weighted(self, residual: Vector) -> Vector:
        """``W`` times the residual."""


class AugmentedLagrangian:
    """The subproblem's multipliers, equal weights, and a penalty that is as low as gives descent."""

    def __init__(self, penalty: float) -> None:
        self.multipliers, self.penalty = np.zeros(0), penalty

    def freeze(self, point: Point, step: Step) -> None:
        self.multipliers = step.y
        least = 1e-3 * float(np.abs(step.y).sum()) / max(step.y.size, 1)
        # A barrier step that leaves next to no residual may have needed a huge penalty, which must not linger.
        lowered = min(self.penalty / 4, 1e4 * max(least, 1.0)) if step.mu else self.penalty / 4
        self.penalty = max(lowered, least, TINY, descending_penalty(step, step.y, step.residual))

    def weighted(self, residual: Vector) -> Vector:
        return residual


def descending_penalty(step: Step, multipliers: Vector, weighted_residual: Vector) -> float:
    """The least at which the step goes well down the merit function; or 0 if it does nothing for the rows."""
    closing = -float(weighted_residual @ step.residual_change)
    if not (closing > 0 and float(step.residual @ step.residual) > 1e-28):
        return 0.0
    margin = 0.0 if step.mu else 0.5 * max(step.curvature, 0.0)
    return 2 * (step.slope + float(multipliers @ step.residual_change) + margin) / closing

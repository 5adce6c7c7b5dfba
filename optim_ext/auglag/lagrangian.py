"""The augmented Lagrangian, with its slacks minimised out.

The paper turns ``cl <= c(x) <= cu`` into ``h = c(x) - s = 0`` with ``s`` in a box, and minimises
``f + y'h + h'Wh / 2`` over ``x`` and ``s``. The best ``s`` is ``c + y / w`` clipped to its limits, which leaves

    L(x) = f(x) + sum_i w_i e_i^2 / 2 + constant,      e = (c + y / w) - clip(c + y / w, cl, cu).

Its gradient is that of the Lagrangian with the multipliers ``w e``.
"""

from dataclasses import dataclass

import numpy as np

from optim_ext.linalg.arrays import Vector
from optim_ext.problem.point import Point


@dataclass(frozen=True, slots=True)
class AugmentedLagrangian:
    y: Vector
    weights: Vector  # the one penalty parameter, in the units of each row
    lower: Vector
    upper: Vector

    def free_range(self, c: Vector) -> tuple[Vector, Vector]:
        """The changes in the rows' values between which they carry no penalty."""
        shift = self.y / self.weights
        return (self.lower - c) - shift, (self.upper - c) - shift

    def excess(self, c: Vector) -> Vector:
        low, high = self.free_range(c)
        return -np.minimum(np.maximum(low, 0.0), high)

    def multipliers(self, c: Vector) -> Vector:
        """The first-order estimate ``y + w h``."""
        return self.weights * self.excess(c)

    def fall(self, point: Point, trial: Point) -> float:
        """``L(point) - L(trial)``, with the cancellation done row by row."""
        if not trial.is_finite:
            return -np.inf
        before, after = self.excess(point.c), self.excess(trial.c)
        return point.f - trial.f + 0.5 * float((self.weights * (before - after)) @ (before + after))

"""Notices when too many variables are on their bounds and come off a layer at a time, and starts again from inside.

A variable leaves its bound only when its own gradient turns, which in a discretised obstacle problem takes its
neighbour's leaving first. The number of iterations would grow with the mesh. From the interior it does not.
"""

import numpy as np

from optim_ext.linalg.arrays import Vector, largest
from optim_ext.problem.domain import Domain

LAYERS = 3  # in a row
SLOW = 0.5  # a step that gains more than this share of the last one's gain is not converging as Newton's method does
QUADRATIC = 0.1  # only a function that follows its model this closely is sure to win back the lost ground
INWARD = 0.5  # of the way to the middle of the box


class Peeling:
    def __init__(self, domain: Domain) -> None:
        self._domain, self._layers, self._last_gain = domain, 0, np.inf
        self._done = False

    @property
    def is_slow(self) -> bool:
        return self._layers >= LAYERS and not self._done

    def note(self, before: Vector, after: Vector, predicted: float, ratio: float) -> None:
        """Follows an accepted step."""
        peeled = self._count_on_bounds(after) < self._count_on_bounds(before)
        slow = peeled and -predicted > SLOW * self._last_gain and abs(ratio - 1) < QUADRATIC
        self._layers, self._last_gain = self._layers + 1 if slow else 0, -predicted

    def recentred(self, x: Vector) -> Vector:
        """A point well inside the box. There is one such fresh start in a run."""
        self._done, domain = True, self._domain
        size = max(largest(domain.lengths(x)), 1.0)
        margin = np.minimum(domain.width / 2, size)
        middle = np.minimum(np.maximum(x, domain.lower + margin), domain.upper - margin)
        return x + INWARD * (middle - x)

    def _count_on_bounds(self, x: Vector) -> int:
        return int(np.count_nonzero((x == self._domain.lower) | (x == self._domain.upper)))

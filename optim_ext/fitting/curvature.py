"""The paper's positive definite correction ``B``, for the subproblems that are quadratic programs."""

import numpy as np

from optim_ext.derivatives.quasi_newton import DenseBFGS, LimitedBFGS
from optim_ext.linalg.arrays import Dense, Vector, scaled
from optim_ext.linalg.low_rank import LowRankSum

LEAST_SIZING = 0.1  # the most that one step shrinks B by
SPREAD = 0.3  # the share of unexpected curvature that is put down to every direction
LEAST_COSINE = 1e-3  # between a step and its change of gradient


class Curvature:
    """BFGS, sized down whenever a step finds less curvature than it expects.

    The residuals' second derivatives are as often negative as not, and they vanish with the multipliers. Powell's
    damping would answer that with a huge eigenvalue in another direction, and the steps would crawl.
    """

    def __init__(self, effects: Vector, first: float, pairs: int | None) -> None:
        """It starts as ``first`` times the identity. With a number of ``pairs``, its memory is limited."""
        self._effects = effects  # the scaling in which it is held
        self._bfgs = DenseBFGS(effects.size, first) if pairs is None else LimitedBFGS(effects.size, first, pairs)
        self._bfgs.updates = 1  # so that the first step's curvature is not spread to every direction
        self._size = 1.0

    def matrix(self, effects: Vector, factor: float = 1.0) -> Dense | LowRankSum:
        """``factor * B``, for variables that are scaled by ``effects``."""
        matrix, ratios = self._bfgs.matrix, (factor * self._size) ** 0.5 * self._effects / effects
        if isinstance(matrix, LowRankSum):
            return LowRankSum(scaled(matrix.base, ratios, ratios), ratios[:, None] * matrix.columns, matrix.signs)
        return scaled(matrix, ratios, ratios)

    def update(self, move: Vector, change: Vector, effects: Vector, is_zigzag: bool = False) -> None:
        """From a step and the change that it made in the Lagrangian's gradient, both in the user's units."""
        step = move * self._effects
        seen, expected = float(move @ change), self._size * float(step @ (self._bfgs.matrix @ step))
        if seen < expected:
            self._size = max(self._size * max(seen / expected, LEAST_SIZING), 1e-30)
        elif is_zigzag and isinstance(self._bfgs, DenseBFGS):
            # A step to a corner of the box mixes many directions, which updates would learn only one at a time.
            spread = SPREAD * (seen - expected) / float(np.square(move * effects).sum()) / self._size
            self._bfgs.matrix = self._bfgs.matrix + np.diag(spread * (effects / self._effects) ** 2)
        if seen > LEAST_COSINE * np.linalg.norm(move * effects) * np.linalg.norm(change / effects):
            self._bfgs.update(step, change / self._effects / self._size)

    def restore(self, matrix: Dense) -> None:
        """Takes up a dense ``B`` in the user's units."""
        if isinstance(self._bfgs, DenseBFGS):
            self._bfgs.matrix = matrix / self._effects / self._effects[:, None]

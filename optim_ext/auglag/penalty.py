"""The multipliers and the penalty parameter, from one outer iteration to the next."""

import numpy as np

from optim_ext.auglag.lagrangian import AugmentedLagrangian
from optim_ext.auglag.scales import Scales
from optim_ext.linalg.arrays import Mask, Vector
from optim_ext.problem.problem import Problem

FIRST_PENALTY, GROWTH, MOST_PENALTY = 10.0, 10.0, 1e20
# The penalty grows unless the shortfall fell to this share. The first is the paper's; in a large problem the
# products that a greater penalty costs CG outweigh the outer iterations that it saves.
SMALL_FALL, LARGE_FALL = 0.01, 0.5
NEGLIGIBLE, NEGLIGIBLE_IF_FEASIBLE = 1e-11, 1e-8  # shortfalls that are no reason for a greater penalty
# A row that must be kept feasible is aimed inside its limits, by a margin that shrinks with each update.
FIRST_MARGIN, MARGIN_FALL, MOST_STIFFNESS = 1e-2, 0.1, 1e12


class Penalty:
    """There is one parameter, as in the paper. It is a pure number: the scales give each row's weight its units."""

    def __init__(self, problem: Problem, scales: Scales, y: Vector, rho: float, tolerance: float) -> None:
        self._problem, self._scales, self.y, self.rho = problem, scales, y, rho
        self.margin, self._least_margin = FIRST_MARGIN, max(1e-2 * tolerance, 1e-14)
        self._stiffness = np.ones(problem.m)
        self._shortfall = np.full(problem.m, np.inf)

    @property
    def guarded(self) -> Mask:
        """The rows to be kept feasible whose penalty can still be stiffened."""
        return self._problem.keep_feasible & (self._stiffness < MOST_STIFFNESS)

    def lagrangian(self) -> AugmentedLagrangian:
        problem, rows = self._problem, self._scales.rows
        inset = np.where(problem.keep_feasible, self.margin * np.minimum(rows, problem.cu - problem.cl), 0.0)
        weights = self.rho * self._stiffness * (self._scales.objective / rows) / rows
        return AugmentedLagrangian(self.y, weights, problem.cl + inset, problem.cu - inset)

    def update(self, y: Vector, feasible: bool) -> float:
        """Takes the next multipliers. Returns the share that is left of the paper's ``|h|``, the shortfall."""
        shortfall = (y - self.y) / self.lagrangian().weights
        now, before = self._scales.relative(shortfall), self._scales.relative(self._shortfall)
        share = now / before if before > 0 else 1.0
        aim = SMALL_FALL if self._problem.small else LARGE_FALL
        if share > aim and now > (NEGLIGIBLE_IF_FEASIBLE if feasible else NEGLIGIBLE):
            self.grow()
        self.y, self._shortfall = y, shortfall
        self.margin = max(MARGIN_FALL * self.margin, self._least_margin)
        return share

    def grow(self) -> None:
        self.rho = min(GROWTH * self.rho, MOST_PENALTY)

    def stiffen(self, rows: Mask) -> None:
        self._stiffness[rows] *= GROWTH

    def reset(self, y: Vector, rho: float) -> None:
        self.y, self.rho, self._shortfall = y, rho, np.full(y.size, np.inf)

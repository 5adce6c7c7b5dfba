"""The natural size of each row and the objective, so that the user's units do not matter."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from optim_ext.auglag.magnitudes import row_norms
from optim_ext.linalg.arrays import Vector, largest
from optim_ext.problem.point import Point
from optim_ext.problem.problem import Problem

# The most that a scale falls in one revision: a gradient that vanishes says nothing about units.
OBJECTIVE_FALL, ROW_FALL = 0.1, 0.3
DISTANCE_SHARE = 0.1  # of a row's distance from its nearest limit, which is its scale where its gradient is flat
STALE = 100.0  # the most by which a row's scale may be wrong


@dataclass(slots=True, eq=False, repr=False)
class Scales:
    sizes: Callable[[Vector], Vector]  # the variables' lengths at a point
    rows: Vector  # how much each row changes when the variables change by their sizes
    objective: float  # how much the objective changes when a typical variable does

    @classmethod
    def measured(cls, problem: Problem, point: Point) -> "Scales":
        scales = cls(problem.domain.lengths, np.zeros(problem.m), problem.measured_bend)
        scales.revise(problem, point)
        scales.rows[scales.rows == 0] = 1.0
        scales.objective = scales.objective or abs(point.f) or 1.0
        return scales

    def relative(self, changes: Vector) -> float:
        """The largest of some changes in the rows, each beside its row's scale."""
        return largest(changes / self.rows)

    def revise(self, problem: Problem, point: Point) -> None:
        """Follows the scales of the rows and the objective to a new point."""
        sizes = self.sizes(point.x)
        norms = row_norms(point.jacobian, sizes)
        distances = np.nan_to_num(np.minimum(np.abs(point.c - problem.cl), np.abs(point.c - problem.cu)), posinf=0.0)
        # A row that is violated by far more than its slope must still pull harder than the objective.
        most = np.where((problem.excess(point.c) != 0) & (norms > 0), STALE * norms, np.inf)
        self.rows = np.maximum(np.maximum(norms, np.minimum(DISTANCE_SHARE * distances, most)), ROW_FALL * self.rows)
        slope = float(np.linalg.norm(point.gradient * sizes) / np.sqrt(problem.n))
        self.objective = max(slope, OBJECTIVE_FALL * self.objective)

    def catch_up(self, point: Point, sizes: Vector) -> bool:
        """Raises the scales of any rows that have proved far steeper than they were measured to be."""
        rows = row_norms(point.jacobian, sizes)
        stale = rows > STALE * self.rows
        self.rows = np.where(stale, rows, self.rows)
        return bool(stale.any())

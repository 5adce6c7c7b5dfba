"""The natural size of each variable, each row and the objective, so that the user's units do not matter."""

from dataclasses import dataclass

import numpy as np

from optim_ext.auglag.magnitudes import row_norms
from optim_ext.linalg.arrays import Vector, largest
from optim_ext.problem.point import Point
from optim_ext.problem.problem import Problem

HEADROOM = 30.0  # a variable that is merely smallish is more likely so by chance than by its units
# The most that a scale falls in one revision: a gradient that vanishes says nothing about units.
OBJECTIVE_FALL, ROW_FALL, SIZE_FALL = 0.1, 0.3, 0.5
DISTANCE_SHARE = 0.1  # of a row's distance from its nearest limit, which is its scale where its gradient is flat
STALE = 100.0  # the most by which a row's scale may be wrong


@dataclass(slots=True, eq=False, repr=False)
class Scales:
    least_sizes: Vector  # of the variables, for when they are near zero
    recent_sizes: Vector  # so that a large variable keeps its stride as it passes through zero
    rows: Vector  # how much each row changes when the variables change by their sizes
    objective: float  # how much the objective changes when a typical variable does

    @classmethod
    def measured(cls, problem: Problem, point: Point) -> "Scales":
        scales = cls(problem.domain.typical, np.zeros(problem.n), np.zeros(problem.m), 0.0)
        scales.notice(problem, point.x)
        scales.revise(problem, point)
        scales.rows[scales.rows == 0] = 1.0
        scales.objective = scales.objective or abs(point.f) or 1.0
        return scales

    def sizes(self, x: Vector) -> Vector:
        return np.maximum(np.maximum(np.abs(x), self.least_sizes), self.recent_sizes)

    def relative(self, changes: Vector) -> float:
        """The largest of some changes in the rows, each beside its row's scale."""
        return largest(changes / self.rows)

    def notice(self, problem: Problem, x: Vector) -> None:
        """Learns that the variables can be as large as ``x``."""
        seen = np.minimum(np.minimum(HEADROOM * np.abs(x), problem.domain.width), 1.0)
        self.least_sizes = np.maximum(self.least_sizes, seen)
        self.recent_sizes = np.maximum(np.abs(x), SIZE_FALL * self.recent_sizes)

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

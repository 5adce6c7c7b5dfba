"""Solves one program after another by O3D, each from what the last one showed.

An iteration solves the program exactly in a subspace of three dimensions, and then recentres: see ``o3d_path.py``. It
needs no convexity, and may be halted at the trust radius. Once two iterations agree on which limits are active, the
equations of that face are solved, which ends the run if they were right. The next program tries that face first.
"""

from dataclasses import replace

import numpy as np

from optim_ext.linalg.arrays import TINY, Vector, largest
from optim_ext.linalg.kkt import KKTSystem
from optim_ext.qp.o3d_path import Path
from optim_ext.qp.program import Ending, QuadraticProgram, Solution
from optim_ext.qp.working_set import solve_on_working_set

BOX = 2.0  # times the radius. The method needs a bounded region: otherwise there may be no centre to go to.
MARGIN = 1e-2  # of the step's expected size. A start so near p = 0 leads to the local solution that is nearest.
LEAST_STEPS, MOST_STEPS = 7, 60  # the first is the paper's, for a run that is halted far from its solution
FORCING, TRUNCATING = 1e-2, 0.1  # the share of a step's worth that may be left ungained, within the radius and beyond
RESOLUTION = 1e-13
IDLE_STEPS, IDLE = 6, 0.9  # phase 1 is given up if so many steps leave this share of the rows' residual
RELAXED_FORCE = 1e3  # with which relaxed rows pull at p = 0, over the gradient
MULTIPLIER_JUMP = 1e3  # a larger rise in the multipliers means that a face's rows are becoming dependent


class O3D:
    """For programs of one shape, with hard rows, scaled to a size near 1. ``y`` is a first guess at the multipliers."""

    def __init__(self, system: KKTSystem, y: Vector) -> None:
        self._system, self._y = system, y
        # Of the last solution:
        self.sides = np.zeros(0)  # for each variable and then each row: 1 at its upper limit, -1 at its lower, else 0
        self.is_convex = False  # whether the Hessian was, along the limits that hold it

    def settled(self, qp: QuadraticProgram, radius: float) -> Solution | None:
        """The solution, if it lies on the last one's face or a few exchanges from it, and is not too far."""
        self._load(qp)
        sides = self.sides if self.sides.size else np.concatenate([np.zeros(qp.lower.size), np.sign(self._y)])
        exact = self._on_face(qp, sides, self._y)
        return self._adopt(qp, exact) if exact is not None and largest(exact.p) <= BOX * radius else None

    def solve(self, qp: QuadraticProgram, radius: float, size: float = 1.0) -> Solution:
        """A local solution, which is expected about ``size`` away; or a step that outgrew ``radius``."""
        return self._in_box(qp, radius, size, softness=0.0)

    def relaxed(self, qp: QuadraticProgram, radius: float, size: float = 1.0) -> Solution:
        """For an inconsistent program: the same, with a high penalty on the squares of the rows' excesses."""
        excess = largest(qp.excess(np.zeros(qp.lower.size)))
        return self._in_box(qp, radius, size, softness=excess / (RELAXED_FORCE * max(largest(qp.gradient), 1.0)))

    def _in_box(self, qp: QuadraticProgram, radius: float, size: float, softness: float) -> Solution:
        box = BOX * radius
        boxed = replace(qp, lower=np.maximum(qp.lower, -box), upper=np.minimum(qp.upper, box))
        solution = self._follow(boxed, radius, size, softness)
        if solution.ending is not Ending.INCONSISTENT:  # the box is no part of the face
            of_bounds = self.sides[: qp.lower.size]
            of_bounds[np.where(of_bounds > 0, qp.upper, -qp.lower) > box] = 0.0
        return solution

    def _follow(self, qp: QuadraticProgram, radius: float, size: float, softness: float) -> Solution:
        self._load(qp)
        halting = _Halting(qp, radius, softness)
        path = Path(qp, self._system, MARGIN * min(max(size, largest(halting.excess)), radius), self._y, softness)
        ending, sides, tried = None, np.zeros(0), np.zeros(0)
        while ending is None:
            ending = halting.ending(path) if path.optimise_subspace() and path.recentre() else Ending.UNFINISHED
            before, sides = sides, path.sides()
            if ending is Ending.INCONSISTENT:
                return Solution(path.p, path.y, ending)
            is_known = ending is Ending.SOLVED or np.array_equal(sides, before)
            if is_known and not softness and not np.array_equal(sides, tried):
                tried = sides
                if (exact := self._on_face(qp, sides, path.y)) is not None:
                    exact.ending = Ending.TRUNCATED if largest(exact.p) >= BOX * radius else Ending.SOLVED
                    return self._adopt(qp, exact)
        self.sides, self._y, self.is_convex = sides, path.y, not path.shift
        return Solution(path.p, path.y, ending)

    def _on_face(self, qp: QuadraticProgram, sides: Vector, y: Vector) -> Solution | None:
        of_bounds, of_rows = sides[: qp.lower.size], sides[qp.lower.size :]
        p = np.where(of_bounds > 0, qp.upper, np.where(of_bounds < 0, qp.lower, 0.0))
        y = y * ((of_rows * y > 0) | (qp.row_lower == qp.row_upper))
        exact = solve_on_working_set(qp, self._system, p, y, is_near=False)
        if exact is None:
            return None
        force = largest(y) + largest(qp.gradient) + largest(qp.hessian @ exact.p)
        return exact if largest(exact.y) <= MULTIPLIER_JUMP * force else None

    def _adopt(self, qp: QuadraticProgram, exact: Solution) -> Solution:
        self.sides = np.concatenate([1.0 * (exact.p >= qp.upper) - (exact.p <= qp.lower), np.sign(exact.y)])
        self._y, self.is_convex = exact.y, True
        return exact

    def _load(self, qp: QuadraticProgram) -> None:
        self._system.load(qp.hessian, qp.jacobian, stiff=bool(np.count_nonzero(qp.row_lower == qp.row_upper)))


class _Halting:
    """Says when a run has gone far enough. A short step is held to more digits, which keeps Newton's rate."""

    def __init__(self, qp: QuadraticProgram, radius: float, softness: float) -> None:
        self._qp, self._radius, self._softness = qp, radius, softness
        self.excess = qp.excess(np.zeros(qp.lower.size))
        self._residuals: list[float] = []  # of the rows, after each step

    def ending(self, path: Path) -> Ending | None:
        """After each iteration."""
        qp, p, reach = self._qp, path.p, largest(path.p)
        self._residuals.append(0.0 if self._softness else path.residual())
        steps, excess, residual = len(self._residuals), largest(self.excess), self._residuals[-1]
        negligible = 1e-6 * excess + 1e-9 * reach + RESOLUTION
        if excess and residual > negligible and _least_excess(qp, path.y) > negligible / 10:
            return Ending.INCONSISTENT
        # Nearly dependent rows leave more than that, since the linear algebra regularises them.
        if residual > negligible + (1e-4 * excess + 1e-6 * reach) * min(reach, 1.0):
            return self._ending_of_phase_one(path)

        slope, curvature = float(qp.gradient @ p), float(p @ (qp.hessian @ p))
        gain, worth = -slope - curvature / 2, abs(slope) + abs(curvature)
        if self._softness:
            now = qp.excess(p)
            gain = worth = gain + float((self.excess - now) @ (self.excess + now)) / (2 * self._softness)
        # The duality gap bounds what is left only if the program is convex.
        left = max(path.duality_gap(), path.fall if path.shift else 0.0)
        if reach > self._radius and (left < TRUNCATING * worth or (steps >= LEAST_STEPS and gain > 0)):
            return Ending.TRUNCATED
        is_spent = max(path.beta, path.fall) < RESOLUTION * path.force
        if path.is_central and (left <= FORCING * min(reach, 1.0) * worth or is_spent):
            return Ending.SOLVED
        return Ending.UNFINISHED if steps >= MOST_STEPS else None

    def _ending_of_phase_one(self, path: Path) -> Ending | None:
        residuals, excess = self._residuals, largest(self.excess)
        is_idle = len(residuals) > IDLE_STEPS and residuals[-1] > IDLE * residuals[-IDLE_STEPS]
        if not is_idle and len(residuals) < MOST_STEPS:
            return None
        return Ending.INCONSISTENT if excess and residuals[-1] > 1e-4 * path.first_residual else Ending.UNFINISHED


def _least_excess(qp: QuadraticProgram, y: Vector) -> float:
    """What the multipliers prove, by Farkas's lemma: everywhere within the bounds, some row is missed by this much."""
    pull = y @ qp.jacobian
    lowest = float(pull @ np.where(pull > 0, qp.lower, qp.upper))
    highest_allowed = float(y @ np.where(y > 0, qp.row_upper, np.where(y < 0, qp.row_lower, 0.0)))
    return (lowest - highest_allowed) / (float(np.abs(y).sum()) + TINY)

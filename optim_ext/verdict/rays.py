"""The certificate of ``UNBOUNDED``: a feasible ray, with no limit on it, along which ``f`` is seen to keep falling."""

import numpy as np

from optim_ext.linalg.arrays import EPS, Vector, largest
from optim_ext.linalg.magnitude import Magnitude
from optim_ext.problem.point import Point
from optim_ext.problem.problem import Problem

# In the first lengths: where a run is first suspected; where x can no longer resolve them; how far a ray is followed.
FAR, UNRESOLVED, HORIZON = 1e6, 1e15, 1e20
STRIDE = 100.0  # from one point of a ray to the next, and from one suspicion to the next
STRAY = 1e-6  # a variable that has moved less than this share of the most is not part of the ray
PLUNGE = 1e20  # times the first slope: such a fall is suspect at any distance, as down an exponential


class Rays:
    def __init__(self, problem: Problem, start: Point) -> None:
        self._problem, self._start, self._last = problem, start, start
        self._lengths = np.maximum(problem.domain.lengths(start.x), 1.0)
        self._far, self._fall = FAR, PLUNGE * (float(np.abs(start.gradient).dot(self._lengths)) or abs(start.f) or 1.0)

    def shows_unbounded(self, point: Point, is_feasible: bool) -> bool:
        """Looks at an iterate. It costs evaluations only each time that the run has gone much further."""
        fall = self._start.f - point.f
        distance = largest((point.x - self._start.x) / self._lengths)
        if not (fall > 0 and (distance > self._far or fall > self._fall)):
            return False
        last, self._last = self._last, point
        self._far, self._fall = max(self._far, STRIDE**0.5 * distance), max(self._fall, STRIDE * fall)
        move = point.x - last.x
        direction = move * (np.abs(move / self._lengths) > STRAY * largest(move / self._lengths))
        if self._meets_a_limit(point, direction):
            return False
        # Iterates that have come all the way and are still falling need no straight ray, which rounding may hide.
        is_falling = float(point.gradient @ move) < (point.f - last.f) / STRIDE
        return (distance > UNRESOLVED and is_feasible and is_falling) or self._keeps_falling(point, direction)

    def _meets_a_limit(self, point: Point, direction: Vector) -> bool:
        problem = self._problem
        if np.isfinite(problem.domain.room_downhill(point.x, -direction)[direction != 0]).any():
            return True
        motion, terms = point.jacobian @ direction, Magnitude(point.jacobian).times(np.abs(direction))
        limit = np.where(motion > 0, problem.cu, problem.cl)
        return bool((problem.is_linear & np.isfinite(limit) & (np.abs(motion) > STRAY * terms)).any())

    def _keeps_falling(self, point: Point, direction: Vector) -> bool:
        """Each stride must gain at least half as much as the last, as it does for a logarithm."""
        problem, f, magnitude, fall = self._problem, point.f, Magnitude(point.jacobian), 0.0
        # A row that is level along the ray is so only to within the error in the direction.
        drift = np.where(problem.is_linear, STRAY, 1e4 * EPS)
        while largest(direction / self._lengths) < HORIZON:
            direction = STRIDE * direction
            probe = problem.evaluate(point.x + direction)
            if (
                not probe.outputs.size
                or not (np.abs(problem.excess(probe.c)) <= drift * magnitude.times(np.abs(probe.x))).all()
            ):
                return False
            if not probe.is_finite:
                return problem.norm is None and probe.outputs[0] == -np.inf
            if not f - probe.f > fall / 2:
                return False
            f, fall = probe.f, f - probe.f
        return fall > 0

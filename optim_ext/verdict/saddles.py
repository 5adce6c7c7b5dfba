"""Leaves a stationary point that is not a minimum. Each method finds its own direction of negative curvature."""

from collections.abc import Callable

from optim_ext.linalg.arrays import Vector, largest
from optim_ext.linalg.magnitude import Magnitude
from optim_ext.problem.point import Point
from optim_ext.problem.problem import Problem

DISTANCES = (0.5, 0.1, 0.02, 4e-3, 8e-4)  # in lengths
SUFFICIENT = 0.1  # of the curvature times the square of the distance


def leave_saddle(
    problem: Problem,
    point: Point,
    y: Vector,
    direction: Vector,
    curvature: float,
    fall: Callable[[Point], float] | None = None,
) -> Point | None:
    """A differentiated point on either side of ``point``, where the Lagrangian is lower; or None.

    ``curvature`` is the Hessian's along ``direction``. ``fall`` may judge a trial in place of the Lagrangian.
    """
    lengths = problem.domain.lengths(point.x)
    size, noise = largest(direction / lengths), 10 * problem.noise(point, y)
    allowed = Magnitude(point.jacobian).times(lengths)
    direction = direction if point.gradient @ direction <= 0 else -direction
    for distance in DISTANCES:
        needed = -SUFFICIENT * curvature * (distance / size) ** 2
        if not needed > noise:
            break
        for sign in (1, -1):
            trial = problem.evaluate(point.x + sign * distance / size * direction)
            if not trial.is_finite:
                continue
            if fall is not None:
                is_lower = fall(trial) > needed
            else:  # the rows may be missed by their curvature, but not crossed
                is_near = (trial.violations <= point.violations + 0.2 * distance * allowed).all()
                is_lower = bool(is_near) and point.f - trial.f + float(y @ (point.c - trial.c)) > needed
            if is_lower and problem.differentiate(trial):
                return trial
    return None

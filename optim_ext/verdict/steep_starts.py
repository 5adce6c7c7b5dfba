"""Notices a run that has come down a cliff, as from a poor guess at an exponent, and may have stopped too soon.

The curvature and the sizes seen on the way down dwarf those at the foot. Beside them any slope passes the optimality
test, and a model that remembers them takes no useful step. The remedy is to begin again from the foot.
"""

import numpy as np

from optim_ext.derivatives.sizes import GROSS
from optim_ext.derivatives.tiny_starts import revise_tiny_starts
from optim_ext.linalg.arrays import Mask, is_operator, largest, row_maxima
from optim_ext.linalg.magnitude import Magnitude
from optim_ext.problem.point import Point
from optim_ext.problem.problem import Problem
from optim_ext.verdict.monitor import Outcome

ROW_CLIFF = 1e6  # a row's slope at the start, over 1 or its slope at the end
CLIFF = 1e4  # the objective at the start, over that at the end
COLLAPSE = 1e12  # a fall in both the objective and a variable, after which even the residual means nothing
NOTHING = 1e-9  # an objective that goes to zero at the origin looks alike at every scale, so there must be a floor
LEVEL, STEEP = 1e-6, 1e-3  # slopes, relative to the objective and the variables' sizes
CANCELLED = 1e5  # beyond this relative slope, the objective is zero to within the accuracy of x


def row_has_flattened(start: Point, end: Point) -> bool:
    """Whether some row was steep at the start, and is less so by many orders at the end."""
    if not start.c.size or is_operator(start.jacobian) or is_operator(end.jacobian):
        return False
    before = row_maxima(start.jacobian)
    return largest(before) > ROW_CLIFF and bool((before > ROW_CLIFF * np.maximum(row_maxima(end.jacobian), 1.0)).any())


def objective_has_plunged(problem: Problem, start: Point, end: Outcome) -> bool:
    """Whether the objective fell by many orders, and has a slope left that only the fall could excuse."""
    point, residual, value = end.point, end.verdict.residual, abs(end.point.f)
    if not (start.f > CLIFF * value and value > NOTHING):
        return False
    if has_collapsed(problem, start, point):
        return True
    sizes = problem.domain.sizes(point.x)
    room = problem.domain.room_downhill(point.x, residual)
    gains = np.abs(residual) * np.minimum(sizes, room)  # to first order, from moving each variable by its size
    least = LEVEL if largest(gains / sizes) > LEVEL else STEEP  # a slope that is small as given needs more evidence
    return least * value < largest(gains) and largest(gains / sizes * point.x) < CANCELLED * value


def has_collapsed(problem: Problem, start: Point, point: Point) -> bool:
    """Whether some variable has all but vanished with the objective, as an amplitude does beside too large a rate."""
    has_fallen = abs(point.f) > NOTHING and start.f > COLLAPSE * max(abs(point.f), 1.0)
    return has_fallen and bool(_has_shrunk(problem, point, COLLAPSE).any())


def has_inflated_size(problem: Problem, end: Point) -> bool:
    """Whether a size inferred from a steep row is so much too large that a slack or a violation passes for rounding."""
    is_large = problem.domain.typical > ROW_CLIFF
    return bool(np.count_nonzero(is_large) and _has_shrunk(problem, end, ROW_CLIFF)[is_large].any())


def start_at_foot(problem: Problem, end: Point) -> Point:
    """A new first iterate at ``end``. Variables that have shrunk get the sizes that a run from there would give."""
    has_shrunk = _has_shrunk(problem, end, GROSS)
    problem.domain.typical[has_shrunk] = np.abs(end.x[has_shrunk])
    problem.restart_differences()
    foot = problem.evaluate(end.x)
    if not (foot.is_finite and problem.differentiate(foot)):
        return end
    effects = Magnitude(foot.output_jacobian).weighted(np.ones(foot.outputs.size)) * np.abs(foot.x)
    revise_tiny_starts(problem, foot, known_tiny=GROSS * effects > np.abs(foot.outputs).sum())
    return foot


def _has_shrunk(problem: Problem, point: Point, factor: float) -> Mask:
    return (point.x != 0) & (factor * np.abs(point.x) < problem.domain.typical)

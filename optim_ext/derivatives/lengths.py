"""Measures each variable's length: the distance over which it bends the functions as much as the others do.

``|x|`` says how finely a variable is resolved, and nothing of how far it may move. So each is moved, from the shortest
distance that the start and the bounds hint at, until the functions' curvature shows above their noise. A function's
*range* is what a Newton step in its best variable would change it by, or its distance from its limit if that is more.
A variable's length is then the distance over which it changes the functions by their ranges.
"""

import numpy as np

from optim_ext.linalg.arrays import EPS, Dense, Indices, Vector, largest, scattered
from optim_ext.linalg.magnitude import Magnitude
from optim_ext.problem.point import Point
from optim_ext.problem.problem import Problem

FIRST_PROBE, RUNG = 1e-4, 100.0  # the first distance, as a share of the hint; and its growth
ROUNDS = 3  # in which lengths spread from one function to the next
VISIBLE = 10.0  # times the noise
SWAY = 3.0  # a hint that is within this factor of the measurement stands, since the measurement is no finer

DOUBT = 1e3  # a start that is within this factor of 1, with slopes within its square, needs no measurement
GROSS = 30.0  # a hint that is wrong by less than this does no harm
LEAST_RANGE = (
    1e-4  # at a minimum a Newton step changes nothing, so a range is at least this share of what the hints give
)


def are_in_doubt(problem: Problem, start: Point) -> bool:
    """Whether the start or its slopes suggest that the variables' lengths are far from alike."""
    sizes, slopes = np.abs(start.x[start.x != 0]), np.abs(start.gradient[start.gradient != 0])
    if sizes.size and not 1 / DOUBT < sizes[sizes.argmin()] <= sizes[sizes.argmax()] < DOUBT:
        return True
    return bool(slopes.size) and slopes[slopes.argmax()] > DOUBT**2 * slopes[slopes.argmin()]


def measure_lengths(problem: Problem, point: Point) -> None:
    """Sets the domain's lengths at a differentiated point, which is differenced again if they were far wrong."""
    domain, x = problem.domain, point.x
    hints = np.minimum(np.where(x == 0, domain.least_lengths, np.abs(x)), domain.width)
    shortest, longest = np.minimum(hints, 1.0), np.minimum(np.maximum(hints, 1.0), domain.width)
    before, lengths = domain.sizes(x), hints.copy()
    if problem.small:
        groups = list(np.arange(problem.n)[:, None])
    else:  # the values of a discretised function differ, but their lengths do not: like variables move together
        is_tiny, is_huge = hints < longest / GROSS**2, hints > GROSS
        groups = [group.nonzero()[0] for group in (is_tiny, is_huge, ~(is_tiny | is_huge)) if group.any()]
    if len(groups) > 1 or problem.small or largest(np.log(hints)) > np.log(GROSS):
        measured = _measured(problem, point, groups, shortest, longest)
        lengths = np.where(measured > 0, np.clip(hints, measured / SWAY, measured * SWAY), np.minimum(before, hints))
        lengths = np.minimum(np.maximum(lengths, 1e4 * EPS * np.abs(x)), domain.width)
    domain.set_lengths(x, lengths)
    if point.errors and largest(np.log(lengths / before)) > np.log(RUNG):
        problem.restart_differences()
        problem.differentiate(point)


def _measured(problem: Problem, point: Point, groups: list[Indices], shortest: Vector, longest: Vector) -> Vector:
    """The lengths, or 0 where the functions give no clue. Within a group they keep their hints' proportions."""
    probes = _Probes(problem, point)
    ends = np.array([[np.exp(np.log(side[group]).mean()) for group in groups] for side in (shortest, longest)])
    columns = [probes.along(group, *pair) for group, pair in zip(groups, ends.T, strict=True)]
    found = _balanced(columns, probes.distances, ends)
    # A variable may matter so little that it must be far longer than any hint. That is believed as far as it is probed.
    for j in (found > GROSS * ends[1]).nonzero()[0]:
        ends[:, j] = ends[1, j], min(found[j], problem.domain.width[groups[j]].min())
        columns[j], found[j] = probes.along(groups[j], ends[0, j] / FIRST_PROBE, ends[1, j]), np.nan
    if np.isnan(found).any():
        found = np.minimum(_balanced(columns, probes.distances, ends), GROSS * ends[1])
    problem.measured_bend = float(np.mean([curvatures[0] for _, curvatures in columns] * found**2))
    lengths = np.zeros(problem.n)
    for group, length in zip(groups, found, strict=True):
        most = float(np.median(longest[group])) if group.size > 1 else 0.0
        is_alike = (
            group.size > 1 and most / GROSS < length < most * GROSS
        )  # such a measurement is too rough to overrule the hints
        lengths[group] = longest[group] if is_alike else length
    return lengths


def _balanced(columns: list[tuple[Vector, Vector]], distances: Vector, ends: Dense) -> Vector:
    """A length for each group, from each function's slope and curvature along it, and the two ``ends`` of its hints."""
    slopes, curvatures = np.array(columns).transpose(1, 2, 0)  # a row for each function, a column for each group
    is_curved = curvatures > 0
    ranges = np.where(is_curved, slopes * np.fmin(slopes / curvatures, ends[1]), 0.0).max(axis=1)
    # A start that is all but on a row's limit, or at a minimum, is no sign that the variables are short.
    distances = distances * (distances > LEAST_RANGE * _typical((slopes * ends[0]).T))
    by_hints = _typical((curvatures * ends[0] ** 2).T)
    ranges = np.maximum(np.maximum(ranges, distances), LEAST_RANGE * by_hints)[:, None]
    found = _typical(np.where(is_curved, np.minimum(np.sqrt(ranges / curvatures), ranges / slopes), 0.0))
    # A variable that bends nothing is as long as matters beside the others in its functions, roughly.
    for _ in range(ROUNDS):
        ranges = np.maximum(ranges, (slopes * found).max(axis=1, keepdims=True))
        guessed = _typical(np.where(slopes > 0, ranges / slopes, 0.0))
        within = np.minimum(np.maximum(guessed, ends[0]), ends[1])
        found = np.where((found == 0) & (guessed > 0), np.clip(within, guessed / GROSS, guessed * GROSS), found)
        if found.all():
            break
    return found


def _typical(opinions: Dense) -> Vector:
    """The geometric mean of the positive entries in each column, or 0 if there are none."""
    counts = np.count_nonzero(opinions > 0, axis=0)
    return np.exp(np.log(np.where(opinions > 0, opinions, 1.0)).sum(axis=0) / np.maximum(counts, 1)) * (counts > 0)


class _Probes:
    """Moves some variables from a point, and sees what that does to the objective and to each row."""

    def __init__(self, problem: Problem, point: Point) -> None:
        self._problem, self._point = problem, point
        self._blocks = point.output_jacobian, point.jacobian
        self._magnitudes = [Magnitude(block) for block in self._blocks]
        self._values = np.concatenate([point.outputs, point.c])
        self._noise = EPS * (np.abs(self._values) + self._changes(np.abs(point.x)))
        self._steps = np.full(problem.n, np.inf)  # of the differences, whose error grows with the distance
        for k, error in point.errors.items():
            rows = self._noise[point.outputs.size :][problem.rows[k - 1]] if k else self._noise[: point.outputs.size]
            rows[:], self._steps = np.maximum(rows, error.noise), np.minimum(self._steps, error.steps)
        to_limit = np.minimum(np.abs(point.c - problem.cl), np.abs(point.c - problem.cu))
        to_zero = 0.0 if problem.norm is None else np.linalg.norm(point.outputs)
        self.distances = np.concatenate([[to_zero], np.nan_to_num(to_limit, posinf=0.0)])

    def along(self, group: Indices, shortest: float, longest: float) -> tuple[Vector, Vector]:
        """The size of each function's slope and of its curvature, which is 0 where none shows."""
        problem, x = self._problem, self._point.x
        direction = np.bincount(group, scattered(group.size) if group.size > 1 else np.ones(1), x.size)
        slopes = self._pooled(self._changes(np.abs(direction)))
        distance = min(max(FIRST_PROBE * shortest, 1e4 * EPS * largest(x[group])), longest / 2)
        while True:
            probe = problem.evaluate(problem.domain.inward(x, distance * direction))
            if not probe.is_finite:  # an edge bends the objective as much as anything could
                return slopes, np.r_[slopes[0] / distance, np.zeros(problem.m)]
            move = probe.x - x
            linear = np.concatenate([block @ move for block in self._blocks])
            bends = np.abs(np.concatenate([probe.outputs, probe.c]) - self._values - linear)
            noise = self._noise * (1 + np.abs(move) @ (1 / self._steps)) + EPS * np.abs(linear)
            bends = self._pooled(np.where(bends > VISIBLE * noise, bends, 0.0))
            # A bend that would matter over the longest hint would have shown by now.
            is_linear = np.count_nonzero(np.abs(linear) * distance > VISIBLE * noise * longest)
            if np.count_nonzero(bends) or is_linear or distance * RUNG >= longest:
                return slopes, 2 * bends / distance**2
            distance = min(RUNG * distance, longest / 2)

    def _changes(self, distances: Vector) -> Vector:
        return np.concatenate([magnitude.times(distances) for magnitude in self._magnitudes])

    def _pooled(self, sizes: Vector) -> Vector:
        """Residuals share their units, and count as one function."""
        count = self._point.outputs.size
        return sizes if count == 1 else np.r_[np.linalg.norm(sizes[:count]), sizes[count:]]

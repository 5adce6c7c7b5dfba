"""Measures each variable's length: the distance over which it bends the functions as much as the others do.

``|x|`` says how finely a variable is resolved, and nothing of how far it may move. So each is moved, from the shortest
distance that the start and the bounds hint at, until the functions' curvature shows above their noise. A function's
*range* is what a Newton step in its best variable would change it by, or its distance from its limit if that is more.
A variable's length is then the distance over which it changes the functions by their ranges.
"""

import numpy as np

from optim_ext.linalg.arrays import EPS, Dense, Indices, Mask, Matrix, Vector, is_operator, largest, scattered
from optim_ext.linalg.magnitude import Magnitude
from optim_ext.problem.point import Point
from optim_ext.problem.problem import Problem

FIRST_PROBE, RUNG = 1e-4, 100.0  # the first distance, as a share of the hint; and its growth
VISIBLE = 10.0  # times the noise
ROUNDS = 3  # in which lengths spread from one function to the next
SWAY = 2.0  # a hint that is within this factor of the measurement stands, since the measurement is no finer
GROSS = 30.0  # a hint that is wrong by less than this does no harm
# At a minimum a Newton step changes nothing, so a range is at least this share of what the hints give.
LEAST_RANGE = 1e-2


def are_in_doubt(problem: Problem, start: Point) -> bool:
    """Whether the lengths are worth measuring: above all, if the start or its slopes suggest that they differ."""
    if start.errors and problem.small and problem.norm is None:  # then it costs one gradient, and saves more
        return True
    sizes, slopes = np.abs(start.x[start.x != 0]), np.abs(start.gradient)
    if sizes.size:
        least, most = sizes[sizes.argmin()], sizes[sizes.argmax()]
        is_alike = sizes.size == problem.n and problem.norm is None  # a line search finds what they have in common
        if least < GROSS**-2 or most > GROSS**2 * (least if is_alike else 1.0):
            return True
    steepest = slopes[slopes.argmax()]
    return bool(np.count_nonzero((slopes < GROSS**-4 * steepest) & (slopes > 1e3 * EPS * steepest)))


def measure_lengths(problem: Problem, point: Point) -> None:
    """Sets the domain's lengths at a differentiated point, which is differenced again if they were far wrong."""
    domain, x = problem.domain, point.x
    hints = np.minimum(np.where(x == 0, domain.least_lengths, np.abs(x)), domain.width)
    ends = np.array([np.minimum(hints, 1.0), np.minimum(np.maximum(hints, 1.0), domain.width)])
    before, lengths = domain.lengths(x), hints
    if problem.small:
        measured: Vector | None = _measured(_Probes(problem, point, np.eye(problem.n)), ends, domain.width)
    else:
        measured = _by_groups(problem, point, hints, ends)
    if measured is not None:
        lengths = np.minimum(np.maximum(hints, measured / SWAY), measured * SWAY)
        lengths = np.where(measured > 0, lengths, np.minimum(before, hints))
        lengths = np.minimum(np.maximum(lengths, 1e4 * EPS * np.abs(x)), domain.width)
    domain.set_lengths(x, lengths)
    if point.errors and largest(np.log(lengths / before)) > np.log(RUNG):
        problem.restart_differences()
        problem.differentiate(point)


def _by_groups(problem: Problem, point: Point, hints: Vector, ends: Dense) -> Vector | None:
    """The values of a discretised function differ, but their lengths do not: so like variables move together."""
    is_tiny, is_huge = hints < ends[1] / GROSS**2, hints > GROSS
    groups = np.array([group for group in (is_tiny, is_huge, ~(is_tiny | is_huge)) if group.any()])
    if len(groups) == 1 and largest(np.log(hints)) <= np.log(GROSS):
        return None
    shared = np.exp(np.log(ends) @ groups.T / groups.sum(axis=1))
    widths = np.where(groups, problem.domain.width, np.inf).min(axis=1)
    found = _measured(_Probes(problem, point, groups * scattered(problem.n)), shared.copy(), widths)
    is_alike = (shared[1] / GROSS < found) & (found < shared[1] * GROSS)  # too rough a measure to overrule the hints
    return np.where(is_alike @ groups, ends[1], found @ groups)


def _measured(probes: "_Probes", ends: Dense, widths: Vector) -> Vector:
    """A length along each direction, or 0 where the functions give no clue. The hints lie between the two ``ends``."""
    curvatures = probes.curvatures(np.arange(widths.size), FIRST_PROBE * ends[0], ends[1])
    found = _balanced(probes, curvatures, ends)
    # A variable may matter so little that it must be far longer than any hint. That is believed as far as it is probed.
    if (long := (found > GROSS * ends[1]).nonzero()[0]).size:
        ends[:, long] = ends[1, long], np.minimum(found, widths)[long]
        curvatures[:, long] = probes.curvatures(long, *ends[:, long])
        found = np.minimum(_balanced(probes, curvatures, ends), GROSS * ends[1])
    probes.problem.measured_bend = float(curvatures[0].dot(found**2)) / found.size
    return found


def _balanced(probes: "_Probes", curvatures: Dense, ends: Dense) -> Vector:
    """The lengths that these curvatures imply. There is a row for each function, and a column for each direction."""
    slopes, distances, is_curved = probes.slopes, probes.distances, curvatures > 0
    ranges = np.where(is_curved, slopes * np.fmin(slopes / curvatures, ends[1]), 0.0).max(axis=1)
    # A start that is all but on a row's limit, or at a minimum, is no sign that the variables are short.
    if np.count_nonzero(distances):
        ranges = np.maximum(ranges, distances * (distances > LEAST_RANGE * _typical((slopes * ends[0]).T)))
    least = LEAST_RANGE * _typical((curvatures * ends[0] ** 2).T)
    least[0] = min(least[0], probes.ceiling)
    ranges = np.maximum(ranges, least)[:, None]
    found = _typical(np.where(is_curved, np.minimum(np.sqrt(ranges / curvatures), ranges / slopes), 0.0))
    # A variable that bends nothing is as long as matters beside the others in its functions, roughly.
    for _ in range(ROUNDS):
        if np.count_nonzero(found) == found.size:
            break
        ranges = np.maximum(ranges, (slopes * found).max(axis=1, keepdims=True))
        guessed = _typical(np.where(slopes > 0, ranges / slopes, 0.0))
        within = np.minimum(np.maximum(guessed, ends[0]), ends[1])
        found = np.where((found == 0) & (guessed > 0), np.clip(within, guessed / GROSS, guessed * GROSS), found)
    return found


def _typical(opinions: Dense) -> Vector:
    """The geometric mean of the positive entries in each column, or 0 if there are none."""
    if len(opinions) == 1:
        return opinions[0]
    counts = (opinions > 0).sum(axis=0)
    return np.exp(np.log(np.where(opinions > 0, opinions, 1.0)).sum(axis=0) / np.maximum(counts, 1)) * (counts > 0)


class _Probes:
    """Moves from a point along some directions, and sees what that does to the objective and to each row."""

    def __init__(self, problem: Problem, point: Point, directions: Dense) -> None:
        self.problem, self._point, self._directions = problem, point, directions
        self._blocks = [point.output_jacobian, point.jacobian][: 1 + bool(problem.m)]
        self._values = np.concatenate([point.outputs, point.c])
        sizes = np.abs(np.concatenate([point.x[None], directions]))
        changes = np.concatenate([_sizes_of_products(block, sizes) for block in self._blocks])
        self._noise, self.slopes = EPS * (np.abs(self._values) + changes[:, 0]), self._pooled(changes[:, 1:])
        self._steps = np.full(problem.n, np.inf)  # of the differences, whose error grows with the distance
        for k, error in point.errors.items():
            rows = self._noise[point.outputs.size :][problem.rows[k - 1]] if k else self._noise[: point.outputs.size]
            rows[:], self._steps = np.maximum(rows, error.noise), np.minimum(self._steps, error.steps)
        to_limit = np.minimum(np.abs(point.c - problem.cl), np.abs(point.c - problem.cu))
        to_zero = 0.0 if problem.norm is None else np.linalg.norm(point.outputs)
        self.distances = np.concatenate([[to_zero], np.where(to_limit < np.inf, to_limit, 0.0)])
        self.ceiling = max(abs(point.f), LEAST_RANGE) if problem.norm is None else np.inf  # too short a length is cheap

    def curvatures(self, chosen: Indices, first: Vector, longest: Vector) -> Dense:
        """Each function's along the chosen directions, or 0 where none shows from the first distance to the longest."""
        directions, found, left = (
            self._directions[chosen],
            np.zeros((len(self.slopes), chosen.size)),
            np.arange(chosen.size),
        )
        distances = np.minimum(
            np.maximum(first, 1e4 * EPS * np.abs(directions * self._point.x).max(axis=1)), longest / 2
        )
        while left.size:
            bends, is_linear = self._bends(directions[left] * distances[left, None], distances[left] / longest[left])
            if np.count_nonzero(edges := np.isnan(bends[0])):  # an edge bends the objective as much as anything could
                bends[:, edges], bends[0, edges] = 0.0, self.slopes[0, chosen[left[edges]]] * distances[left[edges]] / 2
            found[:, left] = 2 * bends / distances[left] ** 2
            left = left[~(bends.any(axis=0) | is_linear | edges | (2 * distances[left] >= longest[left]))]
            distances = np.minimum(RUNG * distances, longest / 2)
        return found

    def _bends(self, moves: Dense, shares: Vector) -> tuple[Dense, Mask]:
        """What these moves do beyond the slopes' part; and whether a bend over the longest hint would have shown."""
        problem, x = self.problem, self._point.x
        probes = problem.evaluate_each(problem.domain.inward(x, move) for move in moves)
        moves = np.array([probe.x for probe in probes]) - x
        values = np.array([np.concatenate([p.outputs, p.c]) if p.is_finite else self._values * np.nan for p in probes])
        linear = np.concatenate([block @ moves.T for block in self._blocks])
        bends = np.abs((values - self._values).T - linear)
        noise = VISIBLE * (self._noise[:, None] * (1 + np.abs(moves).dot(1 / self._steps)) + EPS * np.abs(linear))
        is_clear = self._pooled(np.abs(linear) * shares) >= self._pooled(noise * (linear != 0))
        return self._pooled(np.where(bends <= noise, 0.0, bends)), np.logical_and(
            is_clear.all(axis=0), linear.any(axis=0)
        )

    def _pooled(self, sizes: Dense) -> Dense:
        """Residuals share their units, and count as one function."""
        count = self._point.outputs.size
        return sizes if count == 1 else np.concatenate([np.linalg.norm(sizes[:count], axis=0)[None], sizes[count:]])


def _sizes_of_products(matrix: Matrix, sizes: Dense) -> Dense:
    """``|matrix|`` times each row of ``sizes``, as columns."""
    magnitude = Magnitude(matrix)
    return np.column_stack([magnitude.times(row) for row in sizes]) if is_operator(matrix) else magnitude.times(sizes.T)

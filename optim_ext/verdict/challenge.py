"""Measures the Lagrangian's curvature on the spot, along the directions that the active limits leave free.

A quasi-Newton model overrates the curvature of directions that it has not explored, and so predicts no gain there.
No success rests on one until it has been challenged by this measurement. The directions are the model's own, each with
unit curvature in it, so the better the model is, the better conditioned is what must be measured.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from optim_ext.derivatives.hessians import Hessians
from optim_ext.linalg.arrays import EPS, TINY, Dense, Vector, largest, scattered
from optim_ext.linalg.cg import conjugate_gradients
from optim_ext.problem.point import Point
from optim_ext.problem.problem import Problem

# How far a probe bends the Lagrangian, as a share of its scale and as a multiple of its noise.
GRADIENT_BEND, VALUE_BEND, ABOVE_NOISE = 1e-9, 1e-6, 1e4
MOST_BEND = 0.1  # of the scale, however noisy the functions are
RESOLVED = 1e4 * EPS  # times |x|: the shortest move
MOST_ROUNDS, MOST_GROWTH, BAND = (
    6,
    1e3,
    100.0,
)  # in the search for a distance, which ends within this factor of the bend
FEW_PRODUCTS = 5  # for a large problem


@dataclass(slots=True, eq=False, repr=False)
class Measured:
    basis: Dense  # orthonormal combinations of the directions, as columns
    hessian: Dense  # along those
    error: float  # of the Hessian, relative to its diagonal
    slopes: Vector | None = None  # central differences along the basis, if the Hessian came from values


def measured_gain(hessians: Hessians, point: Point, y: Vector, inverse: Callable[[Vector], Vector]) -> float:
    """For a large problem: the gain that a few steps of conjugate gradients find, with a model's ``inverse``."""
    hessian, residual = hessians.operator(point, y), point.lagrangian_gradient(y)
    run = conjugate_gradients(lambda v: np.array(hessian @ v), -residual, 0.1, FEW_PRODUCTS, inverse)
    return np.inf if run.flat_direction is not None and not run.iterations else -float(residual @ run.solution) / 2


class Challenge:
    """One measurement about ``point``, where the objective has this ``scale``."""

    def __init__(self, problem: Problem, point: Point, y: Vector, scale: float) -> None:
        self._problem, self._domain, self._point, self._y = problem, problem.domain, point, y
        self._lengths = problem.domain.lengths(point.x)
        self._noise = problem.noise(point, y) + (float(np.abs(y).dot(problem.row_noise(point))) if y.size else 0.0)
        self._from_values = any(np.count_nonzero(problem.weights_of(k, point, y)) for k in point.errors)
        if self._from_values:
            noisy = min(ABOVE_NOISE * self._noise, max(MOST_BEND * scale, ABOVE_NOISE**0.5 * self._noise))
            self._bend = max(VALUE_BEND * scale, noisy, TINY)
        else:
            self._bend = max(GRADIENT_BEND * scale, min(self._noise, VALUE_BEND * scale), TINY)
        self._shortest = RESOLVED * max(
            largest((point.x / self._lengths)[self._lengths > RESOLVED * np.abs(point.x)]), 1.0
        )

    def along(self, directions: Dense, slopes: Vector, most_gradients: int) -> Measured | None:
        """The Hessian along all the directions if that costs no more, else in the Krylov space of their slopes.

        None if the functions are not finite there.
        """
        count, cost = slopes.size, self._point.x.size * most_gradients
        if self._from_values and count * (count + 3) <= 2 * cost:
            return self._by_values(directions)
        problem, point = self._problem, self._point
        terms = ((k, problem.weights_of(k, point, self._y)) for k, f in enumerate(problem.functions) if not f.is_linear)
        self._terms = [(k, weights) for k, weights in terms if np.count_nonzero(weights)]
        self._here = sum((weights.dot(point.blocks[k]) for k, weights in self._terms), 0.0 * point.x)
        if count <= most_gradients:
            basis, (distances, whole) = np.eye(count), self._first_distances(directions)
            products = np.array([self._product(*pair) for pair in zip(directions.T, distances.tolist(), strict=True)])
            products = products.dot(directions)
        else:
            basis, products, whole = *np.zeros((2, most_gradients, count)), np.zeros(most_gradients)
            for j in range(most_gradients):
                basis[j] = _orthonormal(products[j - 1] if j else slopes, basis[:j])
                distance, whole[j] = self._first_distances(direction := directions.dot(basis[j]))
                products[j] = self._product(direction, float(distance)).dot(directions)
        hessian = products.dot(basis.T)
        if not largest(hessian) < np.inf:
            return None
        sizes = np.sqrt(np.abs(hessian.diagonal()) + self._bend / whole**2)
        error = min(largest((hessian - hessian.T) / sizes / sizes[:, None]), 1.0)
        return Measured(basis.T, (hessian + hessian.T) / 2, error + EPS**0.5)

    def _first_distances(self, directions: Dense) -> tuple[Vector, Vector]:
        """For each direction, the multiple that the model says would give the bend; and that which is one length."""
        whole = 1 / np.abs(directions.T / self._lengths).max(axis=-1)
        return np.maximum(np.minimum((2 * self._bend) ** 0.5, MOST_BEND * whole), self._shortest * whole), whole

    def _product(self, direction: Vector, distance: float) -> Vector:
        """The Hessian times a direction. What would leave the bounds is differenced backwards."""
        x, domain, move = self._point.x, self._domain, distance * direction
        if np.count_nonzero(blocked := domain.is_bounded and domain.clip(x + move) != x + move):
            distance = min(distance, 0.5 / largest(direction / domain.width + TINY))
            backwards = self._gradient(x - distance * direction * blocked)
            return (self._gradient(x + distance * direction * np.logical_not(blocked)) - backwards) / distance
        return (self._gradient(x + move) - self._here) / distance

    def _gradient(self, x: Vector) -> Vector:
        """That of the Lagrangian's curved terms."""
        x = self._domain.clip(x)
        return sum((weights.dot(self._problem.jacobian_of(k, x)) for k, weights in self._terms), 0.0 * x)

    def _by_values(self, directions: Dense) -> Measured | None:
        """Second differences, over distances that are adjusted until each direction gives about the same bend."""
        point, domain, count = self._point, self._domain, directions.shape[1]
        distances, whole = self._first_distances(directions)
        longest = 1 / (np.abs(directions.T) / np.minimum(np.maximum(self._lengths, 1.0), domain.width / 4)).max(axis=1)
        distances, shortest = np.minimum(distances, longest), self._shortest * whole
        hessian, ups, slopes = np.zeros((count, count)), np.zeros(count), np.zeros(count)
        centre = point
        for j, direction in enumerate(directions.T):
            for _ in range(MOST_ROUNDS):
                move = distances[j] * direction
                centre = self._inside(point.x, np.abs(move))
                ups[j], down = self._rises(centre, np.array([move, -move]))
                hessian[j, j], slopes[j] = ups[j] + down, (ups[j] - down) / 2
                bend = abs(hessian[j, j]) / 2
                factor = min((self._bend / (bend + TINY)) ** 0.5, MOST_GROWTH) if bend < np.inf else 1 / BAND
                wanted = min(max(factor * distances[j], shortest[j]), longest[j])
                if BAND**-0.5 <= wanted / distances[j] <= BAND**0.5:
                    break
                distances[j] = wanted
            distances[j] = largest(move) / largest(direction)
            if centre is not point:  # the slope there is not the slope here
                slopes[j], ups[j] = np.nan, np.nan
        moves = (directions * distances).T
        centre = self._inside(point.x, 2 * np.abs(moves).max(axis=0)) if count > 1 else point
        if centre is not point:
            ups = self._rises(centre, moves)
        if count > 1:
            later, earlier = np.tri(count, k=-1, dtype=bool).nonzero()
            crossed = self._rises(centre, moves[earlier] + moves[later]) - ups[earlier] - ups[later]
            hessian[earlier, later] = hessian[later, earlier] = crossed
        if not largest(hessian) < np.inf:
            return None
        hessian[np.abs(hessian) <= self._noise] = 0.0
        error = max(self._noise / self._bend, 0.1 * VALUE_BEND**0.5)
        return Measured(np.eye(count), hessian / distances / distances[:, None], error, slopes / distances)

    def _inside(self, x: Vector, reach: Vector) -> Point:
        """The point itself, or the nearest from which the variables can move this far either way."""
        domain = self._domain
        if not domain.is_bounded:
            return self._point
        inside = np.minimum(np.maximum(x, domain.lower + reach), domain.upper - reach)
        return self._problem.evaluate(inside) if np.count_nonzero(inside != x) else self._point

    def _rises(self, centre: Point, moves: Dense) -> Vector:
        """Of the Lagrangian, over each move."""
        probes = self._problem.evaluate_each(centre.x + moves)
        return np.array([p.f - centre.f + (self._y.dot(p.c - centre.c) if self._y.size else 0.0) for p in probes])


def _orthonormal(vector: Vector, rows: Dense) -> Vector:
    """The next Lanczos vector; or any other, if the last product has added nothing."""
    for candidate in (vector, scattered(vector.size, len(rows))):
        candidate = candidate / (largest(candidate) + TINY)
        for _ in range(2):
            candidate = candidate - rows.dot(candidate).dot(rows)
        if (size := float(candidate.dot(candidate)) ** 0.5) > EPS**0.5:
            break
    return candidate / size

"""The covariance of a least-squares fit's parameters, given that its active bounds and constraints stay active.

With ``Z`` a basis of the directions that those leave free, it is ``Z (Z'J'J Z)^-1 Z'`` for residuals of unit variance.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space

from optim_ext.fitting.model import column_norms
from optim_ext.linalg.arrays import EPS, TINY, Dense, Mask, Vector, is_finite, to_dense
from optim_ext.problem.point import Point
from optim_ext.problem.problem import Problem

AT_LIMIT = 1e-7  # a slack, relative to the terms
LEAST_FORCE = 1e-7  # a limit that pushes with less than this share of the residuals' pull merely touches the fit
DEPENDENT = 1e-7  # active rows of unit length are dependent if a singular value is less
RESOLVED = 30.0  # a singular value must be this many times its own error to give a variance worth reporting
BLUNTLY_RESOLVED = 1e4  # with this much to spare, finer differences would change nothing


@dataclass(slots=True, eq=False, repr=False)
class Covariance:
    matrix: Dense | None  # over all the user's variables; None if the data do not determine them
    free_directions: int


def covariance(problem: Problem, point: Point, y: Vector, row_factors: Vector | None) -> Covariance:
    """``row_factors`` multiply the rows of the Jacobian, for a robust loss."""
    found = _on_free_directions(problem, point, y, row_factors, BLUNTLY_RESOLVED if point.errors else RESOLVED)
    if found.matrix is None and point.errors:  # the rank of J can be told only as well as J is known
        problem.sharpen(point)
        found = _on_free_directions(problem, point, y, row_factors, RESOLVED)
    return found


def _on_free_directions(
    problem: Problem, point: Point, y: Vector, row_factors: Vector | None, resolved: float
) -> Covariance:
    jacobian, source = to_dense(point.output_jacobian), point.errors.get(0)
    factors = np.ones(len(jacobian)) if row_factors is None else row_factors
    jacobian = factors[:, None] * jacobian
    norms, sizes = column_norms(jacobian), problem.domain.lengths(point.x)
    effects = np.where(norms > 0, norms, (float(norms @ sizes) or 1.0) / sizes)
    basis = _free_directions(problem, point, y, effects)
    directions, free, full = basis.shape[1], problem.domain.free, np.zeros((problem.domain.full_size,) * 2)
    if not directions:
        return Covariance(full, 0)
    if directions > len(jacobian):
        return Covariance(None, directions)

    _, singular, right = np.linalg.svd(np.linalg.qr((jacobian / effects) @ basis, mode="r"))
    axes = basis @ right.T
    errors = np.full(problem.n, EPS * problem.n)  # of each scaled column
    if source is not None:
        errors += np.linalg.norm(factors * source.noise) / (source.steps * effects)
        errors += source.steps / sizes if source.one_sided else EPS ** (2 / 3)
    if not (singular > resolved * np.linalg.norm(errors[:, None] * axes, axis=0)).all():
        return Covariance(None, directions)
    root = axes / singular / effects[:, None]
    full[np.ix_(free, free)] = root @ root.T
    return Covariance(full if is_finite(full) else None, directions)


def active_sides(problem: Problem, x: Vector) -> Vector:
    """-1 for a variable on its lower bound, 1 on its upper, and otherwise 0."""
    near = 1e-3 * AT_LIMIT * np.minimum(problem.domain.lengths(x), problem.domain.width)
    return np.where(x - problem.xl <= near, -1, np.where(problem.xu - x <= near, 1, 0))


def _free_directions(problem: Problem, point: Point, y: Vector, effects: Vector) -> Dense:
    """An orthonormal basis, in scaled variables."""
    least_force = LEAST_FORCE * (np.linalg.norm(point.weights) + AT_LIMIT * effects @ np.abs(point.x))
    pushes = -active_sides(problem, point.x) * point.lagrangian_gradient(y) / effects
    moving = ~(pushes > least_force)
    basis = np.eye(problem.n)[:, moving]
    if not (problem.m and moving.any()):
        return basis
    normals = to_dense(point.jacobian) / effects
    lengths = np.linalg.norm(normals, axis=1)
    slack = np.minimum(point.c - problem.cl, problem.cu - point.c)
    is_tight: Mask = slack <= AT_LIMIT * (np.abs(normals) @ (effects * problem.domain.lengths(point.x)))
    active = (problem.cl == problem.cu) | (is_tight & (np.abs(y) * lengths > least_force))
    rows = normals[active][:, moving]
    rows /= np.linalg.norm(rows, axis=1, keepdims=True) + TINY
    return basis @ null_space(rows, DEPENDENT) if rows.size else basis

"""Proofs that a convex program has no solution, and the programs whose solutions are such proofs.

Each equation of a proof must hold to a tiny share of its own terms. So it holds exactly for a matrix whose entries
differ from the given ones by that share, in whatever units the rows and the variables are.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from optim_ext.linalg.arrays import EPS, Matrix, Vector, absolute, largest, stacked
from optim_ext.qp.program import QuadraticProgram

NEGLIGIBLE = 1e-10  # of the terms of a sum
SPECK = 1e-9  # of the largest entry of a proof


def least_violation(qp: QuadraticProgram) -> QuadraticProgram:
    """The least sum of the rows' excesses. Unless that is zero, its multipliers prove that it cannot be."""
    m, n = qp.jacobian.shape
    limits = qp.row_lower, qp.row_upper
    return QuadraticProgram(_identity(qp, 0.0), np.zeros(n), qp.lower, qp.upper, qp.jacobian, *limits, np.ones(m))


def nearest_point(qp: QuadraticProgram) -> QuadraticProgram:
    """Its solution is the feasible point that is nearest to the origin."""
    return replace(qp, hessian=_identity(qp, 1.0), gradient=np.zeros(qp.gradient.size))


def steepest_ray(qp: QuadraticProgram) -> QuadraticProgram:
    """Its solution is the projection of ``-g`` on the directions that nothing curves or limits."""
    flat = np.zeros(qp.gradient.size)
    return QuadraticProgram(
        _identity(qp, 1.0),
        qp.gradient,
        _cone(qp.lower),
        _cone(qp.upper),
        stacked([qp.jacobian, qp.hessian]),
        np.concatenate([_cone(qp.row_lower), flat]),
        np.concatenate([_cone(qp.row_upper), flat]),
    )


def farkas_weights(qp: QuadraticProgram, y: Vector, row_terms: Vector | float, tolerance: float) -> Vector | None:
    """``y`` without its specks, if the rows so weighted add up to one that no point within the bounds can meet."""
    y = _without_specks(y)
    y[np.isinf(np.where(y > 0, qp.row_upper, qp.row_lower))] = 0.0
    slopes, terms = y @ qp.jacobian, np.abs(y) @ absolute(qp.jacobian)
    slopes[np.abs(slopes) <= NEGLIGIBLE * terms] = 0.0
    least = slopes * np.where(slopes > 0, qp.lower, np.where(slopes < 0, qp.upper, 0.0))
    most = y * np.where(y > 0, qp.row_upper, np.where(y < 0, qp.row_lower, 0.0))
    sizes = np.abs(least).sum() + np.abs(most).sum() + (np.abs(y) * row_terms).sum()
    return y if least.sum() - most.sum() > tolerance * sizes else None


def proves_unbounded(qp: QuadraticProgram, ray: Vector) -> bool:
    """Whether the objective falls without end along this direction, from any feasible point."""
    ray = _without_specks(np.minimum(np.maximum(ray, _cone(qp.lower)), _cone(qp.upper)))
    sizes, rows = np.abs(ray), qp.jacobian @ ray
    excess = rows - np.minimum(np.maximum(rows, _cone(qp.row_lower)), _cone(qp.row_upper))
    is_free = (np.abs(excess) <= NEGLIGIBLE * (absolute(qp.jacobian) @ sizes)).all()
    is_straight = ray @ (qp.hessian @ ray) <= 10 * EPS * (sizes @ (absolute(qp.hessian) @ sizes))
    return bool(is_free and is_straight and qp.gradient @ ray < -SPECK * (np.abs(qp.gradient) @ sizes))


def _without_specks(values: Vector) -> Vector:
    return np.where(np.abs(values) > SPECK * largest(values), values, 0.0)


def _cone(limits: Vector) -> Vector:
    return np.where(np.isfinite(limits), 0.0, limits)


def _identity(qp: QuadraticProgram, size: float) -> Matrix:
    n = qp.gradient.size
    return size * (np.eye(n) if isinstance(qp.hessian, np.ndarray) else sp.eye_array(n, format="csr"))

"""The program that O3D solves at each iteration: a few variables, and a limit for each inequality."""

import numpy as np

from optim_ext.linalg.arrays import TINY, Dense, Vector, largest
from optim_ext.linalg.dense import eigen
from optim_ext.qp.least_distance import nearest_point

DEPENDENT = 1e-6  # the sine of a direction's angle to the others
FARTHEST = 1e3  # along a flat direction, in units in which the nearest limits are 1 away
SLOP = 1e-7
_NO_GUESS = np.zeros(0, np.intp)


def solve_in_subspace(slopes: Vector, curvatures: Dense, rates: Dense, room: Vector) -> Vector:
    """The ``c`` that minimises ``slopes @ c + c @ curvatures @ c / 2`` subject to ``c @ rates <= room``, for room > 0.

    Negative curvature counts as none, which overrates the objective, so ``c`` is at least as good as it seems.
    """
    # A basis that is orthonormal in the rates, with the directions that depend on the others left out.
    gram = rates @ rates.T
    lengths = np.where(gram.diagonal() > 0, np.sqrt(gram.diagonal()), np.inf)
    squares, turn = eigen(gram / lengths / lengths[:, None])
    independent = squares > DEPENDENT**2
    if not independent.any():
        return np.zeros(slopes.size)
    basis = turn[:, independent] / np.sqrt(squares[independent]) / lengths[:, None]
    # In one that also makes the Hessian the identity, the solution is a nearest point.
    bends, turn = eigen(basis.T @ curvatures @ basis)
    basis = basis @ turn
    pulls = np.abs(slopes @ basis)
    basis /= np.sqrt(np.maximum(bends, np.maximum(pulls, largest(pulls) / FARTHEST) / FARTHEST + TINY))
    normals, target = basis.T @ rates, -(slopes @ basis)
    sizes = np.sqrt(np.einsum("ij,ij->j", normals, normals)) + TINY
    nearest = nearest_point(target, (normals / sizes).T, room / sizes, SLOP / sizes, _NO_GUESS)
    c = basis @ (target if nearest is None else nearest.point)
    return c / max(float((c @ rates / room).max()), 1.0)

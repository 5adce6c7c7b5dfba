"""Improves a feasible point of a small dense program whose Hessian may be indefinite, by a primal active-set method.

Each step is Newton's within the current face, with the curvature raised where that is needed to keep the step near
the trust radius. A limit that is met joins the face; at the face's minimum, a limit that holds the wrong way leaves.
"""

import numpy as np

from optim_ext.linalg.arrays import Dense, Indices, Vector, largest
from optim_ext.linalg.dense import RowSpace, eigen

LEAST_CURVATURE = 1e-12  # relative to the largest
DEPENDENT = 1e-9  # the sine of a row's angle to the others
MOST_RELEASES = 5


def convex_inverse_root(hessian: Dense, gradient: Vector, radius: float) -> tuple[Dense, bool]:
    """``T`` with ``T'BT = I``, and whether ``B`` is ``H``.

    ``B`` is positive definite and has the eigenvectors of ``H``, along none of which its step passes the radius.
    Negative curvature changes its sign.
    """
    if not gradient.size:
        return hessian, True
    curvatures, directions = eigen(hessian)
    slopes = np.abs(gradient @ directions)
    least = np.maximum(slopes, 1e-3 * largest(slopes)) / min(radius, 1e8)
    least = np.maximum(least, LEAST_CURVATURE * largest(curvatures) or (0.0 if largest(least) else 1.0))
    raised = np.maximum(np.abs(curvatures), least)
    return directions / np.sqrt(raised), not np.count_nonzero(raised > curvatures)


def descend_on_faces(
    hessian: Dense, gradient: Vector, rows: Dense, limits: tuple[Vector, Vector], p: Vector, sides: Vector,
    working: Indices, radius: float,
) -> tuple[Vector, Indices, Vector, Vector, bool]:  # fmt: skip
    """From ``p`` on the ``working`` rows: the better point, its working rows, their sides and their multipliers, and
    whether it is a true local minimum. The rows have unit length."""
    lower, upper = limits
    releases, is_minimum = 0, False
    for steps_left in range(2 * p.size + 2 * MOST_RELEASES, -1, -1):
        space = RowSpace(rows[working], DEPENDENT)
        working, sides, basis = working[space.independent], sides[space.independent], space.null_basis
        slope = (gradient + hessian @ p) @ basis
        root, is_minimum = convex_inverse_root(basis.T @ hessian @ basis, slope, radius)
        direction = basis @ (root @ -(slope @ root))
        values, motion = rows @ p, rows @ direction
        room = np.maximum(np.where(motion > 0, upper - values, values - lower), 0.0)
        reach = np.where(np.abs(motion) > 10 * DEPENDENT * largest(direction), room / np.abs(motion), np.inf)
        blocking = int(reach.argmin())
        p = p + min(reach[blocking], 1.0) * direction
        if reach[blocking] < 1 and steps_left:
            side = 0.0 if lower[blocking] == upper[blocking] else np.sign(motion[blocking])
            working, sides = np.append(working, blocking), np.append(sides, side)
            continue
        multipliers = -space.coefficients(gradient + hessian @ p)
        holding = multipliers * sides
        if not np.count_nonzero(holding < -1e-14 * largest(multipliers)):
            break
        if releases == MOST_RELEASES or not steps_left or largest(p) > radius:
            multipliers, is_minimum = np.where(holding < 0, 0.0, multipliers), False
            break
        kept, releases = np.arange(working.size) != holding.argmin(), releases + 1
        working, sides = working[kept], sides[kept]
    return p, working, sides, multipliers, is_minimum

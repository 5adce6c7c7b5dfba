"""Leaves a stationary point that is not a minimum, along a direction of negative curvature."""

from itertools import islice

import numpy as np

from optim_ext.auglag.box import Box
from optim_ext.auglag.face import conjugate_directions
from optim_ext.auglag.lagrangian import AugmentedLagrangian
from optim_ext.auglag.model import Expansion, Model, Piece
from optim_ext.linalg.arrays import Mask, Vector, largest, scattered
from optim_ext.verdict.saddles import leave_saddle

FLAT = 1e-6  # a slope or a curvature below this share of the objective's scale counts as none
MOST_PRODUCTS, MOST_FACES, REDUCTION = 200, 4, 1e-8


def leaves_saddle(box: Box, lagrangian: AugmentedLagrangian) -> bool:
    """Moves ``box`` to a point where ``lagrangian`` is lower, if its exact Hessian shows the way to one."""
    problem, point, y = box.problem, box.point, box.y
    expansion = Expansion.about(point, y, box.curvature.exact(point, y), box.scales)
    model, sizes = Model(lagrangian, expansion, point.c, np.inf), expansion.sizes
    piece, flat = model.piece(model.origin()), FLAT * box.scales.objective
    inward = (point.x <= problem.xl).astype(float) - (point.x >= problem.xu)
    movable = inward * point.lagrangian_gradient(y) * sizes <= flat
    direction = _negative_direction(piece, flat / sizes**2 + FLAT * expansion.diagonal, movable, inward)
    if direction is None:
        return False
    bend = float(direction @ piece.times(direction))
    if lower := leave_saddle(problem, point, y, direction, bend, lambda trial: lagrangian.fall(point, trial)):
        box.radius = largest((lower.x - point.x) / sizes)
        box.move(lower, y)
    return lower is not None


def _negative_direction(piece: Piece, shift: Vector, movable: Mask, inward: Vector) -> Vector | None:
    """CG from a patternless start meets one, if the shifted Hessian has any. It may only leave a bound inwards."""
    roots = np.sqrt(piece.diagonal + shift)
    push = scattered(inward.size) * roots
    push = np.where(inward == 0, push, -inward * np.abs(push))
    for _ in range(MOST_FACES):
        directions = conjugate_directions(lambda v: piece.times(v) + shift * v, push, movable / roots, REDUCTION)
        found = next((d for d, length, _ in islice(directions, MOST_PRODUCTS) if length == np.inf), None)
        if found is None:
            return None
        found = found if (inward * roots) @ found >= 0 else -found
        blocked = inward * found < 0
        if not blocked.any():
            return found
        movable = movable & ~blocked
    return None

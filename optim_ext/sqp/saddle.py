"""Looks for negative curvature along the active constraints, at a point that passes the first-order test."""

import numpy as np

from optim_ext.linalg.arrays import Vector, absolute, largest, scattered
from optim_ext.linalg.kkt import KKTSystem
from optim_ext.qp.program import QuadraticProgram

NEGATIVE = 1e-6  # curvature below minus this share of the Hessian's size counts
ACTIVE = 1e-4  # the scaled distance of a limit that is active, and the relative size of a multiplier that holds it
HELD, RELEASED = 1e12, 1e20  # on the diagonal: for a variable that may not move, and for a row that may
ROUNDS = 5


def negative_curvature(qp: QuadraticProgram, y: Vector, system: KKTSystem) -> Vector | None:
    """A direction that the active limits allow, or None if none is found. Everything is scaled."""
    size = largest(absolute(qp.hessian) @ np.ones(qp.lower.size))
    if not size:
        return None
    pull, force = qp.gradient + y @ qp.jacobian, max(largest(qp.gradient), size)
    held = (np.abs(pull) > ACTIVE * force) & (np.minimum(-qp.lower, qp.upper) < ACTIVE)
    binding = (qp.row_lower == qp.row_upper) | (np.abs(y) > ACTIVE * force)
    system.load(qp.hessian, qp.jacobian)
    for _ in range(ROUNDS):
        direction = _least_curved(qp, system, held, binding, size)
        if direction is None:
            return None
        # A limit that is active without a multiplier allows one way only. If both ways are barred, it joins the rest.
        barred = [_barred(qp, sign * direction) for sign in (1.0, -1.0)]
        counts = [np.count_nonzero(bounds > held) + np.count_nonzero(rows > binding) for bounds, rows in barred]
        choice = int(np.argmin(counts)) if counts[0] != counts[1] else int(qp.gradient @ direction > 0)
        if not counts[choice]:
            return (1 - 2 * choice) * direction
        held, binding = held | barred[choice][0], binding | barred[choice][1]
    return None


def _least_curved(qp: QuadraticProgram, system: KKTSystem, held: Vector, binding: Vector, size: float) -> Vector | None:
    """A direction of negative curvature, by inverse iteration with the least shift that leaves none."""
    diagonal, softness = np.where(held, HELD * size, 0.0), np.where(binding, 0.0, RELEASED)
    shift = NEGATIVE * size
    while not system.factor(diagonal + shift, softness):
        if (shift := 4 * shift) > 10 * size:
            return None
    if shift == NEGATIVE * size:
        return None
    direction = scattered(held.size)
    for _ in range(30):
        direction = np.where(held, 0.0, system.solve(direction, np.zeros(binding.size))[0])
        direction /= largest(direction)
        if direction @ (qp.hessian @ direction) < -shift / 8 * (direction @ direction):
            return direction
    return None


def _barred(qp: QuadraticProgram, direction: Vector) -> tuple[Vector, Vector]:
    """The active bounds and rows that the direction would cross."""

    def crosses(motion: Vector, lower: Vector, upper: Vector) -> Vector:
        return ((motion > 1e-6) & (upper < ACTIVE)) | ((motion < -1e-6) & (lower > -ACTIVE))

    return crosses(direction, qp.lower, qp.upper), crosses(qp.jacobian @ direction, qp.row_lower, qp.row_upper)

"""Preconditioned conjugate gradients for a symmetric matrix that may turn out not to be positive definite."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from optim_ext.linalg.arrays import EPS, Vector

FLAT = 10 * EPS  # curvature below this share of the greatest seen is rounding error


@dataclass(slots=True, eq=False, repr=False)
class Iterate:
    """Where a run of conjugate gradients ended."""

    solution: Vector
    iterations: int
    converged: bool = False
    flat_direction: Vector | None = None  # the search direction that ended the run, if its curvature is not positive


def conjugate_gradients(
    times: Callable[[Vector], Vector],
    rhs: Vector,
    tolerance: float,
    limit: int,
    precondition: Callable[[Vector], Vector] | None = None,
) -> Iterate:
    """Solves ``times(x) = rhs`` from zero, until the residual in the preconditioner's norm falls by ``tolerance``.

    ``times`` must return a new array.
    """
    solution, residual = np.zeros(rhs.size), rhs.copy()
    direction = (precondition(residual) if precondition else residual).copy()
    size = length = float(residual @ direction)  # length is the direction's squared norm, in the same metric
    target, greatest = tolerance**2 * size, 0.0
    for iteration in range(limit):
        if size <= target:
            return Iterate(solution, iteration, converged=True)
        product = times(direction)
        curvature = float(direction @ product)
        if not curvature > FLAT * greatest * length:
            return Iterate(solution, iteration + 1, flat_direction=direction)
        greatest, step = max(greatest, curvature / length), size / curvature
        product *= step
        residual -= product
        solution += np.multiply(direction, step, out=product)
        smoothed = precondition(residual) if precondition else residual
        previous, size = size, float(residual @ smoothed)
        direction *= size / previous
        direction += smoothed
        length = size + (size / previous) ** 2 * length
    return Iterate(solution, limit, converged=size <= target)

"""Tells a minimum from a place where the cost has merely stopped changing, and names the parameters to blame.

Down a valley that leads to infinity, or where a peak has shrunk to nothing, the gradient vanishes as it does at a
minimum. But there either the Jacobian has lost rank that it has elsewhere, or the Gauss-Newton step is still as long
as the parameters.
"""

from collections.abc import Callable

import numpy as np
from scipy.optimize import OptimizeResult

from optim_ext.adapter.fits.draws import Draws
from optim_ext.adapter.fits.forgiving import silence
from optim_ext.adapter.fits.landscape import Landscape
from optim_ext.linalg.arrays import TINY, Dense, Mask, Vector, is_finite, largest, to_dense

LOST, CLEAR = 1e-6, 1e-4  # singular values of a Jacobian with unit columns: below the one lost, above the other not
ROUNDING = 1e-9  # an effect on the model, relative to its values, that does not count
STEP = 1e-6  # of a central difference, relative
POINTS_TRIED = 24
INVOLVED = 0.1  # a parameter's part in a direction of unit length


def is_suspect(fit: OptimizeResult, covariance: Dense | None) -> bool:
    """A test that costs no calls, and that a sound fit nearly always passes."""
    return covariance is None or bool(np.count_nonzero(_escaping(fit, covariance)))


def diagnose(fit: OptimizeResult, covariance: Dense | None, landscape: Landscape) -> tuple[Mask, bool]:
    """The parameters that the data do not determine here, and whether they would determine them elsewhere."""
    is_free = landscape.lower < landscape.upper
    with silence():
        if covariance is not None:
            step = -covariance @ fit.grad
            fall = fit.cost - landscape.at(np.clip(fit.x + step, landscape.lower, landscape.upper)).cost
            is_astray = not fall > -0.25 * (fit.grad @ step)  # if the step works, it was just a loose tolerance
            return _escaping(fit, covariance) & is_astray, is_astray
        size = largest(fit.fun + landscape.target) + largest(fit.fun)
        moves = to_dense(fit.jac)[:, is_free] * np.where(fit.x == 0, 1.0, np.abs(fit.x))[is_free]
        values, directions = _spectrum(moves, ROUNDING * size, is_sharp=True)
        blamed = np.zeros(fit.x.size, bool)
        blamed[is_free] = np.linalg.norm(directions[values < LOST], axis=0) > INVOLVED
        if not blamed.any() or landscape.is_exact(fit.fun):
            return blamed, False
        draws = Draws(landscape.axes, landscape.y, np.random.default_rng(0))
        points = [landscape.start, *draws.fresh(POINTS_TRIED, landscape.start, landscape.lower, landscape.upper, True)]
        rank = np.count_nonzero(values >= LOST)
        return blamed, any(_rank_at(x, landscape.predict, landscape.lower, landscape.upper) > rank for x in points)


def _escaping(fit: OptimizeResult, covariance: Dense) -> Mask:
    """The parameters that a Gauss-Newton step would change by half their size, if it promises any gain."""
    step = covariance @ fit.grad
    is_long = np.abs(step) > 0.5 * np.abs(fit.x)
    if not np.count_nonzero(is_long):
        return is_long
    terms = largest(abs(fit.jac) @ np.abs(fit.x))
    return is_long & (fit.grad @ step > 1e-4 * fit.cost / fit.fun.size + fit.fun.size * (ROUNDING * terms) ** 2)


def _rank_at(x: Vector, predict: Callable[[Vector], Vector], lower: Vector, upper: Vector) -> int:
    moves, size = [], 0.0
    for step in np.diag(STEP * np.where(x == 0, 1.0, np.abs(x)))[lower < upper]:
        above = predict(np.minimum(x + step, upper)).copy()
        moves.append(above - predict(np.maximum(x - step, lower)))
        size = max(size, largest(above))
    if not is_finite(np.array(moves)):
        return 0
    return int(np.count_nonzero(_spectrum(np.array(moves).T, ROUNDING * size, is_sharp=False)[0] > CLEAR))


def _spectrum(moves: Dense, floor: float, is_sharp: bool) -> tuple[Vector, Dense]:
    """The singular values and directions of columns scaled to unit length, but for those under the floor."""
    sizes = np.abs(moves).max(axis=0)
    moves = moves / (np.maximum(sizes, floor) + TINY) * (sizes > floor * is_sharp)
    moves /= np.maximum(np.linalg.norm(moves, axis=0), 1.0)
    _, values, directions = np.linalg.svd(np.linalg.qr(moves, mode="r"))
    return np.pad(values, (0, len(directions) - values.size)), directions

"""Measures the noise in a function from how far its values along a short line depart from a cubic."""

from collections.abc import Callable

import numpy as np

from optim_ext.linalg.arrays import EPS, Dense, Vector, scattered
from optim_ext.problem.domain import Domain

POINTS = 8
ORDER = 4  # coefficients of the polynomial that stands for the smooth part
SPACINGS = (1e-7, 1e-5, 1e-3)  # relative to the variables; a wider one is tried while the outputs do not move
SAFETY = 2.0  # from a standard deviation to a bound


def measure_noise(evaluate: Callable[[list[Vector]], Dense], x: Vector, values: Vector, domain: Domain) -> Vector:
    """A bound on the noise in each output near ``x``. ``evaluate`` gives one row of outputs for each point."""
    noise, unresolved = np.zeros(values.size), np.ones(values.size, bool)
    direction = scattered(x.size) * np.minimum(domain.sizes(x), domain.width)
    for spacing in SPACINGS:
        reach = domain.inward(x, (POINTS - 1) * spacing * direction) - x
        # Evenly spaced points meet a rounding staircase in step with it and can miss it, so jitter them.
        fractions = (np.arange(1, POINTS) + 0.3 * np.minimum(scattered(POINTS - 1, 1), 0)) / (POINTS - 1)
        table = np.vstack([values, evaluate([domain.clip(x + t * reach) for t in fractions])]) - values
        deviation = _roughness(np.concatenate([[0.0], fractions]), table)
        usable = unresolved & np.isfinite(deviation)
        noise[usable] = SAFETY * deviation[usable]
        unresolved &= np.count_nonzero(np.diff(table, axis=0), axis=0) < POINTS // 2
        if not unresolved.any() or (values.size > 1 and unresolved.mean() < 0.5):
            break
    return np.maximum(noise, EPS * np.abs(values))


def _roughness(abscissae: Vector, table: Dense) -> Vector:
    """The standard deviation of each column about a polynomial of degree ``ORDER - 1``."""
    smooth = np.linalg.qr(np.vander(abscissae, ORDER))[0]
    rough = table - smooth @ (smooth.T @ table)
    return np.sqrt((rough**2).sum(axis=0) / (POINTS - ORDER))

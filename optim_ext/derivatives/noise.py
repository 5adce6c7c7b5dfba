"""Measures the noise in a function from how far its values along a short line depart from a cubic."""

from collections.abc import Callable

import numpy as np

from optim_ext.linalg.arrays import EPS, Dense, Mask, Vector, scattered
from optim_ext.problem.domain import Domain
from optim_ext.problem.point import Point
from optim_ext.problem.problem import Problem

POINTS = 8
ORDER = 4  # coefficients of the polynomial that stands for the smooth part
SPACINGS = (1e-7, 1e-5, 1e-3)  # relative to the variables; a wider one is tried while the outputs do not move
FINE_SPACING = 1e-14
GROSS = 1e-4  # relative noise that is hard to believe
SMOOTH_NOISE = 1e4 * EPS
UNLUCKY = 10.0
SAFETY = 2.0  # from a standard deviation to a bound
# Evenly spaced points meet a rounding staircase in step with it and can miss it, so these are jittered.
FRACTIONS = np.array([0.0, 0.7831, 2.0417, 2.8309, 4.1153, 4.7129, 5.8941, 7.0]) / (POINTS - 1)
SMOOTH = np.linalg.qr(np.vander(FRACTIONS, ORDER))[0]
SMOOTHER = np.linalg.qr(np.vander(FRACTIONS, ORDER + 2))[0]
STILL_SMOOTH = 1e-3  # of the sum of squares; noise in one output leaves so little once in a thousand times


def finds_noise(problem: Problem, point: Point, y: Vector) -> bool:
    """Measures the noise in all the functions' values. Returns whether ``f + y @ c`` has much more than was thought."""
    here, supposed = np.concatenate([point.outputs, point.c]), problem.noise(point, y)

    def values_at(points: list[Vector]) -> Dense:
        probes = map(problem.evaluate, points)
        return np.array([np.concatenate([p.outputs, p.c]) if p.is_finite else here * np.nan for p in probes])

    problem.measured_noise = measure_noise(values_at, point.x, here, problem.domain)
    return problem.noise(point, y) > 3 * supposed


def measure_noise(evaluate: Callable[[list[Vector]], Dense], x: Vector, values: Vector, domain: Domain) -> Vector:
    """A bound on the noise in each output near ``x``. ``evaluate`` gives one row of outputs for each point."""
    noise, unresolved = np.zeros(values.size), np.ones(values.size, bool)
    direction = scattered(x.size) * np.minimum(domain.lengths(x), domain.width)

    def probe(spacing: float) -> tuple[Vector, Mask]:
        """Each output's deviation from a smooth curve, and whether it moved from point to point."""
        reach = domain.inward(x, (POINTS - 1) * spacing * direction) - x
        table = np.vstack([values, evaluate([domain.clip(x + t * reach) for t in FRACTIONS[1:]])]) - values
        # Where x is large beside the width of a feature, what is left is smooth too: two more terms remove most.
        rough, rougher = (np.nansum((table - fit @ (fit.T @ table)) ** 2) for fit in (SMOOTH, SMOOTHER))
        if rougher < STILL_SMOOTH * rough and FINE_SPACING < spacing <= SPACINGS[0]:
            return probe(spacing / 300)
        return _roughness(table), np.count_nonzero(np.diff(table, axis=0), axis=0) >= POINTS // 2

    for spacing in SPACINGS:
        deviation, moved = probe(spacing)
        usable = unresolved & np.isfinite(deviation)
        noise[usable] = SAFETY * deviation[usable]
        unresolved &= ~moved
        # A few outputs that stand still among smooth ones are constants. Among noisy ones they are on a stair.
        is_smooth = np.median(noise - SMOOTH_NOISE * np.abs(values)) <= 0
        if not unresolved.any() or (is_smooth and unresolved.mean() < 0.5):
            break
    # So few points give a rough estimate, and among many outputs some are far too low by chance.
    noise = np.maximum(noise, np.minimum(np.median(noise), UNLUCKY * noise))
    # The units of a variable that is still near zero are a guess. If they are tiny, a smooth function looks like noise.
    if (np.abs(x) < SPACINGS[0] * domain.least_lengths).any() and (noise > GROSS * np.abs(values)).any():
        deviation, moved = probe(FINE_SPACING)
        noise = np.where(moved & (deviation < GROSS * noise), SAFETY * deviation, noise)
    return np.maximum(noise, EPS * np.abs(values))


def _roughness(table: Dense) -> Vector:
    """The standard deviation of each column about a polynomial of degree ``ORDER - 1``."""
    rough = table - SMOOTH @ (SMOOTH.T @ table)
    return np.sqrt((rough**2).sum(axis=0) / (POINTS - ORDER))

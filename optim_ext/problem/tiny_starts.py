"""Tells a variable whose units are tiny from one that merely starts near zero, at ``1e-10`` or ``sin(pi)``.

The first is scaled by its value. For the second that would be ruinous: no step of its own size changes anything. So
variables that hardly matter at their own size are moved together, ever further, until some function changes by its
own size. That distance becomes theirs.
"""

import numpy as np

from optim_ext.linalg.arrays import EPS, Mask, Vector, largest, scattered
from optim_ext.linalg.magnitude import Magnitude
from optim_ext.problem.point import Point
from optim_ext.problem.problem import Problem
from optim_ext.problem.sizes import GROSS, NUDGE, RUNG

VANISHING = 0.1  # a function that keeps less than this share of the tiny variables' terms without them has no size


def revise_tiny_starts(problem: Problem, start: Point) -> None:
    """Raises ``domain.typical`` where the start understates it, and then differences ``start`` again."""
    domain = problem.domain
    ceiling = np.minimum(domain.width, 1.0)
    is_tiny = GROSS * domain.typical < ceiling
    if not np.count_nonzero(is_tiny):
        return
    sizes = _sizes_without(problem, start, is_tiny)
    of_outputs, of_rows = np.split(1 / sizes, [start.outputs.size])
    shares = Magnitude(start.output_jacobian).weighted(of_outputs) + Magnitude(start.jacobian).weighted(of_rows)
    is_idle = is_tiny & (GROSS * shares * domain.typical < 1)
    if np.count_nonzero(is_idle) and np.isfinite(sizes).any():
        domain.typical[is_idle] = np.clip(_reach(problem, start, is_idle, sizes), domain.typical, ceiling)[is_idle]
        if start.errors:
            problem.restart_differences()
            problem.differentiate(start)


def _sizes_without(problem: Problem, start: Point, is_tiny: Mask) -> Vector:
    """The size of each output and row when the tiny variables are taken away and the others move a little.

    It is infinite for a function such as ``x`` or ``x * y``, which vanishes with them and so holds at every scale.
    """
    domain, blocks, count = problem.domain, (start.output_jacobian, start.jacobian), start.outputs.size
    nudges = NUDGE * scattered(problem.n) * np.minimum(domain.sizes(start.x), domain.width)
    probe = problem.evaluate(domain.inward(start.x, np.where(is_tiny, (1 / RUNG - 1) * start.x, nudges)))
    if not probe.is_finite:
        probe = start
    nearest = np.where(start.c - problem.cl < problem.cu - start.c, problem.cl, problem.cu)
    limits = np.concatenate([np.zeros(count), np.where(np.isfinite(nearest), nearest, 0.0)])
    before, after = (
        _values(point) - limits - np.concatenate([block @ (point.x * is_tiny) for block in blocks])
        for point in (start, probe)
    )
    own = np.concatenate([Magnitude(block).times(np.abs(start.x) * is_tiny) for block in blocks])
    parts = np.array([own, np.abs(after), np.abs(after - before)])
    parts[:, :count] = parts[:, :count].sum(axis=1, keepdims=True)  # residuals share their units
    own, levels, changes = parts
    # A constant that dwarfs what the other variables do is no part of a function's size.
    sizes = np.minimum(levels + changes / NUDGE, np.where(changes > own, GROSS * changes, np.inf))
    return np.where(levels > VANISHING * own, sizes, np.inf)


def _reach(problem: Problem, start: Point, moving: Mask, sizes: Vector) -> float:
    """How far, up to 1, these variables can move before some function changes by its size."""
    domain, count = problem.domain, start.outputs.size
    direction = moving * scattered(problem.n)
    reach = max(float(domain.typical[moving].min()), EPS**2)
    while reach < 1:
        length = min(RUNG * reach, 1.0)
        probe = problem.evaluate(domain.inward(start.x, length * direction))
        if not probe.is_finite:
            break
        shares = np.abs(_values(probe) - _values(start)) / sizes
        if (share := max(float(shares[:count].sum()), largest(shares[count:]))) > 1:
            return max(reach, length / share)
        reach = length
    return reach


def _values(point: Point) -> Vector:
    return np.concatenate([point.outputs, point.c])

"""Tells a variable whose units are tiny from one that merely starts near zero, at ``1e-10`` or ``sin(pi)``.

The first is scaled by its value. For the second that would be ruinous: no step of its own size changes anything. So
variables that hardly matter at their own size are moved together, ever further, until some function changes by its
own size. That distance becomes theirs.
"""

import numpy as np

from optim_ext.derivatives.sizes import GROSS, NUDGE, RUNG
from optim_ext.linalg.arrays import EPS, Mask, Vector, largest, scattered
from optim_ext.linalg.magnitude import Magnitude
from optim_ext.problem.point import Point
from optim_ext.problem.problem import Problem

VANISHING = 0.1  # a function that keeps less than this share of the tiny variables' terms without them has no size


def revise_tiny_starts(problem: Problem, start: Point, known_tiny: Mask | bool = False) -> None:
    """Raises ``domain.typical`` where the start understates it, and then differences ``start`` again."""
    _revise(problem, start, least_gain=1.0, known_tiny=known_tiny)


def revise_left_behind(problem: Problem, end: Point) -> bool:
    """The same at the end of a run that changed some sizes greatly. Returns whether any was far too small.

    A variable that mattered while all were tiny may have stayed so, with differences too short to show its slope.
    """
    before, after = np.abs(problem.domain.start), np.abs(end.x)
    has_grown = (before != 0) & (after > GROSS * before)
    has_shrunk = GROSS * problem.domain.typical < np.minimum(before, 1.0)
    return bool(np.count_nonzero(has_grown | has_shrunk)) and _revise(problem, end, least_gain=GROSS**2)


def _revise(problem: Problem, point: Point, least_gain: float, known_tiny: Mask | bool = False) -> bool:
    """Raises the sizes that are too small by more than this factor. Returns whether there were any."""
    domain = problem.domain
    current, ceiling = domain.sizes(point.x), np.minimum(domain.width, 1.0)
    is_tiny = max(GROSS, least_gain) * current < ceiling
    if not np.count_nonzero(is_tiny):
        return False
    sizes = _sizes_without(problem, point, is_tiny)
    of_outputs, of_rows = np.split(1 / sizes, [point.outputs.size])
    shares = Magnitude(point.output_jacobian).weighted(of_outputs) + Magnitude(point.jacobian).weighted(of_rows)
    is_idle = is_tiny & (GROSS * shares * current < 1) & np.logical_not(known_tiny)
    if not (np.count_nonzero(is_idle) and np.isfinite(sizes).any()):
        return False
    revised = np.minimum(_reach(problem, point, is_idle, sizes), ceiling)
    is_raised = is_idle & (revised > least_gain * current)
    if not np.count_nonzero(is_raised):
        return False
    domain.typical[is_raised] = revised[is_raised]
    if point.errors:
        problem.restart_differences()
        problem.differentiate(point)
    return True


def _sizes_without(problem: Problem, point: Point, is_tiny: Mask) -> Vector:
    """The size of each output and row when the tiny variables are taken away and the others move a little.

    It is infinite for a function such as ``x`` or ``x * y``, which vanishes with them and so holds at every scale.
    """
    domain, blocks, count = problem.domain, (point.output_jacobian, point.jacobian), point.outputs.size
    nudges = NUDGE * scattered(problem.n) * np.minimum(domain.sizes(point.x), domain.width)
    probe = problem.evaluate(domain.inward(point.x, np.where(is_tiny, (1 / RUNG - 1) * point.x, nudges)))
    if not probe.is_finite:
        probe = point
    nearest = np.where(point.c - problem.cl < problem.cu - point.c, problem.cl, problem.cu)
    limits = np.concatenate([np.zeros(count), np.where(np.isfinite(nearest), nearest, 0.0)])
    before, after = (
        _values(each) - limits - np.concatenate([block @ (each.x * is_tiny) for block in blocks])
        for each in (point, probe)
    )
    own = np.concatenate([Magnitude(block).times(np.abs(point.x) * is_tiny) for block in blocks])
    parts = np.array([own, np.abs(after), np.abs(after - before)])
    parts[:, :count] = parts[:, :count].sum(axis=1, keepdims=True)  # residuals share their units
    own, levels, changes = parts
    # A constant that dwarfs what the other variables do is no part of a function's size.
    sizes = np.minimum(levels + changes / NUDGE, np.where(changes > own, GROSS * changes, np.inf))
    return np.where(levels > VANISHING * own, sizes, np.inf)


def _reach(problem: Problem, point: Point, moving: Mask, sizes: Vector) -> float:
    """How far, up to 1, these variables can move before some function changes by its size."""
    domain, count = problem.domain, point.outputs.size
    direction = moving * scattered(problem.n)
    reach = max(float(domain.typical[moving].min()), EPS**2)
    while reach < 1:
        length = min(RUNG * reach, 1.0)
        probe = problem.evaluate(domain.inward(point.x, length * direction))
        if not probe.is_finite:
            break
        shares = np.abs(_values(probe) - _values(point)) / sizes
        if (share := max(float(shares[:count].sum()), largest(shares[count:]))) > 1:
            return max(reach, length / share)
        reach = length
    return reach


def _values(point: Point) -> Vector:
    return np.concatenate([point.outputs, point.c])

"""Solves a ``QuadraticProgram`` from cold by Mehrotra's predictor-corrector method."""

import numpy as np

from optim_ext.linalg.arrays import TINY, Mask, Vector, is_finite, largest
from optim_ext.linalg.kkt import KKTSystem
from optim_ext.qp.interior import Iterate, Layout, Newton
from optim_ext.qp.program import Ending, QuadraticProgram, Solution

PATIENCE = 12  # steps without a better error, after which the best iterate is returned
HOPELESS_MULTIPLIER = 1e12
DEAR = 1e3  # times the gradient


def solve_primal_dual(
    qp: QuadraticProgram, system: KKTSystem, tolerance: float = 1e-9, radius: float = np.inf, most_steps: int = 100
) -> Solution:
    """A local solution of a program whose data are scaled to a size near 1; or a step that outgrew ``radius``.

    The residuals and the mean product of the pairs fall below ``tolerance``, relative to the program's terms.
    """
    layout = Layout(qp)
    newton = Newton(qp, layout, system)
    # A row with a high price is expected to be met, and starts as if it were hard.
    dear = np.inf if qp.price is None else np.where(qp.price > DEAR * max(largest(qp.gradient), 1.0), qp.price, np.inf)
    iterate = best = _cold_start(qp, layout, np.isinf(dear))
    least_error, patience, shift = np.inf, PATIENCE, 0.0
    for _ in range(most_steps):
        if (np.abs(iterate.y) > dear / 2).any():  # it cannot be met, and from this start the steps would jam
            iterate, dear, least_error = _cold_start(qp, layout, True), np.inf, np.inf
        newton.linearise(iterate)
        p = iterate.w[: layout.n]
        dual_error, row_error = newton.errors()
        force, reach = max(largest(qp.gradient), largest(iterate.y), 1.0), max(largest(p), 1.0)
        error = max(dual_error / force, row_error / reach, iterate.mean_product() / force)
        if error < least_error or shift:  # while the model is not convex, the error says little of progress
            best, least_error, patience = iterate, error, PATIENCE
        if error <= tolerance:
            return Solution(p, iterate.y, Ending.SOLVED)
        if largest(p) > radius:
            return Solution(p, iterate.y, Ending.TRUNCATED)
        if force > HOPELESS_MULTIPLIER and row_error > tolerance * reach:
            return Solution(p, iterate.y, Ending.INCONSISTENT)
        patience -= 1
        if not (patience and newton.factor(last_shift=shift)):
            break
        shift = newton.shift
        if shift:  # Mehrotra's rule wanders where the model is not convex
            direction = newton.direction(max(0.3 * iterate.mean_product(), tolerance / 10))
        else:
            direction, _ = newton.predict_and_correct(least_mu=tolerance / 100)
        if not is_finite(direction.w):
            break
        primal, dual = iterate.step_lengths(direction, max(0.995, 1 - error))
        # Unequal lengths go further, but they spoil the dual residual by the curvature along the step.
        if abs(primal - dual) * largest(qp.hessian @ direction.w[: layout.n]) > 0.5 * max(dual_error, error * force):
            primal = dual = min(primal, dual)
        iterate = iterate.moved(direction, primal, dual)
    return Solution(best.w[: layout.n], best.y, Ending.UNFINISHED)


def pushed_inside(values: Vector, lower: Vector, upper: Vector, margin: Vector | float, share: float) -> Vector:
    """The nearest values that are ``margin`` inside their limits, or this ``share`` of a narrower interval."""
    margin = np.minimum(margin, share * (upper - lower))
    return np.minimum(np.maximum(values, lower + margin), upper - margin)


def _cold_start(qp: QuadraticProgram, layout: Layout, relaxed: Mask | bool) -> Iterate:
    """Near ``p = 0``, with the products about equal. In ``relaxed`` rows the elastic variables take up the excess."""
    p = pushed_inside(np.zeros(layout.n), qp.lower, qp.upper, 1.0, 0.25)
    rows, excess = qp.jacobian @ p, qp.excess(p)
    spread = max(float(np.abs(excess).sum()) / max(int(np.count_nonzero(excess)), 1), 1.0)
    slacks = pushed_inside(rows, qp.row_lower, qp.row_upper, spread, 0.25)
    force = max(largest(qp.gradient + qp.hessian @ p), 1.0)
    mu = spread * force / max(1.0, layout.m / (10 * layout.n))  # many rows share the force between them
    elastics = np.zeros(0)
    if qp.price is not None:
        elastic = slice(layout.slack_rows.size, None)
        row, coefficient = layout.row_of[elastic], layout.coefficient[elastic]
        price = qp.price[row]
        cheap = np.broadcast_to(relaxed, layout.m)[row]
        if cheap.any():
            mu = spread * float(price[cheap].mean())
        elastics = mu / price + np.where(cheap, np.maximum(coefficient * (slacks - rows)[row], 0.0), 0.0)
    w = np.concatenate([p, slacks[layout.slack_rows], elastics])
    gap = np.maximum(layout.gaps(qp, w), TINY)
    dual = mu / gap
    if qp.price is not None:
        dual[layout.at >= layout.slacks.stop] = price
    y = np.zeros(layout.m)
    y[layout.slack_rows] = -layout.by_variable(layout.sign * dual)[layout.slacks]
    if qp.price is not None:
        y = np.clip(y, -0.5 * qp.price, 0.5 * qp.price)
    return Iterate(w, y, gap, dual)

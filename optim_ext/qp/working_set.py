"""Solves a convex program with any kind of row exactly, from a guess that is near enough to show its active set.

The guess may be an interior-point solution, or the multipliers of the previous program. Each round sorts the rows
into those at a limit, those beyond one at their full price and those within, solves the equations of that sorting,
and checks it. The system keeps its pattern throughout, so a sparse one needs no new analysis.
"""

import numpy as np

from optim_ext.linalg.arrays import EPS, Vector, largest
from optim_ext.linalg.kkt import KKTSystem
from optim_ext.qp.program import Ending, QuadraticProgram, Solution

HELD = 1e30  # on either diagonal of the system, this keeps a variable or a multiplier where it is
LEAST_SOFTNESS = 1e-11  # keeps the multipliers of dependent rows near their guesses
PULL = 1e-4  # how much a row's distance from its limit counts beside its multiplier, when it is sorted
ROUNDS = 4
EXACT = 200 * EPS


def solve_on_working_set(
    qp: QuadraticProgram, system: KKTSystem, p: Vector, y: Vector, is_near: bool = True
) -> Solution | None:
    """The solution of a program whose data are near 1 in size, or None if the guess does not lead to it.

    Unless ``p`` is near the solution, it says only which bounds are active, and ``y`` alone sorts the rows at first.
    """
    price = np.inf if qp.price is None else qp.price
    softness = np.zeros(y.size) if qp.softness is None else qp.softness
    system.load(qp.hessian, qp.jacobian, stiff=False)

    def forces(p: Vector, y: Vector) -> tuple[Vector, Vector]:
        return qp.gradient + qp.hessian @ p + y @ qp.jacobian, qp.jacobian @ p - softness * y

    def multipliers(y: Vector, rows: Vector, pull: float) -> Vector:
        """This is ``y`` itself just when ``y`` is complementary to the rows."""
        above, below = y + pull * (rows - qp.row_upper), y + pull * (rows - qp.row_lower)
        return np.minimum(np.maximum(np.maximum(above, 0.0) + np.minimum(below, 0.0), -price), price)

    slope, rows = forces(p, y)
    for turn in range(ROUNDS):
        sides, pushed = (multipliers(y, rows, PULL), p - slope) if turn or is_near else (y, p)
        is_working = ((sides != 0) | (qp.row_lower == qp.row_upper)) & (np.abs(sides) < price)
        is_free = (qp.lower < pushed) & (pushed < qp.upper)
        p, y = np.where(is_free, p, np.where(pushed <= qp.lower, qp.lower, qp.upper)), np.where(is_working, y, sides)
        if not system.factor(np.where(is_free, 0.0, HELD), np.where(is_working, softness + LEAST_SOFTNESS, HELD)):
            return None
        slope, rows = forces(p, y)
        misses = np.where(is_working, np.where(sides > 0, qp.row_upper, qp.row_lower) - rows, 0.0)
        move, shift = system.solve(-slope * is_free, misses, accuracy=1.0)
        p, y = p + move * is_free, y + shift * is_working
        slope, rows = forces(p, y)
        unbalanced = largest(np.minimum(np.maximum(slope, p - qp.upper), p - qp.lower))
        missed, force = largest(y - multipliers(y, rows, 1.0)), max(largest(qp.gradient), largest(y), 1.0)
        if unbalanced <= EXACT * force and missed <= EXACT * max(force, largest(p)):
            return Solution(np.minimum(np.maximum(p, qp.lower), qp.upper), y, Ending.SOLVED)
    return None

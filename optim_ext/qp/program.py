"""A quadratic program whose rows may be hard, elastic or soft, and its solution."""

from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from optim_ext.linalg.arrays import Matrix, Vector


@dataclass(slots=True, eq=False, repr=False)
class QuadraticProgram:
    """``min g'p + p'Hp / 2 + sum_i phi_i(J_i p)`` subject to ``lower <= p <= upper``, with ``lower < upper``.

    With ``d`` the distance of ``J_i p`` from ``[row_lower_i, row_upper_i]``, ``phi_i`` is ``price_i * d`` for an
    elastic row, ``d^2 / (2 softness_i)`` for a soft one, and infinite for ``d > 0`` in a hard one, whose price is
    infinite and whose softness is zero. A row with both a price and a softness has Huber's penalty.
    """

    hessian: Matrix  # symmetric and perhaps indefinite; may be a LowRankSum
    gradient: Vector
    lower: Vector
    upper: Vector
    jacobian: Matrix
    row_lower: Vector
    row_upper: Vector
    price: Vector | None = None  # None: all infinite
    softness: Vector | None = None  # None: all zero

    def quadratic(self, p: Vector) -> float:
        return float(p @ (self.gradient + 0.5 * (self.hessian @ p)))

    def excess(self, p: Vector) -> Vector:
        """How far each row is above its upper limit or, if negative, below its lower one."""
        rows = self.jacobian @ p
        return rows - np.minimum(np.maximum(rows, self.row_lower), self.row_upper)


class Ending(Enum):
    SOLVED = auto()
    TRUNCATED = auto()  # the step outgrew the trust radius
    INCONSISTENT = auto()  # the hard rows cannot all be met
    UNBOUNDED = auto()  # a feasible ray falls without end
    UNFINISHED = auto()  # out of steps, or of accuracy


@dataclass(slots=True, eq=False, repr=False)
class Solution:
    """At a solution ``g + Hp + J'y`` is balanced by the active bounds alone, and ``y > 0`` at an upper limit."""

    p: Vector
    y: Vector
    ending: Ending

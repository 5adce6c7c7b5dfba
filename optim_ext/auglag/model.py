"""BOX's model of the augmented Lagrangian: a quadratic for the objective, and the penalty of the linearised rows.

    m(s) = g's + s'Hs / 2 + sum_i w_i e_i(c_i + J_i s)^2 / 2

This is the paper's quadratic in variables and slacks, with the slacks minimised out, so it is piecewise quadratic.
Its Hessian ``H + J'WJ``, over the rows that carry a penalty, is only ever multiplied by.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from optim_ext.auglag.lagrangian import AugmentedLagrangian
from optim_ext.auglag.magnitudes import diagonal_sizes, gram_diagonal
from optim_ext.auglag.scales import Scales
from optim_ext.linalg.arrays import Indices, Mask, Matrix, Vector, absolute, is_operator
from optim_ext.linalg.products import product_with
from optim_ext.problem.point import Point

LEAST_DIAGONAL = 1e-8  # of the objective's scale, for a variable with neither slope nor curvature
MANY_ROWS = 200  # with fewer, it costs more to pick out those that matter than to carry them all
LINE_ITERATIONS, LINE_ACCURACY = 30, 1e-6


@dataclass(frozen=True, slots=True)
class Expansion:
    """What the models at one point share."""

    gradient: Vector
    jacobian: Matrix
    hessian: Matrix
    sizes: Vector  # of the variables
    diagonal: Vector  # the preconditioner, but for the penalty
    sweep: Vector | None  # the most that each row can move when the variables move by their sizes

    @classmethod
    def about(cls, point: Point, y: Vector, hessian: Matrix, scales: Scales) -> "Expansion":
        sizes, jacobian = scales.sizes(point.x), point.jacobian
        # A variable without curvature is given as much as would stop it within its own size.
        slope = np.abs(point.lagrangian_gradient(y)) + LEAST_DIAGONAL * scales.objective / sizes
        sweep = absolute(jacobian) @ sizes if y.size >= MANY_ROWS and not is_operator(jacobian) else None
        return cls(point.gradient, jacobian, hessian, sizes, diagonal_sizes(hessian, sizes) + slope / sizes, sweep)

    def damped(self, shift: Vector) -> "Expansion":
        is_empty = getattr(self.hessian, "nnz", None) == 0  # as the Gauss-Newton model of a linear objective is
        return replace(
            self,
            hessian=_Shifted(None if is_empty else product_with(self.hessian), shift),
            diagonal=self.diagonal + shift,
        )

    def for_correction(self, y: Vector) -> "Expansion":
        """With an objective whose only wish is to stay where the rows have the multipliers ``y``."""
        return replace(self, gradient=-(self.jacobian.T @ y), hessian=_Shifted(None, self.diagonal))


@dataclass(frozen=True, slots=True)
class _Shifted:
    """A matrix, if there is one, plus a diagonal."""

    times: Callable[[Vector], Vector] | None
    shift: Vector

    def __matmul__(self, vector: Vector) -> Vector:
        return self.shift * vector if self.times is None else self.shift * vector + self.times(vector)


@dataclass(slots=True, eq=False, repr=False)
class Step:
    """A step, with what the model makes of it."""

    s: Vector
    bent: Vector  # H s
    moved: Vector  # J s
    excess: Vector  # e(c + J s)
    value: float  # m(s) - m(0)


@dataclass(slots=True, eq=False, repr=False)
class Piece:
    """The model's Hessian where one set of rows carries a penalty."""

    rows: Mask
    times: Callable[[Vector], Vector]
    diagonal: Vector


class Model:
    def __init__(self, lagrangian: AugmentedLagrangian, expansion: Expansion, c: Vector, radius: float) -> None:
        """The rows are linearised as ``c + J s``. Those that no step within ``radius`` can reach are left out."""
        self.sizes, self._hessian, self._diagonal = expansion.sizes, expansion.hessian, expansion.diagonal
        low, high = lagrangian.free_range(c)
        jacobian = expansion.jacobian
        self._rows: Indices | slice = slice(None)
        if expansion.sweep is not None:
            near = np.flatnonzero(np.minimum(-low, high) <= radius * expansion.sweep)
            if near.size < c.size / 2:
                jacobian, self._rows = jacobian[near], near
        self._jacobian, self._transposed, self._all_rows = jacobian, jacobian.T, c.size
        self._weights, self._low, self._high = lagrangian.weights[self._rows], low[self._rows], high[self._rows]
        self._is_equality = self._low == self._high
        self._slack = self._clipped(np.zeros(self._weights.size))
        self._slope = expansion.gradient - self._transposed @ (self._weights * self._slack)
        self._piece: Piece | None = None

    def origin(self) -> Step:
        zero = np.zeros(self._slope.size)
        return Step(zero, zero, np.zeros(self._slack.size), -self._slack, 0.0)

    def at(self, s: Vector) -> Step:
        """The value is arranged so that no large terms cancel in it."""
        bent, moved = self._hessian @ s, self._jacobian @ s
        slack = self._clipped(moved)
        slid = slack - self._slack
        penalty = float(self._weights @ (0.5 * (moved - slid) ** 2 + self._slack * slid))
        return Step(s, bent, moved, moved - slack, float(s @ (self._slope + 0.5 * bent)) + penalty)

    def gradient(self, step: Step) -> Vector:
        change = step.moved - (self._clipped(step.moved) - self._slack)
        return self._slope + step.bent + self._transposed @ (self._weights * change)

    def multipliers(self, step: Step) -> Vector:
        y = np.zeros(self._all_rows)
        y[self._rows] = self._weights * step.excess
        return y

    def piece(self, step: Step) -> Piece:
        """The quadratic piece in which ``step`` lies."""
        rows = (step.excess != 0) | self._is_equality
        if self._piece is None or np.count_nonzero(rows != self._piece.rows):
            self._piece = self._piece_of(rows)
        return self._piece

    def line_minimum(self, start: Step, gradient: Vector, direction: Vector, longest: float) -> float:
        """The multiple of a descent direction, at most ``longest``, at which the model is least."""
        moved = self._jacobian @ direction
        pull, first = self._weights * moved, float(gradient @ direction)
        bend = float(direction @ (self._hessian @ direction))
        low, high, length = 0.0, np.inf, min(1.0, longest)
        for _ in range(LINE_ITERATIONS):  # Newton's method on the slope, which is piecewise linear, within a bracket
            rows = start.moved + length * moved
            excess = rows - self._clipped(rows)
            change = np.where(excess * start.excess > 0, length * moved, excess - start.excess)
            slope = first + length * bend + float(pull @ change)
            if abs(slope) <= -LINE_ACCURACY * first or (slope < 0 and length == longest):
                break
            low, high = (length, high) if slope < 0 else (low, length)
            curvature = bend + float(pull @ (moved * (excess != 0)))
            newton = length - slope / curvature if curvature > 0 else np.inf
            length = min(newton if low < newton < high else (low + high) / 2, longest)
        return length

    def _clipped(self, moved: Vector) -> Vector:
        return np.minimum(np.maximum(moved, self._low), self._high)

    def _piece_of(self, rows: Mask) -> Piece:
        hessian, jacobian, transposed, weights = self._hessian, self._jacobian, self._transposed, self._weights * rows
        count = np.count_nonzero(rows)
        if not count:
            return Piece(rows, hessian.__matmul__, self._diagonal)
        if rows.size >= MANY_ROWS and count < rows.size / 2 and not is_operator(jacobian):
            jacobian, weights = jacobian[rows.nonzero()[0]], weights[rows]
            transposed = jacobian.T
        diagonal = self._diagonal + gram_diagonal(jacobian, weights, self.sizes)
        bend, move, pull = product_with(hessian), product_with(jacobian), product_with(transposed)
        return Piece(rows, lambda v: bend(v) + pull(weights * move(v)), diagonal)

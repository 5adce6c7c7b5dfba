"""Adds each norm's linearised residuals ``r + A p`` to a program that holds the constraints, and solves it.

These are the paper's transformed problems. Only the largest residual needs a variable of its own: the QP solver
eliminates the others. With many points, most rows are settled beforehand and never reach it.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from optim_ext.linalg.arrays import TINY, Dense, Mask, Matrix, Vector, stacked
from optim_ext.linalg.kkt import KKTSystem
from optim_ext.linalg.low_rank import LowRankSum
from optim_ext.linalg.sparse import Backend
from optim_ext.qp.primal_dual import solve_primal_dual
from optim_ext.qp.program import QuadraticProgram, Solution
from optim_ext.qp.working_set import solve_on_working_set

FEW_ROWS = 1000  # up to this many, choosing among the rows costs more than it saves
ROW_SLACK = 1e-12
TOLERANCE = 1e-11


class Fit(NamedTuple):
    p: Vector
    weights: Vector  # the multipliers of the residuals
    y: Vector  # and of the constraints


class Programs:
    """Solves the programs of one run. Each method takes a ``base`` program, ``A`` and ``r``."""

    def __init__(self, backend: Backend, is_small: bool) -> None:
        self._system = KKTSystem(backend)
        self._is_small = is_small  # then the rows may differ from one program to the next: there is no analysis to keep
        self._last: Fit | None = None
        self._sides = np.zeros(0)  # of the box that the last solution was on

    def squares(self, base: QuadraticProgram, matrix: Matrix, residuals: Vector) -> Fit:
        """Minimises ``|r + A p|**2 / 2``. Soft rows stand for ``A'A``, which would square the condition number."""
        rows: Matrix = np.linalg.qr(matrix, mode="r") if isinstance(matrix, np.ndarray) else matrix
        zeros = np.zeros(rows.shape[0])
        program = _with_rows(replace(base, gradient=residuals @ matrix), rows, zeros, zeros, np.inf, softness=1.0)
        p, _, y = self._solve(program, zeros)
        self._last = Fit(p, residuals + matrix @ p, y)
        return self._last

    def sizes(self, base: QuadraticProgram, matrix: Matrix, residuals: Vector) -> Fit:
        """Minimises ``sum |r + A p|``.

        A row whose sign is known is a linear term. So with many rows we guess the signs from a fit to a sample,
        solve with the rows that are in doubt, and add any that prove to be wrong.
        """

        def solved(kept: Mask, signs: Vector, price: float = 1.0) -> Fit:
            weights, limits = np.where(kept, 0.0, signs), -residuals[kept]
            rows = matrix[kept] if self._is_small else matrix
            program = _with_rows(replace(base, gradient=weights @ matrix), rows, limits, limits, price)
            p, multipliers, y = self._solve(program, self._last_weights(kept))
            weights[kept] = np.clip(multipliers, -1.0, 1.0)
            self._last = Fit(p, weights, y)
            return self._last

        size, signs = residuals.size, np.sign(residuals)
        if not self._is_small:
            return solved(np.ones(size, bool), signs)
        reach = _reach(base, matrix)
        doubtful = np.abs(residuals) <= reach
        band = max(FEW_ROWS, int(matrix.size ** (2 / 3)))
        if np.count_nonzero(doubtful) <= 3 * band:
            return solved(doubtful, signs)
        guess = residuals + matrix @ solved(_sample(size, band), np.zeros(size), size / band).p
        distances, signs = np.where(doubtful, np.abs(guess) / reach, np.inf), np.where(doubtful, np.sign(guess), signs)
        kept = _least(distances, band)
        while True:
            fit = solved(kept, signs)
            moved = residuals + matrix @ fit.p
            wrong = ~kept & (np.abs(moved) - signs * moved > ROW_SLACK)
            if not wrong.any():
                return fit
            if np.count_nonzero(wrong) > band / 10:  # the band was too narrow to hold the fit in place
                band *= 2
                wrong = _least(distances, band)
            kept |= wrong

    def largest(self, base: QuadraticProgram, matrix: Matrix, residuals: Vector) -> Fit:
        """Minimises ``max(r + A p)``: with many rows, over a sample and the highest, then any that rise above them."""
        size, n = matrix.shape
        extended, headroom = _with_level(base), residuals.max() - residuals

        def solved(kept: Mask) -> Fit:
            limits, weights = headroom[kept], np.zeros(size)
            rows = _with_column(matrix[kept] if self._is_small else matrix, -1.0)
            program = _with_rows(extended, rows, np.full(limits.size, -np.inf), limits, np.inf)
            p, multipliers, y = self._solve(program, self._last_weights(kept))
            weights[kept] = np.maximum(multipliers, 0.0)
            self._last = Fit(p[:n], weights / (weights.sum() + TINY), y)
            return self._last

        if not self._is_small:
            return solved(np.ones(size, bool))
        reach = _reach(base, matrix)
        kept = residuals + reach >= (residuals - reach).max()
        batch = max(FEW_ROWS // 4, 10 * n)
        if np.count_nonzero(kept) <= 4 * batch:
            return solved(kept)
        kept &= _sample(size, batch) | _least(headroom, batch)
        while True:
            fit = solved(kept)
            levels = matrix @ fit.p - headroom
            above = levels > levels[kept].max() + ROW_SLACK
            if not above.any():
                return fit
            # The highest rows are often neighbours, so take some from all over too.
            kept |= above & (_least(-levels, batch) | _sample(size, batch * size // int(np.count_nonzero(above))))

    def _last_weights(self, kept: Mask) -> Vector:
        return np.zeros(np.count_nonzero(kept)) if self._last is None else self._last.weights[kept]

    def _solve(self, program: QuadraticProgram, weights: Vector) -> Fit:
        """From the last active set if it still serves, and otherwise from cold. ``weights`` guess the first rows'."""
        system, solution = self._system, None
        if self._last is not None:
            guess = np.concatenate([weights, self._last.y])
            p = np.where(self._sides > 0, program.upper, np.where(self._sides < 0, program.lower, 0.0))
            solution = solve_on_working_set(program, system, p, guess, is_near=False)
        if solution is None:
            near = solve_primal_dual(program, system, TOLERANCE)
            solution = solve_on_working_set(program, system, near.p, near.y) or _cleaned(program, near)
        self._sides = (solution.p == program.upper).astype(int) - (solution.p == program.lower)
        return Fit(solution.p, solution.y[: weights.size], solution.y[weights.size :])


def _cleaned(program: QuadraticProgram, near: Solution) -> Solution:
    """An interior-point solution without the specks of multiplier that it leaves on rows that are slack."""
    rows = program.jacobian @ near.p
    slack = np.minimum(rows - program.row_lower, program.row_upper - rows)
    return replace(near, y=np.where(np.abs(near.y) < slack, 0.0, near.y))


def _reach(base: QuadraticProgram, matrix: Dense) -> Vector:
    """The most that each row can change within the box."""
    return np.abs(matrix) @ np.maximum(-base.lower, base.upper) + TINY


def _sample(size: int, count: int) -> Mask:
    """About ``count`` rows, the same in every run. Evenly spaced ones could fall in step with the data."""
    return np.random.default_rng(0).random(size) < count / size


def _least(values: Vector, count: int) -> Mask:
    chosen = np.zeros(values.size, bool)
    chosen[np.argpartition(values, min(count, values.size - 1))[:count]] = True
    return chosen


def _with_rows(
    base: QuadraticProgram, rows: Matrix, lower: Vector, upper: Vector, price: float, softness: float = 0.0
) -> QuadraticProgram:
    """The program with these rows before its own."""
    assert base.price is not None
    return replace(
        base,
        jacobian=stacked([rows, base.jacobian]) if base.price.size else rows,
        row_lower=np.concatenate([lower, base.row_lower]),
        row_upper=np.concatenate([upper, base.row_upper]),
        price=np.concatenate([np.full(lower.size, price), base.price]),
        softness=np.repeat([softness, 0.0], [lower.size, base.price.size]),
    )


def _with_level(base: QuadraticProgram) -> QuadraticProgram:
    """The program with one more variable, free and of unit cost."""
    hessian, n = base.hessian, base.gradient.size
    if isinstance(hessian, LowRankSum):
        padded = sp.diags_array(np.append(hessian.base.diagonal(), 0.0), format="csr")
        hessian = LowRankSum(padded, np.pad(hessian.columns, ((0, 1), (0, 0))), hessian.signs)
    else:
        hessian = np.zeros((n + 1, n + 1))
        hessian[:n, :n] = base.hessian
    return replace(
        base,
        hessian=hessian,
        gradient=np.append(base.gradient, 1.0),
        lower=np.append(base.lower, -np.inf),
        upper=np.append(base.upper, np.inf),
        jacobian=_with_column(base.jacobian, 0.0),
    )


def _with_column(matrix: Matrix, value: float) -> Matrix:
    column = np.full((matrix.shape[0], 1), value)
    if isinstance(matrix, np.ndarray):
        return np.concatenate([matrix, column], axis=1)
    return sp.hstack([matrix, sp.csr_array(column)], format="csr")

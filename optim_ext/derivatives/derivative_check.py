"""Compares supplied derivatives with differences, and names the entries that are wrong.

No single step suits every function, so each slope is estimated at a ladder of steps. How the estimates differ from
rung to rung bounds both their truncation error and the function's noise, and an entry is called wrong only if it
disagrees with the best rung by much more than that bound.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from optim_ext.derivatives.sparsity.probes import outputs_at, uneven_steps
from optim_ext.linalg.arrays import EPS, Dense, Indices, Matrix, Vector, absolute, is_operator, scattered
from optim_ext.problem.derivative_check import WrongEntry
from optim_ext.problem.problem import Problem

LONGEST_STEP = 1e-2  # relative to each variable
RUNGS = 10.0 ** -np.arange(7)
SAFETY = 10.0  # times the estimated error
FEW_CANDIDATES = 200  # up to this many are tried one by one, since in a group a small error can hide behind the rest
BLAMED_ERROR = 1e-4


@dataclass(frozen=True)
class _Claim:
    """That ``matrix`` is the derivative of the vector function that ``evaluate`` gives at each of some points."""

    matrix: Matrix
    evaluate: Callable[[list[Vector]], Iterable[Vector]]


class DerivativeCheck:
    """Checks one function of a problem at ``x``. The wrong entries come lazily, so that the first few cost little."""

    def __init__(self, problem: Problem, k: int, x: Vector, tolerance: float, thorough: bool) -> None:
        self._problem, self._k, self._function, self._domain = problem, k, problem.functions[k], problem.domain
        self._x, self._tolerance, self._thorough = x, tolerance, thorough
        self._steps = uneven_steps(self._domain, x, LONGEST_STEP)

    def wrong_entries(self) -> Iterator[WrongEntry]:
        """Those of the first derivative; or else those of the second, which is compared with the first."""
        function, domain, found = self._function, self._domain, False
        if function.jacobian is not None:
            jacobian = domain.free_columns(function.jacobian(domain.embed(self._x)))
            for row, column, *values in self._refute(_Claim(jacobian, partial(outputs_at, function, domain))):
                found = True
                yield self._entry("jac", row, [column], *values)
        if function.hessian is None or found:
            return
        rows, variables = np.arange(function.size), np.arange(self._x.size)
        for row in self._culprits(rows, lambda some: self._compare(self._hessian_claim(some), variables)[0].size > 0):
            for first, second, *values in self._refute(self._hessian_claim(np.array([row]))):
                yield self._entry("hess", row, [first, second], *values)

    def _hessian_claim(self, rows: Indices) -> _Claim:
        function, domain = self._function, self._domain
        assert function.hessian is not None
        weights = np.bincount(rows, scattered(rows.size) if rows.size > 1 else np.ones(1), function.size)

        def gradient(x: Vector) -> Vector:
            return weights @ self._problem.jacobian_of(self._k, x) if domain.allows(x, function) else x * np.nan

        return _Claim(domain.free_block(function.hessian(domain.embed(self._x), weights)), partial(map, gradient))

    def _refute(self, claim: _Claim) -> Iterator[tuple[int, int, float, float]]:
        """The row and column of each wrong entry, its supplied value and its estimate."""
        for column in self._culprits(np.arange(self._x.size), lambda some: self._compare(claim, some)[0].size > 0):
            rows, supplied, estimated = self._compare(claim, np.array([column]))
            for row in rows.tolist():
                yield (
                    row,
                    column,
                    float(supplied[row] / self._steps[column]),
                    float(estimated[row] / self._steps[column]),
                )

    def _culprits(self, candidates: Indices, has_culprit: Callable[[Indices], bool]) -> Iterator[int]:
        """Halves the candidates while they hold one. A lone candidate is left for the caller to try."""
        if candidates.size == 1:
            yield int(candidates[0])
        elif self._thorough and candidates.size <= FEW_CANDIDATES:
            yield from (candidate for candidate in candidates.tolist() if has_culprit(np.array([candidate])))
        elif candidates.size and has_culprit(candidates):
            for half in np.array_split(candidates, 2):
                yield from self._culprits(half, has_culprit)

    def _compare(self, claim: _Claim, columns: Indices) -> tuple[Indices, Vector, Vector]:
        """Along the steps of ``columns``: the outputs whose slope is wrong, and all the slopes, supplied and found."""
        offset = np.bincount(columns, self._steps[columns], self._x.size)
        points = [self._x + share * offset for share in (0.0, *RUNGS, *(2 * RUNGS))]
        estimated, error = _best_slopes(np.array(list(claim.evaluate(points))))
        supplied = claim.matrix @ offset
        terms = np.abs(supplied) if is_operator(claim.matrix) else absolute(claim.matrix) @ np.abs(offset)
        wrong = np.abs(supplied - estimated) > self._tolerance * terms + SAFETY * error
        return np.flatnonzero(wrong), supplied, estimated

    def _entry(
        self, derivative: str, output: int, variables: list[int], supplied: float, estimated: float
    ) -> WrongEntry:
        name, index = self._function.locate(output)
        return WrongEntry(name, derivative, index + tuple(self._domain.free[variables].tolist()), supplied, estimated)


def next_to(problem: Problem, x: Vector) -> Vector:
    return problem.domain.inward(x, uneven_steps(problem.domain, x, LONGEST_STEP / 10, turn=1))


def blame(problem: Problem, x: Vector) -> str:
    """A sentence that names a wrong derivative, for a run that failed at ``x``; empty if there is none."""
    nearby = next_to(problem, x)  # x itself may be a kink, where no derivative is right
    for k in range(len(problem.functions)):
        for entry in DerivativeCheck(problem, k, nearby, BLAMED_ERROR, thorough=False).wrong_entries():
            return f"A supplied derivative seems wrong: near x, {entry}. optim_ext.check_derivatives lists any others."
    return ""


def _best_slopes(table: Dense) -> tuple[Vector, Vector]:
    """Each output's slope and a bound on its error, from its values at 0, at the rungs and at twice the rungs."""
    near, far = np.split(table[1:] - table[0], 2)
    slopes, rungs = (2 * near - far / 2) / RUNGS[:, None], RUNGS[:-1, None]
    # Noise shows at the short steps, and it is in the long ones too.
    gaps = np.nan_to_num(np.abs(np.diff(slopes, axis=0)) * rungs, nan=0.0, posinf=0.0)
    errors = (np.maximum.accumulate(gaps[::-1])[::-1] + EPS * np.abs(table[0])) / rungs
    lost = (near[:-1] == 0) & (near[:1] != 0)  # a step that is too short for the function's precision
    errors[lost | ~np.isfinite(slopes[:-1] + slopes[1:])] = np.inf
    best = errors.argmin(axis=0)[None]
    return np.take_along_axis(slopes, best, 0)[0], np.take_along_axis(errors, best, 0)[0]

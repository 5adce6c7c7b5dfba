"""Sums the differenced second derivatives of a large problem's functions into one matrix of a steady pattern."""

from collections.abc import Mapping

import numpy as np
import scipy.sparse as sp

from optim_ext.derivatives.sparsity.jacobian_pattern import FEW_ROWS
from optim_ext.derivatives.sparsity.second_derivatives import SecondDerivatives, TooDense
from optim_ext.derivatives.sparsity.slopes import DifferencedSlopes, OperatorSlopes, Slopes, SuppliedSlopes
from optim_ext.linalg.arrays import Sparse, Vector, is_operator, row_indices, with_data
from optim_ext.linalg.pattern import lower_pattern
from optim_ext.problem.point import Point
from optim_ext.problem.problem import Problem


class SparseHessian:
    def __init__(self, problem: Problem) -> None:
        self._problem, self._given_pattern = problem, problem.hessian_pattern
        if (given := self._given_pattern) is not None:
            self._given_pattern = sp.csr_array(problem.domain.free_block(given + given.T), dtype=bool)
        self._parts: dict[int, SecondDerivatives] = {}
        self._versions: dict[int, int] = {}

    def at(self, point: Point, weights: Mapping[int, Vector]) -> Sparse | None:
        """The sum over the functions that ``weights`` names. None if it is not finite; may raise ``TooDense``."""
        problem = self._problem
        for k in weights:
            if k not in self._parts:
                self._parts[k] = SecondDerivatives(_slopes_of(problem, k, point), self._given_pattern)
            if not self._parts[k].refresh(point, weights[k]):
                return None
        if (versions := {k: self._parts[k].version for k in weights}) != self._versions:
            self._lay_out(versions)
        values = np.concatenate([self._parts[k].values(weights[k]) for k in weights])
        lower = np.bincount(self._places, values, self._doubled.size) * self._doubled
        return with_data(self._template, lower[self._template.data])

    def _lay_out(self, versions: dict[int, int]) -> None:
        """Finds the place of each value in the lower triangle, and of each entry of that in the whole matrix."""
        n = self._problem.n
        rows, columns = map(np.concatenate, zip(*(self._parts[k].places() for k in versions), strict=True))
        triangle = sp.csc_array((n, n))
        if rows.size:
            triangle, self._places = lower_pattern(np.maximum(rows, columns), np.minimum(rows, columns), n)
        else:
            self._places = rows
        rows, columns, order = triangle.indices, row_indices(triangle), np.arange(triangle.nnz)
        off = rows != columns
        self._doubled, self._versions = np.where(off, 1.0, 2.0), versions
        both = np.r_[rows, columns[off]], np.r_[columns, rows[off]]
        self._template = sp.csr_array((np.r_[order, order[off]], both), shape=(n, n))


def _slopes_of(problem: Problem, k: int, point: Point) -> Slopes:
    function = problem.functions[k]
    if function.hessian is not None:
        return OperatorSlopes(problem, k)
    if not function.is_differenced:
        if is_operator(point.given_blocks[k]):
            raise TooDense
        return SuppliedSlopes(problem, k)
    if function.size > FEW_ROWS and problem.differences[k].pattern is None:
        raise TooDense
    return DifferencedSlopes(problem, k)

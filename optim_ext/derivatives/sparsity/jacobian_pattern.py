"""The pattern of a Jacobian that is differenced: the user's or a detected one, coloured, and open to repair.

A row that touches most of the variables would give each its own colour. Such rows are usually linear (a budget, a
normalisation), so their slopes are measured once and kept for as long as they predict the row's value.
"""

from functools import partial

import numpy as np
import scipy.sparse as sp

from optim_ext.derivatives.sparsity.colouring import coloured, ones_at
from optim_ext.derivatives.sparsity.probes import Response, find_pattern, generic_probes, outputs_at, spread_over
from optim_ext.linalg.arrays import EPS, Dense, Indices, Mask, Matrix, Sparse, Vector, is_finite, row_indices, with_data
from optim_ext.problem.domain import Domain
from optim_ext.problem.function import Function

SAMPLED_COLUMNS = 8
FEW_ROWS = 20  # this many dense rows take no great room
DENSE_SHARE = 0.3
CONSTANT = 1e-5  # of a row's largest slope: forward differences of a linear row vary by less


class JacobianPattern:
    """Entries to difference by colour, in the order of their columns; and the rows that are kept as constants."""

    def __init__(self, pattern: Sparse) -> None:
        self.shape = pattern.shape
        self._constant: Sparse = sp.csr_array(self.shape)
        self._measured_by: Response | None = None
        self._arrange(pattern)

    @property
    def used_columns(self) -> Mask:
        return np.bincount(self._template.indices, minlength=self.shape[1]) > 0

    def matrix(self, slopes: Vector) -> Sparse:
        """The Jacobian, from the slopes of the coloured entries."""
        return with_data(self._template, np.concatenate([slopes, self._constant.data])[self._template.data])

    def slopes_in(self, jacobian: Matrix) -> Vector:
        """The inverse of ``matrix``. The Jacobian may be dense, or older than the pattern."""
        rows, columns = self.colouring.rows, self.colouring.columns
        if not isinstance(jacobian, np.ndarray) and jacobian.indices is self._template.indices:
            return np.bincount(self._template.data, jacobian.data)[: rows.size]
        return jacobian[rows, columns] if rows.size else np.zeros(0)

    def keep_constant(self, response: Response, rows: Indices) -> None:
        """Measures these rows one variable at a time, and presumes them linear."""
        self._constant, self._measured_by = _swept(response, rows), response
        others = np.isin(self.colouring.rows, rows, invert=True)
        self._arrange(ones_at(self.colouring.rows[others], self.colouring.columns[others], self.shape))

    def release_curved(self, x: Vector, values: Vector) -> None:
        """Colours from now on those of the constant rows that do not predict ``values``."""
        if self._measured_by is None or not self._constant.nnz:
            return
        constant, first = self._constant, self._measured_by
        rounding = 10 * EPS * (np.abs(first.values) + abs(constant) @ np.abs(first.x))
        allowed = rounding * (1 + np.linalg.norm((x - first.x) / first.steps))
        curved = ~(np.abs(values - first.values - constant @ (x - first.x)) <= allowed) & (np.diff(constant.indptr) > 0)
        if curved.any():
            self._arrange(self._released(curved))

    def extend(self, response: Response, rows: Indices) -> None:
        """Adds what ``response`` shows of these rows."""
        found_rows, found_columns, long_rows = find_pattern(response, rows, _longest_row(self.shape[1]))
        found = ones_at(found_rows, found_columns, self.shape)
        if long_rows.size:
            found = found + _swept(response, long_rows).astype(bool)
        self._arrange(self._released(np.isin(np.arange(self.shape[0]), rows)) + found)

    def _released(self, rows: Mask) -> Sparse:
        """Drops these rows from the constant ones, and returns the pattern to colour with them in it."""
        entries = self._constant.tocoo()
        goes = rows[entries.row]
        self._constant = sp.csr_array((entries.data[~goes], (entries.row[~goes], entries.col[~goes])), self.shape)
        return self._coloured_part + ones_at(entries.row[goes], entries.col[goes], self.shape)

    def _arrange(self, pattern: Sparse) -> None:
        self._coloured_part = pattern.astype(bool)
        by_column = sp.csr_array(pattern.T)
        self.colouring = coloured(by_column.indices, row_indices(by_column), self.shape[1])
        rows = np.concatenate([self.colouring.rows, row_indices(self._constant)])
        columns = np.concatenate([self.colouring.columns, self._constant.indices])
        self._template = sp.csr_array((np.arange(rows.size), (rows, columns)), shape=self.shape)


def pattern_of(function: Function, domain: Domain, x: Vector, detect: bool) -> JacobianPattern | None:
    """The user's pattern or, with ``detect``, what probes near ``x`` show. None where a pattern would save nothing."""
    given, n = function.jacobian_pattern, x.size
    pattern = None if given is None else JacobianPattern(domain.free_columns(given))
    if not detect:
        return pattern
    if pattern is not None:
        long_rows = np.flatnonzero(np.bincount(pattern.colouring.rows) > DENSE_SHARE * n)
        if 0 < long_rows.size <= FEW_ROWS and (response := _generic_response(function, domain, x)):
            pattern.keep_constant(response, long_rows)
        return pattern
    response = _generic_response(function, domain, x)
    if response is None or _looks_dense(response):
        return None
    rows, columns, long_rows = find_pattern(response, np.arange(function.size), _longest_row(n))
    pattern = JacobianPattern(ones_at(rows, columns, (function.size, n)))
    if long_rows.size:
        pattern.keep_constant(response, long_rows)
    return pattern


def pattern_seen_in(jacobians: list[Dense], function: Function, domain: Domain, x: Vector) -> JacobianPattern | None:
    """What a few dense Jacobians have in common, which costs no search. None unless it saves half the evaluations."""
    seen = np.array(jacobians)
    is_constant = (np.ptp(seen, axis=0) <= CONSTANT * np.abs(seen).max(axis=(0, 2))[:, None]).all(axis=1)
    entries = seen.any(axis=0) & ~is_constant[:, None]
    if entries.sum(axis=1).max(initial=0) > x.size / 2:
        return None
    pattern = JacobianPattern(sp.csr_array(entries))
    if len(pattern.colouring.groups) > x.size / 2:
        return None
    if is_constant.any():
        if (response := _generic_response(function, domain, x)) is None:
            return None
        pattern.keep_constant(response, np.flatnonzero(is_constant))
    return pattern


def _longest_row(n: int) -> int:
    return max(2 * int(n**0.5), 16)


def _generic_response(function: Function, domain: Domain, x: Vector) -> Response | None:
    evaluate = partial(outputs_at, function, domain)
    for base, steps in generic_probes(domain, x):
        values, further = evaluate([base.copy(), base + steps])
        if is_finite(values) and is_finite(further) and steps.all():
            return Response(evaluate, base, values, steps)
    return None


def _looks_dense(response: Response) -> bool:
    if response.values.size <= FEW_ROWS:
        return False
    sample = spread_over(np.arange(response.x.size), SAMPLED_COLUMNS)
    lengths = [np.count_nonzero(rows) for rows in response.affected(sample[:, None])]
    return bool(np.median(lengths) > max(DENSE_SHARE * response.values.size, FEW_ROWS))


def _swept(response: Response, rows: Indices) -> Sparse:
    """The slopes of ``rows`` alone, by moving each variable in turn."""
    n, found_rows, slopes = response.x.size, [], []
    for step, change in zip(response.steps, response.changes(np.arange(n)[:, None]), strict=True):
        found_rows.append(rows[change[rows] != 0])
        slopes.append(change[found_rows[-1]] / step)
    columns = np.repeat(np.arange(n), [found.size for found in found_rows])
    return sp.csr_array(
        (np.concatenate(slopes), (np.concatenate(found_rows), columns)), shape=(response.values.size, n)
    )

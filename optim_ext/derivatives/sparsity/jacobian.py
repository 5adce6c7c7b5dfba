"""Sparse Jacobians from values: one evaluation for each colour, and one more to check the pattern."""

from functools import partial

import numpy as np

from optim_ext.derivatives.differences import COMPLEX_STEP, Differencer, step_factors
from optim_ext.derivatives.sparsity.colouring import Colouring
from optim_ext.derivatives.sparsity.jacobian_pattern import JacobianPattern
from optim_ext.derivatives.sparsity.probes import (
    REACHES,
    Response,
    lacks_entries,
    outputs_at,
    signed_steps,
    uneven_steps,
)
from optim_ext.linalg.arrays import (
    EPS,
    TINY,
    Dense,
    Indices,
    Matrix,
    Sparse,
    Vector,
    absolute,
    is_finite,
    scattered,
)
from optim_ext.problem.domain import Domain
from optim_ext.problem.function import Function
from optim_ext.problem.point import DifferenceError

MISPREDICTION = 1e-5  # of a row's terms: a larger error along a random direction makes its pattern suspect
MOST_REPAIRS = 3  # at one point


class SparseDifferencer(Differencer):
    """Inherits the formulas and their safeguards, to which each entry looks like a column with a single output."""

    def __init__(self, function: Function, domain: Domain, pattern: JacobianPattern) -> None:
        super().__init__(function, domain)
        self.pattern = pattern
        self._evaluate = partial(outputs_at, function, domain)
        self._turn = 0

    def jacobian(self, x: Vector, values: Vector) -> tuple[Matrix, DifferenceError | None]:
        self.pattern.release_curved(x, values)
        steps = self._steps(x, values, self.domain.lengths(x))
        jacobian, error = self._by_colours(x, values, steps)
        if not is_finite(jacobian) and self.domain.guards:
            x, values = self._clear_of_guards(x, values, steps)
            jacobian, error = self._by_colours(x, values, steps)
        for _ in range(MOST_REPAIRS):
            if not (is_finite(jacobian) and self._repaired(x, values, jacobian, error)):
                break
            jacobian, error = self._by_colours(x, values, steps)
        return jacobian, None if self.function.scheme == "cs" else error

    def sharpen(self, x: Vector, values: Vector) -> None:
        self._try_idle_variables(x, values)
        super().sharpen(x, values)

    def _calibration(
        self, x: Vector, values: Vector, columns: Indices, steps: Vector, noise: Vector
    ) -> tuple[Vector, Vector]:
        """A variable's step changes only as far as all its entries agree."""
        colouring, taken = self.pattern.colouring, np.bincount(columns, steps, x.size)
        chosen = np.isin(colouring.columns, columns)
        rows, variables = colouring.rows[chosen], colouring.columns[chosen]
        slopes, bends, lengths = self._derivatives(x, values, variables, taken[variables])
        terms = np.bincount(rows, np.abs(x[variables] * slopes[:, 0]), values.size)
        units = (lengths / (np.maximum(noise, EPS * terms) + TINY)[rows])[:, None]
        factors = step_factors(np.abs(slopes) * units, np.abs(bends) * lengths[:, None] * units)
        least, most = np.full(x.size, np.inf), np.zeros(x.size)
        np.minimum.at(least, variables, factors)
        np.maximum.at(most, variables, factors)
        taken[variables] = lengths
        return np.where(most > 0, np.clip(1.0, least, most), 1.0)[columns], taken[columns]

    def _by_colours(self, x: Vector, values: Vector, steps: Vector) -> tuple[Sparse, DifferenceError]:
        columns, steps = self.pattern.colouring.columns, steps.copy()
        if self.function.scheme == "cs":
            slopes = self._complex_step(x)
        else:
            slopes, _, steps[columns] = self._derivatives(x, values, columns, steps[columns])
        jacobian = self.pattern.matrix(slopes.ravel())
        sizes = absolute(jacobian)
        return jacobian, self._error(np.abs(values) + sizes @ np.abs(x), sizes @ self.domain.lengths(x), steps)

    def _changes(self, x: Vector, values: Vector, columns: Indices, offsets: Vector) -> tuple[Vector, Dense]:
        """``columns`` names a variable once for each of its entries."""
        colouring = self.pattern.colouring
        if columns.size < colouring.columns.size:
            colouring = Colouring(colouring.rows[np.isin(colouring.columns, columns)], columns, colouring.colours)
        moved = x.copy()
        moved[columns] += offsets
        stuck = columns[moved[columns] == x[columns]]
        moved[stuck] = np.nextafter(x[stuck], np.copysign(np.inf, offsets[moved[columns] == x[columns]]))
        moved = self.domain.clip(moved)

        def rises_by(colouring: Colouring) -> Vector:
            points = (_with(x, group, moved) for group in colouring.groups)
            return colouring.pick(self._evaluate(points)) - values[colouring.rows]

        rises = rises_by(colouring)
        # One variable that crosses an edge of the function may spoil its whole group, so those are moved alone.
        if (spoilt := _whole_columns(columns, ~np.isfinite(rises))).any():
            rises[spoilt] = rises_by(Colouring(colouring.rows[spoilt], columns[spoilt], np.arange(x.size)))
            rises[_whole_columns(columns, ~np.isfinite(rises))] = np.nan
        return (moved - x)[columns], rises[:, None]

    def _complex_step(self, x: Vector) -> Dense:
        assert self.function.value is not None
        colouring, free, steps = self.pattern.colouring, self.domain.free, COMPLEX_STEP * self.domain.lengths(x)
        origin = self.domain.embed(x).astype(complex)
        moved = origin + 1j * np.bincount(free, steps, origin.size)
        points = (_with(origin, free[group], moved) for group in colouring.groups)
        rises = self.function.value.batch(points, lambda result: np.imag(np.ravel(result)).astype(float))
        return colouring.pick(rises) / steps[colouring.columns]

    def _repaired(self, x: Vector, values: Vector, jacobian: Sparse, error: DifferenceError) -> bool:
        """Checks ``jacobian`` along a random direction. Returns whether that led to new entries in the pattern."""
        self._turn += 1
        offset = signed_steps(self.domain, x, error.steps * np.abs(scattered(x.size, self._turn)))
        near = Response(self._evaluate, x, values, offset)
        change = 4 * near.along(offset / 2) - near.along(offset) if self.central else near.along(offset)
        entries = np.diff(jacobian.indptr)
        allowed = MISPREDICTION * (absolute(jacobian) @ np.abs(offset)) + error.noise * (10 + np.sqrt(entries))
        suspects = np.flatnonzero(np.abs(change - jacobian @ offset) > allowed)
        if not suspects.size:
            return False
        lengths = np.maximum(np.abs(uneven_steps(self.domain, x, REACHES[0])), 10 * np.abs(offset))
        wide = Response(self._evaluate, x, values, signed_steps(self.domain, x, lengths))
        if not lacks_entries(wide, jacobian, suspects, self._turn):
            return False
        self.pattern.extend(wide, suspects)
        return True

    def _try_idle_variables(self, x: Vector, values: Vector) -> None:
        """A variable that seems to do nothing may be one whose units are so large that no probe has moved it."""
        idle = ~self.pattern.used_columns
        if idle.any():
            lengths = idle * np.maximum(self.domain.lengths(x), 1.0) * np.abs(scattered(x.size))
            far = Response(self._evaluate, x, values, signed_steps(self.domain, x, lengths))
            if (rows := np.flatnonzero(np.abs(far.along(far.steps)) > 0)).size:
                self.pattern.extend(far, rows)


def _with(x: Vector, group: Indices, moved: Vector) -> Vector:
    point = x.copy()
    point[group] = moved[group]
    return point


def _whole_columns(columns: Indices, marked: Vector) -> Vector:
    """Marks every entry of a column that has a marked entry."""
    return np.isin(columns, columns[marked]) if marked.any() else marked

"""The problem as every solver sees it: ``min f(x)`` subject to ``cl <= c(x) <= cu`` and ``xl <= x <= xu``."""

from collections.abc import Callable, Iterable, Sequence
from itertools import accumulate, pairwise
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp

from optim_ext.linalg.arrays import (
    EPS,
    Mask,
    Matrix,
    Vector,
    is_finite,
    largest,
    stacked,
    to_dense,
)
from optim_ext.linalg.magnitude import Magnitude
from optim_ext.problem.domain import Domain, Guard
from optim_ext.problem.function import Function
from optim_ext.problem.point import NO_ROWS, DifferenceError, Point

SMALL = 150  # up to this many free variables, dense arrays are quicker than sparse ones
MIDDLING = 320  # and up to this many, if nothing about the problem came sparse
SMALL_JACOBIAN = 200_000  # ... unless a sparse Jacobian would have more entries than this
MOST_SHARPENINGS = 3
UNIT_WEIGHT = np.ones(1)


class Norm(Protocol):
    """How the outputs of ``fun`` become the objective."""

    def value(self, outputs: Vector) -> float: ...

    def weights(self, outputs: Vector) -> Vector:
        """A (sub)gradient of ``value``."""


class Differencer(Protocol):
    """What gives the Jacobian of a function that came without one."""

    pattern: Any

    def jacobian(self, x: Vector, values: Vector) -> tuple[Matrix, DifferenceError | None]: ...

    def sharpen(self, x: Vector, values: Vector) -> None: ...


class Problem:
    """Evaluates the user's functions over the free variables, in the user's units.

    A ``small`` problem has dense matrices throughout. Otherwise each is CSR, dense or an operator, as it came.
    """

    def __init__(
        self,
        domain: Domain,
        functions: Sequence[Function],
        cl: Vector,
        cu: Vector,
        keep_feasible: Mask,
        differencer: Callable[[Function, Domain, bool], Differencer],
        norm: Norm | None = None,
        dense: bool | None = None,
    ) -> None:
        """``functions`` is the objective and then the constraints. Without a ``norm``, the objective is a scalar."""
        self.domain, self.functions, self.norm = domain, list(functions), norm
        self.xl, self.xu, self.cl, self.cu, self.keep_feasible = domain.lower, domain.upper, cl, cu, keep_feasible
        self.n, self.m = domain.free.size, cl.size
        self.objective, self.constraints = self.functions[0], self.functions[1:]
        self.rows = [slice(*ends) for ends in pairwise(accumulate((f.size for f in self.constraints), initial=0))]
        self.object_sizes = [size for f in self.constraints for size in f.parts or [f.size]]  # as the user wrote them
        self.is_linear = np.zeros(self.m, bool)
        self.small = self.n <= SMALL and self.n * self.m <= SMALL_JACOBIAN if dense is None else dense
        self._may_be_small = dense is None and norm is None and self.n <= MIDDLING and self.n * self.m <= SMALL_JACOBIAN
        self.hessian_pattern: Matrix | None = None  # the user's, for the Lagrangian
        self.differentiations = 0
        self.measured_bend = 0.0  # how much a typical variable bends the objective over its length, if that is known
        self._zeros = np.zeros(self.n)
        self._differencer = differencer
        self.restart_differences()
        self._linear = {k: self._shaped(f.matrix) for k, f in enumerate(self.functions) if f.is_linear}
        self._no_rows = np.zeros((0, self.n)) if self.small else sp.csr_array((0, self.n))
        for function, rows in zip(self.constraints, self.rows, strict=True):
            self.is_linear[rows] = function.is_linear
            if np.count_nonzero(kept := keep_feasible[rows]):
                limits = np.where(kept, cl[rows], -np.inf), np.where(kept, cu[rows], np.inf)
                domain.guards.append(Guard(function, *limits))

    def restart_differences(self, is_kinked: bool = False) -> None:
        """Forgets all that differences have shown: their patterns, steps and noise."""
        self.differences = {
            k: self._differencer(f, self.domain, is_kinked) for k, f in enumerate(self.functions) if f.is_differenced
        }
        self.sharpenings = 0
        self._sharpened_at: Vector | None = None
        self.measured_noise: Vector | None = None  # in the outputs of fun and then in the rows

    def evaluate(self, x: Vector) -> Point:
        """The values at ``x``, moved into the bounds. ``f`` is infinite where a step must be rejected."""
        x = self.domain.clip(x)
        if x.dot(self._zeros):  # which is NaN unless x is finite
            return Point(x, np.inf, NO_ROWS, np.full(self.m, np.nan))
        full = self.domain.embed(x)
        if not self.domain.guards:
            return self.assemble(x, [function(full) for function in self.functions])
        known = {guard.function: guard.function(full) for guard in self.domain.guards}
        margin = np.min([guard.margin(known[guard.function]) for guard in self.domain.guards])
        if not margin >= 0:
            return Point(x, np.inf, NO_ROWS, np.full(self.m, np.nan))
        if margin > self.domain.anchor_margin:
            self.domain.anchor, self.domain.anchor_margin = x, float(margin)
        return self.assemble(x, [known[f] if f in known else f(full) for f in self.functions])

    def evaluate_each(self, points: Iterable[Vector]) -> list[Point]:
        """Workers get the points as one batch.

        Without them each point gets all the functions in turn, since those often share a simulation through a cache.
        """
        call, domain = self.objective.value, self.domain
        if call is None or call.session.mapper is None or domain.guards:
            return [self.evaluate(x) for x in points]
        points = [domain.clip(x) for x in points]
        if not is_finite(np.array(points)):
            return [self.evaluate(x) for x in points]
        values = [function.at_each([domain.embed(x).copy() for x in points]) for function in self.functions]
        return [self.assemble(x, there) for x, *there in zip(points, *values, strict=True)]

    def assemble(self, x: Vector, values: Sequence[Vector]) -> Point:
        """The point at which the functions have these values."""
        outputs, c, violation, violations = values[0], NO_ROWS, 0.0, NO_ROWS
        f = outputs.item(0) if self.norm is None else self.norm.value(outputs)
        if self.m:
            c = values[1] if len(values) == 2 else np.concatenate(values[1:])
            violations = np.abs(self.excess(c))
            violation = violations.item(violations.argmax())
        finite = abs(f) < np.inf and violation < np.inf and (self.norm is None or is_finite(outputs))
        return Point(x, f, outputs, c, violation, violations) if finite else Point(x, np.inf, outputs, c)

    def excess(self, c: Vector) -> Vector:
        """How far each row is above its upper limit or, if negative, below its lower one."""
        return c - np.minimum(np.maximum(c, self.cl), self.cu)

    def differentiate(self, point: Point) -> bool:
        """Adds first derivatives to ``point``. If they are not finite, returns False: reject the step."""
        full, blocks, shaped, errors = self.domain.embed(point.x), [], [], {}
        self.differentiations += 1
        for k, function in enumerate(self.functions):
            if function.is_linear:
                blocks.append(function.matrix)
                shaped.append(self._linear[k])
                continue
            if function.jacobian is not None:
                blocks.append(function.jacobian(full))
                shaped.append(self._shaped(blocks[-1], is_gradient=k == 0 and self.norm is None))
            else:
                block, error = self._differenced(k, point.x, self.values_of(k, point))
                blocks.append(None)
                shaped.append(block)
                if error is not None:
                    errors[k] = error
            if not is_finite(shaped[-1]):
                return False
        point.given_blocks, point.blocks, point.errors, point.output_jacobian = blocks, shaped, errors, shaped[0]
        point.jacobian = stacked(shaped[1:]) if self.constraints else self._no_rows
        if self.norm is None:
            point.weights, point.gradient = UNIT_WEIGHT, shaped[0][0]
        else:
            point.reweigh(self.norm.weights(point.outputs))
        return True

    def sharpen(self, point: Point) -> bool:
        """Differences ``point`` again, with more care. Returns False if there is nothing to gain by that."""
        if not point.errors or self.sharpenings >= MOST_SHARPENINGS:
            return False
        last = self._sharpened_at
        if last is not None and largest((point.x - last) / self.domain.lengths(point.x)) < 0.01:
            return False
        self.sharpenings, self._sharpened_at = self.sharpenings + 1, point.x
        for k, differences in self.differences.items():
            differences.sharpen(point.x, self.values_of(k, point))
        return self.differentiate(point)

    def noise(self, point: Point, y: Vector) -> float:
        """A change in ``f + y @ c`` that is too small to believe. A step that predicts no more cannot be tested."""
        noise = 10 * EPS * (abs(point.f) + float(np.abs(point.gradient).dot(np.abs(point.x))))
        for k, error in point.errors.items():
            noise += 2 * float(np.abs(self.weights_of(k, point, y)).dot(error.noise))
        if self.measured_noise is not None:
            noise += 2 * float(np.abs(np.concatenate([point.weights, y])) @ self.measured_noise)
        return noise

    def row_noise(self, point: Point) -> Vector:
        """The same for each row."""
        noise = 4 * EPS * (np.abs(point.c) + Magnitude(point.jacobian).times(np.abs(point.x)))
        for k, error in point.errors.items():
            if k:
                noise[self.rows[k - 1]] += 2 * error.noise
        return noise if self.measured_noise is None else noise + self.measured_noise[point.outputs.size :]

    def settle_form(self, start: Point) -> None:
        """Makes a problem of middling size ``small`` if its first derivatives have all come as arrays."""
        if self.small or not self._may_be_small or any(function.hessian for function in self.functions):
            return
        # Differenced rows have shown their pattern by now. That helps unless the objective costs n calls anyway.
        blocks = start.given_blocks if start.given_blocks[0] is None else start.blocks
        if self.hessian_pattern is None and all(block is None or isinstance(block, np.ndarray) for block in blocks):
            self.small, self._no_rows = True, np.zeros((0, self.n))
            start.blocks = [to_dense(block) for block in start.blocks]
            start.output_jacobian, start.jacobian = start.blocks[0], to_dense(start.jacobian)

    def jacobian_of(self, k: int, x: Vector) -> Matrix:
        """The Jacobian of the nonlinear ``functions[k]`` alone, at a point that is not an iterate."""
        function, full = self.functions[k], self.domain.embed(x)
        if function.jacobian is None:
            return self._differenced(k, x, function(full))[0]
        return self._shaped(function.jacobian(full))

    def values_of(self, k: int, point: Point) -> Vector:
        """The outputs of ``functions[k]``."""
        return point.c[self.rows[k - 1]] if k else point.outputs

    def weights_of(self, k: int, point: Point, y: Vector) -> Vector:
        """What multiplies the outputs of ``functions[k]`` in the Lagrangian."""
        return y[self.rows[k - 1]] if k else point.weights

    def row_name(self, row: int) -> str:
        function, rows = next((f, r) for f, r in zip(self.constraints, self.rows, strict=True) if row < r.stop)
        name, index = function.locate(row - rows.start)
        return f"{name} row {index[0]}" if index else name

    def _differenced(self, k: int, x: Vector, values: Vector) -> tuple[Matrix, DifferenceError | None]:
        jacobian, error = self.differences[k].jacobian(x, values)
        return to_dense(jacobian) if self.small or (k == 0 and self.norm is None) else jacobian, error

    def _shaped(self, jacobian: Matrix, is_gradient: bool = False) -> Matrix:
        if type(jacobian) is not np.ndarray and (is_gradient or self.small):
            jacobian = to_dense(jacobian)
        return self.domain.free_columns(jacobian)

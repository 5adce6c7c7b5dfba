"""The entries of one function's first derivative, as a vector function that can be differenced in its turn.

Differencing the entries of a Jacobian one by one, rather than their weighted sum ``J'y``, takes far fewer colours
(an entry depends on a few variables, a component of ``J'y`` on all its variable's neighbours), and what it gives
does not depend on the multipliers.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from functools import partial

import numpy as np

from optim_ext.derivatives.sparsity.colouring import Colouring
from optim_ext.derivatives.sparsity.probes import Response, generic_probes, outputs_at, signed_steps
from optim_ext.linalg.arrays import EPS, TINY, Indices, Matrix, Vector, absolute
from optim_ext.linalg.pattern import entry_keys, same_pattern
from optim_ext.problem.point import Point
from optim_ext.problem.problem import Problem

NO_ENTRIES = np.zeros(0, np.intp)
LONGEST_VALUE_STEP = 2e-2  # relative; it suits single precision


class Slopes(ABC):
    step = 1e-6  # relative; longer than rounding error needs, since Newton's method forgives truncation, not noise
    accuracy = 1e-4  # the relative error in a predicted change at which the second derivatives are measured again
    is_weighted = False  # whether the multipliers are already in the entries

    def __init__(self, problem: Problem, k: int) -> None:
        self.problem, self.domain, self.k, self.function = problem, problem.domain, k, problem.functions[k]
        self.rows = self.columns = NO_ENTRIES  # of each entry; the columns count the free variables
        self.latest: Vector | None = None  # the entries at the iterate, if they come free
        self.latest_noise: Vector | float = 0.0

    @abstractmethod
    def follow(self, point: Point) -> bool:
        """Moves on to an iterate. Returns whether the set of entries has changed."""

    @abstractmethod
    def response(self, x: Vector, steps: Vector, weights: Vector) -> Response: ...


class SuppliedSlopes(Slopes):
    """The user's Jacobian or gradient, at every entry that has been seen in it."""

    _keys = NO_ENTRIES  # positions in the flattened Jacobian over all the variables
    _layout: tuple[Matrix, Indices] | None = None  # the last sparse pattern, and where it has each of the entries

    def follow(self, point: Point) -> bool:
        here, free_part = point.given_blocks[self.k], point.blocks[self.k]
        if self.latest is not None:
            self.latest = self._entries(here)
            stored = free_part if isinstance(free_part, np.ndarray) else free_part.data
            if np.count_nonzero(stored) == np.count_nonzero(self.latest):
                return False
        base, _ = next(generic_probes(self.domain, point.x))
        seen = [_keys_of(jacobian) for jacobian in (here, self._jacobian(base)) if jacobian is not None]
        keys = np.sort(np.concatenate([self._keys, *seen]), kind="stable")
        positions = np.full(self.domain.full_size, -1)
        positions[self.domain.free] = np.arange(self.domain.free.size)
        rows, columns = np.divmod(keys, positions.size)
        kept = (np.diff(keys, prepend=-1) > 0) & (positions[columns] >= 0)
        self._keys, self.rows, self.columns, self._layout = keys[kept], rows[kept], positions[columns[kept]], None
        self.latest = self._entries(here)
        return True

    def response(self, x: Vector, steps: Vector, weights: Vector) -> Response:
        return Response(self._evaluate, x, self._entries(self._jacobian(x)), steps)

    def _evaluate(self, points: Iterable[Vector]) -> Iterator[Vector]:
        return (self._entries(self._jacobian(point)) for point in points)

    def _jacobian(self, x: Vector) -> Matrix | None:
        assert self.function.jacobian is not None
        return self.function.jacobian(self.domain.embed(x)) if self.domain.allows(x, self.function) else None

    def _entries(self, jacobian: Matrix | None) -> Vector:
        if jacobian is None:
            return np.full(self._keys.size, np.nan)
        if isinstance(jacobian, np.ndarray):
            return jacobian.take(self._keys)
        if self._layout is None or not same_pattern(jacobian, self._layout[0]):
            keys = np.append(_keys_of(jacobian), -1)
            places = np.searchsorted(keys[:-1], self._keys)
            self._layout = jacobian, np.where(keys[places] == self._keys, places, -1)
        return np.append(jacobian.data, 0.0).take(self._layout[1])


class DifferencedSlopes(Slopes):
    """Forward differences with long steps, which stay the same while the point moves so that their bias cancels."""

    step = EPS**0.25
    accuracy = 5e-3  # each colour costs a whole differenced Jacobian
    _colouring: Colouring | None = None
    _noise: Vector  # in each output

    def follow(self, point: Point) -> bool:
        pattern, jacobian, before = self.problem.differences[self.k].pattern, point.blocks[self.k], self._colouring
        if pattern is not None:
            self._colouring = pattern.colouring
        elif self._colouring is None:
            rows, columns = np.indices(jacobian.shape).reshape(2, -1)
            self._colouring = Colouring(rows, columns, np.arange(point.x.size))
        self.rows, self.columns = self._colouring.rows, self._colouring.columns
        self.latest = jacobian.ravel() if pattern is None else pattern.slopes_in(jacobian)
        terms = np.abs(self.problem.values_of(self.k, point)) + absolute(jacobian) @ self.domain.lengths(point.x)
        self._noise = EPS * terms
        if (error := point.errors.get(self.k)) is not None:
            self._noise = np.maximum(self._noise, error.noise)
            self.latest_noise = error.noise[self.rows] / error.steps[self.columns]
        self.step = float(np.clip(np.median(self._noise / (terms + TINY)) ** 0.25, self.step, LONGEST_VALUE_STEP))
        return self._colouring is not before

    def response(self, x: Vector, steps: Vector, weights: Vector) -> Response:
        inner = signed_steps(self.domain, x, self.step * np.minimum(self.domain.lengths(x), self.domain.width))
        evaluate = partial(self._evaluate, inner)
        (values,) = evaluate([x])
        return Response(evaluate, x, values, steps, 4 * self._noise[self.rows] / np.abs(inner[self.columns]))

    def _evaluate(self, steps: Vector, points: Iterable[Vector]) -> Iterator[Vector]:
        assert self._colouring is not None
        evaluate = partial(outputs_at, self.function, self.domain)
        for point in points:
            (values,) = evaluate([point.copy()])
            yield Response(evaluate, point, values, (point + steps) - point).slopes(self._colouring)


class OperatorSlopes(Slopes):
    """The weighted gradient, known only by how it changes: ``hessp``, or a Hessian that is an operator."""

    is_weighted = True

    def follow(self, point: Point) -> bool:
        is_first = not self.columns.size
        self.rows, self.columns = np.zeros(point.x.size, np.intp), np.arange(point.x.size)
        return is_first

    def response(self, x: Vector, steps: Vector, weights: Vector) -> Response:
        assert self.function.hessian is not None
        hessian = self.domain.free_block(self.function.hessian(self.domain.embed(x), weights))
        return Response(lambda points: (hessian @ (point - x) for point in points), x, np.zeros(x.size), steps)


def _keys_of(jacobian: Matrix) -> Indices:
    return np.flatnonzero(jacobian) if isinstance(jacobian, np.ndarray) else entry_keys(jacobian)

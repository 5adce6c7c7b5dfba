"""The Hessian of the Lagrangian, from the user's second derivatives and from differences of gradients."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from optim_ext.derivatives.sparsity.hessian import SparseHessian
from optim_ext.derivatives.sparsity.second_derivatives import TooDense
from optim_ext.linalg.arrays import (
    EPS,
    Dense,
    Matrix,
    Sparse,
    Vector,
    is_finite,
    is_operator,
    largest,
    summed,
    to_dense,
)
from optim_ext.problem.point import Point
from optim_ext.problem.problem import SMALL, Problem


class Hessians:
    """Second derivatives of ``weight * f + y @ c``. The parts that the user did not give are differenced."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        curved = [(k, function) for k, function in enumerate(problem.functions) if not function.is_linear]
        self._given = [k for k, function in curved if function.hessian is not None]
        self._missing = [k for k, function in curved if function.hessian is None]
        has_model = any(function.update_hessian for _, function in curved)
        self.is_exact = not (self._missing or has_model)
        # Differencing the missing parts is worth its cost if the user asked, or gave the objective's part.
        self.is_wanted = self.is_exact or has_model or any(function.wants_differenced_hessian for _, function in curved)
        self.is_wanted |= 0 in self._given and not any(function.is_differenced for _, function in curved)
        from_values = any(problem.functions[k].is_differenced for k in self._missing)
        self._step = EPS**0.25 if from_values else EPS**0.5
        self._resolution = EPS**0.5 if from_values else EPS**0.75  # the shortest step, relative to |x|
        self._taught: dict[int, Point] = {}  # the last point that each of the user's models has learnt from
        self.is_too_dense = False
        self._sparse: SparseHessian | None = None

    def given(self, point: Point, y: Vector, weight: float = 1.0) -> Matrix | None:
        """The sum of the user's parts, dense, CSR or an operator as they came; None if there are none."""
        return self._sum(list(self._given_terms(point, y, weight).values()))

    def matrix(self, point: Point, y: Vector, weight: float = 1.0) -> Matrix | None:
        """The whole Hessian, dense or CSR. None if it is not finite, or if it is large and not sparse.

        Once a large Hessian has proved dense, ``is_too_dense`` is set and no more is spent on it.
        """
        if self.is_too_dense:
            return None
        n, terms = self.problem.n, self._given_terms(point, y, weight)
        if n <= SMALL or self.problem.small:
            hessian = self._sum([to_dense(term) if is_operator(term) else term for term in terms.values()])
            if self._missing:
                columns = self._differenced_columns(point, self._missing_weights(point, y, weight))
                hessian = (columns + columns.T) / 2 + (0.0 if hessian is None else to_dense(hessian))
        else:
            hessian = self._sum([term for term in terms.values() if not is_operator(term)])
            if parts := self._missing + [k for k, term in terms.items() if is_operator(term)]:
                if (probed := self._probed(point, {k: self._weights(k, point, y, weight) for k in parts})) is None:
                    return None
                hessian = probed if hessian is None else summed([hessian, probed])
        if hessian is None:
            return np.zeros((n, n)) if self.problem.small else sp.csr_array((n, n))
        return hessian if is_finite(hessian) else None

    def operator(self, point: Point, y: Vector, weight: float = 1.0) -> Matrix:
        """Anything that multiplies by the whole Hessian with ``@``. A product may cost a gradient."""
        n, given = self.problem.n, self.given(point, y, weight)
        terms = [] if given is None else [given]
        if self._missing:
            weights = self._missing_weights(point, y, weight)
            terms.append(
                LinearOperator((n, n), lambda v: self._differenced_product(point, weights, v.ravel()), dtype=float)
            )
        return summed(terms) if terms else sp.csr_array((n, n))

    def _given_terms(self, point: Point, y: Vector, weight: float) -> dict[int, Matrix]:
        full, terms = self.problem.domain.embed(point.x), {}
        for k in self._given:
            weights, hessian = self._weights(k, point, y, weight), self.problem.functions[k].hessian
            if hessian is not None and np.count_nonzero(weights):
                term = hessian(full, weights)
                if self.problem.functions[k].update_hessian:
                    self._teach(k, point, y)
                    term = term if k else weight * term
                terms[k] = to_dense(term) if self.problem.small else term
        return terms

    def _teach(self, k: int, point: Point, y: Vector) -> None:
        last, domain, update = self._taught.get(k, point), self.problem.domain, self.problem.functions[k].update_hessian
        weights, self._taught[k] = self.problem.weights_of(k, point, y), point
        step, change = point.x - last.x, weights @ point.blocks[k] - weights @ last.blocks[k]
        if update and step.any() and change.any():
            update(*(np.bincount(domain.free, part, domain.full_size) for part in (step, change)))

    def _sum(self, terms: list[Matrix]) -> Matrix | None:
        return self.problem.domain.free_block(summed(terms)) if terms else None

    def _probed(self, point: Point, weights: dict[int, Vector]) -> Sparse | None:
        self._sparse = self._sparse or SparseHessian(self.problem)
        try:
            return self._sparse.at(point, weights)
        except TooDense:
            self.is_too_dense, self._sparse = True, None
            return None

    def _weights(self, k: int, point: Point, y: Vector, weight: float) -> Vector:
        return self.problem.weights_of(k, point, y) * (1.0 if k else weight)

    def _missing_weights(self, point: Point, y: Vector, weight: float) -> dict[int, Vector]:
        """Those of each function that has no Hessian, and is in the Lagrangian."""
        return {k: weights for k in self._missing if np.count_nonzero(weights := self._weights(k, point, y, weight))}

    def _reaches(self, x: Vector) -> Vector:
        """For each variable, the length of which a difference step is the share ``_step``."""
        domain = self.problem.domain
        lengths = np.maximum(domain.lengths(x), self._resolution / self._step * np.abs(x))
        return np.minimum(lengths, domain.width / (2 * self._step))

    def _differenced_columns(self, point: Point, weights: dict[int, Vector]) -> Dense:
        """The missing parts times each unit vector, as rows."""
        domain, x, units = self.problem.domain, point.x, np.eye(point.x.size)
        if domain.guards:
            return np.array([self._differenced_product(point, weights, unit) for unit in units])
        reach = 1 / self._reaches(x)
        offsets = self._step / reach
        signs = np.where(x + offsets > domain.upper, -1.0, 1.0)
        changes = [self._gradient_change(point, weights, moved) for moved in domain.clip(x + units * (signs * offsets))]
        return np.array(changes) * (signs * reach / self._step)[:, None]

    def _differenced_product(self, point: Point, weights: dict[int, Vector], direction: Vector) -> Vector:
        """The missing parts times ``direction``. Components that would leave the bounds are differenced backwards."""
        domain, x = self.problem.domain, point.x
        reach = largest(direction / self._reaches(x))
        if not reach > 0:
            return np.zeros(x.size)
        offset = direction * (self._step / reach)
        blocked = (x + offset < domain.lower) | (x + offset > domain.upper)
        product = np.zeros(x.size)
        for sign, part in ((1.0, np.where(blocked, 0.0, offset)), (-1.0, np.where(blocked, -offset, 0.0))):
            if part.any():
                if not domain.allows(domain.clip(x + part)):
                    sign, part = -sign, -part
                product += sign * self._gradient_change(point, weights, domain.inward(x, part))
        return product * (reach / self._step)

    def _gradient_change(self, point: Point, weights: dict[int, Vector], x: Vector) -> Vector:
        change = np.zeros(x.size)
        for k, factors in weights.items():
            change += factors @ self.problem.jacobian_of(k, x) - factors @ point.blocks[k]
        return change

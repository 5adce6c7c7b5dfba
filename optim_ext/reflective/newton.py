"""Solves the scaled Newton equations, or finds negative curvature, in the way that suits the Hessian's form."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from optim_ext.linalg.arrays import TINY, Matrix, Vector, absolute, is_operator, largest, scaled, scattered, submatrix
from optim_ext.linalg.cg import Iterate, conjugate_gradients
from optim_ext.linalg.dense import DenseCholesky
from optim_ext.linalg.low_rank import LowRankSum
from optim_ext.linalg.sparse import Backend
from optim_ext.reflective.factors import Factoriser, Solve
from optim_ext.reflective.subspace import Spectrum, Subspace

LEAST_LIFT = 1e-12  # of the largest row: enough to factor a matrix that is singular but not indefinite
FIRST_LIFT, LIFT_GROWTH = 1e-4, 10.0
INVERSE_ITERATIONS, DESCENTS = 4, 3
PROBE_ACCURACY = 1e-6
MOST_PROBES = 100  # the most products spent on looking for negative curvature at a stationary point
CHEAP_FACTOR = 30.0  # in products: conjugate gradients are not worth trying against this
TRIAL_SHARE = 0.25  # of a factorisation's cost: what conjugate gradients may spend on the first system


@dataclass(slots=True, eq=False, repr=False)
class System:
    """``M s = -gradient`` with ``M = D H D + diag(shift)``. A variable whose scale is zero does not move."""

    hessian: Matrix
    diagonal: Vector  # the sizes of the Hessian's diagonal entries, or estimates of them
    scale: Vector
    shift: Vector  # positive where the scale is zero
    gradient: Vector

    def times(self, vector: Vector) -> Vector:
        return self.scale * (self.hessian @ (self.scale * vector)) + self.shift * vector

    def span(self, newton: Vector | None, *directions: Vector) -> Subspace:
        """The subspace of the gradient and the given directions."""
        spanning = [*([] if newton is None else [newton]), *directions, self.gradient]
        return Subspace(newton, lambda: Spectrum.of_span(self.times, self.gradient, spanning))

    def probe(self) -> Vector:
        """A vector with a part along every eigenvector that matters."""
        return scattered(self.scale.size) * (self.scale > 0)


class NewtonSolver:
    """Tries conjugate gradients on a large matrix, and factors it from the moment that would have been cheaper."""

    def __init__(self, size: int, backend: Backend, small: bool) -> None:
        self.small, self._backend, self._size = small, backend, size
        self.accuracy = 0.0  # the relative residual at which conjugate gradients stop
        self._factors = backend.choice not in ("auto", "cg")
        self._may_factor = backend.choice != "cg"  # until a factor proves too large for the memory
        self._most_iterations = 2 * size + 20
        self._lift = 0.0  # that last made an indefinite matrix definite

    @cached_property
    def _factoriser(self) -> Factoriser:
        return Factoriser(self._size, self._backend)

    def solve(self, system: System) -> Subspace:
        """The subspace of the gradient and either the Newton step or a direction of negative curvature."""
        if self.small:
            return self._whole_space(system)
        if limit := self._iteration_limit(system.hessian):
            run = _iterate(system, -system.gradient, self.accuracy, limit)
            if run.converged or run.flat_direction is not None or not self._can_factor(system.hessian):
                self._backend.used = self._backend.used if self._backend.factorisations else "cg"
                if run.flat_direction is None:
                    return system.span(run.solution)
                return system.span(None, run.flat_direction, run.solution)
        self._factors = True
        try:
            solve = self._factoriser.factor(system.hessian, system.scale, system.shift)
        except MemoryError:
            if self._backend.choice != "auto":
                raise
            self._may_factor = False
            return self.solve(system)
        if solve:
            return system.span(-solve(system.gradient))
        if (solve := self._lifted_factor(system)) is None:
            return system.span(None)
        if self._lift == LEAST_LIFT:  # singular: a direction in the null space would only carry the step away
            return system.span(None, solve(system.gradient))
        return system.span(None, solve(system.gradient), _inverse_iteration(solve, system.probe()))

    def lowest_direction(self, system: System) -> Vector | None:
        """A unit vector of low curvature, whatever the gradient; None if the matrix seems positive definite."""
        direction = None
        if self.small:
            subspace = self._whole_space(system)
            direction = subspace.spectrum.vectors[:, 0] if subspace.newton is None else None
        elif self._factoriser.has_proved_definite(system.hessian, system.scale > 0):
            return None
        elif self._iteration_limit(system.hessian):
            sizes = system.scale * np.sqrt(system.diagonal)  # which the preconditioner divides by
            rhs = system.probe() * np.where(sizes > 0, sizes, largest(sizes) or 1.0)
            direction = _iterate(system, rhs, PROBE_ACCURACY, MOST_PROBES).flat_direction
        elif not self._factoriser.factor(system.hessian, system.scale, system.shift):
            solve = self._lifted_factor(system)
            direction = solve and _inverse_iteration(solve, system.probe())
        if direction is None:
            return None
        for _ in range(DESCENTS):  # of the Rayleigh quotient: CG stops at the first hint of negative curvature
            direction = Spectrum.of_span(system.times, direction, [direction, system.times(direction)]).vectors[:, 0]
        return direction

    def _can_factor(self, hessian: Matrix) -> bool:
        return self._may_factor and not is_operator(hessian)

    def _iteration_limit(self, hessian: Matrix) -> int:
        """For conjugate gradients: zero if the matrix is to be factored."""
        if not self._can_factor(hessian):
            return self._most_iterations
        cost = 0.0 if self._factors else self._factoriser.cost(hessian)
        limit = cost * (1.0 if self._backend.used == "cg" else TRIAL_SHARE)
        return int(min(limit, self._most_iterations)) if cost > CHEAP_FACTOR else 0

    def _whole_space(self, system: System) -> Subspace:
        """For a few variables, one call of LAPACK on the whole matrix is quicker than building a subspace."""
        scale, gradient = system.scale, system.gradient
        matrix = scale[:, None] * system.hessian * scale
        matrix.flat[:: scale.size + 1] += system.shift
        self._backend.count("dense")
        cholesky = DenseCholesky(matrix)

        def decompose() -> Spectrum:
            moving = scale.nonzero()[0]
            if moving.size in (0, scale.size):
                return Spectrum.of_matrix(matrix, gradient)
            part = Spectrum.of_matrix(submatrix(matrix, moving, moving), gradient[moving])
            vectors = np.zeros((scale.size, moving.size))
            vectors[moving] = part.vectors
            return Spectrum(part.curvatures, vectors, part.slopes)

        return Subspace(-cholesky.solve(gradient) if cholesky.definite else None, decompose)

    def _lifted_factor(self, system: System) -> Solve | None:
        """The factor of the matrix plus a multiple of the identity that is not much more than makes it definite."""
        if isinstance(system.hessian, LowRankSum):  # of a linear fit, and so at worst singular
            ceiling = largest(system.diagonal * system.scale**2) + TINY
        else:
            ceiling = largest(system.scale * (absolute(system.hessian) @ system.scale)) + TINY
        lift = self._lift / LIFT_GROWTH if self._lift > 2 * LIFT_GROWTH * LEAST_LIFT else LEAST_LIFT
        while lift < LIFT_GROWTH**2:  # beyond 1 the matrix is diagonally dominant
            solve = self._factoriser.factor(system.hessian, system.scale, system.shift + lift * ceiling)
            if solve is not None:
                self._lift = lift
                return solve
            lift = max(LIFT_GROWTH * lift, 0.0 if self._lift > LEAST_LIFT else FIRST_LIFT)
        return None


def _inverse_iteration(solve: Solve, vector: Vector) -> Vector:
    for _ in range(INVERSE_ITERATIONS):
        vector = solve(vector / largest(vector))
    return vector


def _iterate(system: System, rhs: Vector, accuracy: float, limit: int) -> Iterate:
    """Conjugate gradients on the variables that move, scaled so that the matrix has a unit diagonal."""
    hessian, size = system.hessian, rhs.size
    if is_operator(hessian) or isinstance(hessian, LowRankSum):
        diagonal = system.shift + system.scale**2 * system.diagonal
        diagonal = np.where(diagonal > 0, diagonal, 1.0)
        return conjugate_gradients(system.times, rhs, accuracy, limit, lambda residual: residual / diagonal)
    moving = system.scale.nonzero()[0]
    if moving.size < size:
        hessian = submatrix(hessian, moving, moving)
    scale, shift = system.scale[moving], system.shift[moving]
    diagonal = system.diagonal[moving] * scale**2 + shift
    balance = 1 / np.sqrt(np.where(diagonal > 0, diagonal, largest(diagonal) or 1.0))
    matrix, shift = scaled(hessian, scale * balance, scale * balance), shift * balance**2

    def times(vector: Vector) -> Vector:
        product = matrix @ vector
        product += shift * vector
        return product

    run = conjugate_gradients(times, rhs[moving] * balance, accuracy, limit)
    run.solution = np.bincount(moving, run.solution * balance, size)
    if run.flat_direction is not None:
        run.flat_direction = np.bincount(moving, run.flat_direction * balance, size)
    return run

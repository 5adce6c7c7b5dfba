"""Solves a convex program, in any units, or proves that it has no solution."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from time import perf_counter

import numpy as np
import scipy.sparse as sp

from optim_ext.linalg.arrays import Matrix, Vector, absolute, largest, scaled, submatrix
from optim_ext.linalg.kkt import KKTSystem
from optim_ext.linalg.products import product_with
from optim_ext.linalg.sparse import Backend
from optim_ext.linalg.threads import one_thread
from optim_ext.qp.certificates import farkas_weights, least_violation, nearest_point, proves_unbounded, steepest_ray
from optim_ext.qp.program import Ending, QuadraticProgram
from optim_ext.qp.proximal import ProximalRun

AIM = 1e-2  # of the tolerances: the last steps converge so fast that these digits are cheap
PATIENCE, LAST_PATIENCE = 25, 2  # steps without progress, before and after the tolerances are met
RUNAWAY = 1e8  # times the start's size: such variables or multipliers suggest that there is no solution
FAR = 1e10  # times its own size: how far a feasible point is taken along an unbounded ray, to show it
NO_LIMIT = 1e30
ROUNDED_CURVATURE = 1e-10  # of the diagonal: negative curvature below this is the rounding of a singular matrix


@dataclass(slots=True, eq=False, repr=False)
class Answer:
    """At a solution ``g + Hx + J'y + z = 0``. In an inconsistent program ``conflict`` has the rows' weights."""

    x: Vector
    y: Vector
    z: Vector
    ending: Ending
    is_feasible: bool = False
    conflict: Vector | None = None


@dataclass(slots=True, eq=False, repr=False)
class Demands:
    tolerance: float = 1e-7  # on the balance of forces; a tenth of it on the duality gap
    limit_tolerance: float = 1e-7  # which will do when no step gains any more
    feasibility: float = 1e-8
    deadline: float = np.inf
    most_steps: int = 500
    needs_proof: bool = True  # of why there is no solution
    observe: Callable[[Answer], None] | None = None  # sees each iterate from which a further step is taken


def is_convex(hessian: Matrix, backend: Backend) -> bool:
    """By diagonal dominance if possible, and otherwise by a factorisation."""
    n, diagonal = hessian.shape[0], hessian.diagonal()
    row_sums = product_with(absolute(hessian))(np.ones(n))
    if ((2 + ROUNDED_CURVATURE) * diagonal >= row_sums).all():
        return True
    curved = np.flatnonzero(row_sums)
    if not (diagonal[curved] > 0).all():
        return False
    balance, system = 1 / np.sqrt(diagonal[curved]), KKTSystem(backend)
    block = scaled(submatrix(hessian, curved, curved) if curved.size < n else hessian, balance, balance)
    no_rows = (np.zeros if isinstance(block, np.ndarray) else sp.csr_array)((0, curved.size))
    system.load(block, no_rows, stiff=False)
    return system.factor(np.full(curved.size, ROUNDED_CURVATURE), np.zeros(0))


def solve_convex(
    qp: QuadraticProgram, backend: Backend, guess: Vector, demands: Demands, row_terms: Vector | float = 0.0
) -> Answer:
    """A variable on which nothing depends stays at its ``guess``. No row may be soft.

    ``row_terms`` are the sizes of terms that have been moved into the rows' limits, whose rounding is still there.
    """
    (m, n), x = qp.jacobian.shape, np.minimum(np.maximum(guess, qp.lower), qp.upper)
    with one_thread(n * (n + m)):
        in_rows = product_with(absolute(qp.jacobian), transposed=True)(np.ones(m))
        free = np.flatnonzero(np.abs(qp.gradient) + np.abs(qp.hessian.diagonal()) + in_rows)
        if free.size in (0, n):
            return _Solve(qp, backend, x, row_terms, demands).answer()

        def embedded(answer: Answer) -> Answer:
            whole = x.copy()
            whole[free] = answer.x
            return replace(answer, x=whole, z=np.bincount(free, answer.z, n))

        hessian, jacobian = submatrix(qp.hessian, free, free), submatrix(qp.jacobian, None, free)
        rest = replace(qp, hessian=hessian, jacobian=jacobian)
        rest.gradient, rest.lower, rest.upper = qp.gradient[free], qp.lower[free], qp.upper[free]
        if observe := demands.observe:
            demands = replace(demands, observe=lambda answer: observe(embedded(answer)))
        return embedded(_Solve(rest, backend, x[free], row_terms, demands).answer())


class _Solve:
    """One run, and the decisions round it: when it is done, and what to make of it if it cannot be."""

    def __init__(
        self, qp: QuadraticProgram, backend: Backend, guess: Vector, row_terms: Vector | float, demands: Demands
    ) -> None:
        self._given, self._backend, self._row_terms, self._demands = qp, backend, row_terms, demands
        lower, row_lower = (np.where(low < -NO_LIMIT, -np.inf, low) for low in (qp.lower, qp.row_lower))
        upper, row_upper = (np.where(high > NO_LIMIT, np.inf, high) for high in (qp.upper, qp.row_upper))
        qp = replace(qp, lower=lower, upper=upper, row_lower=row_lower, row_upper=row_upper)
        self._run = ProximalRun(qp, KKTSystem(backend), guess, row_terms)
        self._best, self._least_rank = self._run.iterate, (np.inf, np.inf)
        self._least_residual = self._least_mu = np.inf

    def answer(self) -> Answer:
        run, demands, aim = self._run, self._demands, AIM * self._demands.tolerance
        may_land, may_doubt, idle_steps = True, demands.needs_proof, 0
        for _ in range(demands.most_steps):
            error = self._error()
            idle_steps = 0 if self._has_progressed(error) else idle_steps + 1
            if error <= aim or idle_steps >= (LAST_PATIENCE if self._is_met() else PATIENCE):
                break
            if may_land and error <= demands.tolerance:  # the face is often known some steps before the end
                if self._lands(aim, solve=True):
                    return self._answer(Ending.SOLVED)
                may_land = False
            if may_doubt and max(run.length, run.force) > RUNAWAY:
                if disproof := self._disproof():
                    return disproof
                may_doubt = False
            if demands.observe:
                demands.observe(self._answer(Ending.UNFINISHED))
            if perf_counter() > demands.deadline or not run.step(error, aim):
                break
        if run.iterate is not self._best:
            run.visit(self._best)
        if not self._is_met() and may_doubt and (disproof := self._disproof()):
            return disproof
        allowed = max(min(10 * self._error(), demands.limit_tolerance), aim)
        is_solved = self._lands(allowed, solve=True) or self._lands(allowed, solve=False) or self._is_met()
        return self._answer(Ending.SOLVED if is_solved else Ending.UNFINISHED)

    def _error(self) -> float:
        """The worst of the errors, on the scale of the tolerance."""
        errors, demands = self._run.errors, self._demands
        return max(errors.rows * demands.tolerance / demands.feasibility, errors.balance, 10 * errors.gap)

    def _is_feasible(self) -> bool:
        return self._run.errors.rows <= self._demands.feasibility

    def _is_met(self) -> bool:
        return not self._least_rank[0] and self._least_rank[1] <= self._demands.limit_tolerance

    def _has_progressed(self, error: float) -> bool:
        """Also keeps the best iterate, of which feasible ones come first."""
        run, (least_rows, least_error) = self._run, self._least_rank
        rank = (0.0 if self._is_feasible() else run.errors.rows, error)
        if rank < self._least_rank:
            self._best, self._least_rank = run.iterate, rank
        # While the multipliers grow to their size, or the objective falls to its own, no relative error need fall.
        residual, mu = largest(run.newton.row_residual), run.iterate.mean_product()
        if residual < 0.9 * self._least_residual and run.errors.rows > AIM * self._demands.feasibility:
            self._least_residual = residual
            return True
        if mu < 0.9 * self._least_mu and self._is_feasible() and not self._is_met():
            self._least_mu = mu
            return True
        return rank < (0.9 * least_rows, 0.9 * least_error)

    def _lands(self, allowed: float, solve: bool) -> bool:
        """Moves onto the active limits, if that leaves no more than this error."""
        run, inside = self._run, self._run.iterate
        if not inside.gap.size:
            return False
        run.land(self._error(), solve)
        if self._error() <= allowed and self._is_feasible():
            return True
        run.visit(inside)
        return False

    def _disproof(self) -> Answer | None:
        """The proof that there is no solution, if one can be found."""
        qp, units, feasibility = self._run.qp, self._run.units, self._demands.feasibility
        (m, n), row_terms = qp.jacobian.shape, self._row_terms * units.rows
        tight = Demands(1e-9, 1e-9, 1e-10, self._demands.deadline, most_steps=100, needs_proof=False)
        if self._least_rank[0]:
            least = solve_convex(least_violation(qp), self._backend, self._best.w[:n], tight, row_terms)
            if (weights := farkas_weights(qp, least.y, row_terms, AIM * feasibility)) is not None:
                return Answer(self._unscaled(least.x), np.zeros(m), np.zeros(n), Ending.INCONSISTENT, False, weights)
        ray = solve_convex(steepest_ray(qp), self._backend, np.zeros(n), tight).x
        if not proves_unbounded(qp, ray):
            return None
        tight.feasibility = feasibility
        nearest = solve_convex(nearest_point(qp), self._backend, np.zeros(n), tight, row_terms)
        x = self._unscaled(nearest.x + FAR * max(largest(nearest.x), 1.0) / largest(ray) * ray)
        return Answer(x, np.zeros(m), np.zeros(n), Ending.UNBOUNDED, True) if nearest.is_feasible else None

    def _unscaled(self, p: Vector) -> Vector:
        """In the caller's units, where a variable that was on its bound still is."""
        given, qp = self._given, self._run.qp
        x = np.minimum(np.maximum(p * self._run.units.columns, given.lower), given.upper)
        return np.where(p <= qp.lower, given.lower, np.where(p >= qp.upper, given.upper, x))

    def _answer(self, ending: Ending) -> Answer:
        iterate, units, layout = self._run.iterate, self._run.units, self._run.layout
        z = -layout.by_variable(layout.sign * iterate.dual)[: layout.n] / (units.weight * units.columns)
        y = np.where(layout.is_unlimited, 0.0, iterate.y * units.rows / units.weight)
        return Answer(self._unscaled(iterate.w[: layout.n]), y, z, ending, self._is_feasible())

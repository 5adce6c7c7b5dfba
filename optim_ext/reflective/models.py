"""Where the model's Hessian comes from: the user, differences of gradients, or a quasi-Newton formula."""

from typing import Any, Protocol

import numpy as np

from optim_ext.linalg.arrays import Dense, Matrix, Vector, is_finite, is_operator, largest, with_data
from optim_ext.linalg.low_rank import LowRankSum
from optim_ext.problem.hessians import Hessians
from optim_ext.problem.monitor import Settings
from optim_ext.problem.point import Point
from optim_ext.problem.problem import Problem
from optim_ext.problem.quasi_newton import DenseBFGS, LimitedBFGS
from optim_ext.reflective.subspace import Spectrum
from optim_ext.reflective.units import guess_units

NO_ROWS = np.zeros(0)  # the multipliers of a problem without constraints
RENEWAL_PERIOD = 3  # times n iterations: differencing a dense Hessian then adds a third to the gradients
FEWEST_UPDATES = 5  # a model younger than this is not to blame for a stall
LEAST_EIGENVALUE = 1e-12  # of the largest, in a differenced Hessian with a unit diagonal
PATIENCE = 20  # limited-memory iterations before the search for a sparse Hessian, which an easy problem would not repay


class Model(Protocol):
    is_secant: bool  # positive definite by construction, and so blind to saddles

    def hessian(self, point: Point) -> Matrix:
        """A dense or sparse matrix, an operator or a ``LowRankSum``."""

    def learn(self, point: Point, trial: Point) -> None:
        """Takes note of an accepted step."""

    def renewed(self, point: Point, stalled: bool) -> "Model | None":
        """A better model, if one is due. ``stalled`` says that this one has stopped giving progress."""

    def memory(self) -> dict[str, Any]:
        """What a warm start can use."""


def first_model(problem: Problem, start: Point, settings: Settings) -> Model:
    hessians, memory = Hessians(problem), settings.warm.memory if settings.warm else {}
    if hessians.is_wanted or (not problem.small and problem.hessian_pattern is not None):
        return SecondDerivatives(hessians, assemble=settings.linear_solver not in ("auto", "cg"))
    if problem.small:
        return DenseSecant(hessians, start, memory)
    return LimitedSecant(hessians, start, memory, settings.memory)


class SecondDerivatives:
    """The user's Hessian, or differences of gradients."""

    is_secant = False

    def __init__(self, hessians: Hessians, assemble: bool = False) -> None:
        self._hessians = hessians
        self._assemble = assemble  # whether to recover a sparse matrix from the user's products
        self._point: Point | None = None
        self._hessian: Matrix = None

    def hessian(self, point: Point) -> Matrix:
        if point is not self._point:
            self._point, self._hessian = point, self._evaluate(point)
        return self._hessian

    def learn(self, point: Point, trial: Point) -> None:
        pass

    def renewed(self, point: Point, stalled: bool) -> Model | None:
        return None

    def memory(self) -> dict[str, Any]:
        return {}

    def is_matrix(self, point: Point) -> bool:
        return not is_operator(self.hessian(point))

    def _evaluate(self, point: Point) -> Matrix:
        hessians, problem = self._hessians, self._hessians.problem
        hessian = hessians.given(point, NO_ROWS) if hessians.is_exact else None
        if hessian is None or (self._assemble and is_operator(hessian)):
            hessian = hessians.matrix(point, NO_ROWS)
        if hessian is None:
            hessian = np.zeros((problem.n, problem.n)) if problem.small else hessians.operator(point, NO_ROWS)
        if is_finite(hessian):
            return hessian
        # Such as that of x ** 1.5 at zero. The trust region makes up for the missing curvature.
        if isinstance(hessian, np.ndarray):
            return np.nan_to_num(hessian, posinf=0.0, neginf=0.0)
        return with_data(hessian, np.nan_to_num(hessian.data, posinf=0.0, neginf=0.0))


class DenseSecant:
    """BFGS. Now and then it starts again from a differenced Hessian, since it is slow to forget a wrong curvature."""

    is_secant = True

    def __init__(self, hessians: Hessians, start: Point, memory: dict[str, Any]) -> None:
        self._hessians, self._bfgs, self._age = hessians, DenseBFGS(start.x.size), 0
        if "hessian" in memory:
            self._bfgs.matrix, self._bfgs.updates = memory["hessian"], 1
        else:
            units = guess_units(hessians.problem.domain, start)
            self._bfgs.matrix = np.diag(_first_curvature(start, units) / units**2)

    def hessian(self, point: Point) -> Matrix:
        return self._bfgs.matrix

    def learn(self, point: Point, trial: Point) -> None:
        step, change = trial.x - point.x, trial.gradient - point.gradient
        self._age += 1
        self._bfgs.update(step, change)

    def renewed(self, point: Point, stalled: bool) -> Model | None:
        if self._age < (FEWEST_UPDATES if stalled else RENEWAL_PERIOD * point.x.size + 2 * FEWEST_UPDATES):
            return None
        self._age, hessian = 0, self._hessians.matrix(point, NO_ROWS)
        if hessian is None:
            return None
        self._bfgs.matrix = _made_definite(hessian, self._bfgs.matrix.diagonal())
        return self

    def memory(self) -> dict[str, Any]:
        return {"hessian": self._bfgs.matrix}


class LimitedSecant:
    """Limited-memory BFGS. If the problem is not solved soon and has a sparse Hessian, differences take over."""

    is_secant = True

    def __init__(self, hessians: Hessians, start: Point, memory: dict[str, Any], pairs: int) -> None:
        self._hessians, self._pairs = hessians, pairs
        self._age = 0
        self._units = memory["units"] if "pairs" in memory else guess_units(hessians.problem.domain, start)
        self._bfgs = LimitedBFGS(start.x.size, _first_curvature(start, self._units), pairs)
        for step, change in memory.get("pairs", ()):
            self._bfgs.update(step, change)

    def hessian(self, point: Point) -> Matrix:
        model, units = self._bfgs.matrix, self._units
        return LowRankSum(
            with_data(model.base, model.base.data / units**2), model.columns / units[:, None], model.signs
        )

    def learn(self, point: Point, trial: Point) -> None:
        self._bfgs.update((trial.x - point.x) / self._units, (trial.gradient - point.gradient) * self._units)
        self._age += 1

    def renewed(self, point: Point, stalled: bool) -> Model | None:
        if not (stalled or self._age == PATIENCE):
            return None
        newton = SecondDerivatives(self._hessians)
        return newton if (stalled and not point.errors) or newton.is_matrix(point) else None

    def memory(self) -> dict[str, Any]:
        return {"units": self._units, "pairs": list(self._bfgs.pairs)}


def _first_curvature(start: Point, units: Vector) -> float:
    """That for which the first step is one unit long."""
    return float(np.linalg.norm(start.gradient * units)) or 1.0


def _made_definite(hessian: Dense, spare_diagonal: Vector) -> Dense:
    """The matrix with the sizes of its eigenvalues, which are taken after scaling it to a unit diagonal."""
    diagonal = np.abs(hessian.diagonal())
    roots = np.sqrt(np.where(diagonal > 0, diagonal, spare_diagonal))
    spectrum = Spectrum.of_matrix(hessian / roots / roots[:, None], roots)
    sizes = np.maximum(np.abs(spectrum.curvatures), LEAST_EIGENVALUE * max(largest(spectrum.curvatures), 1.0))
    half = roots[:, None] * spectrum.vectors * np.sqrt(sizes)
    return half @ half.T

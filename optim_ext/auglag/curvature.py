"""The matrix ``H`` in BOX's model ``H + J'WJ``: the Hessian of the Lagrangian, or something cheaper in its place."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from optim_ext.auglag.scales import Scales
from optim_ext.derivatives.hessians import Hessians
from optim_ext.derivatives.quasi_newton import DenseBFGS, LimitedBFGS
from optim_ext.linalg.arrays import Matrix, Vector, is_finite, is_operator, largest, scaled, scattered
from optim_ext.linalg.low_rank import LowRankSum
from optim_ext.problem.point import Point
from optim_ext.problem.problem import Problem

CHOICES = ("auto", "gauss-newton", "exact")
NEARBY = 1e-3  # in lengths: how far a Hessian that was differenced from values goes on serving
MOST_FAULTS = 3  # steps that the Gauss-Newton model may mispredict before the default gives it up


class Curvature:
    """Second derivatives that the user did not give come from a secant model or from differences."""

    def __init__(self, problem: Problem, choice: str, scales: Scales, start: Point, pairs: int) -> None:
        self._problem, self._choice, self._hessians, self._pairs = problem, choice, Hessians(problem), pairs
        self.is_given = self._hessians.is_exact
        self._units, self._first_guess = scales.sizes(start.x), scales.objective  # of the secant model
        self._secant: DenseBFGS | LimitedBFGS | None = None
        self._faults, self._scales = 0, scales
        self._last: tuple[Vector, Vector, Matrix] | None = None  # a Hessian from values, with its x and y
        is_wanted = self._hessians.is_wanted or choice == "exact"
        if problem.small and not is_wanted:
            self._secant = DenseBFGS(problem.n, self._first_guess)
        self.is_gauss_newton = choice == "gauss-newton" or (choice == "auto" and self._secant is None)

    @property
    def is_secant(self) -> bool:
        return self._secant is not None

    def model(self, point: Point, y: Vector) -> Matrix:
        if self._secant is None:
            hessian = self.exact(point, self._counted(y))
            if not (self._hessians.is_too_dense and point.errors and self._choice != "exact"):
                return hessian
            # Each product would take a gradient by differences, with an evaluation for each variable.
            self._secant = LimitedBFGS(self._problem.n, self._first_guess, self._pairs)
        learnt, inverse = self._secant.matrix, 1 / self._units
        if isinstance(learnt, LowRankSum):
            return LowRankSum(scaled(learnt.base, inverse, inverse), inverse[:, None] * learnt.columns, learnt.signs)
        return scaled(learnt, inverse, inverse)

    def exact(self, point: Point, y: Vector) -> Matrix:
        """Where the user gave operators, or the Hessian is dense, no large matrix is built: only its products."""
        problem, hessians = self._problem, self._hessians
        builds = problem.small or not (self.is_given or is_operator(point.jacobian))
        if (
            self._last is not None
            and largest((point.x - self._last[0]) / self._scales.sizes(point.x)) < NEARBY
            and largest(y - self._last[1]) <= NEARBY**0.5 * largest(y)
        ):
            return self._last[2]
        hessian = hessians.matrix(point, y) if builds else None
        if hessian is not None and point.errors:  # which took n**2 evaluations
            self._last = point.x, y, hessian
        if hessian is None and not problem.small:
            hessian = self._operator(point, y)
        return hessian if hessian is not None and is_finite(hessian) else sp.csr_array((problem.n, problem.n))

    def learn(self, point: Point, trial: Point, y: Vector) -> None:
        if self._secant is not None:
            change = trial.lagrangian_gradient(self._counted(y)) - point.lagrangian_gradient(self._counted(y))
            self._secant.update((trial.x - point.x) / self._units, change * self._units)

    def blame(self) -> bool:
        """Notes a step that the model mispredicted. Returns whether the model has been changed for that."""
        self._faults += 1
        return bool(self.is_gauss_newton and self._faults > MOST_FAULTS and self.improve())

    def improve(self) -> bool:
        """Goes over to the exact Hessian, if the choice is ours and has not been made yet."""
        if self._choice != "auto" or not (self.is_gauss_newton or isinstance(self._secant, DenseBFGS)):
            return False
        self._secant, self.is_gauss_newton = None, False
        return True

    def memory(self) -> dict[str, Any]:
        if isinstance(self._secant, DenseBFGS):
            return {"secant": self._secant.matrix, "units": self._units}
        return {}

    def recall(self, memory: dict[str, Any]) -> None:
        if isinstance(self._secant, DenseBFGS) and "secant" in memory:
            self._secant.matrix, self._secant.updates, self._units = memory["secant"], 1, memory["units"]
        elif memory and self.is_gauss_newton:
            self.improve()  # near a solution the exact model is the quicker

    def _operator(self, point: Point, y: Vector) -> Matrix | None:
        """An operator can only be posed as a nonlinear row. One probe shows if there is nothing to difference."""
        whole = self._hessians.operator(point, y)
        if self.is_given:
            return whole
        given, probe = self._hessians.given(point, y), scattered(self._problem.n) * self._units
        return whole if np.any(whole @ probe != (0.0 if given is None else given @ probe)) else given

    def _counted(self, y: Vector) -> Vector:
        """The multipliers of the rows whose curvature is in the model."""
        return np.zeros(y.size) if self.is_gauss_newton else y

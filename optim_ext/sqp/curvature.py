"""The Hessian that each subproblem uses: the true one, or a quasi-Newton model where that is too dense to find."""

from typing import Any

import numpy as np

from optim_ext.derivatives.hessians import Hessians
from optim_ext.derivatives.quasi_newton import DenseBFGS, LimitedBFGS
from optim_ext.linalg.arrays import Matrix, Vector
from optim_ext.problem.point import Point
from optim_ext.sqp.scaling import Scaling

DENSE_MODEL_SIZE = 500  # up to here a full BFGS matrix pays for itself in iterations


class Curvature:
    """Gives scaled Hessians of the Lagrangian."""

    def __init__(self, hessians: Hessians, scaling: Scaling, memory: int) -> None:
        self._hessians, self._problem, self._scaling, self._memory = hessians, hessians.problem, scaling, memory
        self._model: DenseBFGS | LimitedBFGS | None = None
        self.is_true = True  # of the latest matrix

    def matrix(self, point: Point, y: Vector) -> Matrix:
        hessian = self._hessians.matrix(point, y)
        self.is_true = hessian is not None
        if hessian is not None:
            return self._scaling.hessian(hessian)
        self._model = self._model or self._new_model()
        return self._model.matrix

    def learn(self, old: Point, new: Point, y: Vector) -> None:
        if self._model is None:
            return
        scaling = self._scaling
        step = (new.x - old.x) / scaling.units
        change = scaling.objective * scaling.units * (new.lagrangian_gradient(y) - old.lagrangian_gradient(y))
        if isinstance(self._model, DenseBFGS):
            self._model.resize(step, change)
        self._model.update(step, change)

    def saved(self) -> dict[str, Any]:
        """The model, for a warm start in the same scaling."""
        model = self._model
        if model is None or not model.updates:
            return {}
        return {"pairs": np.array(model.pairs)} if isinstance(model, LimitedBFGS) else {"bfgs": model.matrix}

    def restore(self, saved: dict[str, Any]) -> None:
        model = self._new_model()
        if isinstance(model, DenseBFGS) and "bfgs" in saved:
            model.matrix, model.updates = saved["bfgs"], 1
        elif isinstance(model, LimitedBFGS) and "pairs" in saved:
            for step, change in saved["pairs"]:
                model.update(step, change)
        if model.updates:
            self._model = model

    def _new_model(self) -> DenseBFGS | LimitedBFGS:
        n = self._problem.n
        return DenseBFGS(n) if n <= DENSE_MODEL_SIZE or self._problem.small else LimitedBFGS(n, memory=self._memory)

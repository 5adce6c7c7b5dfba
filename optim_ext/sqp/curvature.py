"""The Hessian that each subproblem uses: the true one, or a quasi-Newton model."""

from typing import Any

import numpy as np

from optim_ext.derivatives.hessians import Hessians
from optim_ext.derivatives.quasi_newton import DenseBFGS, LimitedBFGS
from optim_ext.linalg.arrays import Dense, Matrix, Vector
from optim_ext.problem.point import Point
from optim_ext.sqp.row_models import RowModels
from optim_ext.sqp.scaling import Scaling

ROW_MODEL_ENTRIES = 1_000_000  # the most numbers worth spending on a model of each function
DENSE_MODEL_SIZE = 500  # up to here a full BFGS matrix pays for itself in iterations


class Curvature:
    """Gives scaled Hessians of the Lagrangian. A model stands in wherever the true one is not wanted, or not had."""

    def __init__(self, hessians: Hessians, scaling: Scaling, use_true: bool, memory: int) -> None:
        self._hessians, self._problem, self._scaling = hessians, hessians.problem, scaling
        self._use_true, self._memory = use_true, memory
        self._model: RowModels | DenseBFGS | LimitedBFGS | None = None
        self.is_true = use_true  # of the latest matrix

    def matrix(self, point: Point, y: Vector) -> Matrix:
        hessian = self._hessians.matrix(point, y) if self._use_true else None
        self.is_true = hessian is not None
        if hessian is not None:
            return self._scaling.hessian(hessian)
        model = self._model = self._model or self._new_model()
        return model.matrix(self._scaling.scaled_multipliers(y)) if isinstance(model, RowModels) else model.matrix

    def learn(self, old: Point, new: Point, y: Vector) -> None:
        if self._model is None:
            return
        scaling = self._scaling
        step = (new.x - old.x) / scaling.units
        if isinstance(self._model, RowModels):
            weights = np.concatenate([[scaling.objective], scaling.rows])[:, None] * scaling.units
            changes = np.concatenate([(new.gradient - old.gradient)[None], new.jacobian - old.jacobian])
            noise = weights * (self._noise(old) + self._noise(new)) if new.errors else 0.0
            self._model.update(step, weights * changes, noise)
            return
        change = scaling.objective * scaling.units * (new.lagrangian_gradient(y) - old.lagrangian_gradient(y))
        if isinstance(self._model, DenseBFGS):
            self._model.resize(step, change)
        self._model.update(step, change)

    def saved(self) -> dict[str, Any]:
        """The model, for a warm start in the same scaling."""
        model = self._model
        if model is None or not model.updates:
            return {}
        if isinstance(model, LimitedBFGS):
            return {"pairs": np.array(model.pairs)}
        return {"row_models": model.models} if isinstance(model, RowModels) else {"bfgs": model.matrix}

    def restore(self, saved: dict[str, Any]) -> None:
        model = self._new_model()
        if isinstance(model, RowModels) and "row_models" in saved:
            model.models, model.updates = saved["row_models"].copy(), 1
        elif isinstance(model, DenseBFGS) and "bfgs" in saved:
            model.matrix, model.updates = saved["bfgs"], 1
        elif isinstance(model, LimitedBFGS) and "pairs" in saved:
            for step, change in saved["pairs"]:
                model.update(step, change)
        if model.updates:
            self._model = model

    def _new_model(self) -> RowModels | DenseBFGS | LimitedBFGS:
        n, m = self._problem.n, self._problem.m
        if self._problem.small and (m + 1) * n * n <= ROW_MODEL_ENTRIES:
            return RowModels(m, n)
        return DenseBFGS(n) if n <= DENSE_MODEL_SIZE or self._problem.small else LimitedBFGS(n, memory=self._memory)

    def _noise(self, point: Point) -> Dense:
        """The rounding error of each entry of the gradient and, below it, of the Jacobian."""
        noise = np.zeros((self._problem.m + 1, self._problem.n))
        for k, error in point.errors.items():
            rows = noise[1:][self._problem.rows[k - 1]] if k else noise[:1]
            rows[:] = 2 * error.noise[:, None] / error.steps
        return noise

"""The Hessian that each subproblem uses: the true one, or a quasi-Newton model."""

import numpy as np
from optim_ext.sqp.row_models import RowModels
from optim_ext.linalg.arrays import Matrix, Vector
from optim_ext.linalg.low_rank import LowRankSum
from optim_ext.problem.hessians import Hessians
from optim_ext.problem.point import Point
from optim_ext.problem.quasi_newton import DenseBFGS, LimitedBFGS
from optim_ext.sqp.scaling import Scaling
from optim_ext.sqp.tune import T

DENSE_MODEL_SIZE = 1000  # up to here a full quasi-Newton matrix pays for itself in iterations


class Curvature:
    """Gives scaled Hessians of the Lagrangian. The model stands in wherever the true one cannot be had."""

    def __init__(self, hessians: Hessians, scaling: Scaling, use_true: bool, memory: int) -> None:
        self._hessians, self._scaling, self._use_true, self._memory = hessians, scaling, use_true, memory
        self.model: DenseBFGS | LimitedBFGS | None = None
        self.is_true = use_true  # of the latest matrix

    def matrix(self, point: Point, y: Vector) -> Matrix | LowRankSum:
        hessian = self._hessians.matrix(point, y) if self._use_true else None
        self.is_true = hessian is not None
        if hessian is not None:
            return self._scaling.hessian(hessian)
        if T("rowm", 1) and self._hessians.problem.small and (y.size + 1) * point.x.size**2 <= 3e6:
            self.model = self.model or RowModels(y.size, point.x.size)
            return self.model.matrix(self._scaling.scaled_multipliers(y))
        if self.model is None:
            n = point.x.size
            self.model = DenseBFGS(n, T("b0", 1.0)) if n <= DENSE_MODEL_SIZE else LimitedBFGS(n, memory=self._memory)
        return self.model.matrix

    def learn(self, old: Point, new: Point, y: Vector) -> None:
        if isinstance(self.model, RowModels):
            s = self._scaling
            weights = np.concatenate([[s.objective], s.rows])[:, None] * s.units
            changes = np.concatenate([(new.gradient - old.gradient)[None], new.jacobian - old.jacobian]) * weights
            noise = 0.0
            if new.errors:
                noise = np.zeros(changes.shape)
                rows = [slice(0, 1)] + [slice(r.start + 1, r.stop + 1) for r in self._hessians.problem.rows]
                for point in (old, new):
                    for k, e in point.errors.items():
                        noise[rows[k]] += T("nz", 2.0) * e.noise[:, None] / e.steps
                noise *= weights
            self.model.update((new.x - old.x) / s.units, changes, noise, s.scaled_multipliers(y))
        elif self.model is not None:
            units = self._scaling.units
            change = (new.lagrangian_gradient(y) - old.lagrangian_gradient(y)) * units
            step, change = (new.x - old.x) / units, self._scaling.objective * change
            if T("sr1", 0) and self.model.updates and isinstance(self.model, DenseBFGS):
                from optim_ext.linalg.dense import DenseCholesky
                miss = change - self.model.matrix @ step
                den = float(miss @ step)
                if abs(den) > T("sr1eps", 1e-3) * np.linalg.norm(miss) * np.linalg.norm(step):
                    new = self.model.matrix + np.outer(miss, miss / den)
                    if T("sr1", 0) == 2 or (den > 0 and T("sr1", 0) == 1) or (den < 0 and DenseCholesky(new - T("sr1keep", 0.05) * self.model.matrix).definite):
                        self.model.matrix = new
                        self.model.updates += 1
                        return
                elif T("sr1", 0) == 2: return
            if T("resize", 0.3) < 1 and isinstance(self.model, DenseBFGS) and self.model.updates < T("resizeits", 1000):
                self.model.resize(step, change, T("resize", 0.3))
            if T("nofirst", 0): self.model.updates = max(self.model.updates, 1)
            self.model.update(step, change)

"""The Hessian that each subproblem uses: the true one, or a quasi-Newton model."""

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
        if self.model is None:
            n = point.x.size
            self.model = DenseBFGS(n, T("b0", 1.0)) if n <= DENSE_MODEL_SIZE else LimitedBFGS(n, memory=self._memory)
        return self.model.matrix

    def learn(self, old: Point, new: Point, y: Vector) -> None:
        if self.model is not None:
            units = self._scaling.units
            change = (new.lagrangian_gradient(y) - old.lagrangian_gradient(y)) * units
            step, change = (new.x - old.x) / units, self._scaling.objective * change
            if T("resize", 1.0) < 1 and isinstance(self.model, DenseBFGS) and self.model.updates < T("resizeits", 1000):
                self.model.resize(step, change, T("resize", 1.0))
            if T("nofirst", 0): self.model.updates = max(self.model.updates, 1)
            self.model.update(step, change)

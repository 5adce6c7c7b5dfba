"""A symmetric rank-one (SR1) model of the Hessian of each function, the objective and every row.

One model of the Lagrangian must be learnt again whenever the multipliers move; these need not. And an SR1 model that
starts at zero stays within the variables whose slopes have changed, so a row that is curved in ``k`` variables is
known after about ``k`` steps.
"""

import numpy as np

from optim_ext.linalg.arrays import TINY, Dense, Vector
from optim_ext.sqp.tune import T


class RowModels:
    def __init__(self, rows: int, size: int) -> None:
        self.models = np.zeros((rows + 1, size, size))  # the objective's comes first
        self.prior = np.full(size, T("b0", 1.0))  # on the diagonal, for the directions not yet explored
        self.updates = 0

    def matrix(self, y: Vector) -> Dense:
        size = self.prior.size
        hessian = self.models[0] + (y @ self.models[1:].reshape(y.size, size * size)).reshape(size, size)
        hessian.ravel()[:: size + 1] += self.prior
        return hessian

    def update(self, step: Vector, changes: Dense, noise: Dense | float, y: Vector) -> None:
        """``changes`` has a row for each function: the change in its gradient over the step."""
        length = float(step @ step)
        if not self.updates:
            seen = changes[0] + y @ changes[1:]
            curved = np.abs(changes[0]) > (noise if isinstance(noise, float) else noise[0])
            part = step * curved
            own = float(changes[0] @ part) / (float(part @ part) + TINY)
            self.models[0] = np.diag(T("own", 0.5) * abs(own) * curved)
            self.prior[:] = T("prior", 0.0) * abs(float(seen @ step)) / length
            if T("rowinit", 0):
                curved = np.abs(changes) > noise
                part = step * curved
                own = (changes * part).sum(axis=1) / ((part * part).sum(axis=1) + TINY)
                i = np.arange(step.size)
                self.models[1:, i, i] = (T("rowinit", 0) * own[:, None] * curved)[1:]
        else:
            self.prior *= T("fade", 0.3)
        self.updates += 1
        misses = changes - self.models @ step
        misses *= np.abs(misses) > noise + 1e-10 * np.abs(changes)
        along = misses @ step
        parts = (misses != 0) @ (step * step)
        usable = (along * along > T("sr1eps", 1e-3) ** 2 * parts * np.einsum("ij,ij->i", misses, misses)).nonzero()[0]
        misses = misses[usable]
        self.models[usable] += misses[:, :, None] * (misses / along[usable, None])[:, None, :]

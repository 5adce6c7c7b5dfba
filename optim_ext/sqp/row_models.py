"""A symmetric rank-one (SR1) model of the Hessian of each function, the objective and every row.

One model of the Lagrangian must be learnt again whenever the multipliers move; these need not. And an SR1 model that
starts at zero stays within the variables whose slopes have changed, so a row that is curved in ``k`` variables is
known after about ``k`` steps.
"""

import numpy as np

from optim_ext.linalg.arrays import TINY, Dense, Vector

LEAST_COSINE = 1e-3  # between a step and a model's miss, below which the update would be huge
MOST_AT_ONCE = 30  # variables; larger models are updated one at a time, which keeps the work in the cache


class RowModels:
    def __init__(self, rows: int, size: int) -> None:
        self.models = np.zeros((rows + 1, size, size))  # the objective's comes first
        self.updates = 0

    def matrix(self, y: Vector) -> Dense:
        """The Hessian of the Lagrangian; before any step, the identity."""
        size = self.models.shape[1]
        if not self.updates:
            return np.eye(size)
        return self.models[0] + (y @ self.models[1:].reshape(y.size, size * size)).reshape(size, size)

    def update(self, step: Vector, changes: Dense, noise: Dense | float) -> None:
        """``changes`` has a row for each function: the change in its gradient over the step."""
        if not self.updates:
            # The objective is taken to be curved in every direction, by half as much as along the first step.
            curved = (np.abs(changes) > noise)[0]
            part = step * curved
            self.models[0] = np.diag(curved * abs(float(changes[0] @ part)) / (2 * float(part @ part) + TINY))
        self.updates += 1
        misses = changes - self.models @ step
        misses *= np.abs(misses) > noise + 1e-10 * np.abs(changes)
        along, lengths = misses @ step, (misses != 0) @ (step * step)
        usable = (along * along > LEAST_COSINE**2 * lengths * np.einsum("ij,ij->i", misses, misses)).nonzero()[0]
        misses = misses.take(usable, axis=0)
        columns, rows = misses[:, :, None], (misses / along[usable, None])[:, None, :]
        if step.size <= MOST_AT_ONCE:
            self.models[usable] += columns * rows
        else:
            for function, column, row in zip(usable, columns, rows, strict=True):
                self.models[function] += column * row

"""Limited-memory BFGS on a diagonal that is itself learnt, so that variables of unlike scale cost few iterations.

Let the rows of ``S`` be the steps and those of ``Y`` the changes of gradient, each pair scaled to ``s'y = 1``, and let
``R`` hold the products ``s'y`` of each step with its own change and the later ones. Each of the two loops of the usual
recursion is then one product with the inverse of ``R``, which an update changes in one row and one column.
"""

from typing import Any

import numpy as np

from optim_ext.linalg.arrays import Vector

LEAST_KEPT = 1e-2  # of a diagonal entry, in one update


class DiagonalLimitedBFGS:
    def __init__(self, diagonal: Vector, memory: int) -> None:
        self._diagonal = diagonal
        self._steps, self._changes = np.zeros((2, memory, diagonal.size))  # a ring
        self._inverse = np.zeros((memory, memory))  # of R, in the ring's order
        self._updates = 0

    @classmethod
    def restored(cls, state: dict[str, Any], memory: int) -> "DiagonalLimitedBFGS":
        model = cls(state["diagonal"], memory)
        for step, change in state["pairs"]:
            model.update(step, change)
        return model

    def state(self) -> dict[str, Any]:
        """The diagonal and the pairs, oldest first."""
        memory = len(self._steps)
        slots = [update % memory for update in range(max(self._updates - memory, 0), self._updates)]
        return {"diagonal": self._diagonal, "pairs": [(self._steps[slot], self._changes[slot]) for slot in slots]}

    def solve(self, force: Vector) -> Vector:
        """The inverse of the model times a vector."""
        weights = self._inverse.dot(self._steps.dot(force))
        step = (force - weights.dot(self._changes)) / self._diagonal
        return step + (weights - self._changes.dot(step)).dot(self._inverse).dot(self._steps)

    def update(self, step: Vector, change: Vector) -> None:
        seen = float(step.dot(change))
        if not 0 < seen < np.inf:
            return
        step, change, slot = step * seen**-0.5, change * seen**-0.5, self._updates % len(self._steps)
        self._steps[slot], self._changes[slot] = step, change
        self._inverse[slot] = 0.0  # the oldest pair's column has no other entry
        self._inverse[:, slot] = -self._inverse.dot(self._steps.dot(change))
        self._inverse[slot, slot] = 1.0
        self._updates += 1
        # Size the old diagonal to the new pair, then take the diagonal of its BFGS update.
        squares, forces = change * change, self._diagonal * step
        kept = np.maximum(1 - forces * step / forces.dot(step), LEAST_KEPT)
        self._diagonal = self._diagonal * kept * change.dot(change / self._diagonal) + squares

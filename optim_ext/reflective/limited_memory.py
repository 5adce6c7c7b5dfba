"""Limited-memory BFGS on a diagonal that is itself learnt, so that variables of unlike scale cost few iterations.

Let the rows of ``S`` be the steps and those of ``Y`` the changes of gradient, each pair scaled to ``s'y = 1``. With
``L`` the products ``s'y`` of each step with the earlier changes, and ``B0`` the diagonal, the BFGS matrix is

    B0 + Y'Y - P' (S B0 S' + L L')^-1 P,        P = S B0 + L Y.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from optim_ext.derivatives.quasi_newton import damped
from optim_ext.linalg import lapack
from optim_ext.linalg.arrays import Vector, with_data
from optim_ext.linalg.dense import DenseCholesky
from optim_ext.linalg.low_rank import LowRankSum

LEAST_KEPT = 1e-2  # of a diagonal entry, in one update


class SecantMatrix(LowRankSum):
    """A positive definite matrix whose base is diagonal."""

    __slots__ = ()

    def solve(self, scale: Vector, shift: Vector, rhs: Vector) -> Vector:
        """Solves with ``diag(scale) @ self @ diag(scale) + diag(shift)``, by Woodbury's formula."""
        root = 1 / np.sqrt(scale**2 * self.base.data + shift)
        rhs = rhs * root
        if self.signs.size:
            columns = self.columns * (scale * root)[:, None]
            rhs -= columns @ lapack.dsysv(columns.T @ columns + np.diag(self.signs), rhs @ columns)[2]
        return rhs * root


class DiagonalLimitedBFGS:
    def __init__(self, diagonal: Vector, memory: int) -> None:
        self._diagonal, self._identity = diagonal, sp.eye_array(diagonal.size, format="csr")
        self._steps, self._changes = np.zeros((2, memory, diagonal.size))  # a ring
        self._products = np.zeros((memory, memory))  # L, in the ring's order
        self._updates = 0
        self.matrix = SecantMatrix(with_data(self._identity, diagonal), np.zeros((diagonal.size, 0)), np.zeros(0))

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

    def update(self, step: Vector, change: Vector) -> None:
        if not step @ change > 0:
            change = damped(step, change, self.matrix @ step)
        seen = float(step @ change)
        if not 0 < seen < np.inf:
            return
        step, change, slot = step / np.sqrt(seen), change / np.sqrt(seen), self._updates % len(self._steps)
        self._steps[slot], self._changes[slot] = step, change
        self._products[slot] = self._changes @ step
        self._products[:, slot] = 0.0
        self._updates += 1
        # Size the old diagonal to the new pair, then take the diagonal of its BFGS update.
        diagonal = self._diagonal * float(change @ (change / self._diagonal))
        shares = diagonal * step**2
        self._diagonal = diagonal * np.maximum(1 - shares / shares.sum(), LEAST_KEPT) + change**2
        self._assemble(min(self._updates, len(self._steps)))

    def _assemble(self, count: int) -> None:
        steps, changes, products = self._steps[:count], self._changes[:count], self._products[:count, :count]
        lost = steps * self._diagonal
        middle = DenseCholesky(lost @ steps.T + products @ products.T)
        if not middle.definite:  # by rounding alone; the last matrix still serves
            return
        rows = np.empty((2 * count, self._diagonal.size))
        lost += np.matmul(products, changes, out=rows[:count])
        np.matmul(np.tril(lapack.dtrtri(middle.lower, lower=1)[0]), lost, out=rows[count:])
        rows[:count] = changes
        self.matrix = SecantMatrix(with_data(self._identity, self._diagonal), rows.T, np.repeat([1.0, -1.0], count))

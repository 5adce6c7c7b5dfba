"""A symmetric matrix held as a sparse part plus a term of low rank, as limited-memory models are."""

from dataclasses import dataclass

from optim_ext.linalg.arrays import Dense, Matrix, Vector


@dataclass(slots=True, eq=False, repr=False)
class LowRankSum:
    """``base + columns @ diag(signs) @ columns.T``, where each sign is 1 or -1."""

    base: Matrix
    columns: Dense
    signs: Vector

    def __matmul__(self, vector: Vector) -> Vector:
        return self.base @ vector + self.columns @ (self.signs * (vector @ self.columns))

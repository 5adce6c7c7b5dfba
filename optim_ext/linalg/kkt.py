"""The linear system of an interior-point step: the choice of its form, its regularisation and its refinement.

    [ H + S   J' ] [p]   [a]
    [ J      -E  ] [y] = [b]        S and E diagonal, E >= 0

The regularisation is absolute, so ``H`` and the rows of ``J`` should be scaled to a size near 1.
"""

import numpy as np
import scipy.sparse as sp

from optim_ext.linalg.arrays import Matrix, Sparse, Vector, largest, to_dense, with_data
from optim_ext.linalg.kkt_forms import AugmentedForm, CondensedForm, DenseForm, NormalForm
from optim_ext.linalg.low_rank import LowRankSum
from optim_ext.linalg.pattern import UnionPattern
from optim_ext.linalg.sparse import Backend

SparseForm = AugmentedForm | CondensedForm | NormalForm

DENSE_SHARE = 0.15  # with more of their entries filled than this, matrices are quicker dense
PAIRS_PER_ENTRY = 8.0  # the condensed form is worth building if its rows are no longer than about twice this
MOST_REFINEMENTS = 6
# A factorisation that does not pivot needs both diagonals kept away from zero. Refinement takes that back out.
LEAST_REGULARISATION, FIRST_REGULARISATION, MOST_REGULARISATION = 1e-18, 1e-9, 1e-8
PIVOTED_REGULARISATION = 1e-13  # only for rows that are dependent


class KKTSystem:
    """Factors and solves systems of one shape. The analysis is kept for as long as the patterns fit in it."""

    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._form: DenseForm | SparseForm | None = None
        self._may_be_normal = True
        self._patterns: tuple[UnionPattern, UnionPattern] | None = None
        self._analysed = (-1, -1)
        self._regularisation = self._next_regularisation = FIRST_REGULARISATION

    def load(self, hessian: Matrix | LowRankSum, jacobian: Matrix, stiff: bool = True) -> None:
        """Takes new matrices. ``stiff`` says that some of ``E`` will be zero, which condensing takes badly."""
        self._low_rank = hessian if isinstance(hessian, LowRankSum) and hessian.signs.size else None
        self.hessian, self.jacobian = hessian, jacobian
        base = hessian.base if isinstance(hessian, LowRankSum) else hessian
        if self._is_dense(base, jacobian):
            self._form = DenseForm()
            self._form.load(to_dense(base), to_dense(jacobian))
        else:
            self._load_sparse(base, jacobian, stiff)
        self.transpose = jacobian.T

    def factor(self, diagonal: Vector, softness: Vector) -> bool:
        """Returns whether the inertia is right: that is, whether the model is convex along the stiff rows."""
        form = self._form
        assert form is not None
        self._diagonal, self._softness = diagonal, softness
        self._backend.count(form.name)
        self._regularisation = PIVOTED_REGULARISATION if isinstance(form, DenseForm) else self._next_regularisation
        least_diagonal = FIRST_REGULARISATION if isinstance(form, AugmentedForm) else 0.0
        if not form.factor(diagonal + least_diagonal, np.maximum(softness, self._regularisation)):
            if not isinstance(form, NormalForm):
                return False
            self._may_be_normal, self._form = False, None  # only another form can tell whether the model is convex
            self.load(self.hessian, self.jacobian)
            return self.factor(diagonal, softness)
        if self._low_rank is not None:  # Woodbury's formula
            columns = self._low_rank.columns
            self._border = form.solve(columns, np.zeros((softness.size, columns.shape[1])))
            self._capacitance = np.linalg.pinv(np.diag(self._low_rank.signs) + columns.T @ self._border[0], 1e-15)
        return True

    def solve(self, a: Vector, b: Vector, accuracy: float = 1e-9) -> tuple[Vector, Vector]:
        """Refines until each block's residual is ``accuracy`` times its terms, or until that stops paying."""
        p, y = self._unrefined(a, b)
        if accuracy >= 1:
            return p, y
        last, last_error = (p, y), np.inf
        for refinements in range(MOST_REFINEMENTS):
            force, motion = self.transpose @ y, self.jacobian @ p
            left_a = a - self.hessian @ p - self._diagonal * p - force
            left_b = b - motion + self._softness * y
            error_a = largest(left_a) / (largest(a) + largest(force) + 1e-300)
            error_b = largest(left_b) / (largest(b) + 1e-3 * largest(p) + 1e-300)
            if not refinements:
                self._balance(error_a, error_b)
            error = max(error_a, error_b)
            if not error < last_error:
                return last
            if error <= accuracy or error > 0.8 * last_error:
                break
            last, last_error = (p, y), error
            fix_p, fix_y = self._unrefined(left_a, left_b)
            p, y = p + fix_p, y + fix_y
        return p, y

    def _balance(self, error_a: float, error_b: float) -> None:
        """Sets the next regularisation of ``E``. Too much leaves an error in ``b``; too little, rounding in ``a``."""
        if isinstance(self._form, DenseForm):
            return
        if error_b > max(1e-4, 1e3 * error_a):
            self._next_regularisation = max(self._regularisation / 100, LEAST_REGULARISATION)
        elif error_a > max(1e-6, 1e3 * error_b):
            self._next_regularisation = min(self._regularisation * 10, MOST_REGULARISATION)

    def _unrefined(self, a: Vector, b: Vector) -> tuple[Vector, Vector]:
        assert self._form is not None
        p, y = self._form.solve(a, b)
        if self._low_rank is None:
            return p, y
        weights = self._capacitance @ (p @ self._low_rank.columns)
        return p - self._border[0] @ weights, y - self._border[1] @ weights

    def _is_dense(self, hessian: Matrix, jacobian: Matrix) -> bool:
        if self._backend.choice != "auto":
            return self._backend.choice == "dense"
        if isinstance(self._form, DenseForm):
            return True
        if self._form is not None and not isinstance(hessian, np.ndarray):  # a quasi-Newton matrix fills in later
            return False
        m, n = jacobian.shape
        if n <= 200 and isinstance(jacobian, np.ndarray):
            return True
        filled = sum(np.count_nonzero(a) if isinstance(a, np.ndarray) else a.nnz for a in (hessian, jacobian))
        return bool(filled > DENSE_SHARE * n * (n + m))

    def _load_sparse(self, hessian: Matrix, jacobian: Matrix, stiff: bool) -> None:
        if self._patterns is None:
            self._patterns = UnionPattern(hessian.shape), UnionPattern(jacobian.shape)
        aligned = []
        for pattern, matrix in zip(self._patterns, (hessian, jacobian), strict=True):
            values = pattern.values(sp.csr_array(matrix) if isinstance(matrix, np.ndarray) else matrix)
            aligned.append(with_data(pattern.matrix, values))
        hessian, jacobian = aligned
        versions = self._patterns[0].version, self._patterns[1].version
        if self._form is None or versions != self._analysed:
            self._form, self._analysed = self._sparse_form(hessian, jacobian, stiff), versions
        self._form.load(hessian, jacobian)

    def _sparse_form(self, hessian: Sparse, jacobian: Sparse, stiff: bool) -> SparseForm:
        """Condensing loses digits to stiff rows, so with them it must gain the supernodal code's speed in return."""
        m, n = jacobian.shape
        most_pairs = PAIRS_PER_ENTRY * (jacobian.nnz + n)
        if stiff and self._may_be_normal and NormalForm.suits(hessian, jacobian, most_pairs):
            return NormalForm(jacobian, self._backend)
        # With far more rows than variables the condensed matrix is small, however long the rows are.
        if CondensedForm.pairs(jacobian) > max(most_pairs, 2e7 if m > 5 * n else 0.0):
            return AugmentedForm(hessian, jacobian, self._backend)
        if stiff and not (augmented := AugmentedForm(hessian, jacobian, self._backend)).has_dense_blocks():
            return augmented
        return CondensedForm(hessian, jacobian, self._backend)

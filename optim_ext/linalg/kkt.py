"""The linear system of an interior-point step: the choice of its form, its regularisation and its refinement.

    [ H + S   J' ] [p]   [a]
    [ J      -E  ] [y] = [b]        S and E diagonal, E >= 0

The regularisation is absolute, so ``H`` and the rows of ``J`` should be scaled to a size near 1.
"""

import numpy as np
import scipy.sparse as sp

from optim_ext.linalg.arrays import Matrix, Sparse, Vector, largest, to_dense, with_data
from optim_ext.linalg.fill import TRIFLING_FLOPS
from optim_ext.linalg.kkt_forms import AugmentedForm, CondensedForm, DenseForm, NormalForm
from optim_ext.linalg.kkt_iterative import IterativeForm, UnfactoredRows
from optim_ext.linalg.low_rank import LowRankSum
from optim_ext.linalg.pattern import UnionPattern
from optim_ext.linalg.products import product_with
from optim_ext.linalg.sparse import Backend
from optim_ext.linalg.threads import one_thread

SparseForm = AugmentedForm | CondensedForm | NormalForm

DENSE_SHARE = 0.15  # with more of their entries filled than this, matrices are quicker dense
PAIRS_PER_ENTRY = 8.0  # the condensed form is worth building if its rows are no longer than about twice this
MOST_REFINEMENTS = 6
# A factorisation that does not pivot needs both diagonals kept away from zero. Refinement takes that back out.
LEAST_REGULARISATION, FIRST_REGULARISATION, MOST_REGULARISATION = 1e-18, 1e-9, 1e-8
PIVOTED_SHARE = 1e-4  # of that: with pivoting only a singular matrix needs any
ROUNDED_ROWS = 1e-14  # less regularisation would not remove such a residual from the rows, and would only inflate y
SOLVES_PER_FACTOR = 5  # about what an interior-point step takes
WORTH_ITERATING = 100  # iterations for each of those, in the time of one factorisation


class KKTSystem:
    """Factors and solves systems of one shape. The analysis is kept for as long as the patterns fit in it."""

    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._form: DenseForm | SparseForm | IterativeForm | None = None
        self._may_be_normal = self._may_condense = self._may_iterate = self._may_factor = True
        self._patterns: tuple[UnionPattern, UnionPattern] | None = None
        self._analysed = (-1, -1)
        self._regularisation = self._next_regularisation = FIRST_REGULARISATION

    def load(self, hessian: Matrix | LowRankSum, jacobian: Matrix, stiff: bool = True) -> None:
        """Takes new matrices. ``stiff`` says that some of ``E`` will be zero, which condensing takes badly."""
        self._low_rank = hessian if isinstance(hessian, LowRankSum) and hessian.signs.size else None
        self.hessian, self.jacobian, self._stiff = hessian, jacobian, stiff
        self.curved, self.along_rows = product_with(hessian), product_with(jacobian)
        self.across_rows = product_with(jacobian, transposed=True)
        base = hessian.base if isinstance(hessian, LowRankSum) else hessian
        self._hold = one_thread(jacobian.shape[1] * sum(jacobian.shape))
        if self._is_dense(base, jacobian):
            self._form = DenseForm()
            self._form.load(to_dense(base), to_dense(jacobian))
        else:
            self._load_sparse(base, jacobian)

    @property
    def transpose(self) -> Matrix:
        return self.jacobian.T

    def factor(self, diagonal: Vector, softness: Vector, regularisation: tuple[float, float] | None = None) -> bool:
        """Returns whether the inertia is right: that is, whether the model is convex along the stiff rows.

        A caller who knows that it is can tell rounding by the inertia, and may set the two regularisations itself.
        """
        self._asked = diagonal, softness, regularisation
        form = self._form
        assert form is not None
        is_convex = regularisation is not None
        if regularisation is None:
            regularisation = FIRST_REGULARISATION * isinstance(form, AugmentedForm), self._next_regularisation
        if isinstance(form, NormalForm) and not (is_convex or form.is_safe(diagonal)):
            self._may_be_normal = False
            return self._factor_in_another_form()
        share = PIVOTED_SHARE if isinstance(form, DenseForm) else 1.0
        least_diagonal, self._regularisation = share * regularisation[0], share * regularisation[1]
        self._backend.count(form.name)
        try:
            with self._hold:
                is_right = form.factor(diagonal + least_diagonal, np.maximum(softness, self._regularisation))
        except MemoryError:
            if not (self._may_factor and self._backend.choice == "auto" and isinstance(form, SparseForm)):
                raise
            self._may_factor = False
            return self._factor_in_another_form()
        if not is_right and isinstance(form, NormalForm) and not is_convex:
            self._may_be_normal = False  # only another form can tell whether the model is convex
            return self._factor_in_another_form()
        if not is_right and isinstance(form, CondensedForm) and is_convex and self._stiff and self._may_condense:
            self._may_condense = False  # the stiff rows have drowned the rest
            return self._factor_in_another_form()
        if is_right and self._low_rank is not None:  # Woodbury's formula
            columns = self._low_rank.columns
            with self._hold:
                self._border = form.solve(columns, np.zeros((softness.size, columns.shape[1])))
                self._capacitance = np.linalg.pinv(np.diag(self._low_rank.signs) + columns.T @ self._border[0], 1e-15)
        return is_right

    def solve(self, a: Vector, b: Vector, accuracy: float = 1e-9) -> tuple[Vector, Vector]:
        """Refines until each block's residual is ``accuracy`` times its terms, or until that stops paying."""
        with self._hold:
            p, y = self._unrefined(a, b)
            return (p, y) if accuracy >= 1 else self._refined(a, b, p, y, accuracy)

    def _refined(self, a: Vector, b: Vector, p: Vector, y: Vector, accuracy: float) -> tuple[Vector, Vector]:
        (diagonal, softness, _), size_a, size_b = self._asked, largest(a) + 1e-300, largest(b) + 1e-300
        last, last_error = (p, y), np.inf
        for refinements in range(MOST_REFINEMENTS):
            force, motion = self.across_rows(y), self.along_rows(p)
            left_a = a - self.curved(p) - diagonal * p - force
            left_b = b - motion + softness * y
            error_a = largest(left_a) / (size_a + largest(force))
            error_b = (left_in_rows := largest(left_b)) / (size_b + 1e-3 * largest(p))
            if not refinements:
                self._balance(error_a, error_b if left_in_rows > ROUNDED_ROWS else 0.0)
            error = max(error_a, error_b)
            if not error < last_error:
                return last
            if error <= accuracy or error > 0.8 * last_error:
                break
            last, last_error = (p, y), error
            fix_p, fix_y = self._unrefined(left_a, left_b)
            p, y = p + fix_p, y + fix_y
        return p, y

    def _factor_in_another_form(self) -> bool:
        self._form = None
        self.load(self.hessian, self.jacobian, self._stiff)
        return self.factor(*self._asked)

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
        if isinstance(self._form, IterativeForm) and self._form.has_lost:
            self._may_iterate, iterative = False, self._form
            if self._factor_in_another_form():
                return self._unrefined(a, b)
            # The model was not convex after all. This step still goes downhill, and the next starts with the factor.
            self._form, self._analysed, iterative.has_lost = iterative, (-1, -1), False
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

    def _load_sparse(self, hessian: Matrix, jacobian: Matrix) -> None:
        if self._patterns is None:
            self._patterns = UnionPattern(hessian.shape), UnionPattern(jacobian.shape)
        aligned = []
        for pattern, matrix in zip(self._patterns, (hessian, jacobian), strict=True):
            values = pattern.values(sp.csr_array(matrix) if isinstance(matrix, np.ndarray) else matrix)
            aligned.append(with_data(pattern.matrix, values))
        hessian, jacobian = aligned
        versions = self._patterns[0].version, self._patterns[1].version
        if self._form is None or versions != self._analysed:
            self._form, self._analysed = self._cheapest_form(hessian, jacobian), versions
        self._form.load(hessian, jacobian)

    def _cheapest_form(self, hessian: Sparse, jacobian: Sparse) -> SparseForm | IterativeForm:
        """A factor, unless it would not fit, or conjugate gradients have time for many iterations in its place."""
        direct = self._direct_form(hessian, jacobian)
        factoriser = direct.factoriser
        budget = factoriser.cost / SOLVES_PER_FACTOR if factoriser.fits and self._may_factor else np.inf
        is_dear = self._may_iterate and factoriser.fill.flops > TRIFLING_FLOPS and budget > WORTH_ITERATING
        if self._backend.choice != "auto" or not (is_dear or budget == np.inf):
            return direct
        nothing = sp.csr_array(hessian.shape)
        rows = AugmentedForm(nothing, jacobian, self._backend)
        if rows.factoriser.fits and rows.factoriser.cost < budget:  # the fill was the Hessian's
            return IterativeForm(rows, nothing, budget)
        return IterativeForm(UnfactoredRows(), nothing, budget) if budget == np.inf else direct

    def _direct_form(self, hessian: Sparse, jacobian: Sparse) -> SparseForm:
        """Condensing loses digits to stiff rows, so with them it must gain the supernodal code's speed in return."""
        m, n = jacobian.shape
        most_pairs = PAIRS_PER_ENTRY * (jacobian.nnz + n)
        if self._stiff and self._may_be_normal and NormalForm.suits(hessian, jacobian, most_pairs):
            return NormalForm(jacobian, self._backend)
        # With far more rows than variables the condensed matrix is small, however long the rows are.
        if CondensedForm.pairs(jacobian) > max(most_pairs, 2e7 if m > 5 * n else 0.0):
            return AugmentedForm(hessian, jacobian, self._backend)
        if self._stiff:
            augmented = AugmentedForm(hessian, jacobian, self._backend)
            is_cheap = augmented.factoriser.fill.flops < TRIFLING_FLOPS
            if not augmented.factoriser.has_dense_blocks() or (is_cheap and not self._may_condense):
                return augmented
        return CondensedForm(hessian, jacobian, self._backend)

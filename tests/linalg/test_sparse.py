"""The sparse factorisers, against dense linear algebra. With OPTIM_EXT_REQUIRE_CHOLMOD set, none is skipped."""

import os
import warnings
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import LinearConstraint

import optim_ext
from optim_ext.linalg import sparse
from optim_ext.linalg.sparse import HAS_CHOLMOD, Backend
from optim_ext.linalg.suitesparse import SuiteSparse

needs_cholmod = pytest.mark.skipif(
    not HAS_CHOLMOD and not os.environ.get("OPTIM_EXT_REQUIRE_CHOLMOD"), reason="needs scikit-sparse"
)


@pytest.fixture(params=["superlu", pytest.param("cholmod", marks=needs_cholmod)])
def backend(request, capfd):
    yield Backend(request.param)
    assert capfd.readouterr() == ("", "")


def analysed(backend, matrix, definite):
    """A factoriser for the pattern of a matrix, and the matrix's values in its order."""
    lower = sp.csc_array(sp.tril(matrix))
    lower.sort_indices()
    factor = backend.analyse(lower, definite)
    assert factor.backend == backend.choice
    return factor, lower.data


def banded(size):
    return sp.diags_array([-1.0, 2.5, -1.0], offsets=[-1, 0, 1], shape=(size, size))


def full(size):
    """Positive definite, and dense enough for CHOLMOD's supernodal code."""
    root = np.random.default_rng(0).normal(size=(size, size))
    return sp.csc_array(root @ root.T / size + np.eye(size))


def kkt(hessian, jacobian, softness=1e-3):
    return sp.block_array([[hessian, jacobian.T], [jacobian, -softness * sp.eye_array(jacobian.shape[0])]])


def some_rows(count, size):
    return sp.csr_array(sp.random(count, size, density=0.1, random_state=1))


def assert_solves(factor, matrix):
    expected = np.random.default_rng(2).normal(size=(matrix.shape[0], 3))
    for solution in expected, expected[:, :1], expected[:, 1]:
        rhs = matrix @ solution
        rhs.flags.writeable = False
        found = factor.solve(rhs)
        assert found.shape == solution.shape
        np.testing.assert_allclose(found, solution, atol=1e-7)


@pytest.mark.parametrize("matrix", [banded(1), banded(200), full(200)], ids=["single", "banded", "full"])
@pytest.mark.parametrize("definite", [True, False])
def test_one_analysis_serves_many_matrices(backend, matrix, definite):
    factor, values = analysed(backend, matrix, definite)
    for scale in 1.0, 1e-30, 1e30:
        assert factor.factor(scale * values) == 0
        assert_solves(factor, scale * matrix)


@pytest.mark.parametrize("shift", [0.0, 0.8, 1.7, 9.0])
def test_negative_pivots_count_negative_eigenvalues(backend, shift):
    matrix = kkt(banded(60) - shift * sp.eye_array(60), some_rows(20, 60))
    factor, values = analysed(backend, matrix, definite=False)
    assert factor.factor(values) == np.count_nonzero(np.linalg.eigvalsh(matrix.toarray()) < 0)
    assert_solves(factor, matrix)


@pytest.mark.parametrize("matrix", [banded(200), full(200)], ids=["banded", "full"])
@pytest.mark.parametrize("last", [-1.0, 0.0, np.nan, np.inf])
def test_a_matrix_that_is_not_definite_is_refused_and_the_next_is_taken(backend, matrix, last):
    factor, values = analysed(backend, matrix, definite=True)
    for _ in range(2):
        assert factor.factor(np.append(values[:-1], last)) == -1
        assert factor.factor(values) == 0
        assert_solves(factor, matrix)


@pytest.mark.parametrize("definite", [True, False])
@pytest.mark.parametrize(
    "values", [[1.0, 1.0, 1.0], [0.0, 1.0, 0.0], [0.0, 0.0, 0.0], [1e-300, 1e300, 1e-300], [1.0, np.nan, 1.0]]
)
def test_zero_and_non_finite_pivots_are_refused(backend, values, definite):
    factor, good = analysed(backend, banded(2), definite)
    assert factor.factor(np.array(values)) == -1
    assert factor.factor(good) == 0
    assert_solves(factor, banded(2))


@pytest.mark.parametrize("matrix", [banded(200), full(200)], ids=["banded", "full"])
def test_pivots_may_span_many_orders(backend, matrix):
    scales = np.logspace(-20, 20, 200)
    factor, values = analysed(backend, sp.diags_array(scales) @ matrix @ sp.diags_array(scales), definite=True)
    assert factor.factor(values) == 0
    np.testing.assert_allclose(scales * factor.solve(scales * (matrix @ np.ones(200))), 1.0)


def test_dense_rows_do_not_fill_the_factor(backend):
    size = 3000
    matrix = kkt(banded(size), sp.csr_array(np.random.default_rng(3).normal(size=(2, size))))
    factor, values = analysed(backend, matrix, definite=False)
    assert factor.factor(values) == 2
    assert not factor.has_dense_blocks()
    if backend.choice == "superlu":
        assert factor._lu.L.nnz <= 6 * size
    assert_solves(factor, matrix)


@pytest.mark.parametrize("block", [banded(1), banded(200), full(200)], ids=["single", "banded", "full"])
def test_dense_blocks_are_foreseen_and_still_take_negative_pivots(backend, block):
    factor, values = analysed(backend, block, definite=False)
    expected = backend.choice == "cholmod" and block.nnz == 200**2
    assert factor.has_dense_blocks() == expected
    assert factor.factor(-values) == block.shape[0]
    assert factor.has_dense_blocks() == expected
    assert_solves(factor, -block)


def test_factors_work_side_by_side_in_threads(backend):
    matrix = full(150)

    def work(scale):
        factor, values = analysed(backend, matrix, definite=True)
        assert factor.factor(-values) == -1
        assert factor.factor(scale * values) == 0
        assert_solves(factor, scale * matrix)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, range(1, 13)))


def solve_large(**options):
    size = 2000
    total = LinearConstraint(sp.csr_array(np.ones((1, size))), 1, 1)
    hessian = banded(size)
    derivatives = {"jac": lambda x: hessian @ x, "hess": lambda x: hessian}
    arguments = {"method": "trust-sqp", "constraints": total, "options": options, **derivatives}
    result = optim_ext.minimize(lambda x: x @ hessian @ x / 2, np.ones(size), **arguments)
    assert result.success
    return result


@needs_cholmod
def test_cholmod_is_the_default():
    assert solve_large().linear_solver == "cholmod"


def test_without_cholmod_there_is_one_warning_unless_superlu_is_asked_for(monkeypatch):
    monkeypatch.setattr(sparse, "HAS_CHOLMOD", False)
    with pytest.warns(UserWarning, match=r"\[cholmod\]") as caught:
        assert solve_large().linear_solver == "superlu"
    assert [warning.filename for warning in caught] == [__file__]
    assert solve_large(linear_solver="superlu").linear_solver == "superlu"
    with pytest.raises(ValueError, match="needs scikit-sparse"):
        solve_large(linear_solver="cholmod")


@needs_cholmod
def test_openmp_is_held_and_restored_after_an_error():
    from optim_ext.linalg.cholmod import _LIBRARIES

    if not _LIBRARIES.openmp:
        pytest.skip("this build of CHOLMOD has no OpenMP")
    get = _LIBRARIES.openmp[0]
    original = get()
    with pytest.raises(KeyError), _LIBRARIES.single_thread():
        assert get() == 0
        raise KeyError
    assert get() == original > 0


def test_libraries_that_cannot_be_found_are_left_alone(tmp_path):
    libraries = SuiteSparse(str(tmp_path / "missing.so"))
    with libraries.single_thread(), libraries.silent():
        assert (libraries.openmp, libraries.printer) == (None, None)
    assert libraries.minimum_degree(sp.eye_array(3, format="csc")) is None


@needs_cholmod
@pytest.mark.parametrize("matrix", [banded(200), full(200)], ids=["banded", "full"])
@pytest.mark.parametrize("definite", [True, False])
def test_cholmod_orders_the_matrix_itself_where_amd_is_out_of_reach(monkeypatch, tmp_path, matrix, definite):
    monkeypatch.setattr("optim_ext.linalg.cholmod._LIBRARIES", SuiteSparse(str(tmp_path / "missing.so")))
    factor, values = analysed(Backend("cholmod"), matrix, definite)
    assert factor.factor(values) == 0
    assert_solves(factor, matrix)


@needs_cholmod
def test_the_public_methods_of_scikit_sparse_are_enough(monkeypatch):
    from optim_ext.linalg import cholmod

    class PublicFactor:
        is_super = False

        def __init__(self, pattern, **options):
            pass

        def copy(self):
            return self

        def factorize(self, matrix, ldl):
            self.factor = matrix

        def solve(self, rhs):
            warnings.warn("nearly singular", stacklevel=2)
            return rhs / self.factor.diagonal()[:, None]

    monkeypatch.setattr(cholmod, "cholmod", SimpleNamespace(CholeskyFactor=PublicFactor))
    monkeypatch.setattr(cholmod, "_Interface", cholmod._Interface05)
    matrix = sp.diags_array([1.0, -2.0, 3.0])
    factor, values = analysed(Backend("cholmod"), matrix, definite=False)
    assert factor.factor(values) == 1
    assert_solves(factor, matrix)

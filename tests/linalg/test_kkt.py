import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from optim_ext.linalg.kkt import KKTSystem
from optim_ext.linalg.low_rank import LowRankSum
from optim_ext.linalg.sparse import HAS_CHOLMOD, Backend

BACKENDS = ["dense", "superlu"] + ["cholmod"] * HAS_CHOLMOD


def matrices(seed, n, m):
    rng = np.random.default_rng(seed)
    root, rows = (rng.normal(size=(k, n)) * (rng.random((k, n)) < 0.25) for k in (n, m))
    return rng, sp.csr_array(root @ root.T), sp.csr_array(rows)


def check_solve(system, rng, hessian, jacobian, diagonal, softness):
    m, n = jacobian.shape
    rhs = rng.normal(size=n + m)
    whole = np.block([[hessian + np.diag(diagonal), jacobian.toarray().T], [jacobian.toarray(), -np.diag(softness)]])
    assert system.factor(diagonal, softness)
    np.testing.assert_allclose(np.concatenate(system.solve(rhs[:n], rhs[n:])), np.linalg.solve(whole, rhs), atol=1e-7)


@pytest.mark.parametrize("stiff", [True, False])
@pytest.mark.parametrize("backend", BACKENDS)
@given(seed=st.integers(0, 10**6), n=st.integers(2, 12), m=st.integers(0, 70))
def test_every_form_and_back_end_solves_the_same_system(backend, stiff, seed, n, m):
    rng, hessian, jacobian = matrices(seed, n, m)
    system = KKTSystem(Backend(backend))
    system.load(hessian, jacobian, stiff)
    check_solve(system, rng, hessian.toarray(), jacobian, rng.uniform(0.1, 1, n), rng.uniform(0.01, 1, m))


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_pattern_that_changes_is_analysed_again(backend):
    system = KKTSystem(Backend(backend))
    for seed in (0, 1, 0, 2):
        rng, hessian, jacobian = matrices(seed, 12, 5)
        system.load(hessian, jacobian)
        check_solve(system, rng, hessian.toarray(), jacobian, np.ones(12), np.ones(5))


@pytest.mark.parametrize("backend", BACKENDS)
def test_only_curvature_along_the_stiff_rows_counts(backend):
    system = KKTSystem(Backend(backend))
    system.load(sp.csr_array(np.diag([1.0, -1.0])), sp.csr_array([[0.0, 1.0]]))
    assert system.factor(np.zeros(2), np.zeros(1))
    assert not system.factor(np.zeros(2), np.full(1, 2.0))


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_low_rank_term_is_a_border(backend):
    rng, hessian, jacobian = matrices(4, 12, 5)
    columns, signs = rng.normal(size=(12, 2)) * [1, 0.1], np.array([1.0, -1.0])
    system = KKTSystem(Backend(backend))
    system.load(LowRankSum(hessian, columns, signs), jacobian)
    check_solve(system, rng, hessian.toarray() + columns * signs @ columns.T, jacobian, np.ones(12), np.ones(5))


@pytest.mark.parametrize("backend", BACKENDS[1:])
def test_the_regularisation_gives_way_to_nearly_dependent_rows(backend):
    """Second differences have singular values near 1/n^2, which a fixed regularisation of 1e-9 swamps."""
    n = 1500
    rows = sp.csr_array(sp.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(n - 2, n)))
    system = KKTSystem(Backend(backend))
    system.load(sp.eye_array(n, format="csr"), rows)
    for _ in range(5):
        assert system.factor(np.zeros(n), np.zeros(n - 2))
        p, _ = system.solve(np.zeros(n), np.full(n - 2, 1e-6))
    np.testing.assert_allclose(rows @ p, 1e-6, rtol=1e-4)


@pytest.mark.parametrize("backend", BACKENDS[1:])
def test_a_diagonal_hessian_may_stop_being_positive(backend):
    rng, _, jacobian = matrices(5, 12, 5)
    jacobian = sp.csr_array(jacobian + sp.eye_array(5, 12))
    system = KKTSystem(Backend(backend))
    for first in (1.0, -1e-3):  # the rows hold the first variable, so the model stays convex
        hessian = sp.csr_array(sp.diags_array(np.r_[first, rng.uniform(1, 2, 11)]))
        system.load(hessian, jacobian)
        check_solve(system, rng, hessian.toarray(), jacobian, np.zeros(12), np.zeros(5))

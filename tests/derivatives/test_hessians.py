import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import Bounds, NonlinearConstraint, rosen, rosen_der, rosen_hess, rosen_hess_prod

from optim_ext.adapter.build import Arguments, pose
from optim_ext.derivatives.hessians import Hessians
from optim_ext.linalg.arrays import to_dense
from optim_ext.problem.calls import Session

N = 300
X = np.random.default_rng(0).uniform(0.2, 0.8, N)


class Prober:
    def __init__(self, fun, x0=X, options=None, **keywords):
        self.posed = pose(Arguments(fun, x0, **keywords), options or {}, Session(), None)
        self.hessians = Hessians(self.posed.problem)

    def at(self, x, y=()):
        """The Hessian. ``spent`` is then the calls of the objective and its derivatives that it took."""
        with np.errstate(all="ignore"):
            point = self.posed.problem.evaluate(x)
            assert self.posed.problem.differentiate(point)
            before = sum(self.posed.counts().values())
            hessian = self.hessians.matrix(point, np.array(y))
        self.spent = sum(self.posed.counts().values()) - before
        return hessian


def quadratic(matrix, **keywords):
    return Prober(lambda x: x @ (matrix @ x) / 2, np.ones(matrix.shape[0]), jac=lambda x: matrix @ x, **keywords)


def scrambled(n):
    rng = np.random.default_rng(1)
    half = sp.csr_array((rng.uniform(1, 2, 2 * n), rng.integers(0, n, (2, 2 * n))), shape=(n, n))
    return half + half.T


def assert_close(found, expected, tolerance=1e-5):
    expected = to_dense(expected)
    np.testing.assert_allclose(to_dense(found), expected, atol=tolerance * np.abs(expected).max(), rtol=0)


@pytest.mark.parametrize("n", [5, N])
@pytest.mark.parametrize(
    ("keywords", "tolerance"),
    [({"jac": rosen_der}, 1e-5), ({"jac": rosen_der, "hessp": rosen_hess_prod}, 1e-9), ({}, 3e-3)],
    ids=["gradients", "products", "values"],
)
def test_entries_that_vanish_at_the_start_are_found(n, keywords, tolerance):
    prober = Prober(rosen, np.zeros(n), **keywords)
    assert_close(prober.at(np.zeros(n)), rosen_hess(np.zeros(n)), tolerance)
    hessian = prober.at(X[:n])
    assert_close(hessian, rosen_hess(X[:n]), tolerance if n == N else 10 * tolerance)
    if n == N:
        assert hessian.nnz == 3 * n - 2
        assert prober.spent <= 5 * (1 if keywords else n + 1)


def test_an_irregular_quadratic_is_measured_once():
    matrix = scrambled(2000)
    prober = quadratic(matrix)
    assert abs(prober.at(np.ones(2000)) - matrix).max() < 1e-6
    assert prober.spent < 2000 / 3
    assert abs(prober.at(np.arange(2000.0)) - matrix).max() < 1e-6
    assert prober.spent == 0


@pytest.mark.parametrize("complete", [True, False])
def test_the_users_pattern_is_taken_and_repaired(complete):
    matrix = scrambled(N)
    prober = quadratic(matrix, options={"hess_sparsity": sp.tril(matrix, 0 if complete else -20)})
    assert_close(prober.at(X), matrix)
    assert prober.spent < 60 or not complete


@pytest.mark.parametrize("is_given", [False, True])
def test_dense_rows_cost_a_colour_each(is_given):
    matrix = sp.diags_array(X).tolil()
    for hub in (3, 200):
        matrix[hub, :] = matrix[:, hub] = X + hub
    matrix = sp.csr_array(matrix + matrix.T)
    prober = Prober(
        lambda x: x @ (matrix @ x) / 2 + (x**4).sum(),
        jac=lambda x: matrix @ x + 4 * x**3,
        options={"hess_sparsity": matrix if is_given else None},
    )
    prober.at(X)
    assert prober.spent < (20 if is_given else N)
    assert_close(prober.at(2 * X), matrix + sp.diags_array(48 * X**2), 1e-7)
    assert prober.spent == 4


def test_a_dense_hessian_is_given_up_at_once():
    prober = Prober(lambda x: x.sum() ** 4, jac=lambda x: np.full(N, 4 * x.sum() ** 3))
    assert prober.at(X) is None
    assert prober.spent < 10
    assert prober.at(2 * X) is None
    assert (prober.spent, prober.hessians.is_too_dense) == (0, True)


@pytest.mark.parametrize("form", [sp.csr_array, to_dense, None], ids=["sparse", "dense", "values"])
def test_rows_are_weighted_by_their_multipliers(form):
    def jacobian(x):  # SciPy drops the zeros, so the pattern differs from call to call
        return form(sp.diags_array([2 * x[:-1] * x[1:], x[:-1] ** 2], offsets=[0, 1], shape=(N - 1, N)).toarray())

    rows = NonlinearConstraint(lambda x: x[:-1] ** 2 * x[1:], 0, 1, jac=jacobian if form else "2-point")
    lower = np.where(np.arange(N) % 50, -np.inf, X)
    upper = np.where(np.arange(N) % 100, np.inf, X)
    given = {"jac": rosen_der, "hess": lambda x: sp.csr_array(rosen_hess(x) / 1e3)}
    prober, free = Prober(rosen, 0 * X, constraints=rows, bounds=Bounds(lower, upper), **given), lower < upper
    y = np.cos(np.arange(N - 1))
    prober.at(np.zeros(N)[free], y)
    expected = sp.diags_array([2 * y * X[:-1], np.r_[2 * y * X[1:], 0], 2 * y * X[:-1]], offsets=[-1, 0, 1])
    assert_close(prober.at(X[free], y), (expected + rosen_hess(X) / 1e3)[free][:, free], 1e-3)


def test_an_interaction_that_begins_later_is_noticed():
    def gradient(x):
        return 4 * x**3 + np.bincount([5, 100], [2 * max(x[5] + x[100] - 3, 0)] * 2, N)

    prober = Prober(lambda x: (x**4).sum() + max(x[5] + x[100] - 3, 0) ** 2, jac=gradient)
    prober.at(X)
    assert [prober.at(X + shift) for shift in (2, 3, 4, 5)][-1][5, 100] == pytest.approx(2, rel=1e-4)


def test_single_precision_gradients_get_longer_steps():
    prober = Prober(rosen, jac=lambda x: rosen_der(x.astype(np.float32)))
    assert_close(prober.at(X), rosen_hess(X), 1e-2)


def test_differences_stay_within_the_bounds():
    def gradient(x):
        assert (x > 0).all()
        assert (x <= 1).all()
        return np.log(x)

    x = np.r_[1e-8, 1, X[2:]]
    hessian = Prober(lambda x: x @ np.log(x) - x.sum(), x, jac=gradient, bounds=Bounds(1e-9, 1)).at(x)
    np.testing.assert_allclose(hessian.diagonal(), 1 / x, rtol=1e-2)


def test_memory_grows_with_the_entries_alone():
    n = 20_000
    tracemalloc.start()
    try:
        Prober(rosen, np.zeros(n), jac=rosen_der).at(np.zeros(n))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 1000 * n

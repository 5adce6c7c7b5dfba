import tracemalloc

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

from optim_ext import lsq_linear

pytestmark = pytest.mark.filterwarnings("ignore:This sparse problem would solve faster")
POSITIVE = (0, np.inf)


def assert_as_good_as_nnls(result, design, data):
    least = 0.5 * scipy.optimize.nnls(design, data, maxiter=10_000)[1] ** 2
    assert result.success
    assert (result.x >= 0).all()
    assert result.cost == pytest.approx(least, rel=1e-7, abs=1e-18 * data @ data)


@pytest.mark.parametrize("form", [np.array, sp.coo_matrix, aslinearoperator])
@pytest.mark.parametrize("shape", [(30, 10), (300, 160)])
def test_it_agrees_with_nnls(shape, form):
    rng = np.random.default_rng(0)
    design, data = rng.normal(size=shape) * (rng.random(shape) < 8 / shape[1]), rng.normal(size=shape[0])
    result, expected = lsq_linear(form(design), data, POSITIVE), scipy.optimize.nnls(design, data)[0]
    assert result.x == pytest.approx(expected, abs=1e-8)
    assert result.active_mask.tolist() == (-1 * (expected == 0)).tolist()


@pytest.mark.parametrize("shape", [(10, 30), (20, 400), (120, 170)])
def test_more_columns_than_rows(shape):
    rng = np.random.default_rng(1)
    design, data = rng.random(shape), rng.normal(size=shape[0]) + 1
    assert_as_good_as_nnls(lsq_linear(design, data, POSITIVE), design, data)


@pytest.mark.parametrize("n", [20, 160])
@pytest.mark.parametrize("condition", [4, 9])
def test_an_ill_conditioned_fit_does_not_jam(condition, n):
    rng = np.random.default_rng(2)
    left, right = (np.linalg.qr(rng.normal(size=(rows, n)))[0] for rows in (2 * n, n))
    design = left * np.logspace(0, -condition, n) @ right
    data = design @ rng.normal(1, 1, n) + 1e-6 * rng.normal(size=2 * n)
    assert_as_good_as_nnls(lsq_linear(design, data, POSITIVE), design, data)


def test_repeated_empty_and_badly_scaled_columns():
    rng = np.random.default_rng(3)
    design, data = rng.normal(size=(30, 8)), rng.normal(size=30)
    awkward = np.c_[design, design, np.zeros(30)] * 10 ** rng.uniform(-9, 9, 17)
    assert_as_good_as_nnls(lsq_linear(awkward, 1e-9 * data, POSITIVE), design, 1e-9 * data)


def smoothing_with_a_total(n, with_identity):
    differences = sp.diags_array([-3.0, 3.0], offsets=[0, 1], shape=(n - 1, n))
    design = sp.vstack([*[sp.eye_array(n)] * with_identity, differences, np.ones((1, n))])
    return design, np.r_[np.random.default_rng(4).normal(size=design.shape[0] - 1), n / 10]


@pytest.mark.parametrize("with_identity", [True, False])
def test_a_dense_row_does_not_make_it_dense(with_identity):
    design, data = smoothing_with_a_total(200, with_identity)
    assert_as_good_as_nnls(lsq_linear(design, data, POSITIVE), design.toarray(), data)
    n = 5000
    tracemalloc.start()
    result = lsq_linear(*smoothing_with_a_total(n, with_identity), POSITIVE)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.success
    assert peak < 300 * 8 * n


def test_the_result_has_scipys_fields():
    rng = np.random.default_rng(5)
    problem = rng.normal(size=(20, 6)), rng.normal(size=20), (-0.1, [0.1, 0.1, 0.1, 0.1, 0.1, np.inf])
    ours, theirs = lsq_linear(*problem), scipy.optimize.lsq_linear(*problem, method="bvls")
    assert set(ours) == set(theirs)
    assert {-1, 0, 1} == set(ours.active_mask)
    for name in ("x", "cost", "fun", "active_mask", "optimality", "status", "success"):
        assert ours[name] == pytest.approx(theirs[name], abs=1e-10)
    assert ours.unbounded_sol[0] == pytest.approx(theirs.unbounded_sol[0])


def test_equal_bounds_fix_a_variable():
    assert lsq_linear([[1, 1], [0, 1]], [3, 0], ([-9, 1], [9, 1])).x == pytest.approx([2, 1])
    assert lsq_linear([[1, 1]], [3], scipy.optimize.Bounds(1, 1)).cost == 0.5


def test_the_iteration_limit_is_reported():
    result = lsq_linear(*smoothing_with_a_total(200, True), POSITIVE, max_iter=1)
    assert (result.success, result.status, result.nit) == (False, 0, 1)
    assert "max_iter" in result.message


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A": np.ones((2, 2, 2))}, "A must be a matrix"),
        ({"A": [[1, np.nan], [0, 1]]}, "A must be finite"),
        ({"b": [1, 2, 3]}, "b has 3 entries, but A has 2 rows"),
        ({"b": [1, np.inf]}, "b must be finite"),
        ({"bounds": (1, 0)}, "bounds: at index 0"),
        ({"bounds": (0, 1, 2)}, "bounds must be"),
        ({"tol": -1}, "'tol'"),
        ({"max_iter": 0}, "'max_iter'"),
        ({"method": "lm"}, "'method'"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        lsq_linear(**{"A": np.eye(2), "b": [1, 2]} | change)

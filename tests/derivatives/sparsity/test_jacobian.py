import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from optim_ext.adapter.build import Arguments, pose
from optim_ext.linalg.arrays import to_dense
from optim_ext.problem.calls import Session

N = 400
X = np.random.default_rng(0).uniform(0.2, 0.8, N)

pytestmark = pytest.mark.usefixtures("quiet")


@pytest.fixture
def quiet():
    with np.errstate(all="ignore"):
        yield


def chain(x):
    return x[1:] * np.sin(x[:-1])


def chain_jacobian(x):
    return sp.diags_array([x[1:] * np.cos(x[:-1]), np.sin(x[:-1])], offsets=[0, 1], shape=(x.size - 1, x.size))


def posed(rows, x0=X, bounds=None, mapper=None, guards=(), **keywords):
    constraints = [NonlinearConstraint(rows, -np.inf, np.inf, **keywords), *guards]
    given = Arguments(np.sum, x0, jac=np.ones_like, bounds=bounds, constraints=constraints)
    return pose(given, {}, Session(mapper), None).problem


def jacobian_at(problem, x):
    """The Jacobian of the first constraint, and the calls that it took."""
    point, call = problem.evaluate(x), problem.constraints[0].value
    before = call.count
    assert problem.differentiate(point)
    return point.blocks[1], call.count - before


def assert_close(found, expected, tolerance=1e-6):
    np.testing.assert_allclose(to_dense(found), to_dense(expected), atol=tolerance, rtol=0)


@pytest.mark.parametrize(("scheme", "calls", "error"), [("2-point", 3, 1e-6), ("3-point", 6, 1e-9), ("cs", 3, 1e-14)])
def test_entries_that_vanish_at_the_start_are_found(scheme, calls, error):
    problem = posed(chain, np.zeros(N), jac=scheme)
    assert jacobian_at(problem, np.zeros(N))[1] < 60
    jacobian_at(problem, X / 2)
    jacobian, spent = jacobian_at(problem, X)
    assert sp.issparse(jacobian)
    assert spent == calls
    assert_close(jacobian, chain_jacobian(X), error)


@pytest.mark.parametrize("n", [20, N])
def test_the_users_pattern_saves_the_search(n):
    problem = posed(chain, X[:n], finite_diff_jac_sparsity=chain_jacobian(X[:n]))
    jacobian, spent = jacobian_at(problem, X[:n])
    assert spent == 4
    assert_close(jacobian, chain_jacobian(X[:n]))


def test_an_incomplete_pattern_from_the_user_is_repaired():
    pattern = chain_jacobian(X).tolil()
    pattern[17, 18] = pattern[200, 200] = 0
    assert_close(jacobian_at(posed(chain, finite_diff_jac_sparsity=pattern), X)[0], chain_jacobian(X))


def test_a_dependence_that_begins_later_is_noticed():
    def rows(x):
        return chain(x) + np.eye(N - 1)[5] * max(x[300] - 1, 0) ** 2

    problem = posed(rows)
    jacobian_at(problem, X)
    expected = chain_jacobian(X + 1).toarray()
    expected[5, 300] = 2 * X[300]
    assert_close(jacobian_at(problem, X + 1)[0], expected)


def test_dense_linear_rows_do_not_spoil_the_colouring():
    problem = posed(lambda x: np.r_[chain(x), x.sum(), X @ x])
    jacobian_at(problem, X)
    jacobian, spent = jacobian_at(problem, 2 * X)
    assert spent == 3
    assert_close(jacobian, np.vstack([chain_jacobian(2 * X).toarray(), np.ones(N), X]))


def test_a_dense_row_that_stops_being_linear_is_differenced_again():
    problem = posed(lambda x: np.r_[chain(x), x.sum() + (np.maximum(x - 1, 0) ** 2).sum()])
    jacobian_at(problem, X)
    assert_close(jacobian_at(problem, X + 1)[0][[-1]], 1 + 2 * X[None], 1e-4)


def test_a_dense_jacobian_costs_little_more_than_its_columns():
    matrix = np.random.default_rng(1).normal(size=(50, N))
    jacobian, spent = jacobian_at(posed(lambda x: matrix @ x), X)
    assert spent <= N + 12
    assert_close(jacobian, matrix, 1e-4)


def test_variables_that_the_objective_ignores_are_skipped():
    posing = pose(Arguments(lambda x: x[7] * x[300], X), {}, Session(), None)
    point = posing.start
    assert posing.problem.differentiate(point)
    assert posing.objective.evaluations < 60
    assert_close(point.gradient, np.bincount([7, 300], X[[300, 7]], N))


def test_probes_stay_within_bounds_and_fixed_variables_stay_fixed():
    lower, upper = X.copy(), X + 1e-4
    upper[::7] = lower[::7]

    def rows(x):
        assert (lower <= x).all()
        assert (x <= upper).all()
        return chain(x)

    problem = posed(rows, upper, Bounds(lower, upper))
    free = problem.domain.free
    assert_close(jacobian_at(problem, upper[free])[0], chain_jacobian(upper).toarray()[:, free], 1e-3)


def test_probes_respect_keep_feasible():
    def rows(x):
        assert x.sum() <= X.sum() + 1e-11
        return chain(x)

    problem = posed(rows, X / 2, guards=[LinearConstraint(np.ones(N), ub=X.sum() + 1e-12, keep_feasible=True)])
    jacobian_at(problem, X / 2)
    assert_close(jacobian_at(problem, X)[0], chain_jacobian(X))


def test_hidden_edges_on_both_sides_spoil_no_column():
    def rows(x):
        return chain(x) * (np.nan if x[10] > X[10] + 1 or x[20] < X[20] - 1 else 1)

    problem, x = posed(rows), X.copy()
    jacobian_at(problem, X)
    x[10], x[20] = X[10] + 1, X[20] - 1
    assert_close(jacobian_at(problem, x)[0], chain_jacobian(x))


def test_sharpening_suits_the_steps_to_single_precision():
    problem = posed(lambda x: chain(x.astype(np.float32)))
    point = problem.evaluate(X)
    problem.differentiate(point)
    assert problem.sharpen(point)
    assert_close(point.jacobian, chain_jacobian(X), 1e-2)


def test_workers_get_the_colours_together():
    batches = []

    def mapper(function, points):
        batches.append(len(points))
        return map(function, points)

    problem = posed(chain, mapper=mapper)
    jacobian_at(problem, X)
    batches.clear()
    assert_close(jacobian_at(problem, 2 * X)[0], chain_jacobian(2 * X))
    assert batches == [2, 1]


def test_a_medium_problem_takes_its_pattern_from_its_first_jacobians():
    x = X[:60]
    problem = posed(lambda x: np.r_[chain(x), x.sum()], x)
    spent = [jacobian_at(problem, x * factor)[1] for factor in (1, 1.1, 1.2, 1.3)]
    jacobian, last = jacobian_at(problem, 2 * x)
    assert (spent[0], last) == (61, 3)
    assert_close(jacobian, np.vstack([chain_jacobian(2 * x).toarray(), np.ones(60)]))

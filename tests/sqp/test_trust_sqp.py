import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, minimize, rosen, rosen_der

from optim_ext import Status, trust_sqp
from optim_ext.linalg.sparse import HAS_CHOLMOD

QP_SOLVERS = ["auto", "primal-dual", "o3d"]
each_qp_solver = pytest.mark.parametrize("qp_solver", QP_SOLVERS)


def solve(fun, x0, options=None, **arguments):
    return minimize(fun, x0, method=trust_sqp, options=options, **arguments)


def curved(known, order):
    """The known program with a term added to each function that vanishes, with its slope, at the solution."""
    bend = 0.05 * (np.isinf(known.cl) * 1.0 - np.isinf(known.cu))  # which keeps the problem convex
    rows = {
        "fun": lambda x: known.A @ x + bend * np.sum((x - known.x) ** 2),
        "jac": lambda x: known.A + 2 * np.outer(bend, x - known.x),
        "hess": lambda x, y: 2 * (y @ bend) * np.eye(x.size),
    }
    objective = {
        "fun": lambda x: known.g @ x + x @ known.H @ x / 2 + np.sum((x - known.x) ** 4),
        "jac": lambda x: known.g + known.H @ x + 4 * (x - known.x) ** 3,
        "hess": lambda x: known.H + 12 * np.diag((x - known.x) ** 2),
    }
    given_rows, given_objective = (dict(list(parts.items())[: order + 1]) for parts in (rows, objective))
    constraints = NonlinearConstraint(lb=known.cl, ub=known.cu, **given_rows)
    arguments = {"x0": known.x + 0.3, "bounds": Bounds(known.xl, known.xu), "constraints": constraints}
    return given_objective | arguments, objective["jac"], rows["jac"]


@pytest.mark.parametrize(("qp_solver", "order"), [("auto", 0), ("auto", 1), *((name, 2) for name in QP_SOLVERS)])
@given(seed=st.integers(0, 10**6), n=st.integers(2, 7), m=st.integers(1, 6))
def test_a_known_kkt_point_is_found_again_with_its_multipliers(known_program, qp_solver, order, seed, n, m):
    known = known_program(seed, n, m)
    arguments, gradient, jacobian = curved(known, order)
    result = solve(**arguments, options={"qp_solver": qp_solver})
    assert result.success
    np.testing.assert_allclose(result.x, known.x, atol=1e-4)
    y, z = result.v
    np.testing.assert_allclose(gradient(result.x) + y @ jacobian(result.x) + z, 0, atol=1e-4)


def chain(n, tightness=1.0):
    """Points pulled towards a wave, with the squares of each neighbouring pair summing to no more than 1."""
    target = 2 * tightness * np.sin(np.linspace(0, 6, n))

    def jacobian(x):
        return sp.diags_array([2 * x[:-1], 2 * x[1:]], offsets=[0, 1], shape=(n - 1, n), format="csr")

    def hessian(x, y):
        return sp.diags_array(2 * (np.r_[y, 0] + np.r_[0, y]))

    return {
        "fun": lambda x: np.sum((x - target) ** 2),
        "jac": lambda x: 2 * (x - target),
        "hess": lambda x: 2 * sp.eye_array(n),
        "x0": np.zeros(n),
        "bounds": Bounds(-0.6, np.inf),
        "constraints": [
            NonlinearConstraint(lambda x: x[:-1] ** 2 + x[1:] ** 2, 0, 1, jacobian, hessian),
            LinearConstraint(np.ones(n), n / 50, n / 50),  # a dense row
        ],
    }


@pytest.mark.parametrize("n", [80, 100])
def test_a_nonconvex_model_that_keeps_misleading_is_not_followed(n):
    """The rows' lower limits cannot be passed, but their linearisations can, which gives the Lagrangian wrong signs."""
    result = solve(**chain(n))
    assert result.success and result.nit < 25


def test_the_back_ends_agree_on_a_large_problem_and_say_which_ran():
    results = {
        name: solve(**chain(200), options={"linear_solver": name})
        for name in ["dense", "superlu"] + ["cholmod"] * HAS_CHOLMOD
    }
    for name, result in results.items():
        assert result.success and result.linear_solver == name
        assert result.fun == pytest.approx(results["dense"].fun, rel=1e-7)


@pytest.mark.parametrize("qp_solver", QP_SOLVERS[1:])
def test_a_large_start_on_a_limit_where_the_gradient_vanishes(qp_solver):
    result = solve(**chain(400), options={"qp_solver": qp_solver, "linear_solver": "superlu"})
    assert result.success and result.nit < 60


@pytest.mark.parametrize("n", [20, 400])
def test_a_warm_start_halves_the_evaluations(n):
    options = {"linear_solver": "superlu"} if n > 150 else {}
    first, changed = solve(**chain(n), options=options), chain(n, tightness=1.01)
    cold = solve(**changed, options=options)
    warm = solve(**changed | {"x0": first.x}, options=options | {"warm_start": pickle.loads(pickle.dumps(first))})
    assert warm.success and warm.fun == pytest.approx(cold.fun, rel=1e-6)
    assert warm.nfev <= cold.nfev / 2


def test_a_large_dense_hessian_is_modelled_with_limited_memory():
    n = 600
    weights = np.linspace(1, 2, n)
    result = solve(
        lambda x: np.log(np.exp(weights * x).sum()) + x @ x,
        np.linspace(0, 1, n),
        jac=lambda x: weights * np.exp(weights * x) / np.exp(weights * x).sum() + 2 * x,
        constraints=LinearConstraint(sp.eye_array(n // 2, n), 0.1, np.inf),
        options={"linear_solver": "superlu"},
    )
    assert result.success and "pairs" in result.warm_state["memory"]
    np.testing.assert_allclose(result.x[: n // 2], 0.1, atol=1e-6)


@each_qp_solver
def test_more_equalities_than_variables(qp_solver):
    centres = np.array([[0, 0], [6, 0], [0, 8], [6, 8.0]])
    circles = {"type": "eq", "fun": lambda x: ((x - centres) ** 2).sum(axis=1) - 25}
    result = solve(lambda x: x[0], [1.0, 1.0], {"qp_solver": qp_solver}, constraints=circles)
    assert result.success
    np.testing.assert_allclose(result.x, [3, 4], atol=1e-6)


@each_qp_solver
def test_a_start_whose_linearisation_is_inconsistent(qp_solver):
    """The example of Wächter and Biegler, on which line-search barrier methods stall."""
    rows = NonlinearConstraint(lambda x: [x[0] ** 2 - x[1] - 1, x[0] - x[2] - 0.5], 0, 0)
    bounds = [(None, None), (0, None), (0, None)]
    result = solve(lambda x: x[0], [-0.5, 1, 1], {"qp_solver": qp_solver}, bounds=bounds, constraints=rows)
    assert result.success
    np.testing.assert_allclose(result.x, [1, 0, 0.5], atol=1e-6)


@each_qp_solver
def test_an_infeasible_problem_names_the_rows_that_conflict(qp_solver):
    rows = [LinearConstraint([[1, -1], [1, 1]], [-5, 3], np.inf), {"type": "ineq", "fun": lambda x: 1 - x @ x}]
    result = solve(lambda x: x[0], [0.3, 0.1], {"qp_solver": qp_solver}, constraints=rows)
    assert result.status is Status.INFEASIBLE and not result.success
    assert "constraints[0] row 1, constraints[1]" in result.message and "row 0" not in result.message


@each_qp_solver
def test_an_unbounded_problem_says_so(qp_solver):
    line = LinearConstraint([1, -3.3], 0.7, 0.7)
    result = solve(lambda x: -x[0], [1.0, 1], {"qp_solver": qp_solver}, jac=lambda x: [-1, 0], constraints=line)
    assert result.status is Status.UNBOUNDED


def test_a_start_with_no_slope_is_not_taken_for_unbounded():
    rows = LinearConstraint([1, 1], 4, 4)
    result = solve(lambda x: -x[0] * x[1], [0.0, 0], jac=lambda x: -x[::-1], constraints=rows)
    assert result.success and result.fun == pytest.approx(-4)


def test_a_wrong_gradient_stalls_and_a_budget_does_not():
    wrong = solve(rosen, [-1.2, 1], jac=lambda x: -rosen_der(x))
    short = solve(rosen, [-1.2, 1], {"maxiter": 3}, jac=rosen_der)
    assert (wrong.status, short.status, short.nit) == (Status.STALLED, Status.MAX_ITERATIONS, 3)
    assert short.fun < rosen([-1.2, 1])


@each_qp_solver
def test_a_constrained_saddle_is_left(qp_solver):
    sphere = NonlinearConstraint(lambda x: x @ x, 1, 1, lambda x: 2 * x, lambda x, y: 2 * y[0] * np.eye(3))
    scales = np.array([1.0, 2, 3])
    derivatives = {"jac": lambda x: 2 * scales * x, "hess": lambda x: 2 * np.diag(scales)}
    result = solve(lambda x: scales @ x**2, [0, 1.0, 0], {"qp_solver": qp_solver}, constraints=sphere, **derivatives)
    assert result.success and result.fun == pytest.approx(1)


def test_negative_curvature_across_an_active_bound_does_not_slow_the_steps():
    """Making the whole Hessian convex would give the flat direction a curvature of 1e4."""
    hessian = np.array([[-1e4, 1e4], [1e4, 1e-2]])
    linear = np.array([1e6, -0.1])
    derivatives = {"jac": lambda x: linear + hessian @ x, "hess": lambda x: hessian}
    result = solve(lambda x: linear @ x + x @ hessian @ x / 2, [0.5, 1], bounds=[(0, 1), (0, 50)], **derivatives)
    assert result.success and result.nit <= 6
    np.testing.assert_allclose(result.x, [0, 10], atol=1e-6)


def test_a_cusp_without_multipliers_is_claimed_only_with_multipliers_that_hold():
    cusp = NonlinearConstraint(lambda x: (1 - x[0]) ** 3 - x[1], 0, np.inf, lambda x: [-3 * (1 - x[0]) ** 2, -1])
    result = solve(lambda x: -x[0], [0.0, 0], jac=lambda x: [-1, 0], bounds=Bounds(0, np.inf), constraints=cusp)
    assert result.x[0] == pytest.approx(1, abs=1e-2) and result.maxcv < 1e-8
    if result.success:
        assert result.v[0][0] * -3 * (1 - result.x[0]) ** 2 == pytest.approx(1, rel=1e-5)


@pytest.mark.parametrize("with_gradients", [False, True])
@pytest.mark.parametrize("unit", [1e-9, 1e-4, 1e4, 1e9])
def test_a_variable_in_odd_units_that_starts_at_zero(unit, with_gradients):
    units = np.array([1, unit])
    below = {
        "type": "ineq",
        "fun": lambda x: 2 - np.sum(x / units),
        "jac": (lambda x: -1 / units) if with_gradients else None,
    }
    gradient = (lambda x: 2 * (x / units - [1, 2]) / units) if with_gradients else None
    result = solve(lambda x: np.sum((x / units - [1, 2]) ** 2), [0.0, 0], jac=gradient, constraints=below)
    assert result.success
    np.testing.assert_allclose(result.x / units, [0.5, 1.5], atol=1e-5)


@pytest.mark.parametrize("rows", ["sum", "squares"])
def test_a_large_infeasible_problem_is_recognised_soon(rows):
    arguments = chain(300)
    if rows == "sum":
        arguments["constraints"][1] = LinearConstraint(np.ones(300), -200, -200)  # the bounds allow -180
    else:
        arguments["constraints"].append(LinearConstraint(sp.eye_array(1, 300, k=7), 2, 3))
    result = solve(**arguments, options={"linear_solver": "superlu"})
    assert result.status is Status.INFEASIBLE and result.nit < 150
    assert ("constraints[1]" if rows == "sum" else "constraints[2]") in result.message


def test_a_large_unbounded_problem_says_so():
    rising = LinearConstraint(sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(299, 300)), 0, 1)
    derivatives = {"jac": lambda x: -np.ones(300), "hess": lambda x: sp.csr_array((300, 300))}
    result = solve(lambda x: -x.sum(), np.zeros(300), {"linear_solver": "superlu"}, constraints=rising, **derivatives)
    assert result.status is Status.UNBOUNDED


def test_a_flat_row_does_not_pass_for_a_slope_by_forward_differences():
    """At x[0] = 0 a forward difference gives the row a slope of 1e-8, which a huge multiplier could use."""
    shifted = {"type": "ineq", "fun": lambda x: x[0] ** 2}
    result = solve(lambda x: x[0] + (x[1] - 1) ** 2, [0.0, 0], bounds=[(-1, 1), (None, None)], constraints=shifted)
    assert result.success
    np.testing.assert_allclose(result.x, [-1, 1], atol=1e-5)


def test_a_row_that_is_zero_but_for_rounding_does_not_set_a_variables_unit():
    def below_ceiling(x):
        return x[1] - np.array([(x[0] - 0.3) ** 2 + 1e-17, 2 * x[0] + 1, 2 - x[0]])

    result = solve(lambda x: x[1], [0.3, 0], constraints={"type": "ineq", "fun": below_ceiling})
    assert result.success and result.nit < 10
    np.testing.assert_allclose(result.x, [1 / 3, 5 / 3], atol=1e-6)


def test_a_full_model_learns_a_few_stiff_directions_quickly():
    """The best Sharpe ratio under a factor model: a dense Hessian with ten large eigenvalues."""
    n, rng = 200, np.random.default_rng(0)
    factors, own_risk, gain = rng.normal(size=(n, 10)) / 10, rng.uniform(0.01, 0.05, n), rng.uniform(0, 0.2, n)
    covariance = factors @ factors.T + np.diag(own_risk)

    def loss(w):
        risk = np.sqrt(w @ covariance @ w)
        return -gain @ w / risk, -gain / risk + (gain @ w) * (covariance @ w) / risk**3

    budget = LinearConstraint(np.ones(n), 1, 1)
    result = solve(
        loss, np.full(n, 1 / n), {"linear_solver": "superlu"}, jac=True, bounds=Bounds(0, 1), constraints=budget
    )
    assert result.success and result.nit < 150


def test_a_far_limit_sets_the_scale_of_a_row_that_is_flat_at_the_start():
    in_ball = NonlinearConstraint(lambda x: x @ x, 0, 100)
    result = solve(
        lambda x: np.cosh(x - 1).sum(),
        np.zeros(200),
        {"linear_solver": "superlu"},
        jac=lambda x: np.sinh(x - 1),
        constraints=in_ball,
    )
    assert result.success and result.nit < 20
    np.testing.assert_allclose(result.x, np.sqrt(0.5), atol=1e-6)

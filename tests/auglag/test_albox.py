import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, minimize, rosen, rosen_der, rosen_hess
from scipy.sparse.linalg import LinearOperator

from optim_ext import Status, albox


def circles(n, form="operator", order=2, shift=0.0):
    """The nearest point to a target at which each pair of variables is on the unit circle, and that answer."""
    target = np.random.default_rng(0).normal(size=n) + shift

    def jacobian(x):
        if form == "sparse":
            return sp.csr_array((2 * x, np.arange(n), np.arange(0, n + 1, 2)))
        forward, back = (lambda v: 2 * (x * v.ravel()).reshape(-1, 2).sum(axis=1)), lambda w: 2 * x * np.repeat(w, 2)
        return LinearOperator((n // 2, n), forward, back, dtype=float)

    def hessian(x, y):
        return LinearOperator((n, n), lambda v: 2 * np.repeat(y, 2) * v.ravel(), dtype=float)

    given = dict([("jac", jacobian), ("hess", hessian)][:order])
    rows = NonlinearConstraint(lambda x: x[::2] ** 2 + x[1::2] ** 2, 1, 1, **given)
    problem = {"fun": lambda x: (x - target) @ (x - target) / 2, "x0": np.full(n, 0.5), "constraints": rows}
    problem |= dict([("jac", lambda x: x - target), ("hessp", lambda x, v: v)][:order])
    pairs = target.reshape(-1, 2)
    return problem, (pairs / np.linalg.norm(pairs, axis=1, keepdims=True)).ravel()


@pytest.mark.parametrize("hessian", ["auto", "exact", "gauss-newton"])
@pytest.mark.parametrize("order", [0, 1, 2])
def test_every_model_with_any_derivatives(order, hessian):
    problem, answer = circles(4, order=order, shift=0.5)
    result = minimize(method=albox, options={"hessian": hessian}, **problem)
    assert result.success
    assert result.x == pytest.approx(answer, abs=1e-5)
    assert result.jac + 2 * result.x * np.repeat(result.v[0], 2) == pytest.approx(0, abs=1e-5)


@pytest.mark.parametrize(("form", "order"), [("operator", 2), ("operator", 1), ("sparse", 1), ("sparse", 0)])
def test_large_problems_in_every_form(form, order):
    problem, answer = circles(200, form, order)
    result = albox(**problem)
    assert result.success
    assert result.x == pytest.approx(answer, abs=1e-4)


def test_a_large_dense_hessian_from_values_alone():
    weights = np.linspace(1, 3, 160)
    result = albox(lambda x: weights @ (x - 1) ** 2 + np.cosh(x.mean() - 1) * 50, np.zeros(160))
    assert result.success
    assert result.x == pytest.approx(1, abs=1e-5)


def test_memory_is_under_a_hundred_vectors():
    n = 5000
    problem, _ = circles(n)
    tracemalloc.start()
    try:
        result = albox(**problem, maxiter=12)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert result.nit == 12
    assert peak < 100 * 8 * n


def test_a_warm_start_of_a_large_problem_halves_the_evaluations():
    first, (problem, answer) = albox(**circles(400)[0]), circles(400, shift=0.01)
    cold, warm = albox(**problem), albox(**problem | {"x0": first.x}, warm_start=first)
    assert warm.x == pytest.approx(answer, abs=1e-4)
    assert warm.nfev <= cold.nfev / 2


def test_gauss_newton_asks_for_the_rows_curvature_only_to_rule_out_a_saddle():
    calls = []

    def hessian(x, y):
        calls.append(x)
        return 2 * y[0] * np.eye(3)

    ball = NonlinearConstraint(lambda x: x @ x, 0, 2, jac=lambda x: 2 * x, hess=hessian)
    problem = {"jac": rosen_der, "hess": rosen_hess, "constraints": ball}
    assert albox(rosen, np.zeros(3), hessian="gauss-newton", **problem).success
    assert len(calls) == 1
    assert albox(rosen, np.zeros(3), hessian="exact", **problem).success
    assert len(calls) > 3


def test_the_default_leaves_gauss_newton_where_the_rows_curvature_matters():
    slope = np.arange(1.0, 6.0)
    ball = NonlinearConstraint(lambda x: x @ x, 1, 1, jac=lambda x: 2 * x, hess=lambda x, y: 2 * y[0] * np.eye(5))
    problem = {"jac": lambda x: slope, "hess": lambda x: np.zeros((5, 5)), "constraints": ball}
    default, plain = (albox(slope.__matmul__, np.eye(5)[0], hessian=h, **problem) for h in (None, "gauss-newton"))
    assert default.x == pytest.approx(-slope / np.linalg.norm(slope))
    assert default.nfev < plain.nfev / 2


def test_an_unknown_model_is_refused():
    with pytest.raises(ValueError, match="'hessian' must be one of"):
        albox(rosen, [0, 0], hessian="newton")


def test_a_saddle_on_a_row_is_left():
    circle = NonlinearConstraint(lambda x: x @ x, 1, 1, jac=lambda x: 2 * x, hess=lambda x, y: 2 * y[0] * np.eye(2))
    result = albox(lambda x: x[0], [1, 0], jac=lambda x: [1, 0], hess=lambda x: np.zeros((2, 2)), constraints=circle)
    assert result.x == pytest.approx([-1, 0], abs=1e-6)


def test_a_saddle_on_its_bounds_is_left_inwards():
    signs = np.array([-1.0, 1.0, -1.0])
    derivatives = {"jac": lambda x: 2 * signs * x, "hess": lambda x: np.diag(2 * signs)}
    result = albox(lambda x: signs @ x**2, np.zeros(3), bounds=[(0, 1), (0, 1), (-2, 0)], **derivatives)
    assert result.x.tolist() == [1, 0, -2]


def test_a_start_at_the_peak_of_the_violation_is_left():
    result = albox(lambda x: 5 * x[0] ** 2 + x[1] ** 2, [0, 0], constraints={"type": "eq", "fun": lambda x: x @ x - 9})
    assert np.abs(result.x) == pytest.approx([0, 3], abs=1e-5)


def test_a_penalty_too_weak_to_bound_the_objective_is_raised():
    result = albox(lambda x: -np.exp(x[0]), [0.0], constraints={"type": "ineq", "fun": lambda x: 8 - x[0]})
    assert result.success
    assert result.x == pytest.approx([8])


@pytest.mark.parametrize("keep", [False, True])
def test_conflicting_rows_are_named(keep):
    rows = [NonlinearConstraint(lambda x: x @ x, -np.inf, 1, keep_feasible=keep), LinearConstraint([1, 1], 3, np.inf)]
    result = albox(lambda x: x[0], [0.1, 0.2], constraints=rows)
    assert result.status is Status.INFEASIBLE
    assert "constraints[1]" in result.message


@pytest.mark.parametrize("rows", [(), LinearConstraint([1, -2], 1, 1)])
def test_an_unbounded_problem_is_called_so(rows):
    assert albox(lambda x: -x[0] - x[1], [1, 1], jac=lambda x: [-1, -1], constraints=rows).status is Status.UNBOUNDED


@pytest.mark.parametrize("x0", [[0.0, 0.0], [-1.0, 0.0]])
def test_a_curved_row_is_kept_feasible_against_an_equality_that_pulls_across_it(x0):
    def inside(x):
        assert x @ x <= 1
        return -x[1]

    rows = [NonlinearConstraint(lambda x: x @ x, -np.inf, 1, keep_feasible=True), LinearConstraint([1, 0], 0.8, 0.8)]
    result = albox(inside, x0, constraints=rows)
    assert result.success
    assert result.x == pytest.approx([0.8, 0.6], abs=1e-6)


@pytest.mark.parametrize("start", [0.0, 1e-14])
@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_a_start_that_says_nothing_of_a_variables_size(unit, start):
    below = LinearConstraint([1, 1 / unit], -np.inf, 2)
    result = albox(lambda x: (x[0] - 1) ** 2 + (x[1] / unit - 2) ** 2, [0, start * unit], constraints=below)
    assert result.success
    assert result.x == pytest.approx([0.5, 1.5 * unit], rel=1e-4)


def test_active_bounds_are_met_exactly():
    result = albox(lambda x: ((x - [5, -5, 0.25]) ** 2).sum(), [0.1, 0.2, 0.3], bounds=Bounds(-0.7, 1 / 3))
    assert result.x[:2].tolist() == [1 / 3, -0.7]


@pytest.mark.parametrize("limit", [0.0, 2.0])
def test_a_row_that_is_flat_at_the_start_is_not_made_infinitely_stiff(limit):
    """Differences give it a slope of 1e-8 there, and not zero."""
    rows = {"type": "ineq", "fun": lambda x: limit - x[0] ** 2 + (0 if limit else 2) * x[1] ** 2 - x[2] ** 2}
    result = albox(lambda x: ((x - [3, 1, 3]) ** 2).sum(), np.zeros(3), constraints=rows)
    assert result.success
    assert result.nit < 40


def test_noisy_values_beside_exact_gradients():
    circle = {"type": "eq", "fun": lambda x: np.float32(x @ x - 1.5), "jac": lambda x: 2 * x}
    result = albox(lambda x: np.float32(1 + rosen(x)), [0.5, 0.5], jac=rosen_der, constraints=circle)
    assert result.success
    assert result.x == pytest.approx([0.907234, 0.822755], abs=1e-4)


@pytest.mark.parametrize("total", [1e6, 1e12])
def test_a_row_that_is_far_away_is_not_called_infeasible(total):
    result = albox(lambda x: x @ x, [1, 1], jac=lambda x: 2 * x, constraints=LinearConstraint([1, 1], total, total))
    assert result.success
    assert result.x == pytest.approx(total / 2)

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import Bounds, NonlinearConstraint, rosen, rosen_der, rosen_hess, rosen_hess_prod
from scipy.sparse.linalg import aslinearoperator

from optim_ext import check_derivatives

X = np.array([0.3, -1.2, 2.0, 0.7])


def spoilt(function, index, factor=1.01):
    def wrong(*arguments):
        result = np.array(function(*arguments), float)
        result[index] *= factor
        return result

    return wrong


def named(report):
    return [(entry.function, entry.derivative, entry.index) for entry in report.wrong]


def rows(x):
    return np.array([x[0] * x[1], np.sin(x[2]) + x[3] ** 2])


def rows_jacobian(x):
    return np.array([[x[1], x[0], 0, 0], [0, 0, np.cos(x[2]), 2 * x[3]]])


def rows_hessian(x, v):
    return np.array([[0, v[0], 0, 0], [v[0], 0, 0, 0], [0, 0, -v[1] * np.sin(x[2]), 0], [0, 0, 0, 2 * v[1]]])


@pytest.mark.parametrize("x0", [X, np.zeros(4), np.ones(4), 1e4 * X, 1e-7 * X])
@pytest.mark.parametrize("second", [{"hess": rosen_hess}, {"hessp": rosen_hess_prod}])
def test_right_derivatives_pass(x0, second):
    constraint = NonlinearConstraint(rows, 0, 1, rows_jacobian, rows_hessian)
    report = check_derivatives(rosen, x0, jac=rosen_der, constraints=constraint, **second)
    assert report
    assert "agree" in str(report)


@pytest.mark.parametrize(
    "disguise",
    [np.float32, lambda f: f + 1e9, lambda f: f + 1e-6 * np.sin(1e12 * f), lambda f: round(f, 3)],
    ids=["single", "offset", "noise", "rounded"],
)
def test_noise_is_neither_blamed_nor_a_hiding_place(disguise):
    assert check_derivatives(lambda x: disguise(rosen(x)), X, jac=rosen_der)
    report = check_derivatives(lambda x: disguise(rosen(x)), X, jac=spoilt(rosen_der, 2, 1.2))
    assert named(report) == [("fun", "jac", (2,))]


def test_a_wrong_gradient_entry_is_named_with_both_values():
    (entry,) = check_derivatives(rosen, X, jac=spoilt(rosen_der, 1, 1.0001), hess=rosen_hess).wrong
    assert (entry.supplied, entry.estimated) == pytest.approx(rosen_der(X)[1] * np.array([1.0001, 1]), rel=1e-6)
    assert str(entry).startswith("jac[1] is")


@pytest.mark.parametrize("jac", [rosen_der, None])
def test_a_wrong_hessian_entry_is_named(jac):
    report = check_derivatives(rosen, X, jac=jac, hess=spoilt(rosen_hess, (1, 2), 1.1))
    assert named(report) == [("fun", "hess", (1, 2))]


@pytest.mark.parametrize("form", [np.array, sp.csr_array, aslinearoperator])
def test_the_constraint_and_the_row_are_named(form):
    constraints = [
        {"type": "eq", "fun": rows, "jac": lambda x: form(spoilt(rows_jacobian, (1, 3))(x))},
        NonlinearConstraint(rows, 0, 1, rows_jacobian, lambda x, v: form(spoilt(rows_hessian, (2, 2))(x, v))),
    ]
    report = check_derivatives(rosen, X, constraints=constraints)
    assert named(report) == [("constraints[0]", "jac", (1, 3)), ("constraints[1]", "hess", (1, 2, 2))]


def test_residuals_and_pairs_are_taken():
    assert named(check_derivatives(rows, X, jac=spoilt(rows_jacobian, (0, 1)))) == [("fun", "jac", (0, 1))]
    report = check_derivatives(lambda x, a: (a * rosen(x), spoilt(rosen_der, 0)(x) * a), X, (2,), jac=True)
    assert named(report) == [("fun", "jac", (0,))]


def test_a_mistake_that_vanishes_at_the_start_is_found():
    report = check_derivatives(lambda x: x @ x, np.zeros(2), jac=lambda x: [2 * x[0], x[1]])
    assert named(report) == [("fun", "jac", (1,))]
    assert "next to x0" in str(report)


def test_bounds_are_kept_and_indices_count_fixed_variables():
    def fun(x):
        assert x[0] == X[0]
        assert (x <= X).all()
        return rosen(x)

    report = check_derivatives(fun, X, jac=spoilt(rosen_der, 3), bounds=Bounds([X[0], -9, -9, -9], X))
    assert named(report) == [("fun", "jac", (3,))]


def test_one_entry_among_thousands_is_found_by_halving():
    calls = []
    report = check_derivatives(lambda x: calls.append(0) or x @ x, np.ones(5000), jac=spoilt(lambda x: 2 * x, 4321, -1))
    assert named(report) == [("fun", "jac", (4321,))]
    assert len(calls) < 5000


def test_it_refuses_to_pass_when_there_is_nothing_to_check():
    with pytest.raises(ValueError, match="no derivative to check"):
        check_derivatives(rosen, X)

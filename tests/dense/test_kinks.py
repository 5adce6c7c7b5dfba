"""Problems written with ``abs``, ``max`` and ``norm``, against the same problems in smooth form."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import Bounds, LinearConstraint, rosen

import optim_ext
from optim_ext import Status

with_and_without = pytest.mark.parametrize("has_gradient", [False, True])


def bowl(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(2, 7))
    root = np.eye(n) + 0.3 * rng.normal(size=(n, n))
    return root.T @ root + 0.1 * np.eye(n), 2 * rng.normal(size=n), rng.normal(size=(n, n))


def with_added_variables(hessian, slope, mixing, price=0.0, budget=np.inf):
    """The least value, with ``t >= |mixing @ x|`` in place of the absolute values."""
    n = slope.size
    rows = np.block([[mixing, np.eye(n)], [-mixing, np.eye(n)], [np.zeros(n), -np.ones(n)]])
    limits = LinearConstraint(rows, np.append(np.zeros(2 * n), -budget), np.inf)
    result = optim_ext.solve_qp(np.pad(hessian, (0, n)), np.append(slope, np.full(n, price)), constraints=limits)
    assert result.success
    return result.fun


@with_and_without
@pytest.mark.parametrize("method", [optim_ext.trust_sqp, optim_ext.reflective_newton])
@settings(max_examples=8)
@given(seed=st.integers(0, 2**31))
def test_kinks_in_the_objective_from_a_start_on_them(method, has_gradient, seed):
    hessian, slope, mixing = bowl(seed)
    jac = (lambda x: hessian @ x + slope + np.sign(mixing @ x) @ mixing) if has_gradient else None
    result = method(lambda x: x @ (hessian @ x / 2 + slope) + abs(mixing @ x).sum(), 0 * slope, jac=jac)
    assert result.success
    assert result.fun == pytest.approx(with_added_variables(hessian, slope, mixing, price=1.0), rel=1e-4, abs=1e-4)


@with_and_without
@settings(max_examples=8)
@given(seed=st.integers(0, 2**31))
def test_kinks_in_a_row_from_a_start_on_them(has_gradient, seed):
    hessian, slope, mixing = bowl(seed)
    row = {"type": "ineq", "fun": lambda x: 1 - abs(mixing @ x).sum()}
    row["jac"] = (lambda x: -np.sign(mixing @ x) @ mixing) if has_gradient else None
    jac = (lambda x: hessian @ x + slope) if has_gradient else None
    result = optim_ext.trust_sqp(lambda x: x @ (hessian @ x / 2 + slope), 0 * slope, jac=jac, constraints=row)
    assert result.success and result.maxcv < 1e-7
    assert result.fun == pytest.approx(with_added_variables(hessian, slope, mixing, budget=1.0), rel=1e-4, abs=1e-4)


@with_and_without
def test_the_result_names_the_kink_and_has_the_certificates_multipliers(has_gradient):
    aim = np.array([3.0, 0.5, -0.2])
    row = {"type": "ineq", "fun": lambda x: 1 - abs(x).sum(), "jac": (lambda x: -np.sign(x)) if has_gradient else None}
    result = optim_ext.trust_sqp(lambda x: (x - aim) @ (x - aim) / 2, np.zeros(3), constraints=row)
    assert result.success
    assert "lies on a kink in constraints[0]" in result.message
    assert result.v[0] == pytest.approx([-2], abs=0.01)
    assert result.optimality < 0.01


@with_and_without
def test_a_narrow_valley_is_not_a_kink(has_gradient):
    def fun(x):
        return 1e9 * (x[0] - x[1]) ** 2 + (x[0] + x[1] - 20) ** 2

    jac = (lambda x: 2e9 * (x[0] - x[1]) * np.array([1, -1]) + 2 * (x[0] + x[1] - 20)) if has_gradient else None
    result = optim_ext.reflective_newton(fun, [0.0, 1.0], jac=jac)
    assert result.success and "kink" not in result.message
    assert result.x == pytest.approx([10, 10], abs=1e-4)


def test_a_distant_cut_that_matches_by_chance_certifies_nothing():
    def jac(x):
        return 8 * np.sign(x[1] - x[0] ** 2) * np.array([-2 * x[0], 1]) + [2 * x[0] - 2, 0]

    result = optim_ext.trust_sqp(lambda x: 8 * abs(x[1] - x[0] ** 2) + (1 - x[0]) ** 2, [-0.1, 0.6], jac=jac)
    assert result.fun < 1e-3


@pytest.mark.parametrize(
    ("method", "n"), [(optim_ext.albox, 6), (optim_ext.reflective_newton, 400), (optim_ext.trust_sqp, 400)]
)
def test_other_paths_solve_it_or_stop_soon_and_name_the_function(method, n):
    aim = np.linspace(-2, 2, n)

    def fun(x):
        return (x - aim) @ (x - aim) / 2 + abs(x).sum()

    result = method(fun, np.full(n, 0.3), jac=lambda x: x - aim + np.sign(x), bounds=Bounds(-5, 5))
    assert result.nit < 400
    if result.success:
        assert result.fun == pytest.approx(fun(np.sign(aim) * np.maximum(abs(aim) - 1, 0)), rel=1e-5)
    else:
        assert result.status is Status.STALLED and "a kink in fun" in result.message


@pytest.mark.parametrize("method", [optim_ext.trust_sqp, optim_ext.reflective_newton, optim_ext.albox])
def test_a_jump_in_the_way_ends_the_run_promptly_and_honestly(method):
    result = method(lambda x: rosen(x) + 5.0 * (x[0] > 0.5), [0.0, 0.0])
    assert result.nfev < 5000
    assert result.fun < 0.3
    assert not result.success and "a jump in fun" in result.message

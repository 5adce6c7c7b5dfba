import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import NonlinearConstraint

import optim_ext


@pytest.mark.parametrize("name", ["trust_sqp", "albox"])
@pytest.mark.parametrize("n", [5, 200])
@pytest.mark.parametrize("has_derivatives", [False, True])
def test_a_start_that_is_zero_but_for_rounding_is_no_unit(name, n, has_derivatives):
    target, start = np.linspace(1, 2, n), np.ones(n)
    start[2] = np.sin(np.pi)
    sphere = NonlinearConstraint(lambda x: x @ x, n, n, jac=(lambda x: 2 * x) if has_derivatives else "2-point")
    jac = (lambda x: 2 * (x - target)) if has_derivatives else None
    result = getattr(optim_ext, name)(lambda x: np.sum((x - target) ** 2), start, jac=jac, constraints=sphere)
    assert result.success
    assert result.nit < 30
    np.testing.assert_allclose(result.x, target * np.sqrt(n) / np.linalg.norm(target), atol=1e-4)


@pytest.mark.parametrize("jac", [None, lambda x: sp.diags_array(1 + 3 * (x - 2) ** 2)])
def test_a_fit_moves_a_parameter_that_starts_at_rounding_error(jac):
    result = optim_ext.dfnlp(lambda x: x - 2 + (x - 2) ** 3, [1, 1e-16, 1], jac=jac)
    assert result.success
    np.testing.assert_allclose(result.x, 2, atol=1e-6)


def test_a_row_that_vanishes_with_a_variable_says_nothing_of_its_size():
    rows = {"type": "ineq", "fun": lambda x: [x[0], x[1], 3 - x[0] - x[1]]}
    result = optim_ext.trust_sqp(lambda x: (x[0] - 2) ** 2 + (x[1] - 2) ** 2, [1e-14, 0], constraints=rows)
    assert result.success
    assert result.nit < 10
    np.testing.assert_allclose(result.x, 1.5, atol=1e-6)


def test_a_variable_in_tiny_units_is_not_probed_far():
    seen = []

    def fun(x):
        seen.append(abs(x[0]))
        return (x[0] / 1e-12 - 3) ** 2 + (x[1] - 1) ** 2

    result = optim_ext.trust_sqp(fun, [1e-12, 2])
    np.testing.assert_allclose(result.x, [3e-12, 1], rtol=1e-5)
    assert max(seen) < 1e-10


@pytest.mark.parametrize("name", ["trust_sqp", "reflective_newton", "albox"])
@pytest.mark.parametrize("tiny", [1e-20, 1e-30])
@pytest.mark.parametrize("jac", [None, lambda x: np.array([2 * x[0] - 2 - x[1], 2 * x[1] + 0.5 - x[0]])])
def test_a_variable_that_stays_tiny_while_another_grows_is_not_forgotten(name, tiny, jac):
    """``x[1]`` is held at its bound until ``x[0]`` passes a half, by when its own size changes nothing."""

    def fun(x):
        return x[0] ** 2 - 2 * x[0] + x[1] ** 2 + x[1] * (0.5 - x[0])

    result = getattr(optim_ext, name)(fun, [tiny, tiny], jac=jac, bounds=[(0, None)] * 2)
    assert result.success
    np.testing.assert_allclose(result.x, [7 / 6, 1 / 3], atol=1e-5)


@pytest.mark.parametrize("miss", [1e-15, 1e-9])
def test_a_start_that_all_but_meets_a_row_does_not_make_its_variables_short(miss):
    budget = NonlinearConstraint(np.sum, 1 + miss, 1 + miss, jac=np.ones_like)
    prices = np.array([3.0, 1, 2, 4])
    arguments = {"jac": lambda x: prices, "bounds": [(0, None)] * 4, "constraints": budget, "qp_solver": "o3d"}
    result = optim_ext.trust_sqp(lambda x: prices @ x, np.full(4, 0.25), **arguments)
    assert result.success and result.nit < 6
    np.testing.assert_allclose(result.x, [0, 1, 0, 0], atol=1e-6)


def test_one_tiny_start_at_the_objectives_minimum_does_not_shorten_the_others():
    start = np.array([3.0, 1e-10, 2, -1, 4, 1.5])
    sphere = NonlinearConstraint(lambda x: x @ x, 1, 1, jac=lambda x: 2 * x)
    arguments = {"jac": lambda x: 2 * (x - start), "constraints": sphere, "qp_solver": "o3d"}
    result = optim_ext.trust_sqp(lambda x: np.sum((x - start) ** 2), start, **arguments)
    assert result.success and result.nit < 12
    np.testing.assert_allclose(result.x, start / np.linalg.norm(start), atol=1e-6)

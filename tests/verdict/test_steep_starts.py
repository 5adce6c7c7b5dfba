"""Growth curves from the guess ``(1, 1)``, where the sum of squares is between 1e17 and 1e87."""

import numpy as np
import pytest

import optim_ext

SCALAR_METHODS = ["trust_sqp", "reflective_newton", "albox"]


class Growth:
    def __init__(self, span):
        self.t, self.truth = np.linspace(0, span, 40), np.array([5, 2 / span])
        self.y = self.model(self.t, *self.truth) + 0.1 * np.random.default_rng(0).normal(size=40)

    @staticmethod
    def model(t, amplitude, rate):
        with np.errstate(all="ignore"):
            return amplitude * np.exp(rate * t)

    def residuals(self, x):
        return self.model(self.t, *x) - self.y

    def jacobian(self, x):
        return np.column_stack([self.model(self.t, 1, x[1]), self.t * self.model(self.t, *x)])

    def cost(self, x):
        with np.errstate(all="ignore"):
            return self.residuals(x) @ self.residuals(x) / 2

    def gradient(self, x):
        return self.residuals(x) @ self.jacobian(x)

    def is_fitted_by(self, x):
        return self.cost(x) <= self.cost(self.truth)


@pytest.mark.parametrize("name", SCALAR_METHODS)
@pytest.mark.parametrize("span", [20, 30, 50])
@pytest.mark.parametrize("has_gradient", [False, True])
def test_the_foot_of_a_cliff_is_not_taken_for_a_minimum(name, span, has_gradient):
    growth = Growth(span)
    result = getattr(optim_ext, name)(growth.cost, [1, 1], jac=growth.gradient if has_gradient else None)
    assert result.success
    assert growth.is_fitted_by(result.x)
    assert len(result.history["fun"]) == result.nit + 1


@pytest.mark.parametrize("name", SCALAR_METHODS)
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_nor_is_it_in_other_units(name, unit):
    growth = Growth(20)
    result = getattr(optim_ext, name)(lambda x: unit * growth.cost(x), [1, 1])
    assert result.success
    assert growth.is_fitted_by(result.x)


@pytest.mark.parametrize("span", [50, 100])
@pytest.mark.parametrize("has_jacobian", [False, True])
@pytest.mark.parametrize("constraints", [(), {"type": "ineq", "fun": lambda x: 1e4 - x @ x}])
def test_a_fit_recovers_an_amplitude_that_has_collapsed(span, has_jacobian, constraints):
    growth = Growth(span)
    jac = growth.jacobian if has_jacobian else None
    result = optim_ext.dfnlp(growth.residuals, [1, 1], jac=jac, constraints=constraints)
    assert result.success
    assert growth.is_fitted_by(result.x)


def test_curve_fit_gives_the_covariance_at_the_end_of_the_last_run():
    growth = Growth(100)
    found, spread = optim_ext.curve_fit(growth.model, growth.t, growth.y)
    expected, expected_spread = optim_ext.curve_fit(growth.model, growth.t, growth.y, growth.truth)
    np.testing.assert_allclose(found, expected, rtol=1e-5)
    np.testing.assert_allclose(spread, expected_spread, rtol=1e-3)


def test_a_budget_covers_the_restart():
    result = optim_ext.least_squares(Growth(100).residuals, [1, 1], max_nfev=30)
    assert (result.success, result.status, result.nfev) == (False, 0, 30)


@pytest.mark.parametrize("name", ["trust_sqp", "albox"])
@pytest.mark.parametrize("span", [20, 30])
def test_a_steep_row_is_met(name, span):
    growth = Growth(span)
    row = {"type": "ineq", "fun": lambda x: 20 - growth.cost(x), "jac": lambda x: -growth.gradient(x)}

    def solve(start):
        return getattr(optim_ext, name)(lambda x: (x - 1) @ (x - 1), start, jac=lambda x: 2 * (x - 1), constraints=row)

    result = solve([1, 1])
    assert result.success
    np.testing.assert_allclose(result.x, solve(growth.truth).x, rtol=1e-4)


@pytest.mark.parametrize("power", [2, 4])
@pytest.mark.parametrize("name", SCALAR_METHODS)
def test_an_objective_that_vanishes_at_the_origin_is_not_chased_there(name, power):
    result = getattr(optim_ext, name)(
        lambda x: 1e20 * np.sum(x**power), [1, 2], jac=lambda x: 1e20 * power * x ** (power - 1)
    )
    assert result.success
    assert result.nit < 200
    assert np.abs(result.x).max() < 1e-3


def test_steps_fitted_on_a_plateau_are_fitted_again_at_the_solution():
    rng = np.random.default_rng(1)
    t = 50 * np.linspace(0.5, rng.uniform(12, 70), 30)
    y = 2 * t**0.32 + 0.05 * rng.normal(size=30)

    def residuals(x):
        return x[0] * t ** (4 * x[1]) - y

    result = optim_ext.reflective_newton(lambda x: residuals(x) @ residuals(x) / 2, rng.uniform(0.6, 1.4, 2))
    assert result.success
    assert result.fun == pytest.approx(optim_ext.dfnlp(residuals, [2, 0.08]).fun, rel=1e-6)

"""The methods as the local solver of other people's code."""

from functools import partial

import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import LinearConstraint, basinhopping, differential_evolution, dual_annealing, minimize, shgo

import optim_ext

BOX = [(-2, 2), (-2, 2)]
LOWEST = [-1.0355787, 0.5]  # of two wells


def wells(x, tilt=0.3):
    return (x[0] ** 2 - 1) ** 2 + tilt * x[0] + (x[1] - 0.5) ** 2


@pytest.fixture(params=["trust_sqp", "dfnlp", "reflective_newton", "albox"])
def method(request):
    return getattr(optim_ext, request.param)


@pytest.fixture(params=["callable", "name"])
def callable_or_name(request, method):
    if request.param == "callable":
        yield method
    else:
        optim_ext.register()
        yield method.__name__.replace("_", "-")
        optim_ext.unregister()


def test_basinhopping(callable_or_name):
    local = {"method": callable_or_name, "bounds": BOX, "args": (0.3,)}
    result = basinhopping(wells, [1, 0], niter=8, stepsize=2, minimizer_kwargs=local, rng=1)
    np.testing.assert_allclose(result.x, LOWEST, atol=1e-5)
    assert "warm_state" in repr(result)


def test_dual_annealing(callable_or_name):
    result = dual_annealing(wells, BOX, maxiter=10, minimizer_kwargs={"method": callable_or_name, "bounds": BOX}, rng=1)
    np.testing.assert_allclose(result.x, LOWEST, atol=1e-5)


def test_shgo(method):
    result = shgo(wells, BOX, n=16, sampling_method="sobol", minimizer_kwargs={"method": method})
    np.testing.assert_allclose(result.x, LOWEST, atol=1e-5)


def test_shgo_with_a_constraint():
    local = {"method": optim_ext.trust_sqp}
    below = {"type": "ineq", "fun": lambda x: -x[1]}
    result = shgo(wells, BOX, constraints=below, n=32, sampling_method="sobol", minimizer_kwargs=local)
    np.testing.assert_allclose(result.x, [LOWEST[0], 0], atol=1e-5)


@pytest.mark.skipif(np.lib.NumpyVersion(scipy.__version__) < "1.17.0", reason="polish takes a callable from SciPy 1.17")
def test_differential_evolution(method):
    free = method.__name__ == "reflective_newton"
    constraints = () if free else LinearConstraint([0, 1], ub=0)
    result = differential_evolution(
        wells, BOX, constraints=constraints, maxiter=5, polish=partial(minimize, method=method), rng=1
    )
    np.testing.assert_allclose(result.x, [LOWEST[0], 0.5 * free], atol=1e-5)


@pytest.fixture
def logit():
    discrete = pytest.importorskip("statsmodels.discrete.discrete_model")
    rng = np.random.default_rng(0)
    design = np.column_stack([np.ones(200), rng.normal(size=(200, 2))])
    return discrete.Logit(design @ [0.5, 1, -2] + rng.logistic(size=200) > 0, design)


def test_statsmodels(logit, callable_or_name):
    fit = logit.fit(method="minimize", min_method=callable_or_name, disp=False)
    assert fit.mle_retvals["converged"]
    np.testing.assert_allclose(fit.params, logit.fit(disp=False).params, atol=1e-5)


def test_statsmodels_with_bounds_which_it_would_drop(logit):
    def bounded(fun, x0, **given):
        return optim_ext.trust_sqp(fun, x0, **given | {"bounds": [(-1, 1)] * 3})

    assert logit.fit(method="minimize", min_method=bounded, disp=False).params[2] == pytest.approx(-1)


def test_a_gaussian_process_of_scikit_learn(method):
    processes = pytest.importorskip("sklearn.gaussian_process")

    def optimizer(objective, theta, bounds):
        result = minimize(objective, theta, method=method, jac=True, bounds=bounds)
        assert result.success
        return result.x, result.fun

    rng = np.random.default_rng(0)
    x = rng.uniform(0, 6, (25, 1))
    y = np.sin(x[:, 0]) + 0.1 * rng.normal(size=25)
    kernel = 1.0 * processes.kernels.RBF() + processes.kernels.WhiteKernel(0.1)
    ours, theirs = (
        processes.GaussianProcessRegressor(kernel, optimizer=o).fit(x, y) for o in (optimizer, "fmin_l_bfgs_b")
    )
    assert ours.log_marginal_likelihood_value_ >= theirs.log_marginal_likelihood_value_ - 1e-6

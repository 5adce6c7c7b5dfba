"""What every method promises about how it treats the user's code, budgets, and warm starts."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, minimize, rosen, rosen_der, rosen_hess

import optim_ext
from optim_ext import Status

METHODS = ["trust_sqp", "dfnlp", "reflective_newton", "albox"]
START = np.array([-1.2, 1.0, 0.3, 0.0])
BOX = Bounds([-1.2, -2, 0, 0], [0.7, 1, 2, 1e-9])


@pytest.fixture(params=METHODS)
def method(request):
    return getattr(optim_ext, request.param)


@pytest.fixture(params=[0, 1, 2], ids=["values", "gradient", "exact"])
def order(request):
    return request.param


def problem(method, order, wrap=lambda function: function, data=1.0):
    """Rosenbrock's function in a box and, where the method takes one, a ball. Each callable goes through ``wrap``."""

    def given(*functions):
        return dict(zip(["fun", "jac", "hess"], map(wrap, functions[: order + 1]), strict=False))

    objective = given(
        lambda x: rosen(data * x), lambda x: data * rosen_der(data * x), lambda x: data**2 * rosen_hess(data * x)
    )
    ball = given(lambda x: np.array([x @ x]), lambda x: 2 * x[None], lambda x, v: 2 * v[0] * np.eye(4))
    constraints = [] if method.__name__ == "reflective_newton" else [NonlinearConstraint(lb=-np.inf, ub=0.4, **ball)]
    return objective | {"x0": START.copy(), "method": method, "bounds": BOX, "constraints": constraints}


def watching(check):
    """A ``wrap`` that shows each point to ``check`` first."""

    def wrap(function):
        def watched(x, *rest):
            check(x)
            return function(x, *rest)

        return watched

    return wrap


def raising_at(call, error):
    calls = iter(range(1, 10**9))

    def check(x):
        if next(calls) == call:
            raise error

    return watching(check)


def test_functions_are_called_only_within_the_bounds(method, order):
    points = []
    assert minimize(**problem(method, order, watching(points.append))).success
    assert (np.min(points, axis=0) >= BOX.lb).all()
    assert (np.max(points, axis=0) <= BOX.ub).all()


@pytest.mark.parametrize("name", ["trust_sqp", "dfnlp", "albox"])
def test_rows_that_are_kept_feasible_hold_at_every_call(name, order):
    points = []
    given = problem(optim_ext.reflective_newton, order, watching(points.append))
    given.update(method=getattr(optim_ext, name), constraints=LinearConstraint(np.ones(4), ub=0.5, keep_feasible=True))
    assert minimize(**given).success
    assert np.sum(points, axis=1).max() <= 0.5 + 1e-15


def test_functions_may_spoil_their_argument_and_reuse_their_result(method, order):
    def wrap(function):
        buffer = {}

        def careless(*arguments):
            value = function(*arguments)
            out = buffer.setdefault("out", np.empty(np.shape(value)))
            out[...] = value
            for argument in arguments:
                argument.fill(np.nan)
            return out

        return careless

    assert minimize(**problem(method, order, wrap)).x.tolist() == minimize(**problem(method, order)).x.tolist()


def test_the_callers_arrays_are_never_written_to(method):
    x0, lower, upper, matrix = arrays = np.full(3, 5.0), np.zeros(3), np.full(3, 0.5), np.ones((1, 3))
    for array in arrays:
        array.flags.writeable = False
    constraints = [] if method.__name__ == "reflective_newton" else LinearConstraint(matrix, ub=0.6)
    options = {"maxiter": 500}
    assert minimize(
        rosen, x0, method=method, bounds=Bounds(lower, upper), constraints=constraints, options=options
    ).success
    assert options == {"maxiter": 500}


def test_counts_are_true(method, order):
    given, calls = problem(method, order), {"fun": [], "jac": [], "hess": []}
    result = minimize(**given | {key: watching(calls[key].append)(given[key]) for key in calls if key in given})
    assert (result.nfev, result.nhev) == (len(calls["fun"]), len(calls["hess"]))
    assert result.njev == len(calls["jac"]) or not order


@pytest.mark.parametrize("kind", [ZeroDivisionError, np.linalg.LinAlgError, ValueError, StopIteration])
@pytest.mark.parametrize("call", [1, 4, 13])
def test_an_exception_passes_through_unchanged(method, order, kind, call):
    error, settings = kind("the user's own"), np.geterr()
    with pytest.raises(kind) as raised:
        minimize(**problem(method, order, raising_at(call, error)))
    assert raised.value is error
    assert np.geterr() == settings


def test_functions_keep_the_users_floating_point_settings(method):
    seen = set()
    with np.errstate(all="raise", under="ignore"):
        assert minimize(**problem(method, 0, watching(lambda x: seen.add(np.geterr()["divide"])))).success
    assert seen == {"raise"}


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_a_value_that_is_not_finite_is_a_rejected_step(method, bad):
    outside = []

    def fun(x):
        outside.append(x[0] < 0.9)
        return bad if outside[-1] else np.hypot(0.1, x[0] - 1) + x[1] ** 2

    result = minimize(fun, [30.0, 1.0], method=method)
    assert result.success
    np.testing.assert_allclose(result.x, [1, 0], atol=1e-4)


def test_runs_repeat_exactly_in_threads_and_when_nested(method):
    def solve(_=None, wrap=lambda function: function):
        result = minimize(**problem(method, 1, wrap))
        return result.x.tolist(), result.nfev

    np.random.seed(0)
    alone, nested = solve(), []
    assert np.random.rand() == np.random.RandomState(0).rand()
    assert (
        solve(wrap=watching(lambda x: len(nested) < 8 and nested.append(minimize(rosen, [0, 0], method=method))))
        == alone
    )
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(solve, range(3))) == [alone] * 3


def assert_is_best_so_far(result, status):
    assert (result.status, result.success) == (status, False)
    assert result.fun == rosen(result.x) <= result.history["fun"].min(initial=rosen(START))


@pytest.mark.parametrize("limit", [0, 1, 5])
def test_maxiter(method, limit):
    result = minimize(rosen, START, method=method, options={"maxiter": limit})
    assert_is_best_so_far(result, Status.MAX_ITERATIONS)
    assert result.nit == limit


@pytest.mark.parametrize("limit", [1, 3, 40])
def test_maxfev(method, limit):
    result = minimize(rosen, START, method=method, options={"maxfev": limit})
    assert_is_best_so_far(result, Status.MAX_EVALUATIONS)
    assert result.nfev <= limit
    assert result.fun < rosen(START) or limit < 40


def test_maxtime(method, monkeypatch):
    calls = []
    for module in ("adapter.options", "problem.calls", "verdict.monitor"):  # each call takes a second
        monkeypatch.setattr(f"optim_ext.{module}.perf_counter", lambda: float(len(calls)))
    result = minimize(watching(calls.append)(rosen), START, method=method, options={"maxtime": 39.5})
    assert_is_best_so_far(result, Status.MAX_TIME)
    assert result.nfev == 40


@pytest.mark.parametrize("call", [3, 40])
def test_an_interrupt_carries_a_result_from_which_the_run_goes_on(method, call):
    with pytest.raises(KeyboardInterrupt) as raised:
        minimize(raising_at(call, KeyboardInterrupt())(rosen), START, method=method)
    result = raised.value.result
    assert_is_best_so_far(result, Status.INTERRUPTED)
    assert minimize(rosen, result.x, method=method, options={"warm_start": result}).success


def test_a_pickled_warm_start_saves_evaluations(method, order):
    earlier = pickle.loads(pickle.dumps(minimize(**problem(method, order))))
    changed = problem(method, order, data=1.01)
    cold, warm = minimize(**changed), minimize(**changed | {"x0": earlier.x}, options={"warm_start": earlier})
    assert warm.success
    assert warm.fun == pytest.approx(cold.fun, rel=1e-6)
    # From values alone, most of what albox spends is the Hessian that its success must rest on.
    assert warm.nfev <= cold.nfev * (1 if (method, order) == (optim_ext.albox, 0) else 0.6)


@pytest.mark.parametrize("source", METHODS)
def test_a_warm_start_may_come_from_another_method_or_with_other_derivatives(method, source):
    earlier = minimize(rosen, START, method=getattr(optim_ext, source), bounds=BOX)
    given = problem(optim_ext.reflective_newton, 2, data=1.01) | {"method": method, "x0": earlier.x}
    assert minimize(**given, options={"warm_start": earlier}).success


def test_a_warm_start_of_another_shape_is_refused(method):
    with pytest.raises(ValueError, match=r"another shape: it had 2 variables .* this one has 4"):
        minimize(rosen, START, method=method, options={"warm_start": minimize(rosen, [0, 0], method=method)})


def test_a_run_that_fails_on_a_wrong_derivative_names_it(method):
    result = minimize(rosen, START, method=method, jac=lambda x: rosen_der(x) * [1, 1, -1, 1], options={"maxiter": 150})
    assert not result.success
    assert "jac[2] is" in result.message


def test_a_kink_is_not_blamed_on_the_derivative(method):
    result = minimize(lambda x: np.abs(x).sum(), START, method=method, jac=lambda x: np.where(x < 0, -1, 1))
    assert "derivative" not in result.message

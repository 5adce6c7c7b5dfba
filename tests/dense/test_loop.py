"""What callers of SciPy rely on without knowing it, on the small path."""

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, rosen, rosen_der
from scipy.special import softmax, xlogy

import optim_ext
from optim_ext import reflective_newton, trust_sqp


@pytest.mark.parametrize("method", [trust_sqp, optim_ext.albox, optim_ext.dfnlp])
@pytest.mark.parametrize("options", [{}, {"maxiter": 3}, {"maxfev": 20}])
def test_the_last_call_of_each_function_is_at_the_result(method, options):
    last = {}

    def watched(name, function):
        return lambda x: (last.update({name: x.copy()}), function(x))[1]

    rows = [{"type": "ineq", "fun": watched(i, lambda x, r=i + 1: r - x @ x)} for i in range(2)]
    result = method(watched("fun", rosen), [0, 0], constraints=rows, **options)
    assert len(last) == 3 and all(np.array_equal(x, result.x) for x in last.values())
    assert result.nfev <= options.get("maxfev", np.inf)


@pytest.mark.parametrize("method", [trust_sqp, reflective_newton])
def test_a_direction_that_changes_nothing_stays_where_it_started(method):
    design = np.random.default_rng(0).normal(size=(20, 2))[:, [0, 1, 1]]
    data = design @ [1, 2, 2] + 0.1
    result = method(
        lambda x: np.sum((design @ x - data) ** 2), np.zeros(3), jac=lambda x: 2 * (design @ x - data) @ design
    )
    assert result.success
    assert result.x[1] == pytest.approx(result.x[2], abs=1e-6)


def test_the_callers_gtol_saves_calls_and_a_start_that_meets_it_takes_no_step():
    start = np.full(6, 0.5)
    loose, tight = (reflective_newton(rosen, start, jac=rosen_der, **options) for options in ({"gtol": 0.1}, {}))
    assert loose.success and loose.njev < tight.njev
    assert reflective_newton(rosen, tight.x, jac=rosen_der, gtol=0.1).nit == 0


@pytest.mark.parametrize("has_gradient", [False, True])
def test_a_bound_where_the_objective_is_singular_is_only_approached(has_gradient):
    costs = np.array([0.0, 3, 9, 14])
    jac = (lambda p: 1 + np.log(p) + costs) if has_gradient else None
    limits = {"bounds": Bounds(0, 1), "constraints": LinearConstraint(np.ones(4), 1, 1)}
    with np.errstate(divide="ignore"):
        result = trust_sqp(lambda p: xlogy(p, p).sum() + costs @ p, np.full(4, 0.25), jac=jac, **limits)
    assert result.success
    assert result.x == pytest.approx(np.exp(-costs) / np.exp(-costs).sum(), rel=0.2)


def test_a_solution_that_has_no_multipliers_is_claimed():
    cusp = {"type": "ineq", "fun": lambda x: (1 - x[0]) ** 3 - x[1], "jac": lambda x: [-3 * (1 - x[0]) ** 2, -1]}
    result = trust_sqp(lambda x: (x[0] - 2) ** 2 + x[1] ** 2, [0, 0], bounds=Bounds(0, np.inf), constraints=cusp)
    assert result.success and result.maxcv < 1e-8
    assert result.x == pytest.approx([1, 0], abs=5e-3)


def test_dicts_that_are_called_as_one_keep_their_own_results_and_names():
    buffer = np.zeros(2)

    def shared(x, low):
        buffer[:] = x[:2] - low
        return buffer

    rows = [{"type": "ineq", "fun": shared, "args": (low,)} for low in (1.0, -5.0)]
    rows.append({"type": "eq", "fun": lambda x: x[2] - 3})
    result = trust_sqp(lambda x: x @ x, np.zeros(3), constraints=rows)
    assert [part.round(5).tolist() for part in result.v] == [[-2, -2], [0, 0], [-6]]
    assert result.multipliers == pytest.approx([6, 2, 2, 0, 0], abs=1e-5)
    with pytest.raises(ValueError, match=r"constraints\[3\] at x0"):
        trust_sqp(lambda x: x @ x, np.zeros(3), constraints=[*rows, {"type": "eq", "fun": lambda x: np.nan}])


@pytest.mark.filterwarnings("ignore:overflow")
def test_a_trial_far_up_an_exponential_wall_does_not_end_the_search():
    def jac(x):
        return 200 * np.exp(200 * (x - 0.5)) - 1

    result = reflective_newton(lambda x: np.sum(np.exp(200 * (x - 0.5)) - x), [0.0], jac=jac)
    assert result.success
    assert result.x == pytest.approx(0.5 - np.log(200) / 200)


def test_a_saddle_is_left_although_a_step_follows_the_challenge_that_found_it():
    # From a symmetric start the gradients never part the variables, and the best symmetric point is a saddle.
    powers, roots = np.arange(1, 7)[:, None], np.array([1.0, 2, 3, 2, 0.5, 1.5])

    def misfit(x):
        return (x**powers - roots**powers).sum(axis=1)

    result = reflective_newton(
        lambda x: misfit(x) @ misfit(x), np.ones(6), jac=lambda x: 2 * misfit(x) @ (powers * x ** (powers - 1))
    )
    assert result.fun < 1e-3


def test_an_exact_gradient_ends_small_even_along_stiff_variables():
    units = np.exp(np.linspace(0, 12, 6))

    def jac(x):
        return units * (4 * (units * x) ** 3 - 40 * units * x - 0.1)

    result = reflective_newton(
        lambda x: np.sum((units * x) ** 4 - 20 * (units * x) ** 2 - 0.1 * units * x), 2 / units, jac=jac
    )
    assert result.success
    assert np.abs(jac(result.x)).max() <= 1e-5


@pytest.mark.filterwarnings("ignore:divide by zero", "ignore:invalid value")
@pytest.mark.parametrize("decay", [1.5, 2.5, 3.1])
def test_rounding_onto_a_singular_bound_does_not_repeat_the_step_for_ever(decay):
    rows = np.array([np.ones(14), np.arange(14)])
    best = softmax(-decay * rows[1])
    result = trust_sqp(
        lambda x: xlogy(x, x).sum(),
        np.full(14, 1 / 14),
        jac=lambda x: 1 + np.log(x),
        bounds=Bounds(0, 1),
        constraints=LinearConstraint(rows, rows @ best, rows @ best),
        maxfev=5000,
    )
    assert result.status != optim_ext.Status.MAX_EVALUATIONS
    assert result.x == pytest.approx(best, abs=1e-4)

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, linprog, minimize
from scipy.sparse.linalg import aslinearoperator

from optim_ext import Status, dfnlp

NORMS = ["l2", "l1", "linf"]
T = np.linspace(0, 4, 40)
Y = 2.5 * np.exp(-1.3 * T) + 0.5 + 0.05 * np.random.default_rng(1).normal(size=T.size)
SLOW_START = NonlinearConstraint(lambda x: x[0] * x[1], -np.inf, 2.5)  # active for the decay
without_cholmod = pytest.mark.filterwarnings("ignore:This sparse problem would solve faster")


def decay(x, y=Y):
    return x[0] * np.exp(-x[1] * T) + x[2] - y


def decay_jacobian(x, y=Y):
    return np.column_stack([np.exp(-x[1] * T), -x[0] * T * np.exp(-x[1] * T), np.ones(T.size)])


def complex_step(fun):
    return lambda x: np.array([fun(x + 1e-30j * unit).imag * 1e30 for unit in np.eye(x.size)]).T


def enzyme(x):
    """Example 5.1 of Schittkowski's paper."""
    t = np.array([0.0625, 0.0714, 0.0823, 0.1, 0.125, 0.167, 0.25, 0.5, 1, 2, 4])
    y = np.array([0.0246, 0.0235, 0.0323, 0.0342, 0.0456, 0.0627, 0.0844, 0.16, 0.1735, 0.1947, 0.1957])
    return x[0] * t * (t + x[1]) / (t**2 + x[2] * t + x[3]) - y


def fit_enzyme(norm):
    def ends(x):
        return enzyme(x)[[0, -1]]

    given = {"bounds": Bounds(0, 1e5), "constraints": {"type": "eq", "fun": ends, "jac": complex_step(ends)}}
    start = [0.25, 0.39, 0.415, 0.39]
    return minimize(enzyme, start, method=dfnlp, jac=complex_step(enzyme), options={"norm": norm}, **given)


def test_the_papers_constrained_example():
    result = fit_enzyme("l2")
    assert result.success and result.njev <= 10
    assert_allclose(result.fun, 2.0648563e-4, rtol=1e-6)
    assert_allclose(result.x, [0.192263, 0.404017, 0.274980, 0.206789], atol=1e-6)
    assert_allclose(np.abs(result.v[0]), [0.026628, 0.0018674], rtol=1e-4)
    assert_allclose(result.residuals, enzyme(result.x))


@pytest.mark.parametrize(
    ("norm", "order", "theirs"),
    [("l1", 1, [0.184, 1.120, 0.754, 0.538]), ("linf", np.inf, [0.192, 0.362, 0.231, 0.189])],
)
def test_the_papers_other_norms(norm, order, theirs):
    result = fit_enzyme(norm)
    assert result.success and result.constr_violation < 1e-9
    assert result.fun <= np.linalg.norm(enzyme(theirs), order)


def test_rosenbrock_takes_no_more_jacobians_than_in_the_paper():
    result = dfnlp(lambda x: [10 * (x[1] - x[0] ** 2), 1 - x[0]], [-1.2, 1], jac=lambda x: [[-20 * x[0], 10], [-1, 0]])
    assert result.success and result.njev <= 3
    assert_allclose(result.x, 1)


def linear_program_value(a, b, norm, bounds, rows, limits):
    spread = np.eye(b.size) if norm == "l1" else np.ones((b.size, 1))
    extra = spread.shape[1]
    matrix = np.block([[a, -spread], [-a, -spread], [rows, np.zeros((len(rows), extra))]])
    cost = np.repeat([0.0, 1.0], [a.shape[1], extra])
    return linprog(cost, matrix, np.r_[b, -b, limits], bounds=bounds + [(None, None)] * extra).fun


def random_system(seed):
    """Some have ties, some a repeated column, and some fewer rows than columns."""
    rng = np.random.default_rng(seed)
    a = rng.normal(size=(rng.integers(2, 30), rng.integers(2, 8)))
    b = 3 * rng.normal(size=len(a))
    if seed % 5 == 0:
        a[:, 0] = a[:, 1]
    return (a.round(), b.round(), rng) if seed % 3 == 0 else (a, b, rng)


@pytest.mark.parametrize("norm", ["l1", "linf"])
@pytest.mark.parametrize("seed", range(20))
def test_linear_fits_agree_with_linprog(norm, seed):
    a, b, rng = random_system(seed)
    n = a.shape[1]
    bounds = [(-0.3, 0.5) if seed % 4 == 1 else (None, None)] * n
    rows = rng.normal(size=(3 * (seed % 4 == 2), n))
    limits = rows @ rng.normal(size=n)
    constraints = [LinearConstraint(rows, -np.inf, limits)] if rows.size else []
    result = dfnlp(lambda x: a @ x - b, np.zeros(n), jac=lambda x: a, bounds=bounds, constraints=constraints, norm=norm)
    assert result.success
    assert_allclose(result.fun, linear_program_value(a, b, norm, bounds, rows, limits), rtol=1e-7, atol=1e-8)


@pytest.mark.parametrize("seed", range(20))
def test_linear_fits_agree_with_lstsq(seed):
    a, b, _ = random_system(seed)
    result = dfnlp(lambda x: a @ x - b, np.zeros(a.shape[1]), jac=lambda x: a)
    assert result.success
    assert_allclose(a @ result.x, a @ np.linalg.lstsq(a, b, rcond=1e-12)[0], atol=1e-8)


def test_an_ill_conditioned_fit_keeps_its_digits():
    powers = np.vander(np.linspace(1, 2, 30), 8)
    assert np.linalg.cond(powers) > 1e8
    result = dfnlp(lambda x: powers @ (x - np.arange(1, 9)), np.ones(8), jac=lambda x: powers)
    assert_allclose(result.x, np.arange(1, 9), rtol=1e-6)


@pytest.mark.parametrize("norm", NORMS)
@pytest.mark.parametrize("constraints", [(), SLOW_START])
def test_the_order_of_the_points_and_the_units_do_not_matter(norm, constraints):
    plain = dfnlp(decay, [1, 1, 0.2], jac=decay_jacobian, constraints=constraints, norm=norm)
    order = np.random.default_rng(0).permutation(T.size)
    for units, weight in ((np.array([1e-9, 1e4, 1e9]), 1e9), (np.array([1e7, 1e-9, 1.0]), 1e-9)):
        row = NonlinearConstraint(lambda u, s=units, w=weight: (u * s)[:2].prod() / w, -np.inf, 2.5 / weight)
        result = dfnlp(
            lambda u, s=units, w=weight: w * decay(u * s)[order],
            [1, 1, 0.2] / units,
            constraints=constraints and row,
            norm=norm,
        )
        assert plain.success and result.success
        assert_allclose(result.x * units, plain.x, rtol=1e-6)


def test_the_correction_copes_with_large_residuals():
    """Brown and Dennis's function, on which Gauss-Newton steps alone take hundreds of evaluations."""
    t = np.arange(1, 21) / 5

    def residuals(x):
        return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2

    for options in ({}, {"initial_curvature": 1.0}):
        result = dfnlp(residuals, [25, 5, -5, -1], jac=complex_step(residuals), **options)
        assert result.success and result.nfev < 50
        assert_allclose(2 * result.fun, 85822.2016, rtol=1e-8)


@pytest.mark.parametrize("norm", NORMS)
def test_initial_curvature_shortens_the_first_step(norm):
    def first_step(**options):
        return np.abs(dfnlp(lambda x: x - [2, 3], [1, 2], norm=norm, maxiter=1, **options).x - [1, 2]).max()

    assert first_step(initial_curvature=100.0) < 0.2 * first_step()


def test_max_is_signed_and_survives_a_large_constant():
    def three(x):
        return np.array([x[0] ** 2 + x[1] ** 4, (2 - x[0]) ** 2 + (2 - x[1]) ** 2, 2 * np.exp(x[1] - x[0])])

    for constant in (-10.0, 1e6):
        result = dfnlp(lambda x, c=constant: three(x) + c, [2, 2], norm="max")
        assert result.success
        assert_allclose(result.fun - constant, 1.9522245, rtol=1e-6)


def test_an_unbounded_maximum_is_reported():
    assert dfnlp(lambda x: [x[0] + x[1], x[0] - x[1]], [1, 1], norm="max").status is Status.UNBOUNDED


def test_one_number_is_minimised_as_it_stands_unless_a_norm_is_given():
    assert_allclose(dfnlp(lambda x: (x[0] - 1) ** 2 - 4, [2.0]).x, 1, atol=1e-6)
    assert_allclose(dfnlp(lambda x: (x[0] - 1) ** 2 - 4, [2.0], norm="l2").x, 3)


@pytest.mark.parametrize("norm", NORMS)
class TestHardCases:
    def test_conflicting_constraints(self, norm):
        apart = [NonlinearConstraint(lambda x: x @ x, -np.inf, 1), LinearConstraint([1, 1], 3)]
        result = dfnlp(lambda x: x - [1, 2], [0.2, 0.1], constraints=apart, norm=norm)
        assert result.status is Status.INFEASIBLE and "constraints[1]" in result.message

    def test_a_constraint_with_no_gradient_at_the_start(self, norm):
        for kind, sign in (("eq", 1), ("ineq", -1)):
            circle = {"type": kind, "fun": lambda x, s=sign: s * (x @ x - 4), "jac": lambda x, s=sign: 2 * s * x}
            result = dfnlp(lambda x: x - [3, 4], [0, 0], constraints=circle, norm=norm)
            assert result.success
            assert_allclose(result.x @ result.x, 4)

    def test_constraints_far_from_the_start(self, norm):
        far = NonlinearConstraint(lambda x: [x[0] + 1e3 * np.sin(x[2]), x[1] + 1e3 * np.cos(x[2])], 2e3, 2e3)
        result = dfnlp(lambda x: x[:2], [0, 0, 0], constraints=far, norm=norm)
        assert result.success and result.nit < 100
        assert_allclose(result.x[:2], 2e3 - 1e3 / np.sqrt(2), rtol=1e-5)

    def test_keep_feasible(self, norm):
        def inside(x):
            assert x @ x <= 1
            return x - [3, 3]

        disc = NonlinearConstraint(lambda x: x @ x, -np.inf, 1, keep_feasible=True)
        result = dfnlp(inside, [-0.5, 0], constraints=disc, norm=norm)
        assert result.success
        assert_allclose(result.x, np.sqrt(0.5), rtol=1e-5)

    def test_active_bounds_are_met_exactly(self, norm):
        result = dfnlp(decay, [1, 0.5, 0], bounds=[(0, 2.1), (0, 0.9), (None, None)], norm=norm)
        assert result.success and result.x[1] == 0.9 and result.v[-1][1] > 0

    def test_a_singular_solution_at_the_origin(self, norm):
        result = dfnlp(lambda x: np.append(x**2, x[0] * x[1]), [1, 2], norm=norm)
        assert result.success and np.abs(result.x).max() < 1e-5

    def test_single_precision(self, norm):
        result = dfnlp(lambda x: decay(np.float32(x)).astype(np.float32), [1, 1, 0], norm=norm)
        assert result.success
        assert_allclose(result.x, dfnlp(decay, [1, 1, 0], norm=norm).x, rtol=2e-3)

    def test_failed_evaluations(self, norm):
        calls = iter(range(1000))
        result = dfnlp(
            lambda x: decay(x) * (np.nan if next(calls) % 3 == 1 else 1), [1, 1, 0], (), decay_jacobian, norm=norm
        )
        assert result.success
        assert_allclose(result.x, dfnlp(decay, [1, 1, 0], norm=norm).x, rtol=1e-6)

    def test_a_wrong_jacobian_is_named(self, norm):
        result = dfnlp(decay, [1, 1, 0], jac=lambda x: decay_jacobian(x) * [1, -1, 1], norm=norm)
        assert not result.success and "derivative seems wrong" in result.message

    def test_a_warm_start(self, norm):
        given = {"jac": decay_jacobian, "constraints": SLOW_START, "norm": norm}
        first = pickle.loads(pickle.dumps(dfnlp(decay, [20, 10, 5], **given)))
        moved = (Y * (1 + 0.01 * np.random.default_rng(5).normal(size=Y.size)),)
        cold, warm = dfnlp(decay, [20, 10, 5], moved, **given), dfnlp(decay, first.x, moved, warm_start=first, **given)
        assert warm.success and warm.nfev <= cold.nfev / 2
        assert_allclose(warm.x, cold.x, rtol=1e-6)

    def test_budgets_return_the_best_point(self, norm):
        result = dfnlp(decay, [20, 10, 5], jac=decay_jacobian, norm=norm, maxfev=3)
        assert result.status is Status.MAX_EVALUATIONS and result.nfev <= 3
        assert result.fun == result.history["fun"].min() < result.history["fun"][0]


def test_a_parameter_that_shrinks_by_many_orders_gives_no_false_success():
    t = np.linspace(0, 1, 20)

    def residuals(x):
        return x[0] * np.exp(x[1] * t) - np.exp(36 * (t - 1))

    result = dfnlp(residuals, [1.0, 1.0], jac=complex_step(residuals), norm="linf", maxiter=100)
    assert result.success == (result.fun < 1e-9)


@without_cholmod
@pytest.mark.parametrize("norm", NORMS)
@pytest.mark.parametrize("limits", ["none", "bounds", "rows"])
def test_sparse_operator_and_dense_jacobians_agree(norm, limits):
    n = 160
    signal = np.sin(np.linspace(0, 9, n)) + 0.1 * np.random.default_rng(0).normal(size=n)
    slopes = sp.eye_array(n - 1, n, k=1) - sp.eye_array(n - 1, n)

    def smoothing(x):
        return np.concatenate([x + 0.1 * x**3 - signal, 3 * (slopes @ x)])

    def jacobian(x):
        return sp.vstack([sp.diags_array(1 + 0.3 * x**2), 3 * slopes])

    given = {
        "none": {},
        "bounds": {"bounds": Bounds(-0.5, 0.5)},
        "rows": {"constraints": LinearConstraint(slopes, -0.02)},
    }
    forms = [jacobian, lambda x: aslinearoperator(jacobian(x))] + [lambda x: jacobian(x).toarray()] * (norm == "l2")
    results = [dfnlp(smoothing, np.zeros(n), jac=form, norm=norm, **given[limits]) for form in forms]
    assert all(result.success for result in results)
    assert_allclose([result.fun for result in results], results[0].fun, rtol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"norm": "l3"}, "'norm' must be one of"),
        ({"x_scale": [1, 2]}, "x_scale"),
        ({"initial_curvature": 0}, "initial_curvature"),
        ({"fun": lambda x: decay(x)[: 40 if x[0] == 1 else 39]}, "changed the length"),
        ({"fun": lambda x: decay(x, np.where(T > 3, np.nan, Y))}, "nan at index 30"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        dfnlp(**{"fun": decay, "x0": [1, 1, 0]} | arguments)


def test_a_hessian_is_not_silently_ignored():
    with pytest.warns(RuntimeWarning, match="hess"):
        dfnlp(decay, [1, 1, 0], hess=lambda x: np.eye(3))


@pytest.mark.parametrize("seed", range(4))
def test_a_redundant_parameter_without_a_jacobian(seed):
    t = np.linspace(0, 14, 140)
    counts = np.random.default_rng(seed).poisson(0.05 * np.exp(0.58 * t))
    result = dfnlp(lambda x: x[0] * np.exp(x[1] * (t - x[2])) - counts, [0.01, 1, 5])
    assert result.success
    assert_allclose(result.fun, dfnlp(lambda x: x[0] * np.exp(x[1] * t) - counts, [0.05, 0.6]).fun)


def test_a_plunge_does_not_throw_the_variables_past_zero():
    t = np.linspace(50, 125, 16)

    def residuals(x):
        return x[0] * np.exp(x[1] / (t + x[2])) - 0.005 * np.exp(6000 / (t + 350))

    result = dfnlp(residuals, [2, 4e5, 2.5e4], jac=complex_step(residuals))
    assert_allclose(result.x, [0.005, 6000, 350], rtol=1e-6)

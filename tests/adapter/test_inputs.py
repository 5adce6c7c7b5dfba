"""Every form in which SciPy's users write a problem reaches the solver as the same problem."""

import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import (
    BFGS,
    SR1,
    Bounds,
    HessianUpdateStrategy,
    LinearConstraint,
    NonlinearConstraint,
    OptimizeWarning,
    minimize,
)
from scipy.sparse.linalg import aslinearoperator

from optim_ext import Status, trust_sqp

INF = np.inf
CENTRE = np.array([1.0, 2.0])


def bowl(x):
    return ((x - CENTRE) ** 2).sum()


def slope(x):
    return 2 * (x - CENTRE)


def valley(x):
    return bowl(x) + 10 * (x[1] - 2 * x[0] ** 2) ** 2


def solve(fun=bowl, x0=(0.0, 0.0), **keywords):
    return minimize(fun, x0, method=trust_sqp, **keywords)


def assert_reaches(result, x, tolerance=1e-5):
    assert result.success, result.message
    np.testing.assert_allclose(result.x, x, atol=tolerance)


@pytest.mark.parametrize("x0", [[0, 0], (0.0, 0), np.zeros(2, int), np.zeros(2, np.float32)])
def test_starts(x0):
    assert_reaches(trust_sqp(bowl, x0), CENTRE)


def series(values):
    return pytest.importorskip("pandas").Series(values)


def test_a_series_as_the_start():
    assert_reaches(trust_sqp(bowl, series([0.0, 0.0])), CENTRE)


def test_a_scalar_start_and_a_lone_argument():
    assert_reaches(trust_sqp(lambda x, a: (x - a) ** 2, 0, args=3.0), [3])


@pytest.mark.parametrize(
    "bounds",
    [
        Bounds(-5, 1.5),
        Bounds([-INF, 0], [INF, 1.5]),
        Bounds(ub=[9, 1.5], keep_feasible=True),
        Bounds([None, None], [None, 1.5]),
        [(None, None), (None, 1.5)],
        ((0, INF), [-INF, 1.5]),
        [(0, 1.5)],
        [(np.array([0]), np.array([4])), (0, np.array([1.5]))],
        np.array([[0, 4], [0, 1.5]]),
        np.array([[None, None], [0, 1.5]]),
    ],
)
def test_bounds(bounds):
    result = solve(bounds=bounds)
    assert_reaches(result, [1, 1.5])
    np.testing.assert_allclose(result.v, [[0, 1]], atol=1e-5)


def test_bounds_from_an_iterator():
    assert_reaches(trust_sqp(bowl, [0, 0], bounds=zip([0, 0], [4, 1.5], strict=True)), [1, 1.5])


def test_a_start_outside_the_bounds_is_moved_inside():
    seen = []
    assert_reaches(solve(lambda x: seen.append(x) or bowl(x), [-50, 50], bounds=Bounds(0, 1.5)), [1, 1.5])
    assert np.min(seen) >= 0
    assert np.max(seen) <= 1.5


@pytest.mark.parametrize(("limit", "status"), [(5, Status.SUCCESS), (1, Status.INFEASIBLE)])
def test_every_variable_fixed(limit, status):
    result = solve(bounds=[(1, 1), (3, 3)], constraints=LinearConstraint([1, 1], ub=limit))
    assert (result.status, result.x.tolist(), result.fun) == (status, [1, 3], 1)


@pytest.mark.parametrize("constraints", [None, (), [], {"type": "ineq", "fun": lambda x: []}])
def test_no_constraints(constraints):
    assert_reaches(solve(constraints=constraints), CENTRE)


def test_mixed_constraints_keep_their_order_in_the_multipliers():
    constraints = (
        {"type": "Ineq", "fun": lambda x, a: [a - x[0], a + x[0]], "args": [9]},
        LinearConstraint(sp.csc_matrix([[1, 1]]), -INF, 2),
        NonlinearConstraint(lambda x: x[1] ** 2, 0, 1, jac=lambda x: sp.coo_array([[0, 2 * x[1]]])),
    )
    result = solve(lambda x: bowl(x - [1, 0]), [0, 0.5], constraints=constraints, bounds=Bounds(-9, 9))
    assert_reaches(result, [1, 1])
    assert [part.size for part in result.v] == [2, 1, 1, 2]
    np.testing.assert_allclose(np.concatenate(result.v), [0, 0, 2, 0, 0, 0], atol=2e-3)


@pytest.mark.parametrize(
    "wrap", [float, np.float64, np.array, np.atleast_1d, np.atleast_2d, lambda f: [f], lambda f: series([f])]
)
def test_values(wrap):
    assert_reaches(solve(lambda x: wrap(bowl(x))), CENTRE)


@pytest.mark.parametrize(
    "wrap", [list, tuple, series, lambda g: g[None], lambda g: g[:, None], lambda g: sp.csr_array(g[None])]
)
def test_gradients(wrap):
    assert_reaches(solve(jac=lambda x: wrap(slope(x))), CENTRE)


@pytest.mark.parametrize("jac", [None, False, "2-point", "3-point", "cs"])
def test_difference_schemes(jac):
    kinds = set()
    assert_reaches(trust_sqp(lambda x: kinds.add(x.dtype.kind) or valley(x), [0, 0], jac=jac), CENTRE, 1e-4)
    assert ("c" in kinds) == (jac == "cs")


@pytest.mark.parametrize("direct", [True, False])
def test_a_function_that_returns_its_gradient_is_counted_truly(direct):
    points = []

    def pair(x):
        points.append(tuple(x))
        return bowl(x), slope(x)

    result = trust_sqp(pair, [0, 0], jac=True) if direct else solve(pair, jac=True)
    assert_reaches(result, CENTRE)
    assert result.nfev == len(points) == len(set(points[:-1])) + 1  # the last call may go back to the result


@pytest.mark.parametrize("form", [np.array, np.ndarray.tolist, sp.csr_matrix, sp.dia_array, aslinearoperator])
@pytest.mark.parametrize("linear_solver", ["dense", "superlu"])
def test_hessians(form, linear_solver):
    disc = NonlinearConstraint(lambda x: x @ x, -INF, 1.25, lambda x: 2 * x, lambda x, v: form(2 * v[0] * np.eye(2)))
    options = {"linear_solver": linear_solver}
    result = solve(jac=slope, hess=lambda x: form(2 * np.eye(2)), constraints=disc, options=options)
    assert_reaches(result, CENTRE / 2)
    assert result.nhev > 0


@pytest.mark.parametrize("jac", [slope, None])
@pytest.mark.parametrize("hess", ["2-point", "3-point", "cs", BFGS(), SR1()])
def test_stand_ins_for_a_hessian(jac, hess):
    assert_reaches(solve(jac=jac, hess=hess), CENTRE)


def test_extra_arguments_reach_every_derivative():
    given = {"jac": lambda x, a: a * slope(x), "args": (3.0,)}
    for second in ({"hess": lambda x, a: 2 * a * np.eye(2)}, {"hessp": lambda x, p, a: 2 * a * p}):
        result = solve(lambda x, a: a * bowl(x), **given, **second)
        assert_reaches(result, CENTRE)
        assert result.nhev > 0


def test_a_users_own_update_strategy_is_driven():
    class Diagonal(HessianUpdateStrategy):
        def initialize(self, n, approx_type):
            self.diagonal, self.updates = np.full(n, 10.0), 0

        def update(self, delta_x, delta_grad):
            self.diagonal = np.divide(delta_grad, delta_x, out=self.diagonal, where=np.abs(delta_x) > 1e-6)
            self.updates += 1

        def dot(self, p):
            return self.diagonal * p

    model = Diagonal()
    assert_reaches(solve(jac=slope, hess=model), CENTRE)
    assert model.updates > 0
    np.testing.assert_allclose(model.diagonal, 2, rtol=1e-6)


def test_each_form_of_callback_sees_every_iteration():
    plain, results, states = [], [], []
    nit = solve(valley, callback=plain.append).nit
    solve(valley, callback=lambda intermediate_result: results.append(intermediate_result))
    final = solve(valley, callback=lambda xk, state: states.append((xk, state.nit, state.constr_violation)))
    assert len(plain) == len(results) == nit
    assert [state[1] for state in states] == list(range(1, nit + 1))
    np.testing.assert_array_equal(plain, [result.x for result in results])
    np.testing.assert_array_equal(states[-1][0], final.x)
    assert results[0].fun == valley(results[0].x)


def stop(xk):
    raise StopIteration


@pytest.mark.parametrize("callback", [stop, lambda intermediate_result: stop(0), lambda xk, state: True])
def test_a_callback_can_stop_the_run(callback):
    result = solve(valley, callback=callback)
    assert (result.status, result.success, result.nit) == (99, False, 1)


def test_a_callback_cannot_spoil_the_iterate():
    assert_reaches(solve(valley, callback=lambda xk: xk.fill(np.nan)), CENTRE, 1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {"ftol": 1e-9, "eps": 1e-7, "maxiter": 100.1, "iprint": 2, "disp": False, "finite_diff_rel_step": None},
        {"maxcor": 5, "gtol": 1e-6, "maxfun": 15000, "maxls": 20, "workers": map, "finite_diff_rel_step": [1e-7] * 2},
        {"xtol": 1e-8, "barrier_tol": 1e-8, "sparse_jacobian": True, "factorization_method": "AugmentedSystem"},
        {"initial_tr_radius": 0.5, "initial_constr_penalty": 2, "initial_barrier_parameter": 0.1, "verbose": 0},
        {"initial_barrier_tolerance": 0.1, "ftol": 0, "maxiter": None},
    ],
)
def test_scipys_options_are_taken_in_silence(options, capsys):
    assert_reaches(solve(valley, options=options), CENTRE, 1e-4)
    assert capsys.readouterr() == ("", "")


def test_the_users_difference_step_is_the_one_taken():
    seen = []
    solve(lambda x: seen.append(x) or bowl(x), options={"eps": 0.125, "maxiter": 1})
    assert [0.125, 0] in np.array(seen).tolist()


def test_tol_sets_the_accuracy():
    assert solve(valley, tol=1e-2).nit < solve(valley, tol=1e-9).nit


def test_an_unknown_option_is_a_warning_at_the_callers_line():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert_reaches(solve(options={"maxitre": 1}), CENTRE)
        trust_sqp(bowl, [0, 0], maxitre=1)
    assert [(w.category, w.filename, str(w.message)) for w in caught] == [
        (OptimizeWarning, __file__, "Unknown solver options: maxitre")
    ] * 2


@pytest.mark.parametrize(
    ("options", "table"), [({"disp": True}, True), ({"verbose": 1}, False), ({"disp": 1, "iprint": 1}, False)]
)
def test_the_display(options, table, capsys):
    result = solve(constraints=LinearConstraint([1, 1], ub=2), bounds=[(0.75, 9), (0, 9)], options=options)
    lines = capsys.readouterr().out.splitlines()
    assert sum(line.split()[0].isdigit() for line in lines) == table * (result.nit + 1)
    for expected in (result.message, "1 of 1 rows: constraints[0]", "1 of 2 variables: x[0]", "in your functions"):
        assert any(expected in line for line in lines)

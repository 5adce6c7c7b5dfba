import copy
import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import LinearConstraint, NonlinearConstraint, minimize, rosen, rosen_der, rosen_hess

from optim_ext import AskTell, Status, trust_sqp

START = [-1.2, 1.0, 0.5]


def test_a_large_result_prints_in_a_screenful():
    n = 1000
    result = trust_sqp(
        lambda x: x @ x, np.ones(n), jac=lambda x: 2 * x, constraints=LinearConstraint(sp.eye_array(n), 0.5, 2)
    )
    lines = repr(result).splitlines()
    assert "successfully" in lines[0]
    assert len(lines) < 45
    assert max(map(len, lines[1:])) < 100


def test_a_result_pickles_although_its_function_does_not():
    result = trust_sqp(lambda x: rosen(x), START)
    twin = pickle.loads(pickle.dumps(result))
    assert twin.status is Status.SUCCESS
    assert twin.keys() == result.keys()
    assert twin.x.tolist() == result.x.tolist()
    assert "warm_state" in repr(twin)


@pytest.mark.filterwarnings("ignore:Equality and inequality constraints")
def test_multipliers_are_in_the_signs_and_order_of_slsqp():
    constraints = [
        LinearConstraint(np.eye(6)[:3], [1, 2, -9], [1, 9, -3]),
        {"type": "ineq", "fun": lambda x: x[3] - 4},
        NonlinearConstraint(lambda x: x[4], -np.inf, -5),
        {"type": "eq", "fun": lambda x: x[5] + 6},
    ]
    ours, theirs = (
        minimize(lambda x: x @ x, np.zeros(6), method=m, constraints=constraints) for m in (trust_sqp, "SLSQP")
    )
    if "multipliers" in theirs:  # from SciPy 1.16
        np.testing.assert_allclose(ours.multipliers, theirs.multipliers, atol=1e-4)
    np.testing.assert_allclose(ours.multipliers, [2, -12, 8, 10, 4, 0, 0, 6], atol=1e-4)


def test_the_fields_of_trust_constr_cover_fixed_variables():
    result = trust_sqp(
        rosen,
        START,
        jac=rosen_der,
        bounds=[(None, None), (0, 0.5), (1, 1)],
        constraints=LinearConstraint([1, 1, 1], ub=2),
    )
    np.testing.assert_array_equal(result.grad, rosen_der(result.x))
    np.testing.assert_allclose(result.grad + result.v[0] + result.v[1], 0, atol=1e-5)
    np.testing.assert_allclose(result.lagrangian_grad, 0, atol=1e-5)
    np.testing.assert_allclose(result.constr, [[result.x.sum()]])


@pytest.mark.parametrize("given", [{}, {"jac": rosen_der}, {"jac": rosen_der, "hess": rosen_hess}])
def test_hess_inv_is_the_true_inverse(given):
    result = trust_sqp(rosen, START, maxfev=1000, **given)
    expected = np.linalg.inv(rosen_hess(result.x))
    np.testing.assert_allclose(result.hess_inv.todense(), expected, rtol=1e-3)
    np.testing.assert_allclose(np.diag(copy.deepcopy(result).hess_inv), np.diag(expected), rtol=1e-3)
    np.testing.assert_allclose(result.hess_inv @ np.ones(3), expected.sum(axis=1), rtol=1e-3)


def test_hess_inv_of_a_large_problem():
    weights = np.arange(1.0, 501)
    result = trust_sqp(lambda x: weights @ x**2 / 2, np.ones(500), jac=lambda x: weights * x)
    np.testing.assert_allclose(result.hess_inv @ weights, 1, rtol=1e-6)


def test_hess_inv_refuses_a_function_that_has_changed():
    data = [1.0]
    result = trust_sqp(lambda x: data[0] * (x @ x + 1), START)
    data[0] = 2.0
    with pytest.raises(RuntimeError, match="fun has changed"):
        result.hess_inv.todense()


def test_hess_inv_says_when_there_is_no_function_to_call():
    with AskTell(START) as run:
        run.tell([rosen(x) for x in run.ask()])
    with pytest.raises(RuntimeError, match="no longer be called"):
        run.result.hess_inv.todense()

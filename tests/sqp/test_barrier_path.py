"""Problems that are too large for the small path."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from optim_ext import Status, trust_sqp

pytestmark = pytest.mark.filterwarnings("ignore:This sparse problem would solve faster")
N = 400
AIMS = np.linspace(-1, 2, N)
COSH = {
    "fun": lambda x: np.cosh(x[:N] - AIMS).sum(),
    "jac": lambda x: np.r_[np.sinh(x[:N] - AIMS), np.zeros(x.size - N)],
    "hess": lambda x: sp.diags_array(np.r_[np.cosh(x[:N] - AIMS), np.zeros(x.size - N)]),
}


def test_active_bounds_are_met_exactly_and_the_rows_still_are():
    ball = NonlinearConstraint(
        lambda x: x @ x, 200, 200, lambda x: sp.csr_array(2 * x[None]), lambda x, y: 2 * y[0] * sp.eye_array(N)
    )
    result = trust_sqp(x0=np.ones(N), bounds=Bounds(0, 1.1), constraints=ball, **COSH)
    assert result.success and result.maxcv < 1e-8 and result.history["fun"][-1] == result.fun
    assert not result.x[AIMS < -0.1].any() and (result.x[AIMS > 1.9] == 1.1).all()


def test_a_variable_on_which_nothing_depends_stays_at_its_start():
    result = trust_sqp(x0=np.r_[np.ones(N), 0.7, 0.0], bounds=Bounds(0, np.inf), **COSH)
    assert result.success and list(result.x[N:]) == [0.7, 0.0]


def test_linear_rows_are_infeasible_only_by_proof():
    rises = sp.csr_array(sp.eye_array(N - 1, N, k=1) - sp.eye_array(N - 1, N))
    for rise, status in ((0.99 / N, Status.SUCCESS), (1.01 / N, Status.INFEASIBLE)):
        result = trust_sqp(x0=np.ones(N), bounds=Bounds(0, 1), constraints=LinearConstraint(rises, rise), **COSH)
        assert result.status is status
    assert result.conflicting_rows.size == N - 1


def test_limits_that_are_closer_than_a_rows_rounding_are_an_equality():
    steep = LinearConstraint(sp.csr_array(1e14 * (sp.eye_array(1, N) - sp.eye_array(1, N, k=N - 1))), 0, 1)
    result = trust_sqp(x0=np.linspace(0, 1, N), constraints=steep, **COSH)
    assert result.success and result.x[[0, -1]] == pytest.approx(0.5)


def test_mu_falls_quickly_where_a_nonconvex_problem_has_no_freedom_left():
    chain = LinearConstraint(sp.csr_array(sp.eye_array(N) + sp.eye_array(N, k=1) / 2), 0.3, 0.3)
    twice = LinearConstraint(2 * chain.A, 0.6, 0.6)
    concave = {"jac": lambda x: -np.exp(x), "hess": lambda x: sp.diags_array(-np.exp(x))}
    result = trust_sqp(
        lambda x: -np.exp(x).sum(), np.zeros(N), bounds=(Bounds(-1, 1)), constraints=[chain, twice], **concave
    )
    assert result.success and result.nit < 12


def test_a_limited_memory_model_passes_its_challenge():
    n = 600
    spread = np.random.default_rng(0).normal(size=(5, n)) / 10
    aims, mean = np.linspace(-1, 2, n), LinearConstraint(sp.csr_array(np.ones((1, n))), 0.7 * n, 0.7 * n)
    hessian = np.eye(n) + spread.T @ spread
    result = trust_sqp(
        lambda x: (x - aims) @ hessian @ (x - aims) / 2,
        np.ones(n),
        jac=lambda x: hessian @ (x - aims),
        bounds=Bounds(0, np.inf),
        constraints=mean,
    )
    assert result.success and result.optimality < 1e-3

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import Bounds, NonlinearConstraint

from optim_ext import trust_sqp
from optim_ext.linalg.kkt import KKTSystem
from optim_ext.linalg.sparse import Backend
from optim_ext.qp.program import QuadraticProgram
from optim_ext.sqp.o3d_steps import O3DSteps

FREE = np.full(2, np.inf)


@pytest.fixture(autouse=True)
def quiet():
    with np.errstate(all="ignore"):
        yield


def steps_for(qp):
    return O3DSteps(Backend(), np.zeros(qp.row_lower.size), KKTSystem(Backend()))


@pytest.mark.parametrize("slope", [1.0, 1e-14])
def test_a_row_beyond_the_radius_is_neared_and_keeps_a_multiplier_that_fits(slope):
    far = np.array([50.0])
    qp = QuadraticProgram(np.zeros((2, 2)), np.array([slope, 0]), -FREE, FREE, np.eye(2)[:1], far, far)
    steps = steps_for(qp)
    step = steps.compute(qp, 1.0)
    assert step.is_relaxed and step.p[0] > 1.5 and step.y[0] < -100
    np.testing.assert_allclose(steps.accept(step, 1.0, step.p[:1]), -slope, atol=1e-4)


def test_rows_that_no_step_can_near_give_no_step():
    rows, limits = np.ones((2, 2)), np.array([-1.0, 1])
    qp = QuadraticProgram(np.eye(2), np.zeros(2), -FREE, FREE, rows, limits, limits)
    assert steps_for(qp).compute(qp, 10.0) is None


@pytest.mark.parametrize("merit", ["auto", "least-squares"])
def test_a_large_problem_with_nonlinear_equalities_ends_where_the_default_does(merit):
    """A semilinear rod, with limits on its temperature and on the heat that it is given."""
    n = 400
    bending = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n))
    wanted, weights = np.r_[np.sin(np.linspace(0, 9, n)), np.zeros(n)], np.repeat([1.0, 0.01], n)
    balance = NonlinearConstraint(
        lambda x: bending @ x[:n] + 0.01 * (x[:n] ** 3 - x[n:]),
        0,
        0,
        lambda x: sp.hstack([bending + sp.diags_array(0.03 * x[:n] ** 2), -0.01 * sp.eye_array(n)], format="csr"),
        lambda x, y: sp.diags_array(np.r_[0.06 * x[:n] * y, np.zeros(n)]),
    )
    limit = np.repeat([0.8, 0.7], n)
    arguments = {"fun": lambda x: weights @ (x - wanted) ** 2, "x0": np.full(2 * n, 0.5), "constraints": balance}
    arguments |= {"jac": lambda x: 2 * weights * (x - wanted), "hess": lambda x: sp.diags_array(2 * weights)}
    arguments |= {"bounds": Bounds(-limit, limit), "linear_solver": "superlu"}
    result = trust_sqp(**arguments, qp_solver="o3d", merit=merit)
    assert result.success and result.nit < 15
    assert result.fun == pytest.approx(trust_sqp(**arguments).fun, rel=1e-5)


@pytest.mark.parametrize("limits", [(0, None), (0, 5), (0.7, 5)])
def test_a_variable_that_changes_nothing_stays_where_it_started(limits):
    arguments = {"bounds": [(None, None), (None, None), limits], "qp_solver": "o3d"}
    in_disc = {"type": "ineq", "fun": lambda x: 1 - x[0] ** 2 - x[1] ** 2}
    result = trust_sqp(lambda x: (x[0] - 2) ** 4 + (x[1] - 1) ** 2, [0, 0, 0.7], constraints=in_disc, **arguments)
    assert result.success and result.x[2] == pytest.approx(0.7, abs=1e-12)

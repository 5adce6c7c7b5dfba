import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, linprog, minimize

from optim_ext import trust_sqp
from optim_ext.linalg.kkt import KKTSystem
from optim_ext.linalg.sparse import Backend
from optim_ext.qp.interior import Iterate, Layout, Newton
from optim_ext.qp.program import QuadraticProgram
from optim_ext.sqp.barrier_parameter import BarrierParameter

MU = 1e-5


def pushed_to_a_bound():
    """The Newton system of one variable whose slope drives it through its bound, a unit away."""
    one, no_rows = np.ones(1), np.zeros(0)
    qp = QuadraticProgram(1e-3 * np.eye(1), one, -one, np.inf * one, np.zeros((0, 1)), no_rows, no_rows)
    newton = Newton(qp, Layout(qp), KKTSystem(Backend()))
    newton.linearise(Iterate(0 * one, no_rows, one, MU * one))
    assert newton.factor()
    return newton


def test_a_damped_step_keeps_off_the_boundary():
    def gap_left(damping):
        newton, barrier = pushed_to_a_bound(), BarrierParameter(MU)
        barrier.set_floor(newton, damping)
        direction = newton.direction(MU)
        return newton.iterate.moved(direction, *barrier.step_lengths(newton.iterate, direction)).gap[0]

    assert gap_left(0.0) < 1e-3
    assert gap_left(1e-6) > 0.05


@pytest.mark.parametrize(("period", "rises"), [(2, True), (20, False)])
def test_mu_rises_if_the_search_keeps_cutting_steps_short(period, rises):
    barrier = BarrierParameter(MU)
    for step in range(101):
        barrier.note_search(step % period == 0)
    barrier.aim(pushed_to_a_bound())
    assert (barrier.mu > MU) == rises


@pytest.mark.parametrize("seed", range(4))
def test_terms_that_blow_up_at_the_bounds(seed):
    """The least of sum(q^2 / a) with B q = load and sum(a) <= 1 is the square of the least of sum(|q|)."""
    rng, n, m = np.random.default_rng(seed), 200, 25
    B, load = rng.normal(size=(m, n)), rng.normal(size=m)

    def energy(x):
        stress = x[n:] / x[:n]
        return x[n:] @ stress, np.r_[-(stress**2), 2 * stress]

    def hessian(x):
        stress, weight = x[n:] / x[:n], 2 / x[:n]
        mixed = -weight * stress
        return sp.diags_array([np.r_[weight * stress**2, weight], mixed, mixed], offsets=[0, n, -n])

    result = minimize(
        energy,
        np.repeat([1 / n, 0.0], n),
        method=trust_sqp,
        jac=True,
        hess=hessian,
        bounds=Bounds(np.repeat([1e-8, -np.inf], n), np.inf),
        constraints=[LinearConstraint(np.c_[0 * B, B], load, load), LinearConstraint(np.repeat([1, 0], n), ub=1)],
        options={"linear_solver": "superlu", "maxiter": 300},
    )
    assert result.success
    assert result.fun == pytest.approx(linprog(np.ones(2 * n), A_eq=np.c_[B, -B], b_eq=load).fun ** 2, rel=1e-4)

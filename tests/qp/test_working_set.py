import numpy as np
from numpy.testing import assert_allclose

from optim_ext.linalg.kkt import KKTSystem
from optim_ext.linalg.sparse import Backend
from optim_ext.qp.program import QuadraticProgram
from optim_ext.qp.working_set import solve_on_working_set


def median_program(points, upper=np.inf):
    rows, limits = np.ones((len(points), 1)), np.array(points, float)
    bounds = np.array([-np.inf]), np.array([upper])
    return QuadraticProgram(np.zeros((1, 1)), np.zeros(1), *bounds, rows, limits, limits, np.ones(len(points)))


def solve(qp, p, y):
    return solve_on_working_set(qp, KKTSystem(Backend()), np.array([p]), np.array(y, float))


def test_a_near_guess_becomes_exact():
    solution = solve(median_program([-1, 0.25, 2]), 0.2501, [0.99999, 1e-3, -0.99999])
    assert_allclose(solution.p, 0.25, atol=1e-14)
    assert_allclose(solution.y, [1, 0, -1], atol=1e-13)


def test_dependent_rows_share_their_multiplier():
    solution = solve(median_program([-1, 0.25, 0.25]), 0.0, [1, -0.4, -0.4])
    assert_allclose(solution.p, 0.25, atol=1e-14)
    assert_allclose(solution.y, [1, -0.5, -0.5], atol=1e-4)


def test_a_bound_holds_the_step():
    assert solve(median_program([-1, 0.25, 2], upper=0.1), 0.0999, [1, -1, -1]).p == 0.1


def test_a_hopeless_guess_is_refused():
    assert solve(median_program([-1, 0.25, 2]), 0.0, [1, 1, 1]) is None

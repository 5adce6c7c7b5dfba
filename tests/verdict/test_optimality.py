"""The optimality test, put to points that the solvers would not stop at."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint

from optim_ext.adapter.build import Arguments, pose
from optim_ext.problem.calls import Session
from optim_ext.verdict.optimality import OptimalityTest


def last_verdict(path, y=(), **arguments):
    with Session() as session:
        problem = pose(Arguments(x0=path[0], **arguments), {}, session, None).problem
        test = OptimalityTest(problem, 1e-7, 1e-8)
        for x in path:
            point = problem.evaluate(np.array(x, float))
            assert problem.differentiate(point)
            verdict = test.judge(point, np.array(y, float))
    return verdict


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize("weight", [1e-12, 1, 1e12])
@pytest.mark.parametrize(("miss", "optimal"), [(1e-14, True), (1e-4, False)])
def test_units_do_not_change_the_verdict(weight, unit, miss, optimal):
    units = np.array([1, unit])
    path = [units * (1 + offset) for offset in (1, np.array([0, miss]))]
    functions = {
        "fun": lambda x: weight * np.sum((x / units - 1) ** 2),
        "jac": lambda x: 2 * weight * (x / units - 1) / units,
    }
    assert last_verdict(path, **functions).optimal is optimal


def test_a_steep_start_does_not_make_a_later_slope_look_small():
    path = [[30.0], [2.0], [1.0], [0.01]]
    assert not last_verdict(path, fun=lambda x: 1e-9 * np.cosh(x[0]), jac=lambda x: 1e-9 * np.sinh(x)).optimal


@pytest.mark.parametrize(
    ("x", "y", "optimal"),
    [(1.0, -1.0, True), (1.001, -1.0, False), (0.999, -1.0, False), (1.0, -0.999, False), (1.0, 1.0, False)],
)
def test_a_row_must_be_met_active_and_pulling_the_right_way(x, y, optimal):
    functions = {"fun": lambda x: -y / abs(y) * x[0], "jac": lambda x: [-y / abs(y)]}
    assert last_verdict([[2.0], [x]], [y], constraints=LinearConstraint([1], 1, np.inf), **functions).optimal is optimal


def test_huge_multipliers_that_cancel_prove_nothing():
    twice = LinearConstraint([[1, 1], [1, 1]], 2, 2)
    functions = {"fun": lambda x: x[0], "jac": lambda x: [1, 0]}
    assert not last_verdict([[0.0, 0], [1.0, 1]], [1e12, -1e12], constraints=twice, **functions).optimal


@pytest.mark.parametrize("path", [[[400.0], [100.0]], [[400.0], [350.0], [100.0], [99.9]]])
def test_a_point_far_down_an_exponential_is_not_optimal(path):
    assert not last_verdict(path, fun=lambda x: np.cosh(x[0]), jac=np.sinh).optimal

"""Each verdict, put to points and problems that would mislead a test that went by ``|x|`` or by the start."""

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint

import optim_ext
from optim_ext import Status
from optim_ext.adapter.build import Arguments, pose
from optim_ext.problem.calls import Session
from optim_ext.verdict.certificates import Certificates
from optim_ext.verdict.settings import Settings

EPOCH = 1.7e9
SCALAR_METHODS = [optim_ext.trust_sqp, optim_ext.reflective_newton, optim_ext.albox]


def last_verdict(path, y=(), **arguments):
    """By the slopes alone, with no model's gain."""
    with Session() as session:
        problem = pose(Arguments(x0=path[0], **arguments), {}, session, None).problem
        points = [problem.evaluate(np.array(x, float)) for x in path]
        assert all(map(problem.differentiate, points))
        certificates = Certificates(problem, Settings(), points[0])
        for point in points:
            certificates.move_to(point)
            verdict = certificates.judge(np.array(y, float), np.inf, 0.0)
    return verdict


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize("weight", [1e-12, 1, 1e3])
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
    path = [[30.0], [2.0], [1.0], [0.1]]
    assert not last_verdict(path, fun=lambda x: 1e-9 * np.cosh(x[0]), jac=lambda x: 1e-9 * np.sinh(x)).optimal


@pytest.mark.parametrize(
    ("x", "y", "optimal"),
    [(1.0, -1.0, True), (1.001, -1.0, False), (0.999, -1.0, False), (1.0, -0.999, False), (1.0, 1.0, False)],
)
def test_a_row_must_be_met_active_and_pulling_the_right_way(x, y, optimal):
    functions = {"fun": lambda x: -y / abs(y) * x[0], "jac": lambda x: [-y / abs(y)]}
    verdict = last_verdict([[2.0], [x]], [y], constraints=LinearConstraint([1], 1, np.inf), **functions)
    assert bool(verdict.optimal) is optimal


def test_huge_multipliers_that_cancel_prove_nothing():
    twice = LinearConstraint([[1, 1], [1, 1]], 2, 2)
    functions = {"fun": lambda x: x[0], "jac": lambda x: [1, 0]}
    assert not last_verdict([[0.0, 0], [1.0, 1]], [1e12, -1e12], constraints=twice, **functions).optimal


@pytest.mark.parametrize("path", [[[400.0], [100.0]], [[400.0], [350.0], [100.0], [99.9]]])
def test_a_point_far_down_an_exponential_is_not_optimal(path):
    assert not last_verdict(path, fun=lambda x: np.cosh(x[0]), jac=np.sinh).optimal


@pytest.mark.parametrize("method", [optim_ext.trust_sqp, optim_ext.albox])
def test_the_size_of_a_limit_excuses_no_violation(method):
    result = method(lambda x: (x[0] - EPOCH) ** 2, [EPOCH], constraints=LinearConstraint([1], EPOCH + 10, np.inf))
    assert result.success
    assert result.x[0] - EPOCH == pytest.approx(10, abs=1e-3)


@pytest.mark.parametrize("method", SCALAR_METHODS)
def test_a_ray_that_meets_a_limit_is_no_proof(method):
    result = method(lambda x: -x[0], [1.0], bounds=[(0, 1e13)])
    assert result.success
    assert result.x[0] == 1e13


@pytest.mark.parametrize("method", SCALAR_METHODS)
@pytest.mark.parametrize("fun", [lambda x: -np.log(x[0]), lambda x: -x[0], lambda x: -(x[0] ** 3)])
def test_a_fall_without_end_is_unbounded(method, fun):
    assert method(fun, [1.0], bounds=Bounds(1e-9, np.inf)).status is Status.UNBOUNDED


@pytest.mark.parametrize("method", SCALAR_METHODS[:2])
@pytest.mark.parametrize("has_gradient", [False, True])
def test_curvature_that_the_model_overrates_is_found_out(method, has_gradient):
    """The first steps meet only the stiff term, and the soft one has a slope of a ten-billionth of it."""
    weights, aim = np.array([1e8, 1, 1e-2]), np.array([1.0, 2, 3])
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    jac = (lambda x: 2 * (weights * (turn @ (x - aim))) @ turn) if has_gradient else None
    result = method(lambda x: weights @ (turn @ (x - aim)) ** 2, np.zeros(3), jac=jac)
    assert result.success
    assert result.x == pytest.approx(aim, abs=1e-3)


def test_a_failure_costs_a_small_multiple_of_a_success():
    def run(gap):
        balls = [{"type": "ineq", "fun": lambda x, c=c: 1 - (x - c) @ (x - c)} for c in ([0, 0], [2 + gap, 0])]
        return optim_ext.trust_sqp(lambda x: x[1], [0.3, 0.2], constraints=balls)

    solved, failed = run(-0.1), run(0.1)
    assert (solved.status, failed.status) == (Status.SUCCESS, Status.INFEASIBLE)
    assert failed.nfev < 30 * solved.nfev

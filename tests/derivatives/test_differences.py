import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import Bounds

from optim_ext.adapter.build import Arguments, pose
from optim_ext.problem.calls import Session

X = np.array([0.3, 1.7, -0.9])


def smooth(x):
    return np.sin(x).sum()


def sharpened(fun, x=X, **keywords):
    """The gradient after sharpening, its claimed error, and the calls that sharpening took."""
    with Session() as session:
        posed = pose(Arguments(fun, x, **keywords), {}, session, None)
        point = posed.start
        assert posed.problem.differentiate(point)
        before = posed.objective.evaluations
        assert posed.problem.sharpen(point)
    return point.gradient, point.errors[0].noise / point.errors[0].steps, posed.objective.evaluations - before


def integrated(x):
    return solve_ivp(lambda t, y: np.cos(t * x) @ x + 0 * y, (0, 1), [0.0], rtol=1e-6, atol=1e-8).y[0, -1]


@pytest.mark.parametrize(
    ("fun", "accuracy"),
    [
        (smooth, 1e-9),
        (lambda x: smooth(x) + 1e9, 1e-3),
        (lambda x: smooth(np.float32(x)), 1e-3),
        (lambda x: smooth(x) + 1e-6 * np.sin(1e13 * x.sum()), 1e-2),
        (integrated, 1e-3),
    ],
    ids=["smooth", "offset", "single", "noisy", "integrated"],
)
def test_steps_suit_the_noise(fun, accuracy):
    np.testing.assert_allclose(sharpened(fun)[0], np.cos(X), atol=accuracy)


@pytest.mark.parametrize("fun", [lambda x: smooth(np.float32(x)), lambda x: smooth(x) + 1e-8 * np.sin(1e13 * x.sum())])
def test_noise_is_noticed_before_the_first_step(fun):
    with Session() as session:
        posed = pose(Arguments(fun, X), {}, session, None)
        assert posed.problem.differentiate(posed.start)
    np.testing.assert_allclose(posed.start.gradient, np.cos(X), atol=1e-3)


def test_the_claimed_error_follows_the_noise():
    assert sharpened(smooth)[1].max() < 1e-9 < 1e-6 < sharpened(lambda x: smooth(np.float32(x)))[1].min()


def test_sharpening_a_smooth_function_costs_one_central_difference_and_the_noise_probe():
    gradient, _, calls = sharpened(lambda x: smooth(x[:2]))
    assert gradient[2] == 0
    assert calls == 2 * X.size + 8


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_a_variable_that_starts_at_zero_may_have_any_unit(unit):
    gradient = sharpened(lambda x: 3 + np.sin(x[0] / unit + 1) + x[1], np.zeros(2))[0]
    np.testing.assert_allclose(gradient * [unit, 1], [np.cos(1), 1], rtol=1e-3)


def test_second_order_holds_on_a_bound():
    def fun(x):
        assert (x <= X).all()
        return smooth(x)

    np.testing.assert_allclose(sharpened(fun, bounds=Bounds(-5, X))[0], np.cos(X), atol=1e-8)


def test_a_step_fitted_near_zero_does_not_outgrow_its_variable():
    with Session() as session:
        posed = pose(Arguments(lambda x: 3 + np.sin(x[0] / 1e9), [0.0]), {}, session, None)
        problem, far = posed.problem, posed.problem.evaluate(np.array([1e9]))
        assert problem.differentiate(posed.start)
        assert problem.sharpen(posed.start)
        assert problem.differentiate(far)
    assert far.gradient[0] * 1e9 == pytest.approx(np.cos(1), rel=1e-7)


def test_a_narrow_feature_far_from_the_origin_is_not_taken_for_noise():
    gradient = sharpened(lambda x: smooth(x - 1e6), X + 1e6)[0]
    np.testing.assert_allclose(gradient, np.cos(X), atol=1e-3)

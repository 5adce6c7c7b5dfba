import inspect
import pickle

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import LinearConstraint

from optim_ext import least_squares

T = np.linspace(0, 4, 40)
Y = 2.5 * np.exp(-1.3 * T) + 0.05 * np.random.default_rng(1).normal(size=T.size) + 3 * (np.arange(T.size) % 7 == 3)
TIGHT = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15)


def decay(x, t=T, *, y=Y):
    return x[0] * np.exp(-x[1] * t) - y


def cube_root_loss(z):
    return np.array([3 * (np.cbrt(1 + z) - 1), (1 + z) ** (-2 / 3), -2 / 3 * (1 + z) ** (-5 / 3)])


def test_scipys_parameters_come_first_and_in_order():
    theirs = list(inspect.signature(scipy.optimize.least_squares).parameters)
    assert list(inspect.signature(least_squares).parameters)[: len(theirs)] == theirs


@pytest.mark.parametrize("loss", ["linear", "soft_l1", "huber", "cauchy", "arctan", cube_root_loss])
@pytest.mark.parametrize("bounds", [(-np.inf, np.inf), (0, [2, 5])])
def test_results_agree_with_scipys(loss, bounds):
    given = {"bounds": bounds, "loss": loss, "f_scale": 0.2, "args": (T,), "kwargs": {"y": Y}}
    ours, theirs = least_squares(decay, [1, 1], **given), scipy.optimize.least_squares(decay, [1, 1], **given, **TIGHT)
    assert ours.success and ours.status == 1 and ours.keys() >= theirs.keys()
    for field in ("x", "cost", "fun", "jac", "grad", "active_mask"):
        assert_allclose(ours[field], theirs[field], rtol=1e-5, atol=2e-5, err_msg=field)
    assert_array_equal(pickle.loads(pickle.dumps(ours)).x, ours.x)


def test_a_loss_with_a_constraint():
    as_row = least_squares(decay, [1, 1], loss="soft_l1", f_scale=0.2, constraints=LinearConstraint([1, 0], 0, 2))
    as_bound = least_squares(decay, [1, 1], loss="soft_l1", f_scale=0.2, bounds=(0, [2, 5]))
    assert as_row.success
    assert_allclose(as_row.x, as_bound.x, rtol=1e-6)
    assert_allclose(as_row.v[0], as_bound.v[0][:1], rtol=1e-5)


def test_the_cost_is_the_chosen_norm():
    result = least_squares(decay, [1, 1], norm="l1")
    assert_allclose(result.cost, np.abs(result.fun).sum())
    assert_allclose(result.x, [2.5, 1.3], rtol=0.1)


def test_max_nfev_leaves_out_differences_as_in_scipy():
    result = least_squares(decay, [1, 1], max_nfev=4)
    assert (result.status, result.success, result.nfev) == (0, False, 4) and "max_nfev" in result.message
    assert result.cost < 0.5 * decay([1, 1]) @ decay([1, 1])


@pytest.mark.filterwarnings("ignore:This sparse problem would solve faster")
@pytest.mark.parametrize("n", [60, 400])
def test_jac_sparsity_saves_calls_and_gives_a_sparse_jacobian(n):
    calls = []

    def chain(x):
        calls.append(x)
        return (3 - 2 * x) * x + 1 - np.append(0, x[:-1]) - 2 * np.append(x[1:], 0)

    result = least_squares(chain, -np.ones(n), jac_sparsity=sum(sp.eye_array(n, k=k) for k in (-1, 0, 1)))
    assert result.cost < 1e-20 and sp.issparse(result.jac) and len(calls) < 60


def test_x_scale_shapes_the_steps():
    def first_step(x_scale):
        return least_squares(lambda x: x - 1e3, [1, 1], x_scale=x_scale, max_nfev=2).x - 1

    assert_allclose(*first_step("jac"))
    assert first_step([1, 10])[1] > 10 * first_step([1, 10])[0]


@pytest.mark.parametrize("upper", [[2, 5], [2, 1]])
def test_equal_bounds_fix_a_variable(upper):
    result = least_squares(decay, [2, 1], bounds=([2, 1 if upper[1] == 1 else 0], upper))
    assert result.success and result.x[0] == 2 and result.jac.shape == (T.size, 2) and result.active_mask[0]


def test_callbacks():
    seen = []

    def stop(intermediate_result):
        seen.append(intermediate_result)
        raise StopIteration

    result = least_squares(decay, [1, 1], callback=stop)
    assert result.status == -2 and seen[0].nit == 1 and seen[0].cost == result.cost
    assert_array_equal(seen[0].fun, result.fun)
    result = least_squares(decay, [1, 1], callback=seen.append)
    assert_array_equal(seen[-1], result.x)


def test_an_interrupt_carries_a_result_of_the_same_form():
    def interrupt(x):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        least_squares(decay, [1, 1], callback=interrupt)
    result = caught.value.result
    assert result.status == -6 and result.jac.shape == (T.size, 2)
    assert_array_equal(result.fun, decay(result.x))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"norm": "l3"}, "norm must be one of"),
        ({"loss": "hinge"}, "loss must be"),
        ({"loss": lambda z: z}, "result of loss"),
        ({"loss": "huber", "norm": "l1"}, "cannot be combined"),
        ({"loss": "huber", "f_scale": 0}, "f_scale"),
        ({"x_scale": -1}, "x_scale"),
        ({"bounds": (2, 3)}, r"outside of provided bounds: see x0\[0\]"),
        ({"bounds": (1, 2, 3)}, "bounds must be"),
        ({"method": "newton"}, "method"),
        ({"max_nfev": 0}, "max_nfev"),
        ({"diff_step": [1, 2, 3]}, "diff_step"),
        ({"ftol": None, "xtol": None, "gtol": None}, "ftol"),
        ({"fun": lambda x: np.eye(2)}, "one-dimensional"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        least_squares(**{"fun": decay, "x0": [1, 1]} | arguments)

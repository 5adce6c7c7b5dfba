"""``jac=True`` in every form that SciPy takes."""

import collections

import numpy as np
import pytest
from scipy.optimize import minimize

import optim_ext
from optim_ext.adapter.functions import Objective, Wrapping
from optim_ext.problem.calls import Session

Evaluation = collections.namedtuple("Evaluation", "value gradient notes")


@pytest.mark.parametrize("method", ["trust_sqp", "dfnlp", "reflective_newton", "albox"])
@pytest.mark.parametrize(
    "pack",
    [
        lambda f, g: [f, [g]],
        lambda f, g: (np.array([[f]]), np.array([[g]]), "notes"),
        lambda f, g: np.array([f, g]),
        lambda f, g: np.array([[f], [g]]),
        lambda f, g: Evaluation(f, g, None),
        lambda f, g: {0: f, 1: g},
    ],
)
def test_the_value_and_the_gradient_are_items_0_and_1(method, pack):
    result = minimize(lambda x: pack((x[0] - 2) ** 2, 2 * x[0] - 4), [0.0], jac=True, method=getattr(optim_ext, method))
    assert result.success and result.x == pytest.approx([2])


@pytest.mark.parametrize("returned", [1.0, np.float64(1), np.array(1.0), [1.0], {"value": 1.0}, None])
def test_anything_less_is_refused(returned):
    with pytest.raises(TypeError, match="with jac=True, fun must return a pair"):
        optim_ext.trust_sqp(lambda x: returned, [0.0], jac=True)


def test_a_gradient_in_a_reused_array_is_copied():
    buffer = np.zeros(2)
    result = optim_ext.trust_sqp(lambda x: (x @ x / 2, np.multiply(x, 1, out=buffer)), [1.0, 2.0], jac=True, maxiter=0)
    buffer[:] = np.nan
    assert result.jac.tolist() == [1, 2]


def test_scipys_private_wrapper_may_change():
    class MemoizeJac:
        def __call__(self, x):
            return (x[0] - 2) ** 2

        def derivative(self, x):
            return 2 * x - 4

    wrapper = MemoizeJac()
    assert optim_ext.trust_sqp(wrapper, [0.0], jac=wrapper.derivative).x == pytest.approx([2])


def test_the_gradients_at_the_last_two_points_cost_no_call():
    objective = Objective(Wrapping(1, Session(), True), lambda x: (x[0] ** 2, 2 * x), (), True, None, None)
    first, second, third = np.array([[1.0], [2.0], [3.0]])
    for point in (first, second, third):
        objective.function(point)
    assert [objective.function.jacobian(point).item() for point in (second, third)] == [4, 6]
    assert objective.evaluations == 3
    assert (objective.function.jacobian(first).item(), objective.evaluations) == (2, 4)

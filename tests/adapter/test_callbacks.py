import functools

import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der

import optim_ext


def solve(callback):
    return optim_ext.trust_sqp(rosen, [-1.2, 1], jac=rosen_der, callback=callback, maxiter=3)


@pytest.mark.parametrize("answer", [True, np.True_, np.array(True), np.array([True])])
def test_a_truth_of_any_type_stops_the_run(answer):
    for callback in (lambda intermediate_result: answer, lambda xk, state: answer):
        result = solve(callback)
        assert (result.status, result.nit) == (optim_ext.Status.CALLBACK, 1)


@pytest.mark.parametrize("answer", [None, np.False_, 12, ["a line"], np.ones(2, bool)])
def test_what_a_callback_returns_by_accident_does_not(answer):
    assert solve(lambda intermediate_result: answer).nit == solve(lambda xk: answer).nit == 3


def test_an_optional_second_argument_gets_the_state():
    seen = []
    solve(lambda xk, progress=None: seen.append(progress.nit))
    solve(lambda xk, state=0: seen.append(state.nit))
    assert seen == [1, 2, 3] * 2


def test_a_default_that_binds_a_value_is_not_displaced():
    log = []
    solve(lambda xk, log=log: log.append(xk))
    solve(functools.partial(lambda xk, into: into.append(xk), into=log))
    assert np.shape(log) == (6, 2)


def test_methods_objects_and_partials_are_read_like_functions():
    class Watcher(list):
        def __call__(self, intermediate_result):
            self.append(intermediate_result.nit)

        def with_state(self, xk, state):
            self.append(state.nit)

    watcher = Watcher()
    for callback in (watcher, watcher.with_state, functools.partial(Watcher.with_state, watcher)):
        solve(callback)
    assert watcher == [1, 2, 3] * 3


@pytest.mark.skipif("sys.version_info < (3, 14)", reason="earlier versions evaluate annotations as they define")
def test_annotations_are_not_evaluated():
    def callback(intermediate_result: OnlyForTheTypeChecker):  # noqa: F821
        raise StopIteration

    def model(t: OnlyForTheTypeChecker, slope):  # noqa: F821
        return slope * t

    assert solve(callback).nit == 1
    assert optim_ext.least_squares(lambda x: x**3 - 8, [9.0], callback=callback).nit == 1
    assert optim_ext.curve_fit(model, [1, 2, 3], [2.1, 3.9, 6])[0] == pytest.approx([2], abs=0.1)

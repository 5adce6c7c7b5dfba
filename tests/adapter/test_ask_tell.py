import signal
import threading

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import NonlinearConstraint, rosen, rosen_der

import optim_ext
from optim_ext import AskTell, Status

START = [-1.2, 1.0, 0.5]


def residuals(x):
    return np.concatenate([10 * (x[1:] - x[:-1] ** 2), 1 - x[:-1]])


def drive(run, model, rows=None):
    batches = []
    while not run.done:
        batches.append(run.ask())
        run.tell([model(x) for x in batches[-1]], rows and [rows(x) for x in batches[-1]])
    return batches


@pytest.fixture(autouse=True)
def nothing_is_left_running():
    yield
    assert not [thread for thread in threading.enumerate() if "AskTell" in thread.name]


@pytest.mark.parametrize("method", ["dfnlp", "trust-sqp", "reflective-newton", "albox"])
def test_it_asks_for_the_points_of_a_direct_call(method):
    model, called = residuals if method == "dfnlp" else rosen, []
    direct = optim_ext.minimize(lambda x: called.append(x) or model(x), START, method=method, bounds=[(-2, 0.9)] * 3)
    run = AskTell(START, method, bounds=[(-2, 0.9)] * 3)
    batches = drive(run, model)
    assert_array_equal(np.concatenate(batches), called)
    assert_array_equal(run.result.x, direct.x)
    assert run.result.success and sum(len(batch) == 3 for batch in batches) >= run.result.nit


def test_derivatives_can_be_told():
    run = AskTell(START, optim_ext.trust_sqp, jac=True)
    batches = drive(run, lambda x: (rosen(x), rosen_der(x)))
    direct = optim_ext.trust_sqp(lambda x: (rosen(x), rosen_der(x)), START, jac=True)
    assert_array_equal(run.result.x, direct.x)
    assert 0.9 * direct.nfev <= len(batches) <= direct.nfev  # a point that is wanted again is not asked again


def test_constraints_in_python():
    ball = NonlinearConstraint(lambda x: x @ x, 0, 1)
    run = AskTell(START, constraints=ball, options={"norm": "l1"})
    drive(run, residuals)
    assert_array_equal(run.result.x, optim_ext.dfnlp(residuals, START, constraints=ball, norm="l1").x)


@pytest.mark.parametrize("jac", [False, True])
def test_constraints_from_the_model_cost_no_more_runs(jac):
    ball = NonlinearConstraint(lambda x: x @ x, 0, 1, jac=(lambda x: 2 * x) if jac else "2-point")
    direct = optim_ext.dfnlp(lambda x: x - 2, START, jac=(lambda x: np.eye(3)) if jac else None, constraints=ball)
    run = AskTell(START, jac=jac, constraint_limits=(0, 1))
    parts = (lambda x: (x - 2, np.eye(3)), lambda x: (x @ x, 2 * x)) if jac else (lambda x: x - 2, lambda x: x @ x)
    batches = drive(run, *parts)
    assert_array_equal(run.result.x, direct.x)
    assert sum(map(len, batches)) <= 1.2 * direct.nfev


def test_one_nan_stands_for_a_failed_evaluation():
    run, calls = AskTell(START), iter(range(1000))
    drive(run, lambda x: np.nan if next(calls) == 4 else residuals(x))
    assert_allclose(run.result.x, 1)


def test_a_refused_answer_leaves_the_question_open():
    with AskTell(START) as run:
        run.tell([residuals(x) for x in run.ask()])
        points = run.ask()
        with pytest.raises(ValueError, match="each of the 3 points"):
            run.tell([residuals(points[0])])
        with pytest.raises(ValueError, match="changed length, from 4 to 3"):
            run.tell(points)
        with pytest.raises(ValueError, match="constraint_limits"):
            run.tell([residuals(x) for x in points], [0, 0, 0])
        with pytest.raises(RuntimeError, match="still going"):
            _ = run.result
        assert_array_equal(run.ask(), points)
        drive(run, residuals)
    assert run.result.success
    with pytest.raises(RuntimeError, match="ended"):
        run.ask()


def test_closing_gives_the_best_point_so_far():
    with AskTell(START) as run:
        for _ in range(6):
            run.tell([residuals(x) for x in run.ask()])
    assert run.done and run.result.status is Status.INTERRUPTED
    assert run.result.fun < run.result.history["fun"][0]


@pytest.mark.parametrize("answers", [0, 3])
def test_an_abandoned_run_ends(answers):
    before, run = threading.active_count(), AskTell(START)
    for _ in range(answers):
        run.tell([residuals(x) for x in run.ask()])
    assert threading.active_count() == before + 1
    del run
    assert threading.active_count() == before


def test_errors_reach_the_caller():
    with pytest.raises(ValueError, match="method must be one of"):
        AskTell(START, "SLSQP")
    with pytest.raises(ValueError, match="norm"):
        AskTell(START, options={"norm": "l3"})
    run = AskTell(START, callback=lambda x: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        drive(run, residuals)
    assert run.done


@pytest.mark.skipif(not hasattr(signal, "pthread_kill"), reason="sends a signal to a thread")
def test_ctrl_c_while_the_method_works_carries_the_best_result():
    def interrupt(xk):
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt) as caught, AskTell(START, callback=interrupt) as run:
            drive(run, residuals)
    finally:
        signal.signal(signal.SIGINT, before)
    assert caught.value.result is run.result and run.result.status is Status.INTERRUPTED

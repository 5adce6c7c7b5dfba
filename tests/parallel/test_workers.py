import multiprocessing
import os
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.optimize import rosen

import optim_ext
from optim_ext.parallel.workers import _split, open_mapper, open_workers

METHODS = ["trust_sqp", "dfnlp", "reflective_newton", "albox"]
POINTS = [np.array([float(i)]) for i in range(11)]

# Python warns of a fork once any other test has started a thread.
pytestmark = pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")


@pytest.mark.parametrize("method", METHODS)
def test_differences_of_a_closure_do_not_depend_on_the_workers(method):
    shift = np.array([0.1, 0.2, 0.3])
    problem = {"fun": lambda x, a: a * rosen(x - shift), "x0": np.zeros(3), "args": (2.0,), "method": method}
    if method != "reflective_newton":
        problem["constraints"] = {"type": "ineq", "fun": lambda x: 2 - x @ x}
    alone, shared = (optim_ext.minimize(**problem, options={"workers": workers}) for workers in (1, 2))
    assert alone.success
    assert (shared.x.tolist(), shared.nfev, shared.nit) == (alone.x.tolist(), alone.nfev, alone.nit)
    assert not multiprocessing.active_children()


def test_a_number_of_workers_is_that_many_other_processes():
    with open_mapper(2) as mapper:
        first, second = (set(mapper(function, POINTS)) for function in [lambda x: os.getpid()] * 2)
    assert first == second
    assert len(first - {os.getpid()}) == 2


def test_a_standard_pool_can_map_a_lambda():
    with multiprocessing.Pool(2) as pool, open_mapper(pool.map) as mapper:
        assert mapper(lambda x: 2 * x[0], POINTS) == list(range(0, 22, 2))


def test_threads_need_nothing_pickled():
    lock = threading.Lock()
    with ThreadPoolExecutor(2) as pool, open_mapper(pool.map) as mapper:
        assert mapper(lambda x: x[0] + lock.locked(), POINTS) == list(range(11))


def test_a_function_that_cannot_be_sent_is_named_as_the_cause():
    lock = threading.Lock()
    with (
        multiprocessing.Pool(1) as pool,
        open_mapper(pool.map) as mapper,
        pytest.raises(TypeError, match=r"workers: .* cannot be pickled"),
    ):
        mapper(lambda x: lock.locked(), POINTS)


def test_a_value_that_cannot_come_back_is_named_as_the_cause():
    with open_workers(2) as workers:
        [(_, answer)] = workers.completed(workers.parcel(lambda x: threading.Lock()), [0])
    assert "what a function returned cannot be pickled" in str(answer.error)


def test_a_function_that_cannot_be_unpickled_there_is_an_error_and_not_a_hang():
    class Fragile:
        def __reduce__(self):
            return int, ("no number",)

    with multiprocessing.Pool(1) as pool, open_mapper(pool.map) as mapper, pytest.raises(ValueError, match="no number"):
        mapper(Fragile(), POINTS)


def test_a_large_function_goes_to_a_pool_once():
    sizes, bulk = [], np.ones(100_000)

    def measuring(task, items):
        sizes.append(len(message := pickle.dumps(task)))
        return map(pickle.loads(message), items)

    assert optim_ext.trust_sqp(lambda x: rosen(x * bulk[:2]), [0.0, 0.0], workers=measuring).success
    assert sizes[0] > bulk.nbytes > 100 * max(sizes[1:])


def test_one_set_of_workers_serves_all_the_functions_of_a_solve(monkeypatch):
    started, start = [], multiprocessing.Process.start
    monkeypatch.setattr(multiprocessing.Process, "start", lambda process: started.append(process) or start(process))
    rows = [{"type": "ineq", "fun": lambda x, i=i: x[i] - 1} for i in range(3)]
    assert optim_ext.trust_sqp(lambda x: x @ x, np.full(3, 2.0), constraints=rows, workers=2).success
    assert len(started) == 2


def test_a_worker_may_have_workers():
    result = optim_ext.multistart(lambda x: (x - 1) @ (x - 1), starts=[[0, 0]], workers=2, options={"workers": 2})
    assert result.success


def test_an_exception_of_a_local_class_keeps_that_class():
    def make():
        class Local(Exception):
            pass

        return Local

    kinds = [make(), make()]

    def fails(x):
        raise kinds[1]

    with open_mapper(2) as mapper, pytest.raises(kinds[1]):
        mapper(fails, POINTS)


@pytest.mark.parametrize("workers", [2, map])
def test_a_reused_output_array_is_copied(workers):
    buffer = np.zeros(1)
    with open_mapper(workers) as mapper:
        assert np.array_equal(mapper(lambda x: np.multiply(x, 1, out=buffer), POINTS), POINTS)


@pytest.mark.parametrize("workers", [2, map])
@pytest.mark.parametrize("kind", [KeyError, StopIteration])
def test_the_first_exception_passes_through(workers, kind):
    def fails(x):
        if x[0] >= 3:
            raise kind(x[0])

    with pytest.raises(kind) as caught, open_mapper(workers) as mapper:
        mapper(fails, POINTS)
    assert caught.value.args == (3,)
    assert workers is map or "in fails" in str(caught.value.__cause__)


def test_an_exception_that_does_not_unpickle_is_still_reported():
    class Awkward(Exception):
        def __init__(self, a, b):
            super().__init__(f"{a} and {b}")

    def fails(x):
        raise Awkward(1, 2)

    with open_mapper(2) as mapper, pytest.raises(RuntimeError, match="Awkward: 1 and 2"):
        mapper(fails, POINTS)


def test_workers_keep_the_callers_floating_point_settings():
    with open_mapper(2) as mapper:
        with np.errstate(divide="ignore"):
            assert mapper(lambda x: 1 / x[0], POINTS)[0] == np.inf
        with np.errstate(divide="raise"), pytest.raises(FloatingPointError):
            mapper(lambda x: 1 / x[0], POINTS)


def test_a_worker_that_dies_is_an_error_and_not_a_hang():
    with open_mapper(2) as mapper, pytest.raises(RuntimeError, match="died, with exit code 3"):
        mapper(lambda x: os._exit(3), POINTS)


@pytest.mark.parametrize(
    ("workers", "error"),
    [(0, ValueError), (-2, ValueError), (2.0, TypeError), (True, TypeError), (lambda f, xs: [], ValueError)],
)
def test_bad_workers_are_refused(workers, error):
    with pytest.raises(error, match="workers"):
        optim_ext.albox(rosen, [0.0, 0.0], workers=workers)


@pytest.mark.parametrize("count", [1, 2, 7, 8, 9, 20, 41])
def test_points_are_shared_evenly(count):
    chunks = _split(list(range(count)), min(count, 8))
    assert [point for chunk in chunks for point in chunk] == list(range(count))
    assert sum(map(len, chunks[::2])) - sum(map(len, chunks[1::2])) == count % 2


@pytest.mark.parametrize("method", METHODS)
def test_nearly_all_calls_of_a_solve_without_derivatives_are_shared_out(method):
    shared, aims = [], np.linspace(1, 2, 20)

    def counting(task, chunks):
        shared.extend(chunks)
        return map(task, chunks)

    result = getattr(optim_ext, method)(lambda x: np.cosh(x - aims).sum() + x[0] * x[1], np.zeros(20), workers=counting)
    assert result.success and len(shared) > 0.8 * result.nfev

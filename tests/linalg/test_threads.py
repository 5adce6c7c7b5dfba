import os
import subprocess
import sys
import threading

import numpy as np
import pytest
from threadpoolctl import ThreadpoolController

from optim_ext.linalg import lapack, threads
from optim_ext.linalg.threads import one_thread, users_threads


@pytest.fixture
def counts(monkeypatch):
    """The thread counts of every BLAS, which start at 2."""
    blas = ThreadpoolController().select(user_api="blas")
    originals = [(library, library.get_num_threads()) for library in blas.lib_controllers]
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    threads.blas_libraries.cache_clear()

    def read():
        return {library.get_num_threads() for library in blas.lib_controllers}

    threads._set_counts([(library, 2) for library in blas.lib_controllers])
    try:
        if read() != {2}:
            pytest.skip("there is no threaded BLAS to hold")
        yield read
        assert read() == {2}
    finally:
        threads._set_counts(originals)


@pytest.mark.parametrize(("order", "expected"), [(3, 2), (100, 1), (2000, 1)])
def test_lapack_is_held_unless_the_matrix_is_tiny(counts, order, expected):
    assert lapack._serial(lambda matrix: counts())(np.empty((order, order))) == {expected}


def test_the_users_code_has_its_threads_and_may_solve_in_turn(counts):
    with one_thread(), one_thread():
        with pytest.raises(KeyError), users_threads:
            assert counts() == {2}
            with one_thread():
                assert counts() == {1}
                with users_threads:
                    assert counts() == {2}
            assert counts() == {2}
            raise KeyError
        assert counts() == {1}
    with users_threads:
        assert counts() == {2}


def test_the_last_thread_out_restores_the_counts(counts):
    entered, may_leave = threading.Event(), threading.Event()

    def first_in_and_first_out():
        with one_thread():
            entered.set()
            may_leave.wait(60)

    other = threading.Thread(target=first_in_and_first_out)
    other.start()
    entered.wait(60)
    with one_thread():
        may_leave.set()
        other.join()
        assert counts() == {1}


def test_a_tiny_problem_does_not_look_for_libraries():
    program = (
        "import sys, optim_ext;"
        "assert optim_ext.trust_sqp(lambda x: x @ x, [1.0, 2.0], bounds=[(1, 3)] * 2).success;"
        "assert optim_ext.linalg.threads.blas_libraries.cache_info().misses == 0"
    )
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    assert subprocess.run([sys.executable, "-c", program], env=environment).returncode == 0

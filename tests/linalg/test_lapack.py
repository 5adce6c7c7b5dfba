import numpy as np
import pytest

from optim_ext.linalg import lapack


@pytest.mark.skipif(not lapack._LIBRARIES.blas, reason="this SciPy has no OpenBLAS of its own")
@pytest.mark.parametrize(("order", "threads"), [(3, 2), (100, 1), (2000, 2)])
def test_only_a_middling_matrix_is_held_to_one_thread_and_only_during_the_call(order, threads):
    get, put = lapack._LIBRARIES.blas
    original = get()
    put(2)
    try:
        assert lapack._serial(lambda matrix: get())(np.empty((order, order))) == threads
        assert get() == 2
    finally:
        put(original)

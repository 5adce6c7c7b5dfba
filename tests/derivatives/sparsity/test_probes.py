import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from optim_ext.derivatives.sparsity.colouring import coloured
from optim_ext.derivatives.sparsity.probes import Response, find_pattern


def random_pattern(rng, m, n, per_row):
    rows = np.repeat(np.arange(m), per_row)
    return sp.csr_array((rng.uniform(1, 2, rows.size), (rows, rng.integers(0, n, rows.size))), shape=(m, n))


def response_of(matrix, calls):
    def evaluate(points):
        for point in points:
            calls.append(None)
            yield matrix @ point

    n = matrix.shape[1]
    return Response(evaluate, np.zeros(n), np.zeros(matrix.shape[0]), np.linspace(1, 2, n))


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.integers(0, 10**6), st.integers(1, 60), st.integers(1, 300), st.integers(0, 5))
def test_any_pattern_is_found_and_coloured_without_conflict(seed, m, n, per_row):
    matrix = random_pattern(np.random.default_rng(seed), m, n, per_row)
    response = response_of(matrix, [])
    rows, columns, long = find_pattern(response, np.arange(m), longest=16)
    assert not long.size
    assert sorted(zip(rows, columns, strict=True)) == sorted(zip(*matrix.nonzero(), strict=True))
    colouring = coloured(rows, columns, n)
    assert len(set(zip(rows, colouring.colours[columns], strict=True))) == rows.size
    np.testing.assert_allclose(response.slopes(colouring), matrix.toarray()[rows, columns])


@pytest.mark.parametrize("n", [1_000, 16_000])
def test_the_cost_of_finding_a_band_grows_as_the_logarithm(n):
    calls = []
    band = sp.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(n, n), format="csr")
    rows, columns, _ = find_pattern(response_of(band, calls), np.arange(n), longest=16)
    assert rows.size == band.nnz
    assert len(calls) <= 5 * np.log2(n)
    assert len(coloured(rows, columns, n).groups) == 3


def test_a_dense_row_is_set_aside():
    n, calls = 5_000, []
    matrix = sp.vstack([sp.eye_array(n), np.ones((1, n))], format="csr")
    rows, _, long = find_pattern(response_of(matrix, calls), np.arange(n + 1), longest=16)
    assert (long.tolist(), rows.size) == ([n], n)
    assert len(calls) < 100

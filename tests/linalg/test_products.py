import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

from optim_ext.linalg.products import product_with


@pytest.mark.parametrize("kind", [np.array, sp.csr_array, sp.csc_array, sp.coo_array, aslinearoperator])
@pytest.mark.parametrize("dtype", [float, np.float32, int])
@pytest.mark.parametrize("has_kernels", [True, False])
def test_the_product_is_the_plain_one(kind, dtype, has_kernels, monkeypatch):
    if not has_kernels:
        monkeypatch.delattr(sp, "_sparsetools", raising=False)
    rng = np.random.default_rng(0)
    matrix, strided = rng.integers(-1, 2, (4, 7)).astype(dtype), rng.normal(size=14)[::2]
    times = product_with(kind(matrix))
    for vector in (strided, strided + 1):
        np.testing.assert_allclose(times(vector), matrix @ vector, atol=1e-14)

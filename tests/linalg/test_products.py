from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

from optim_ext.linalg import products


@pytest.mark.parametrize("kind", [np.array, sp.csr_array, sp.csc_array, sp.coo_array, aslinearoperator])
@pytest.mark.parametrize("dtype", [float, np.float32, int])
@pytest.mark.parametrize("kernels", ["present", "gone", "changed"])
def test_the_product_is_the_plain_one_whatever_becomes_of_scipys_kernels(kind, dtype, kernels, monkeypatch):
    changed = SimpleNamespace(csr_matvec=lambda rows, columns: None, csc_matvec=lambda *arguments: None)
    if kernels != "present":
        private = {"_sparsetools": changed} if kernels == "changed" else {}
        monkeypatch.setattr(products, "sp", SimpleNamespace(issparse=sp.issparse, **private))
        monkeypatch.setattr(products, "_kernel", products._kernel.__wrapped__)
    rng = np.random.default_rng(0)
    matrix, strided = rng.integers(-1, 2, (4, 7)).astype(dtype), rng.normal(size=14)[::2]
    for times in products.product_with(kind(matrix)), products.product_with(kind(matrix.T), transposed=True):
        for vector in (strided, strided + 1, np.outer(strided, [1, 2])):
            np.testing.assert_allclose(times(vector), matrix @ vector, atol=1e-14)

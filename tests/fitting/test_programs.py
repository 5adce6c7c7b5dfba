import numpy as np
import pytest
from numpy.testing import assert_allclose

from optim_ext.fitting.programs import Programs
from optim_ext.linalg.sparse import Backend
from optim_ext.qp.program import QuadraticProgram


@pytest.mark.parametrize("kind", ["sizes", "largest"])
@pytest.mark.parametrize("radius", [0.05, 10.0])
def test_choosing_among_many_rows_changes_nothing(kind, radius):
    """The last variable moves only three rows, which a sample will miss."""
    rng, t = np.random.default_rng(0), np.linspace(-1, 1, 5000)
    matrix = np.column_stack([np.vander(t, 3), np.arange(t.size) < 3])
    residuals = np.exp(t) + 0.1 * rng.standard_t(2, t.size)
    none, box = np.zeros(0), np.full(4, radius)
    base = QuadraticProgram(1e-3 * np.eye(4), np.zeros(4), -box, box, np.zeros((0, 4)), none, none, none)
    chosen, whole = (
        getattr(Programs(Backend(), is_small), kind)(base, matrix, residuals) for is_small in (True, False)
    )
    assert_allclose(chosen.p, whole.p, atol=1e-6)
    assert_allclose(chosen.weights, whole.weights, atol=1e-4)

import numpy as np
import pytest
from numpy.testing import assert_allclose

from optim_ext.fitting.damped import RADIUS_SLACK, Spectral


@pytest.mark.parametrize("radius", [0.01, 1e3])
@pytest.mark.parametrize("kind", ["plain", "singular", "indefinite"])
def test_the_step_meets_the_conditions_of_a_trust_region_solution(kind, radius):
    rng = np.random.default_rng(0)
    matrix, residuals = rng.normal(size=(9, 4)), rng.normal(size=9)
    if kind == "singular":
        matrix[:, 0] = matrix[:, 1]
    correction = -np.diag([50.0, 0, 0, 0]) if kind == "indefinite" else None
    hessian = matrix.T @ matrix + (0 if correction is None else correction)
    step, damping = Spectral(matrix, matrix.T @ matrix, correction).within(residuals, None, radius)
    assert_allclose(hessian @ step + damping * step, -residuals @ matrix, atol=1e-9)
    assert np.linalg.eigvalsh(hessian)[0] + damping > -1e-12
    assert (0.999 * radius if damping else 0) <= np.linalg.norm(step) <= RADIUS_SLACK * radius

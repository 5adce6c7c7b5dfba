import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

from optim_ext.auglag.face import conjugate_directions
from optim_ext.auglag.lagrangian import AugmentedLagrangian
from optim_ext.auglag.magnitudes import gram_diagonal, row_norms
from optim_ext.auglag.model import Expansion, Model
from optim_ext.auglag.quacan import Effort, Quacan
from optim_ext.auglag.scales import Scales
from optim_ext.problem.point import Point

THOROUGH = Effort(reduction=1e-9, products=10_000, deadline=np.inf, watched=False)


@pytest.fixture(autouse=True)
def as_in_a_solve():
    with np.errstate(all="ignore"):
        yield


def posed(seed, n=12, m=9, shift=1.0, form=np.asarray, slack=1.0):
    """Equalities and two-sided rows, with a Hessian whose least eigenvalue is about ``shift``."""
    rng = np.random.default_rng(seed)
    root, width = rng.normal(size=(n, n)), slack * rng.uniform(0, 2, m) * (np.arange(m) > 2)
    hessian, jacobian = root @ root.T / n + shift * np.eye(n), rng.normal(size=(m, n))
    point = Point(
        np.zeros(n), 0.0, np.zeros(1), rng.normal(size=m), gradient=rng.normal(size=n), jacobian=form(jacobian)
    )
    lagrangian = AugmentedLagrangian(rng.normal(size=m), rng.uniform(1, 20, m), -width, width)
    return (
        lagrangian,
        point,
        Expansion.about(point, lagrangian.y, form(hessian), Scales(np.ones_like, np.ones(m), 1.0)),
    )


def test_the_model_is_exact_for_a_quadratic_with_linear_rows():
    lagrangian, point, expansion = posed(0)
    s = np.random.default_rng(1).normal(size=12)
    trial = Point(s, point.gradient @ s + s @ expansion.hessian @ s / 2, np.zeros(1), point.c + point.jacobian @ s)
    assert Model(lagrangian, expansion, point.c, np.inf).at(s).value == pytest.approx(-lagrangian.fall(point, trial))


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, aslinearoperator])
@pytest.mark.parametrize("shift", [1.0, -2.0])
@pytest.mark.parametrize("seed", range(4))
def test_quacan_ends_at_a_stationary_point_of_the_box(seed, shift, form):
    lagrangian, point, expansion = posed(seed, shift=shift, form=form)
    model, upper = Model(lagrangian, expansion, point.c, 0.3), np.full(12, 0.3)
    lower = np.where(np.arange(12) < 3, 0.0, -0.3)
    step = Quacan(model, lower, upper, THOROUGH).improve(model.origin())
    y = lagrangian.weights * lagrangian.excess(point.c + point.jacobian @ step.s)
    gradient = point.gradient + expansion.hessian @ step.s + point.jacobian.T @ y
    assert step.value < 0
    assert np.clip(step.s - gradient, lower, upper) == pytest.approx(step.s, abs=1e-5)
    assert model.multipliers(step) == pytest.approx(y)


def test_leaving_out_the_distant_rows_changes_nothing_within_the_radius():
    lagrangian, point, expansion = posed(0, m=400, slack=30.0)
    near, whole = (Model(lagrangian, expansion, point.c, radius) for radius in (0.1, np.inf))
    corner = 0.1 * np.sign(point.jacobian[7])
    assert near.at(corner).moved.size < 200
    assert near.at(corner).value == pytest.approx(whole.at(corner).value)
    assert near.multipliers(near.at(corner)) == pytest.approx(whole.multipliers(whole.at(corner)))


def test_cg_needs_no_more_steps_than_variables_however_ill_conditioned():
    curvatures = np.logspace(0, 10, 30)
    steps = [d * length for d, length, _ in conjugate_directions(curvatures.__mul__, -np.ones(30), np.ones(30), 1e-12)]
    assert len(steps) <= 30
    assert sum(steps) == pytest.approx(1 / curvatures, rel=1e-4)


def test_an_operators_outlying_row_is_seen_and_the_noise_of_the_probes_is_not():
    matrix = np.random.default_rng(0).normal(size=(50, 40))
    matrix[0] *= 1e8
    norms = row_norms(aslinearoperator(matrix), np.ones(40))
    assert 1e6 < norms[0] / norms[1] < 1e9
    assert np.std(norms[1:]) < 0.02 * np.mean(norms[1:])
    assert gram_diagonal(sp.csr_array(matrix), np.ones(50), np.ones(40)) == pytest.approx((matrix**2).sum(axis=0))

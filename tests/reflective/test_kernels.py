import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

from optim_ext.linalg.sparse import Backend
from optim_ext.reflective.factors import Factoriser
from optim_ext.reflective.limited_memory import DiagonalLimitedBFGS
from optim_ext.reflective.path import BoxModel, search_paths
from optim_ext.reflective.subspace import Spectrum


def random_box_model(seed, form):
    rng = np.random.default_rng(seed)
    half = rng.normal(size=(12, 12)) * (rng.random((12, 12)) < 0.5)
    hessian = half + half.T + rng.uniform(0, 3) * np.eye(12)
    low, high = -rng.choice([0, 0.1, 0.3, np.inf], 12), rng.choice([0.05, 0.2, np.inf], 12)
    gradient = rng.normal(size=12) * 3
    return BoxModel(gradient, form(hessian), low, high), -gradient * rng.choice([0, 0.3, 1.0], 12)


@pytest.mark.parametrize("form", [np.array, sp.csr_array])
@pytest.mark.parametrize("seed", range(10))
def test_the_search_finds_the_lowest_point_of_both_paths(seed, form):
    model, direction = random_box_model(seed, form)
    with np.errstate(all="ignore"):
        step, value = search_paths(model, direction, 1.0)
    sampled = [path(t * direction) for t in np.linspace(0, 1, 300) for path in (model.projected, model.reflected)]
    assert model.contains(step)
    assert value == pytest.approx(model.value(step))
    assert value <= min(map(model.value, sampled)) + 1e-12


def test_the_reflected_path_is_taken_where_it_is_lower():
    model = BoxModel(np.array([-1.0, 0.5]), np.eye(2), np.array([-5, -0.5]), np.array([5, 0.01]))
    step, _ = search_paths(model, np.array([1.0, 0.5]), 1.0)
    assert step == pytest.approx([1.0, -0.48])


@pytest.mark.parametrize("seed", range(5))
def test_the_search_descends_with_products_alone(seed):
    model, direction = random_box_model(seed, aslinearoperator)
    with np.errstate(all="ignore"):
        step, value = search_paths(model, direction, 1.0)
    assert model.contains(step)
    assert value == pytest.approx(model.value(step))
    assert value < 0


@pytest.mark.parametrize(
    ("curvatures", "gradient"),
    [
        ([1, 4], [1, 1]),
        ([1, 4], [30, 1]),
        ([-2, 1], [1, 1]),
        ([-2, 1], [0, 1]),  # the hard case
        ([-2, 1], [1e-14, 1]),
        ([-2, -2], [0, 0]),
        ([0, 0], [1, 2]),
        ([0, 1], [0, 1]),
    ],
)
def test_the_two_dimensional_step_is_the_global_minimiser(curvatures, gradient):
    plane = np.linalg.qr(np.random.default_rng(0).normal(size=(6, 2)))[0]
    matrix, gradient = plane * curvatures @ plane.T, plane @ gradient
    step = Spectrum.of_span(matrix.dot, gradient, [plane @ [1, 2], plane @ [2, 4], plane @ [1, -1]]).minimiser(2.0)
    disc = (np.linspace(0, 2, 101)[:, None] * np.exp(1j * np.linspace(0, 2 * np.pi, 400))).ravel()
    samples = np.c_[disc.real, disc.imag] @ plane.T
    lowest = (samples @ gradient + 0.5 * (samples @ matrix * samples).sum(axis=1)).min()
    assert np.linalg.norm(step) <= 2.03
    assert step @ gradient + 0.5 * step @ matrix @ step <= lowest + 1e-9


@pytest.mark.filterwarnings("ignore:This sparse problem would solve faster")
def test_a_sparse_factor_follows_the_moving_variables_and_the_pattern():
    n, rng = 200, np.random.default_rng(0)
    chain = sp.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(n, n), format="csr")
    wider = chain + sp.diags_array([0.2, 0.2], offsets=[-7, 7], shape=(n, n), format="csr")
    factoriser = Factoriser(n, Backend())
    for hessian, count in [(chain, n), (chain, 90), (chain, 91), (chain, 120), (wider, 120), (chain, 10), (wider, n)]:
        moving = np.arange(n) < count
        scale, shift, rhs = rng.uniform(1, 2, n) * moving, 1.0 * ~moving, rng.normal(size=n) * moving
        solution = factoriser.factor(hessian, scale, shift)(rhs)
        assert scale * (hessian @ (scale * solution)) + shift * solution == pytest.approx(rhs)
        assert factoriser.has_proved_definite(hessian, moving)
        assert not factoriser.has_proved_definite(-hessian, moving)
        assert factoriser.has_proved_definite(hessian, np.ones(n, bool)) == (count == n)
    assert factoriser.factor(-chain, np.ones(n), np.zeros(n)) is None


def test_limited_memory_is_bfgs_on_the_latest_pairs():
    rng = np.random.default_rng(0)
    model, pairs = DiagonalLimitedBFGS(np.ones(8), 3), []
    for step in rng.normal(size=(5, 8)):
        pairs.append((step, np.arange(1, 9) * step + 0.1 * rng.normal(size=8)))
        model.update(*pairs[-1])
    expected = np.diag(model.state()["diagonal"])
    for step, change in pairs[-3:]:
        predicted = expected @ step
        expected += np.outer(change, change) / (step @ change) - np.outer(predicted, predicted) / (step @ predicted)
    assert np.array([model.solve(column) for column in expected]) == pytest.approx(np.eye(8))

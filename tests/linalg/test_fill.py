"""Factors that are too large or too dear, and the routes round them."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint

import optim_ext
from optim_ext.linalg import factor, kkt
from optim_ext.linalg.fill import estimated_fill, fill_from_fronts
from optim_ext.linalg.kkt import KKTSystem
from optim_ext.linalg.sparse import HAS_CHOLMOD, Backend

pytestmark = pytest.mark.filterwarnings("ignore:This sparse problem would solve faster")
SPARSE = "cholmod" if HAS_CHOLMOD else "superlu"


@pytest.fixture
def little_memory(monkeypatch):
    """Room for a band of a few thousand rows, and not for a random graph of as many."""
    monkeypatch.setattr(factor, "SMALL_FACTOR", 0)
    monkeypatch.setattr(factor, "memory_for_a_factor", lambda: 6e5 if HAS_CHOLMOD else 2e6)


def random_laplacian(size, shift=1.0):
    ends = np.random.default_rng(0).integers(size, size=(2, 4 * size))
    links = sp.csr_array((np.ones(4 * size), tuple(ends)), shape=(size, size))
    return sp.csr_array(sp.diags_array((links + links.T).sum(1) + shift) - links - links.T)


def lower(matrix):
    return sp.csc_array(sp.tril(matrix))


@pytest.mark.parametrize("choice", ["superlu", SPARSE])
def test_the_fill_is_known_before_any_factorisation(choice):
    children = np.arange(1, 20000)
    tree = sp.csr_array((np.ones(children.size), (children, children // 2)), shape=(20000, 20000))
    tree = sp.csr_array(tree + tree.T + sp.eye_array(20000))
    assert Backend(choice).analyse(lower(tree), True).fill.entries < 1e5 < fill_from_fronts(tree).entries
    assert 1e6 < Backend(choice).analyse(lower(random_laplacian(5000)), True).fill.entries < 1e7


def test_a_diagonal_or_a_full_pattern_has_an_estimate_too():
    assert estimated_fill(sp.eye_array(3000, format="csc")).entries <= 6000
    assert estimated_fill(lower(sp.csr_array(np.ones((1500, 1500))))).flops == pytest.approx(1500**3 / 3)


@pytest.mark.parametrize("rows", ["none", "banded", "random"])
def test_without_room_the_system_is_solved_by_iterating(little_memory, rows):
    n, m, rng = 2000, 0 if rows == "none" else 1500, np.random.default_rng(1)
    hessian, backend = random_laplacian(n), Backend()
    jacobian = (
        random_laplacian(n)[:m] if rows == "random" else sp.csr_array(sp.eye_array(m, n) - sp.eye_array(m, n, k=2))
    )
    system, softness = KKTSystem(backend), np.where(np.arange(m) % 2, 0.0, 1.0)
    system.load(hessian, jacobian)
    assert system.factor(np.zeros(n), softness) and backend.used == "cg"
    a, b = rng.normal(size=n), rng.normal(size=m)
    p, y = system.solve(a, b)
    np.testing.assert_allclose(hessian @ p + y @ jacobian, a, atol=1e-5)
    np.testing.assert_allclose(jacobian @ p - softness * y, b, atol=1e-5)
    assert not system.factor(np.full(n, -12.0), softness)


@pytest.mark.parametrize("method", ["trust-sqp", "reflective-newton"])
def test_the_methods_iterate_by_themselves_and_say_the_size_if_they_may_not(little_memory, method):
    n = 2000
    hessian, aims = random_laplacian(n, 1e-3), np.linspace(-1, 2, n)
    arguments = {
        "fun": lambda x: (x - aims) @ (hessian @ (x - aims)) / 2 + ((x - aims) ** 4).sum(),
        "jac": lambda x: hessian @ (x - aims) + 4 * (x - aims) ** 3,
        "hess": lambda x: hessian + sp.diags_array(12 * (x - aims) ** 2),
        "constraints": [LinearConstraint(sp.csr_array(np.ones((1, n))), n / 2, n / 2)] * (method == "trust-sqp"),
    }
    arguments |= {"x0": np.zeros(n), "bounds": Bounds(-2, 3), "method": method}
    result = optim_ext.minimize(**arguments)
    assert result.success and result.linear_solver == "cg"
    np.testing.assert_allclose(result.x, aims, atol=1e-3)
    with pytest.raises(MemoryError, match=r"order 200\d would have about .* entries and take .* GB"):
        optim_ext.minimize(**arguments, options={"linear_solver": SPARSE})


@pytest.mark.parametrize(("shift", "expected"), [(1.0, "cg"), (1e-9, SPARSE)])
def test_a_dear_factor_waits_until_iterating_has_cost_as_much(monkeypatch, shift, expected):
    monkeypatch.setattr(kkt, "TRIFLING_FLOPS", 0)
    monkeypatch.setattr(kkt, "WORTH_ITERATING", 1)
    n, backend = 3000, Backend()
    hessian = sp.csr_array(sp.diags_array([-1.0, 2 + shift * 10, -1.0], offsets=[-1, 0, 1], shape=(n, n)))
    monkeypatch.setattr(factor, "cost_in_iterations", lambda *sizes: 200.0 if sizes[0] > 2 * n else 1.0)
    system = KKTSystem(backend)
    system.load(hessian, sp.csr_array((0, n)), stiff=False)
    assert system.factor(np.zeros(n), np.zeros(0))
    np.testing.assert_allclose(hessian @ system.solve(np.ones(n), np.zeros(0))[0], 1, atol=1e-6)
    assert backend.used == expected


def test_an_allocation_that_fails_is_a_factor_that_does_not_fit(monkeypatch):
    n, backend = 500, Backend()
    system = KKTSystem(backend)
    system.load(random_laplacian(n), sp.csr_array((0, n)), stiff=False)

    def refuse(matrix):
        raise MemoryError

    monkeypatch.setattr(system._form.factoriser, "_pivots", refuse)
    assert system.factor(np.zeros(n), np.zeros(0))
    np.testing.assert_allclose(system.solve(np.ones(n), np.zeros(0))[0], 1)

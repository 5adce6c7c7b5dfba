from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from optim_ext.linalg.sparse import HAS_CHOLMOD, Backend
from optim_ext.qp.certificates import farkas_weights, proves_unbounded
from optim_ext.qp.convex import Demands, is_convex, solve_convex
from optim_ext.qp.equilibration import Units
from optim_ext.qp.program import Ending, QuadraticProgram

SPARSE = "cholmod" if HAS_CHOLMOD else "superlu"
shapes = st.tuples(st.integers(0, 10**6), st.integers(1, 12), st.integers(1, 15))
each_layout = pytest.mark.parametrize("layout", ["dense", SPARSE])


def solve(qp, layout="dense", guess=0.0):
    if layout != "dense":
        qp = replace(qp, hessian=sp.csr_array(qp.hessian), jacobian=sp.csr_array(qp.jacobian))
    with np.errstate(all="ignore"):
        return solve_convex(qp, Backend(layout), np.full(qp.gradient.size, guess), Demands())


def program(known):
    return QuadraticProgram(known.H, known.g, known.xl, known.xu, known.A, known.cl, known.cu)


def random_units(seed, n, m):
    rng = np.random.default_rng(seed)
    return Units(10 ** rng.uniform(-3, 3, n), 10 ** rng.uniform(-3, 3, m), 10 ** rng.uniform(-6, 6))


@each_layout
@given(shape=shapes)
def test_a_known_solution_is_found_in_any_units_and_on_its_bounds(known_program, layout, shape):
    known, units = known_program(*shape), random_units(*shape)
    qp = units.applied(program(known))
    answer = solve(qp, layout)
    assert answer.ending is Ending.SOLVED
    np.testing.assert_allclose(answer.x * units.columns, known.x, atol=1e-7)
    np.testing.assert_allclose(answer.y * units.rows / units.weight, known.y, atol=1e-4)
    np.testing.assert_array_equal(answer.x[known.z != 0], np.where(known.z > 0, qp.upper, qp.lower)[known.z != 0])


@each_layout
@pytest.mark.parametrize("far", [np.inf, 1e10, 1e20, 1e300])
@given(shape=shapes)
def test_dependent_rows_and_absurd_limits_do_no_harm(known_program, layout, far, shape):
    known = known_program(*shape, degenerate=True)
    known.A, known.cl, known.cu = (np.concatenate([part, 3 * part]) for part in (known.A, known.cl, known.cu))
    known.xl, known.xu, known.cl, known.cu = (np.clip(v, -far, far) for v in (known.xl, known.xu, known.cl, known.cu))
    answer = solve(program(known), layout)
    assert answer.ending is Ending.SOLVED
    np.testing.assert_allclose(answer.x, known.x, atol=1e-4)


@each_layout
@given(shape=shapes)
def test_a_row_that_contradicts_the_active_ones_is_proved_to(known_program, layout, shape):
    known = known_program(*shape)
    total = known.y @ known.A + known.z
    known.A = np.vstack([known.A, total])
    known.cl, known.cu = np.append(known.cl, total @ known.x + 1e-3), np.append(known.cu, np.inf)
    answer = solve(program(known), layout)
    assert answer.ending is Ending.INCONSISTENT and answer.conflict[-1] < 0


@each_layout
def test_a_flat_ray_is_unbounded_only_if_the_program_is_feasible(layout):
    free, hessian = np.full(3, np.inf), np.array([[1.0, -1, 0], [-1, 1, 0], [0, 0, 1]])
    rows, slopes = np.array([[1.0, -1, 1], [0, 0, 1], [0, 0, 1]]), np.array([-1e-3, 0, 1])
    qp = QuadraticProgram(hessian, slopes, -free, free, rows, np.array([0, 1, -np.inf]), np.array([5, np.inf, 2]))
    answer = solve(qp, layout)
    assert answer.ending is Ending.UNBOUNDED and answer.x[0] == pytest.approx(answer.x[1]) and answer.x[0] > 1e6
    qp.row_upper[2] = 0.5
    assert solve(qp, layout).ending is Ending.INCONSISTENT


def test_a_distant_solution_is_no_proof_that_there_is_none():
    n, free = 16, np.full(16, np.inf)
    tenfold = np.eye(n) - 10 * np.eye(n, k=-1)  # x[0] >= 1, and each is at least ten times the last
    chain = QuadraticProgram(np.zeros((n, n)), np.zeros(n), -free, free, tenfold, np.eye(n)[0], free)
    assert farkas_weights(chain, -(0.1 ** np.arange(n)), 0.0, 1e-10) is None
    shallow = replace(chain, hessian=1e-20 * np.eye(n), gradient=-np.ones(n), row_lower=-free)
    assert not proves_unbounded(shallow, np.ones(n))
    assert solve(shallow).x == pytest.approx(np.full(n, 1e20))


def test_a_convex_fit_finds_its_huge_multipliers():
    """Second differences are nearly dependent, and a violation of 1e-7 in them would halve the objective."""
    n, free = 2000, np.full(2000, np.inf)
    rows = sp.csr_array(sp.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(n - 2, n)))
    t = np.linspace(0, 1, n)
    data = np.sin(np.pi * t)  # concave, so that its best convex fit is a straight line
    qp = QuadraticProgram(sp.eye_array(n, format="csr"), -data, -free, free, rows, np.zeros(n - 2), free[2:])
    answer = solve(qp, SPARSE)
    assert answer.ending is Ending.SOLVED
    np.testing.assert_allclose(answer.x, np.polyval(np.polyfit(t, data, 1), t), atol=1e-5)


def test_a_solution_far_larger_than_any_right_hand_side():
    rng, n = np.random.default_rng(0), 40
    rows, caps = rng.normal(size=(15, n)), 1e7 * rng.uniform(1, 100, n)
    slopes, level = -rng.uniform(size=n), np.zeros(15)
    large = solve(QuadraticProgram(np.zeros((n, n)), slopes, 0 * caps, caps, rows, level, level))
    small = solve(QuadraticProgram(np.zeros((n, n)), slopes, 0 * caps, caps / 1e8, rows, level, level))
    assert large.ending is small.ending is Ending.SOLVED
    np.testing.assert_allclose(large.x / 1e8, small.x, atol=1e-7)


def test_a_variable_that_changes_nothing_stays_at_its_guess():
    qp = QuadraticProgram(
        np.diag([0.0, 1]), np.zeros(2), np.zeros(2), np.full(2, np.inf), np.eye(2)[1:], np.ones(1), np.ones(1)
    )
    np.testing.assert_allclose(solve(qp, guess=0.7).x, [0.7, 1])


@pytest.mark.parametrize("kind", [np.array, sp.csr_array])
def test_convexity_allows_for_the_rounding_of_a_singular_matrix_and_no_more(kind):
    root = np.random.default_rng(0).normal(size=(5, 30)) * np.logspace(-4, 4, 30) * (np.arange(30) > 0)
    singular, backend = root.T @ root, Backend("dense" if kind is np.array else SPARSE)
    assert is_convex(kind(singular), backend)
    assert not is_convex(kind(singular - 1e-7 * np.diag(singular.diagonal())), backend)
    assert not is_convex(kind([[0.0, 1.0], [1.0, 0.0]]), backend)

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from optim_ext.linalg.kkt import KKTSystem
from optim_ext.linalg.sparse import Backend
from optim_ext.qp.o3d import FORCING, O3D
from optim_ext.qp.o3d_path import Path
from optim_ext.qp.o3d_subspace import solve_in_subspace
from optim_ext.qp.primal_dual import solve_primal_dual
from optim_ext.qp.program import Ending, QuadraticProgram

shapes = st.tuples(st.integers(0, 10**6), st.integers(1, 12), st.integers(0, 15))


@pytest.fixture(autouse=True)
def quiet():
    with np.errstate(all="ignore"):
        yield


def solve(qp, radius=1e3, backend=None):
    return O3D(KKTSystem(backend or Backend()), np.zeros(qp.row_lower.size)).solve(qp, radius)


def program(known):
    return QuadraticProgram(known.H, known.g, known.xl, known.xu, known.A, known.cl, known.cu)


def rod(n):
    """Heat a rod towards a profile, with limits on the heat and the temperature: n equalities in 2n variables."""
    bending = sp.diags_array([-1.0, 2.01, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    rows, wanted = sp.hstack([bending, -0.01 * sp.eye_array(n)], format="csr"), np.sin(np.linspace(0, 9, n))
    hessian, limit = sp.diags_array(np.repeat([1.0, 0.01], n), format="csr"), np.repeat([0.8, 0.9], n)
    return QuadraticProgram(hessian, np.r_[-wanted, np.zeros(n)], -limit, limit, rows, *np.full((2, n), 1e-3))


def assert_within_forcing(qp, solution, best):
    p = solution.p
    assert solution.ending is Ending.SOLVED
    assert np.abs(qp.excess(p)).max(initial=0) < 1e-5 and (qp.lower <= p).all() and (p <= qp.upper).all()
    assert qp.quadratic(p) - qp.quadratic(best) <= FORCING * (abs(qp.gradient @ p) + p @ (qp.hessian @ p)) + 1e-12


@given(shape=shapes)
def test_a_few_runs_find_a_known_solution_exactly(known_program, shape):
    known = known_program(*shape)
    solver, x = O3D(KKTSystem(Backend()), np.zeros(known.y.size)), np.zeros(known.x.size)
    for _ in range(3):
        rows = known.A @ x
        qp = QuadraticProgram(
            known.H, known.g + known.H @ x, known.xl - x, known.xu - x, known.A, known.cl - rows, known.cu - rows
        )
        solution = solver.solve(qp, 1e3)
        assert_within_forcing(qp, solution, known.x - x)
        x = x + solution.p
    np.testing.assert_allclose(x, known.x, atol=1e-7)
    np.testing.assert_allclose(solution.y, known.y, atol=1e-5)


@given(shape=shapes)
def test_degenerate_programs_with_repeated_rows(known_program, shape):
    known = known_program(*shape, degenerate=True)
    known.A, known.cl, known.cu = (np.concatenate([part, 2 * part]) for part in (known.A, known.cl, known.cu))
    assert_within_forcing(program(known), solve(program(known)), known.x)


def test_phase_one_ends_on_the_equalities_and_the_steps_stay_there():
    qp, system = rod(40), KKTSystem(Backend("dense"))
    system.load(qp.hessian, qp.jacobian)
    path, values = Path(qp, system, 1e-2, np.zeros(40), 0.0), []
    for _ in range(5):
        assert path.optimise_subspace() and path.recentre()
        assert path.residual() < 1e-12 and (np.abs(path.p) < qp.upper).all()
        values.append(qp.quadratic(path.p))
    assert (np.diff(values) < 0).all()


def test_many_equalities_cost_few_factorisations():
    qp, backend = rod(1000), Backend("superlu")
    assert_within_forcing(qp, solve(qp, backend=backend), solve_primal_dual(qp, KKTSystem(Backend("superlu"))).p)
    assert backend.factorisations <= 20


def test_a_settled_face_costs_no_run():
    qp, backend = rod(40), Backend("dense")
    solver = O3D(KKTSystem(backend), np.zeros(40))
    solver.solve(qp, 1e3)
    assert solver.settled(qp, 1e3) is not None and np.count_nonzero(solver.sides[:80])
    before, moved = backend.factorisations, replace(qp, gradient=1.0001 * qp.gradient)
    again = solver.settled(moved, 1e3)
    assert backend.factorisations <= before + 2
    np.testing.assert_allclose(again.p, solve_primal_dual(moved, KKTSystem(Backend())).p, atol=1e-7)


def test_an_indefinite_program_ends_at_the_local_minimum_that_lies_downhill():
    box = np.ones(3)
    hessian, gradient = np.diag([-1.0, 2, -3]), np.array([0.1, -1, -0.2])
    qp = QuadraticProgram(hessian, gradient, -box, box, box[None], -9 * box[:1], box[:1])
    np.testing.assert_allclose(solve(qp, radius=10.0).p, [-1, 0.5, 1], atol=1e-6)


def test_an_unbounded_program_is_truncated_on_the_way_down():
    free = np.full(2, np.inf)
    lower, rows = np.array([-1, -np.inf]), np.eye(2)[1:]
    qp = QuadraticProgram(np.diag([-1.0, 1]), -np.ones(2), lower, free, rows, -free[1:], np.ones(1))
    solution = solve(qp, radius=5.0)
    assert solution.ending is Ending.TRUNCATED
    assert 5 < solution.p[0] <= 10 and qp.quadratic(solution.p) < 0


@pytest.mark.parametrize(("low", "high"), [([1, -np.inf], [np.inf, 0]), ([1, 0], [1, 0])])
def test_inconsistent_rows_are_proved_so_and_relaxed_to_their_least_squares(low, high):
    rows, box, backend = np.ones((2, 2)), np.full(2, 3.0), Backend()
    qp = QuadraticProgram(np.eye(2), np.ones(2), -box, box, rows, np.array(low, float), np.array(high, float))
    solver = O3D(KKTSystem(backend), np.zeros(2))
    assert solver.solve(qp, 10.0).ending is Ending.INCONSISTENT and backend.factorisations <= 12
    np.testing.assert_allclose(qp.excess(solver.relaxed(qp, 10.0).p), [-0.5, 0.5], atol=0.03)


def test_rows_with_no_interior_are_not_taken_for_inconsistent():
    rows, free = np.array([[1.0, 1, 0], [-1, -1, 0], [0, 1, 1]]), np.full(3, np.inf)
    qp = QuadraticProgram(np.eye(3), np.array([1.0, -1, -2]), -free, free, rows, -free, np.array([0, 0, 1.0]))
    assert_within_forcing(qp, solve(qp), solve_primal_dual(qp, KKTSystem(Backend())).p)


def test_phase_one_does_not_creep_along_a_thin_interior():
    """The nearest convex sequence to a concave one: the multipliers are far larger than the gradient."""
    n, backend = 200, Backend("superlu")
    rows, free = sp.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(n - 2, n), format="csr"), np.full(n, np.inf)
    wanted, identity = np.sin(np.linspace(0, 3, n)), sp.eye_array(n, format="csr")
    qp = QuadraticProgram(identity, -wanted, -free, free, rows, np.zeros(n - 2), free[2:])
    line = np.polyval(np.polyfit(np.arange(n), wanted, 1), np.arange(n))
    assert_within_forcing(qp, solve(qp, backend=backend), line)
    assert backend.factorisations <= 50


def test_the_subspace_solution_is_exact_and_takes_dependent_directions():
    rates = np.array([[1.0, 0, -1, 0], [0, 1, 0, -1], [1, 1, -1, -1]])  # the third is the sum of the others
    directions = rates[:, :2]
    shares = solve_in_subspace(directions @ [-3, 0.5], directions @ directions.T, rates, np.ones(4))
    np.testing.assert_allclose(shares @ directions, [1, -0.5], atol=1e-6)

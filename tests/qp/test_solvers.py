import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

from optim_ext.linalg.kkt import KKTSystem
from optim_ext.linalg.sparse import Backend
from optim_ext.qp.primal_dual import solve_primal_dual
from optim_ext.qp.program import Ending, QuadraticProgram

SOLVERS = {
    "primal-dual": lambda qp, **more: solve_primal_dual(qp, KKTSystem(Backend()), **more),
}
INTERIOR = ["primal-dual"]
shapes = st.tuples(st.integers(0, 10**6), st.integers(1, 12), st.integers(0, 15))


def solve(name, qp, **more):
    with np.errstate(all="ignore"):
        return SOLVERS[name](qp, **more)


def program(known):
    return QuadraticProgram(known.H, known.g, known.xl, known.xu, known.A, known.cl, known.cu)


@pytest.mark.parametrize("name", SOLVERS)
@given(shape=shapes)
def test_a_known_solution_is_found_again(known_program, name, shape):
    known = known_program(*shape)
    solution = solve(name, program(known))
    assert solution.ending is Ending.SOLVED
    np.testing.assert_allclose(solution.p, known.x, atol=1e-5)
    np.testing.assert_allclose(solution.y, known.y, atol=1e-2)


@given(shape=shapes)
def test_the_solvers_agree_on_degenerate_programs_with_repeated_rows(known_program, shape):
    known = known_program(*shape, degenerate=True)
    known.A, known.cl, known.cu = (np.concatenate([part, 2 * part]) for part in (known.A, known.cl, known.cu))
    qp = program(known)
    for name in SOLVERS:
        assert qp.quadratic(solve(name, qp).p) == pytest.approx(qp.quadratic(known.x), abs=1e-6)


@pytest.mark.parametrize("name", INTERIOR)
def test_an_indefinite_program_ends_at_a_local_minimum(name):
    box = np.ones(3)
    qp = QuadraticProgram(
        np.diag([-1.0, 2, -3]), np.array([0.1, -1, -0.2]), -box, box, box[None], -9 * box[:1], box[:1]
    )
    p = solve(name, qp, radius=10.0).p
    np.testing.assert_allclose(np.abs(p), [1, 0.5, 1], atol=1e-6)


@pytest.mark.parametrize("name", INTERIOR)
def test_an_unbounded_program_is_truncated_on_the_way_down(name):
    free = np.full(2, np.inf)
    qp = QuadraticProgram(
        np.diag([-1.0, 1]), -np.ones(2), np.array([-1, -np.inf]), free, np.eye(2)[1:], -free[1:], np.ones(1)
    )
    solution = solve(name, qp, radius=5.0)
    assert solution.ending is Ending.TRUNCATED
    assert solution.p[0] > 5 and qp.quadratic(solution.p) < 0


@pytest.mark.parametrize("name", SOLVERS)
def test_inconsistent_rows_are_reported(name):
    rows, box = np.array([[1.0, 1], [1, 1]]), np.full(2, 3.0)
    qp = QuadraticProgram(np.eye(2), np.ones(2), -box, box, rows, np.array([1, -np.inf]), np.array([np.inf, 0]))
    assert solve(name, qp).ending is Ending.INCONSISTENT


@pytest.mark.parametrize("price", [1.0, 1e6])
def test_elastic_rows_give_the_least_absolute_excess(price):
    rng = np.random.default_rng(1)
    rows, targets, free = rng.normal(size=(40, 3)), rng.normal(size=40), np.full(3, np.inf)
    qp = QuadraticProgram(np.zeros((3, 3)), np.zeros(3), -free, free, rows, targets, targets, np.full(40, price))
    split = np.hstack([rows, np.eye(40), -np.eye(40)])
    best = linprog(
        np.r_[np.zeros(3), np.ones(80)], A_eq=split, b_eq=targets, bounds=[(None, None)] * 3 + [(0, None)] * 80
    )
    assert np.abs(qp.excess(solve("primal-dual", qp).p)).sum() == pytest.approx(best.fun, rel=1e-7)


def test_soft_rows_give_least_squares():
    rng = np.random.default_rng(2)
    rows, targets, free = rng.normal(size=(90, 4)), rng.normal(size=90), np.full(4, np.inf)
    qp = QuadraticProgram(np.zeros((4, 4)), np.zeros(4), -free, free, rows, targets, targets, softness=np.ones(90))
    np.testing.assert_allclose(solve("primal-dual", qp).p, np.linalg.lstsq(rows, targets, rcond=None)[0], atol=1e-9)

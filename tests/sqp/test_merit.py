from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import Bounds, NonlinearConstraint

from optim_ext import trust_sqp
from optim_ext.linalg.kkt import KKTSystem
from optim_ext.linalg.sparse import Backend
from optim_ext.sqp import search
from optim_ext.sqp.least_squares_merit import REGULARISATION, LeastSquaresMerit
from optim_ext.sqp.merit import AugmentedLagrangian
from optim_ext.sqp.o3d_steps import O3DSteps
from optim_ext.sqp.scaling import Scaling
from optim_ext.sqp.step import Step

MERITS = ["auto", "least-squares"]
each_method = pytest.mark.parametrize(
    "options",
    [{"qp_solver": qp_solver, "merit": "least-squares"} for qp_solver in ("auto", "primal-dual", "o3d")]
    + [{"qp_solver": "o3d"}],
    ids=lambda options: "+".join(options.values()),
)
shapes = st.tuples(st.integers(0, 10**6), st.integers(2, 8), st.integers(1, 8))


@pytest.fixture(autouse=True)
def quiet():
    with np.errstate(all="ignore"):
        yield


class Bent:
    """A known program with curved rows and the same solution, in units that need no scaling."""

    def __init__(self, known):
        self.known, self.n, self.m = known, known.x.size, known.y.size
        self.xl, self.xu = known.xl, known.xu
        self.scaling = Scaling(np.ones(self.n), np.ones(self.m), 1.0, known.cl, known.cu)

    def at(self, x):
        known, error = self.known, x - self.known.x
        f, c = known.g @ x + x @ known.H @ x / 2, known.A @ x + 0.1 * (error @ error)
        return SimpleNamespace(x=x, f=f, c=c, gradient=known.g + known.H @ x, jacobian=known.A + 0.2 * error)

    def step_from(self, point):
        steps = O3DSteps(Backend(), np.zeros(self.m), KKTSystem(Backend()))
        return steps.compute(self.scaling.program(self, point, self.known.H), 10.0)

    def merit(self, name="least-squares", penalty=1.0):
        if name == "auto":
            return AugmentedLagrangian(penalty)
        return LeastSquaresMerit(self, self.scaling, KKTSystem(Backend()), penalty)

    def near(self, seed, distance=0.1):
        x = self.known.x + distance * np.random.default_rng(seed).normal(size=self.n)
        return self.at(np.clip(x, self.xl, self.xu))


def frozen_value(merit, point, slacks):
    residual = point.c - slacks
    return point.f + residual @ (merit.multipliers + merit.penalty / 2 * merit.weighted(residual))


def standing(point, scaling, y):
    """A step of no length, with each slack as near to its row as it may be."""
    residual = scaling.excess(point.c)
    return Step(0 * point.x, y, residual, 0 * y, 0 * y, 0.0, 0.0)


@given(shape=shapes)
def test_the_weights_and_multipliers_are_the_papers_with_its_bounds_as_rows(known_program, shape):
    known = known_program(*shape)
    known.cl = np.full(known.cl.size, -np.inf)
    known.cu = np.where(np.isfinite(known.cu), known.cu, known.A @ known.x + 1)
    problem = Bent(known)
    point, merit = problem.at(np.clip(problem.near(0).x, known.xl + 0.01, known.xu - 0.01)), problem.merit()
    step = standing(point, problem.scaling, known.y)
    merit.freeze(point, step)

    rows = np.vstack([point.jacobian, np.eye(problem.n), -np.eye(problem.n)])
    slacks = np.r_[np.maximum(known.cu - point.c, 0) + REGULARISATION, known.xu - point.x, point.x - known.xl]
    rows, slacks = rows[slacks < np.inf], slacks[slacks < np.inf]
    weights = np.linalg.inv(rows @ rows.T + np.diag(slacks))[: problem.m]
    multipliers = -weights @ rows @ point.gradient + REGULARISATION * weights[:, : problem.m] @ known.y
    np.testing.assert_allclose(merit.multipliers, multipliers, atol=1e-7)
    np.testing.assert_allclose(merit.weighted(point.c), weights[:, : problem.m] @ point.c, rtol=1e-7, atol=1e-7)


@given(shape=shapes)
def test_the_gradient_agrees_with_differences(known_program, shape):
    problem = Bent(known_program(*shape))
    point, merit, n = problem.near(1), problem.merit(), problem.n
    step = standing(point, problem.scaling, problem.known.y)
    merit.freeze(point, step)
    is_movable = np.r_[np.ones(n), problem.known.cl < problem.known.cu]

    def value(move):
        return frozen_value(merit, problem.at(point.x + move[:n]), point.c - step.residual + move[n:])

    differences = [(value(move) - value(-move)) / 2e-6 for move in 1e-6 * np.diag(is_movable)]
    np.testing.assert_allclose(merit.gradient(merit.weighted(step.residual)), differences, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("name", MERITS)
@given(shape=shapes, penalty=st.sampled_from([1e-6, 1.0, 1e6]))
def test_the_subproblems_step_descends(known_program, name, shape, penalty):
    problem = Bent(known_program(*shape))
    point, merit = problem.near(2), problem.merit(name, penalty)
    step = problem.step_from(point)
    merit.freeze(point, step)
    slacks, length = point.c - step.residual, 1e-4
    moved = frozen_value(merit, problem.at(point.x + length * step.p), slacks + length * step.slack_change)
    assert moved <= frozen_value(merit, point, slacks) - length * step.curvature / 4 + 1e-14


@given(shape=shapes)
def test_dependent_gradients_leave_the_multipliers_exact_at_a_solution(known_program, shape):
    known = known_program(*shape)
    known.A, known.cl, known.cu, known.y = (np.r_[part, part] for part in (known.A, known.cl, known.cu, known.y / 2))
    problem = Bent(known)
    point, merit = problem.at(known.x), problem.merit()
    merit.freeze(point, standing(point, problem.scaling, known.y))
    np.testing.assert_allclose(merit.multipliers, known.y, atol=1e-7)


def test_nearly_dependent_gradients_do_not_inflate_the_multipliers():
    """The plain fit would balance the gradient's second entry by multipliers of 1e6."""
    rows, free, zero = np.array([[1.0, 0], [1, 1e-8]]), np.full(2, np.inf), np.zeros(2)
    known = SimpleNamespace(H=np.eye(2), g=np.array([-2, 0.01]), A=rows, cl=zero, cu=zero, xl=-free, xu=free)
    known.x, known.y = zero, np.ones(2)
    problem = Bent(known)
    point, merit = problem.at(zero), problem.merit()
    merit.freeze(point, standing(point, problem.scaling, known.y))
    np.testing.assert_allclose(merit.multipliers, 1, atol=1e-2)


class TestThePenalty:
    """The objective is x[1], and the row is x[0] = 0, so the multiplier is 0."""

    def freeze(self, merit, x, p):
        x, p = np.array(x, float), np.array(p, float)
        point = SimpleNamespace(x=x, f=x[1], c=x[:1], gradient=np.array([0, 1.0]), jacobian=np.array([[1.0, 0]]))
        merit.freeze(point, replace(standing(point, self.scaling, np.zeros(1)), p=p, residual_change=p[:1], slope=p[1]))
        return merit.penalty

    def merit(self, penalty):
        self.scaling = Scaling(np.ones(2), np.ones(1), 1.0, np.zeros(1), np.zeros(1))
        problem = SimpleNamespace(n=2, m=1, xl=np.full(2, -np.inf), xu=np.full(2, np.inf))
        return LeastSquaresMerit(problem, self.scaling, KKTSystem(Backend()), penalty)

    def test_it_doubles_if_the_step_is_across_the_slope(self):
        assert self.freeze(self.merit(0.01), [1, 0], [-1, 0]) == 0.02
        assert self.freeze(self.merit(1.0), [1, 0], [-1, 0]) == 1

    def test_it_halves_after_a_step_that_served_the_objective(self):
        merit = self.merit(1.0)
        assert [self.freeze(merit, [0.1, -k], [-0.1, -1]) for k in range(3)] == [1, 0.5, 0.25]

    def test_it_does_not_fall_so_far_that_an_earlier_iterate_would_do(self):
        merit = self.merit(1.0)
        self.freeze(merit, [1, 0], [-1, -5])
        assert self.freeze(merit, [0, 0.4], [0, -1]) == pytest.approx(0.8, rel=1e-3)


@pytest.mark.parametrize("merit", MERITS)
def test_full_steps_are_taken_on_maratoss_example(merit, monkeypatch):
    """From a point on the circle, a full step raises both the objective and the violation."""
    monkeypatch.setattr(search.Search, "_try_corrected", lambda *arguments: None)
    lengths, accept = [], O3DSteps.accept
    monkeypatch.setattr(O3DSteps, "accept", lambda *arguments: lengths.append(arguments[2]) or accept(*arguments))
    circle = NonlinearConstraint(lambda x: x @ x, 1, 1, lambda x: 2 * x, lambda x, y: 2 * y[0] * np.eye(2))
    arguments = {"jac": lambda x: 4 * x - [1, 0], "hess": lambda x: 4 * np.eye(2), "constraints": circle}
    arguments |= {"fun": lambda x: 2 * (x @ x - 1) - x[0], "qp_solver": "o3d", "merit": merit}
    solved, start = trust_sqp(x0=[1.0, 0], **arguments), np.array([np.cos(0.3), np.sin(0.3)])
    lengths.clear()
    iterates = []
    result = trust_sqp(x0=start, warm_start=solved, callback=lambda x: iterates.append(x), **arguments)
    assert arguments["fun"](iterates[0]) > arguments["fun"](start) and iterates[0] @ iterates[0] > 1.01
    assert result.success and set(lengths) == {1.0} and result.nit <= 5
    np.testing.assert_allclose(result.x, [1, 0], atol=1e-7)


@each_method
@pytest.mark.parametrize("n", [9, 300])
def test_half_of_the_active_gradients_may_be_dependent(options, n):
    """Each variable is at most 0, and so is each neighbouring sum, by rows that curve differently."""
    sums = sp.vstack([sp.eye_array(n), sp.diags_array([1.0, 1.0], offsets=[0, 1], shape=(n - 1, n))], format="csr")
    rng = np.random.default_rng(0)
    bends, pull = sp.diags_array(rng.uniform(0.1, 0.5, 2 * n - 1)) @ sums, rng.uniform(1, 2, n)
    rows = NonlinearConstraint(
        lambda x: sums @ x + bends @ x**2,
        -np.inf,
        0,
        lambda x: sums + bends @ sp.diags_array(2 * x),
        lambda x, y: sp.diags_array(2 * (y @ bends)),
    )
    derivatives = {"jac": lambda x: np.sinh(x) - pull, "hess": lambda x: sp.diags_array(np.cosh(x))}
    options = options | {"linear_solver": "superlu" if n > 100 else "auto"}
    result = trust_sqp(
        lambda x: np.cosh(x).sum() - pull @ x, rng.normal(size=n), constraints=rows, **derivatives, **options
    )
    assert result.success and result.nit < 30
    np.testing.assert_allclose(result.x, 0, atol=1e-5)


@each_method
def test_bounds_alone_and_a_row_with_no_limits(options):
    for rows in ((), NonlinearConstraint(lambda x: x @ x, -np.inf, np.inf)):
        result = trust_sqp(
            lambda x: np.sum((x - 2) ** 2), [0.0, 0], bounds=Bounds(-1, [1, 3]), constraints=rows, **options
        )
        assert result.success
        np.testing.assert_allclose(result.x, [1, 2], atol=1e-5)


def test_an_unknown_merit_function_is_named():
    with pytest.raises(ValueError, match="option 'merit' must be one of 'auto', 'least-squares', not 'l1'"):
        trust_sqp(lambda x: x @ x, [1.0], merit="l1")

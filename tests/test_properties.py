"""Properties of every method, on convex programs that are generated from their solution."""

from dataclasses import dataclass

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, lsq_linear, minimize

import optim_ext

INF = np.inf
CONSTRAINED = ["trust_sqp", "dfnlp", "albox"]
each_method = pytest.mark.parametrize("name", [*CONSTRAINED, "reflective_newton"])
each_order = pytest.mark.parametrize("order", [0, 1, 2], ids=["values", "gradient", "exact"])
each_seed = pytest.mark.parametrize("seed", range(2))


@dataclass
class Program:
    """``min d'Qd / 2 + sum(cosh d) + g'd`` with ``d = x - solution``, within bounds, a plane and some balls."""

    solution: np.ndarray
    start: np.ndarray
    quadratic: np.ndarray
    linear: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    rows: np.ndarray  # c = rows @ d + bends * d'd
    bends: np.ndarray
    limits: np.ndarray  # two columns

    def f(self, x):
        d = x - self.solution
        return d @ self.quadratic @ d / 2 + np.cosh(np.clip(d, -300, 300)).sum() + self.linear @ d

    def gradient(self, x):
        d = x - self.solution
        return self.quadratic @ d + np.sinh(np.clip(d, -300, 300)) + self.linear

    def hessian(self, x):
        return self.quadratic + np.diag(np.cosh(np.clip(x - self.solution, -300, 300)))

    def c(self, x):
        d = x - self.solution
        return self.rows @ d + self.bends * (d @ d)

    def jacobian(self, x):
        return self.rows + 2 * np.outer(self.bends, x - self.solution)

    def solve(
        self, name, order, weight=1.0, offset=0.0, units=1.0, row_units=1.0, spoil=lambda value: value, **options
    ):
        """Solves for ``x / units``, and returns the result with ``x`` in the program's own."""
        n, u, r = self.start.size, units * np.ones(self.start.size), row_units * np.ones(self.bends.size)
        objective = {
            "fun": lambda z: spoil(weight * self.f(u * z) + offset),
            "jac": lambda z: spoil(weight * u * self.gradient(u * z)),
            "hess": lambda z: spoil(weight * np.outer(u, u) * self.hessian(u * z)),
        }
        rows = {
            "fun": lambda z: spoil(r * self.c(u * z)),
            "jac": lambda z: spoil(np.outer(r, u) * self.jacobian(u * z)),
            "hess": lambda z, v: spoil(2 * (v * r) @ self.bends * np.eye(n) * u**2),
        }
        objective, rows = (dict(list(functions.items())[: order + 1]) for functions in (objective, rows))
        constraints = NonlinearConstraint(lb=r * self.limits[:, 0], ub=r * self.limits[:, 1], **rows) if r.size else ()
        bounds, method = Bounds(self.lower / u, self.upper / u), getattr(optim_ext, name)
        result = method(x0=self.start / u, bounds=bounds, constraints=constraints, **objective, **options)
        result.x = result.x * u
        return result

    def kkt_error(self, x):
        """The violation, and the least stationarity error that multipliers of the active limits can reach."""
        values, gradients = np.r_[x, self.c(x)], np.vstack([np.eye(x.size), self.jacobian(x)])
        slacks = np.r_[values - np.r_[self.lower, self.limits[:, 0]], np.r_[self.upper, self.limits[:, 1]] - values]
        normals = np.vstack([np.zeros(x.size), np.vstack([gradients, -gradients])[slacks < 1e-4]])
        residual = lsq_linear(normals.T, self.gradient(x), (0, INF), method="bvls").fun
        return max(-slacks.min(), np.abs(residual).max())


def generated(seed, name, n=5):
    rng = np.random.default_rng(seed)
    solution, factor = rng.uniform(-2, 2, n), rng.normal(size=(n, n))
    lower, upper = solution - [0, 2, INF, INF, 3], solution + np.array([3, INF, 2, INF, 3])
    m = 3 if name in CONSTRAINED else 0
    rows, bends, limits = (
        rng.normal(size=(m, n)),
        np.array([0, 0.3, 0.2])[:m],
        np.array([[0, 0], [-INF, 0], [-INF, 1]])[:m],
    )
    linear = np.eye(n)[0] * rng.uniform(0.5, 2) - (rng.uniform(0.5, 2, 3) * [-1, 1, 0])[:m] @ rows
    start = np.clip(solution + rng.uniform(-2, 2, n), lower, upper)
    return Program(solution, start, factor @ factor.T / n, linear, lower, upper, rows, bends, limits)


def assert_solves(program, result, tolerance=1e-4):
    assert result.success, result.message
    np.testing.assert_allclose(result.x, program.solution, atol=tolerance)


@each_method
@each_order
@each_seed
@pytest.mark.parametrize("weight", [1e-9, 1e9])
def test_the_objectives_units_do_not_matter(name, order, seed, weight):
    program = generated(seed, name)
    assert_solves(program, program.solve(name, order, weight=weight))


@each_method
@each_order
@each_seed
def test_a_large_constant_does_not_matter(name, order, seed):
    program = generated(seed, name)
    assert_solves(program, program.solve(name, order, offset=1e9), 1e-4 if order else 1e-2)


@each_method
@each_order
@each_seed
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_a_variables_units_do_not_matter(name, order, seed, unit):
    program = generated(seed, name)
    assert_solves(program, program.solve(name, order, units=np.where(np.arange(5) == (2 * seed + 1) % 5, unit, 1)))


@pytest.mark.parametrize("name", CONSTRAINED)
@each_order
@each_seed
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_a_rows_units_do_not_matter(name, order, seed, unit):
    program = generated(seed, name)
    assert_solves(program, program.solve(name, order, row_units=np.where(np.arange(3) == seed % 3, unit, 1)))


@each_method
@each_seed
def test_permuting_the_variables_and_repeating_the_rows_leave_the_optimum(name, seed):
    p, order = generated(seed, name), np.random.default_rng(seed).permutation(5)
    vectors = (p.linear[order], p.lower[order], p.upper[order])
    rows = (np.repeat(part, 2, axis=0) for part in (p.rows[:, order], p.bends, p.limits))
    program = Program(p.solution[order], p.start[order], p.quadratic[order][:, order], *vectors, *rows)
    assert_solves(program, program.solve(name, 1))


@pytest.mark.parametrize("name", CONSTRAINED)
@pytest.mark.parametrize(
    "spelling",
    [
        {"bounds": [(None, None), (None, 1)]},
        {"constraints": {"type": "ineq", "fun": lambda x: 1 - x[1]}},
        {"constraints": {"type": "eq", "fun": lambda x, top: x[1] - top, "jac": lambda x, top: [0, 1], "args": (1,)}},
        {"constraints": LinearConstraint([0, 1], ub=1)},
        {"constraints": LinearConstraint(sp.csr_array([[0, -2]]), -2, 50)},
        {"constraints": LinearConstraint(np.eye(2), ub=[INF, 1], keep_feasible=True)},
        {"constraints": NonlinearConstraint(lambda x: x[1], -INF, 1)},
        {"constraints": NonlinearConstraint(lambda x: np.exp(x[1]), 0, np.e, jac="3-point")},
        {"constraints": LinearConstraint([0, 1], ub=1), "bounds": Bounds(-INF, [INF, 1])},
    ],
)
def test_every_spelling_of_a_constraint_gives_the_same_answer(name, spelling):
    result = minimize(
        lambda x: (x[0] - x[1]) ** 2 + (x[1] - 2) ** 4, [3, 0], method=getattr(optim_ext, name), **spelling
    )
    assert result.success
    np.testing.assert_allclose(result.x, [1, 1], atol=1e-5)


@each_method
@each_order
@each_seed
def test_success_implies_the_kkt_conditions_of_a_nonconvex_program(name, order, seed):
    program = generated(seed, name)
    program.quadratic, program.bends = program.quadratic - 2 * np.eye(5), -program.bends
    result = program.solve(name, order)
    assert result.success
    assert program.kkt_error(result.x) < 1e-4
    weighted_rows = result.v[0] @ program.jacobian(result.x) if program.bends.size else 0
    np.testing.assert_allclose(program.gradient(result.x) + weighted_rows + result.v[-1], 0, atol=1e-4)


@each_method
@each_order
@each_seed
@pytest.mark.parametrize("share", [0.05, 0.4])
def test_random_nans_give_no_crash_hang_or_false_success(name, order, seed, share):
    program, rng, calls = generated(seed, name), np.random.default_rng(seed), iter(range(10**9))

    def spoil(value):
        return value * np.nan if next(calls) > 15 and rng.random() < share else value

    result = program.solve(name, order, spoil=spoil, maxiter=200)
    assert result.fun == pytest.approx(program.f(result.x))
    assert not result.success or program.kkt_error(result.x) < 1e-3

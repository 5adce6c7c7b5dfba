import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import Bounds
from scipy.sparse.linalg import aslinearoperator

from optim_ext import Status, reflective_newton
from optim_ext.linalg.sparse import HAS_CHOLMOD

pytestmark = pytest.mark.filterwarnings("ignore:This sparse problem would solve faster")
SOLVERS = ["dense", "superlu", "cg", *["cholmod"] * HAS_CHOLMOD]


def solve(hessian, linear, lower, upper, x0, form=sp.csr_array, **options):
    def fun(x):
        assert ((lower <= x) & (x <= upper)).all()
        return x @ (0.5 * (hessian @ x) + linear)

    given = form(hessian)
    derivatives = {"jac": lambda x: hessian @ x + linear, "hess": lambda x: given}
    return reflective_newton(fun, x0, bounds=Bounds(lower, upper), **derivatives, **options)


def laplacian(side, dimensions=2):
    line = total = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    for _ in range(dimensions - 1):
        total = sp.kronsum(total, line)
    return sp.csr_array(total)


def torsion(side):
    line = np.minimum(np.arange(1, side + 1), np.arange(side, 0, -1)) / (side + 1)
    distance = np.minimum.outer(line, line).ravel()
    return laplacian(side), np.full(side**2, -5 / (side + 1) ** 2), -distance, distance


def assert_stationary(result, lower, upper):
    """With no allowance for a variable that is only near its bound."""
    free = ~np.where(result.jac > 0, result.x == lower, result.x == upper)
    assert result.success
    assert np.abs(result.jac[free]).max(initial=0) <= 1e-6


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("degeneracy", [1, 6, np.inf])
@pytest.mark.parametrize("condition", [1, 4, 8])
def test_a_generated_solution_is_found_again(condition, degeneracy, solver):
    rng, n = np.random.default_rng(condition), 40
    rotation = np.linalg.qr(rng.normal(size=(n, n)))[0]
    hessian = rotation * np.logspace(0, condition, n) @ rotation.T
    side = rng.choice([-1, 0, 0, 1], n)
    solution = np.where(side, side, rng.uniform(-0.9, 0.9, n))
    multipliers = side * 10 ** -(degeneracy * rng.uniform(0.01, 1, n))
    lower, upper = (np.where((side == end) | (rng.random(n) < 0.7), end, end * np.inf) for end in (-1, 1))
    linear = -hessian @ solution - multipliers
    result = solve(hessian, linear, lower, upper, np.zeros(n), linear_solver=solver, gtol=1e-13)
    assert result.success
    assert result.linear_solver == solver
    assert result.x == pytest.approx(solution, abs=1e-5)
    clear = np.abs(multipliers) > 1e-3
    assert (result.x[clear] == solution[clear]).all()
    assert result.v[0] == pytest.approx(multipliers, abs=1e-4)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("start", ["saddle", "corner", "anywhere"])
@pytest.mark.parametrize("seed", range(3))
def test_an_indefinite_problem_ends_at_a_second_order_point(seed, start, solver):
    rng, n = np.random.default_rng(seed), 30
    rotation = np.linalg.qr(rng.normal(size=(n, n)))[0]
    hessian = rotation * np.r_[-rng.random(3), np.logspace(-1, 2, n - 3)] @ rotation.T
    linear = rng.normal(size=n) * (start != "saddle")
    x0 = {"saddle": np.zeros(n), "corner": np.ones(n), "anywhere": rng.uniform(-1, 1, n)}[start]
    result = solve(hessian, linear, -1, 1, x0, linear_solver=solver, gtol=1e-9)
    assert_stationary(result, -1, 1)
    inside = np.abs(result.x) < 1
    assert np.linalg.eigvalsh(hessian[inside][:, inside])[0] > -1e-8


def test_a_saddle_in_a_corner_is_left_only_if_the_bounds_allow():
    product = np.array([[0.0, 1.0], [1.0, 0.0]])
    assert solve(-product, np.zeros(2), 0, 1, np.zeros(2)).x.tolist() == [1, 1]
    assert solve(product, np.zeros(2), 0, 1, np.zeros(2)).fun == 0


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(("curvature", "slope"), [(-1, 0), (-1e-3, -1), (0, -1), (0, -1e-3)])
def test_an_unbounded_problem_says_so(curvature, slope, solver):
    hessian = np.array([[2.0, 1, 0], [1, 2, 0], [0, 0, curvature]])
    result = solve(hessian, np.array([1, -1, slope]), 0, np.inf, np.array([1.0, 1, 0]), linear_solver=solver)
    assert result.status is Status.UNBOUNDED


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_ray_across_the_axes_is_followed_too(solver):
    hessian = np.array([[1.0, -1], [-1, 1]])
    assert solve(hessian, np.array([-1, 0.5]), 0, np.inf, np.ones(2), linear_solver=solver).status is Status.UNBOUNDED


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_linear_function_ends_in_a_corner(solver):
    result = solve(np.zeros((3, 3)), np.array([1, -1e-3, 5]), -2, 300, np.zeros(3), linear_solver=solver)
    assert result.x.tolist() == [-2, 300, -2]


@pytest.mark.parametrize("side", [20, 80])
@pytest.mark.parametrize("on_bound", [False, True])
def test_iterations_do_not_grow_with_the_mesh(side, on_bound):
    hessian, linear, lower, upper = torsion(side)
    result = solve(hessian, linear, lower, upper, upper * on_bound)
    assert_stationary(result, lower, upper)
    assert result.nit <= 15


def test_an_operator_gives_the_same_answer():
    problem = *torsion(20), np.zeros(400)
    result = solve(*problem, form=aslinearoperator)
    assert result.linear_solver == "cg"
    assert result.x == pytest.approx(solve(*problem).x, abs=1e-6)


@pytest.mark.parametrize("form", [sp.csr_array, aslinearoperator])
def test_the_linear_solver_is_chosen_by_cost(form):
    cube, plate = laplacian(16, 3), laplacian(50) @ laplacian(50)
    assert solve(cube, np.full(16**3, 0.1), -1, 1, np.zeros(16**3), form).linear_solver == "cg"
    assert solve(plate, np.full(2500, 1e-4), -1, 1, np.zeros(2500), form).linear_solver in ("cholmod", "superlu")


def test_an_operator_is_balanced_when_one_variable_has_other_units():
    hessian, linear, lower, _ = torsion(15)
    units = np.where(np.arange(225) == 100, 1e-9, 1.0)
    rescale = sp.diags_array(1 / units)
    problem = rescale @ hessian @ rescale, linear / units, lower * units, np.inf, 0.1 * units
    result = solve(*problem, form=aslinearoperator, linear_solver="cg")
    assert result.nit <= 15
    assert result.x / units == pytest.approx(solve(hessian, linear, lower, np.inf, np.zeros(225)).x, abs=1e-5)


def test_a_large_dense_hessian_is_factored():
    hessian, linear, lower, upper = torsion(15)
    result = solve(hessian, linear, lower, upper, np.zeros(225), form=lambda matrix: matrix.toarray())
    assert_stationary(result, lower, upper)
    assert result.linear_solver == "dense"

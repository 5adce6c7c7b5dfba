import pickle
import tracemalloc

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, minimize, rosen, rosen_der, rosen_hess, rosen_hess_prod

from optim_ext import Status, reflective_newton

pytestmark = pytest.mark.filterwarnings("ignore:This sparse problem would solve faster")
DERIVATIVES = {
    "values": {},
    "gradient": {"jac": rosen_der},
    "differences": {"jac": rosen_der, "hess": "2-point"},
    "products": {"jac": rosen_der, "hessp": rosen_hess_prod},
    "exact": {"jac": rosen_der, "hess": rosen_hess},
}


def solve(fun, x0, **arguments):
    return minimize(fun, x0, method=reflective_newton, **arguments)


@pytest.mark.parametrize("given", DERIVATIVES)
@pytest.mark.parametrize("n", [5, 160])
def test_every_kind_of_bound_is_met_exactly_and_never_crossed(n, given):
    lower, upper = np.full(n, -np.inf), np.full(n, np.inf)
    lower[:4], upper[:4] = [-np.inf, 0.5, 0.7, 0.9], [0.4, 0.5, np.nextafter(0.7, 1), np.inf]

    def guarded(x):
        assert ((lower <= x) & (x <= upper)).all()
        return rosen(x)

    result = solve(guarded, np.full(n, 0.95), bounds=Bounds(lower, upper), **DERIVATIVES[given])
    gradient = rosen_der(result.x)
    assert result.success
    assert result.x[[0, 1, 3]].tolist() == [0.4, 0.5, 0.9]
    assert np.abs(gradient[4:]).max() < 3e-3
    assert result.v[0][[0, 3]] == pytest.approx(-gradient[[0, 3]], rel=1e-4)


def test_general_constraints_are_refused():
    with pytest.raises(ValueError, match=r"only bounds.*trust_sqp"):
        solve(rosen, [0, 0], constraints=LinearConstraint([1, 1], 0, 1))


@pytest.mark.parametrize("n", [2, 200])
@pytest.mark.parametrize("jac", [None, lambda x: 4 * x * (x @ x) - 2 * x * (np.arange(x.size) == 1)])
def test_a_start_at_a_saddle_is_left_without_a_hessian(n, jac):
    result = solve(lambda x: (x @ x) ** 2 - x[1] ** 2, np.zeros(n), jac=jac)
    assert result.success
    assert result.fun == pytest.approx(-0.25)


def test_the_first_step_does_not_land_on_the_maximum_of_an_even_function():
    assert solve(lambda x: (x[0] ** 2 - 1) ** 2, [1.88453744], bounds=[(-2, 2)]).fun < 1e-10


def test_a_function_that_is_infinite_on_its_bound_is_minimised_next_to_it():
    weights = np.array([1e-9, 1e-4, 1.0])
    with np.errstate(divide="ignore"):
        result = solve(
            lambda x: x.sum() - weights @ np.log(x),
            np.full(3, 2.0),
            jac=lambda x: 1 - weights / x,
            hess=lambda x: np.diag(weights / x**2),
            bounds=Bounds(0, np.inf),
        )
    assert result.success
    assert result.x == pytest.approx(weights, rel=1e-3, abs=1e-8)


def test_a_hessian_that_is_infinite_on_a_bound_does_no_harm():
    with np.errstate(divide="ignore"):
        result = solve(
            lambda x: (x**1.5).sum() + x @ [1, -3],
            np.zeros(2),
            jac=lambda x: 1.5 * np.sqrt(x) + [1, -3],
            hess=lambda x: np.diag(0.75 / np.sqrt(x)),
            bounds=Bounds(0, np.inf),
        )
    assert result.x == pytest.approx([0, 4])


def test_a_start_that_is_zero_but_for_rounding_does_not_freeze_its_variable():
    result = solve(rosen, [np.sin(np.pi), 0.5, 1e-17], **DERIVATIVES["exact"])
    assert result.x == pytest.approx(np.ones(3), abs=1e-5)
    assert result.nit < 30


@pytest.mark.parametrize("spoil", [np.float32, lambda f: f + 1e17, lambda f: f + 1e-5 * np.sin(1e12 * f)])
def test_exact_gradients_see_through_noisy_values(spoil):
    result = solve(lambda x: spoil(1 + rosen(x)), [0.5, 0.5], jac=rosen_der)
    assert result.success
    assert result.x == pytest.approx([1, 1], abs=1e-4)


def test_a_wrong_gradient_stalls_soon():
    result = solve(rosen, [-1.2, 1, 0.3, 0], jac=lambda x: rosen_der(x) * [1, 1, -1, 1])
    assert result.status is Status.STALLED
    assert result.nit < 500


@pytest.mark.parametrize("given", ["values", "gradient"])
def test_a_slope_along_a_stiff_valley_is_not_a_minimum(given):
    derivatives = {"jac": lambda x: 2e6 * (x[0] - x[1]) * np.array([1, -1]) - 1} if given == "gradient" else {}
    assert solve(lambda x: 1e6 * (x[0] - x[1]) ** 2 - x.sum(), [1, 0], **derivatives).status is Status.UNBOUNDED


def test_a_minimum_that_is_far_away_is_still_one():
    result = solve(lambda x: ((x / 1e8 - [1, 3]) ** 2).sum(), [1, 1], bounds=Bounds(0, 2e8))
    assert result.success
    assert result.x == pytest.approx([1e8, 2e8], rel=1e-5)


def coupled(n, spread, data=1.0):
    """A problem with a dense Hessian, whose variables differ in scale by up to ``10 ** spread`` either way."""
    rng = np.random.default_rng(0)
    units, centre = 10 ** rng.uniform(-spread, spread, n), data * rng.normal(size=n)

    def fun(x):
        u = x / units
        return np.sqrt(1 + (u - centre) ** 2).sum() + 0.5 * u.sum() ** 2 / n

    def jac(x):
        u = x / units
        return ((u - centre) / np.sqrt(1 + (u - centre) ** 2) + u.mean()) / units

    return {"fun": fun, "jac": jac, "x0": np.zeros(n), "bounds": Bounds(-units, np.inf)}


def test_limited_memory_learns_the_scales_of_the_variables():
    ours, theirs = solve(**coupled(300, 1.5)), minimize(**coupled(300, 1.5), method="L-BFGS-B", tol=1e-14)
    assert ours.success
    assert ours.fun <= theirs.fun + 1e-8
    assert ours.njev < theirs.njev / 2


def test_a_large_dense_problem_takes_memory_in_proportion_to_its_size():
    n = 10_000
    tracemalloc.start()
    result = solve(**coupled(n, 0.3))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.success
    assert peak < 300 * 8 * n


@pytest.mark.parametrize(("stiffness", "is_slow"), [(1.0, False), (1e5, True)])
def test_a_sparse_hessian_is_found_and_used_if_the_secant_steps_are_slow(stiffness, is_slow):
    aims = np.sin(np.linspace(0, 6, 500))

    def jac(x):
        return np.sinh(x - aims) - stiffness * np.diff(np.r_[0, np.diff(x - aims), 0])

    result = solve(
        lambda x: np.cosh(x - aims).sum() + stiffness * (np.diff(x - aims) ** 2).sum() / 2, 0 * aims, jac=jac
    )
    assert result.x == pytest.approx(aims, abs=1e-4) and result.njev < 100
    assert (result.linear_solver != "none") == is_slow


def test_secant_steps_keep_off_a_bound_where_the_function_is_singular():
    costs = np.linspace(0, 8, 600)
    with np.errstate(all="ignore"):
        result = solve(
            lambda x: x @ (np.log(x) + costs),
            np.ones(600),
            jac=lambda x: np.log(x) + 1 + costs,
            bounds=[(0, None)] * 600,
        )
    assert result.success and result.x == pytest.approx(np.exp(-1 - costs), rel=1e-2) and result.njev < 100


@pytest.mark.parametrize("n", [20, 400])
def test_a_warm_start_halves_the_gradients(n):
    earlier, changed = pickle.loads(pickle.dumps(solve(**coupled(n, 1)))), coupled(n, 1, data=1.01)
    cold, warm = solve(**changed), solve(**changed | {"x0": earlier.x}, options={"warm_start": earlier})
    assert warm.success
    assert warm.fun == pytest.approx(cold.fun)
    assert warm.njev <= cold.njev / 2


def test_the_first_radius_can_be_set():
    seen = []
    solve(rosen, [-1.2, 1], **DERIVATIVES["exact"], callback=seen.append, options={"initial_tr_radius": 1e-3})
    assert 0 < np.abs(seen[0] - [-1.2, 1]).max() < 2e-3

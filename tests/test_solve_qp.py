import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import Bounds, LinearConstraint, linprog

from optim_ext import Status, solve_qp

each_method = pytest.mark.parametrize("method", [None, "primal-dual", "O3D"])


@each_method
@given(seed=st.integers(0, 10**6), n=st.integers(1, 10), m=st.integers(0, 10), sparse=st.booleans())
def test_a_known_solution_is_found_again(known_program, method, seed, n, m, sparse):
    known = known_program(seed, n, m)
    rows = [LinearConstraint(known.A, known.cl, known.cu)] if m else []
    result = solve_qp(sp.coo_array(known.H) if sparse else known.H, known.g, Bounds(known.xl, known.xu), rows, method)
    assert result.success
    assert result.method == ("trust_sqp" if m or method else "reflective_newton")
    np.testing.assert_allclose(result.x, known.x, atol=1e-5)
    np.testing.assert_allclose(np.concatenate(result.v), np.r_[known.y, known.z], atol=1e-3)


@each_method
def test_a_linear_program(method):
    rng = np.random.default_rng(0)
    rows, cost = rng.uniform(size=(8, 12)), -rng.uniform(size=12)
    result = solve_qp(np.zeros((12, 12)), cost, Bounds(0, np.inf), LinearConstraint(rows, ub=100), method)
    assert result.success and result.fun == pytest.approx(linprog(cost, rows, np.full(8, 100)).fun, rel=1e-7)


@each_method
def test_infeasible_and_unbounded_programs(method):
    apart = LinearConstraint([[1, 1], [1, 1]], [2, -np.inf], [np.inf, 1])
    assert solve_qp(np.eye(2), [0, 0], constraints=apart, method=method).status is Status.INFEASIBLE
    strip = LinearConstraint([0, 1], 0, 1)
    assert solve_qp(np.diag([-1, 1]), [0, 0], constraints=strip, method=method).status is Status.UNBOUNDED


def test_only_the_symmetric_part_counts():
    np.testing.assert_allclose(solve_qp([[2, 2], [0, 2]], [-3, -3]).x, [1, 1])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"H": np.eye(3)}, r"H must have shape \(2, 2\)"),
        ({"H": [[1, 0], [0, np.nan]]}, "H must be finite, but has nan at index 1, 1"),
        ({"g": [1, np.inf]}, "g must be finite"),
        ({"x0": [1, 2, 3]}, "x0 has 3 entries"),
        ({"method": "simplex"}, "method must be one of"),
        ({"constraints": {"type": "eq", "fun": sum}}, r"constraints\[0\] must be a LinearConstraint"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        solve_qp(**{"H": np.eye(2), "g": [1, 1]} | arguments)

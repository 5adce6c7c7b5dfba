import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import Bounds, LinearConstraint, linprog

from optim_ext import Status, solve_qp, trust_sqp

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


def sparse_program(n=300):
    rng = np.random.default_rng(0)
    hessian = sp.diags_array([-1.0, 2.1, -1.0], offsets=[-1, 0, 1], shape=(n, n), format="csr")
    sums = sp.csr_array(sp.eye_array(n // 2, n) + sp.eye_array(n // 2, n, k=n // 2))
    lower, upper = np.zeros(n), np.r_[0.0, np.full(n - 1, 0.8)]  # the first variable is fixed
    return hessian, rng.normal(size=n), Bounds(lower, upper), LinearConstraint(sums, 0.5, 1)


@pytest.mark.filterwarnings("ignore:This sparse problem would solve faster")
class TestAConvexProgram:
    def test_has_every_field_of_a_result_and_meets_its_bounds_exactly(self):
        hessian, linear, bounds, rows = sparse_program()
        seen = []
        result = solve_qp(hessian, linear, bounds, rows, options={"callback": lambda x: seen.append(x)})
        assert result.success and len(seen) == result.nit == result.history["fun"].size - 1
        assert result.history["fun"][-1] == result.fun
        assert result.history["fun"][3] == pytest.approx(seen[2] @ (linear + hessian @ seen[2] / 2))
        np.testing.assert_allclose(linear + hessian @ result.x + result.v[0] @ rows.A + result.v[1], 0, atol=1e-9)
        assert np.isin(result.x[result.v[1] != 0], [0, 0.8]).all()
        again = solve_qp(hessian, linear, bounds, rows, x0=result.x, options={"warm_start": result})
        assert again.success and again.nit < result.nit

    def test_stops_at_its_budgets(self):
        stopped = solve_qp(*sparse_program(), options={"maxiter": 2})
        assert (stopped.status, stopped.nit) == (Status.MAX_ITERATIONS, 2)
        assert solve_qp(*sparse_program(), options={"maxtime": 0}).status is Status.MAX_TIME

    @pytest.mark.parametrize("kink", [0.0, 1.0])
    def test_takes_trust_sqp_one_iteration_unless_it_only_seems_to_be_one(self, kink):
        hessian, linear, bounds, rows = sparse_program()
        result = trust_sqp(
            lambda x: x @ (linear + hessian @ x / 2) + kink * (np.maximum(x - 0.5, 0) ** 3).sum(),
            np.zeros(linear.size),
            jac=lambda x: linear + hessian @ x + 3 * kink * np.maximum(x - 0.5, 0) ** 2,
            hess=lambda x: hessian + sp.diags_array(6 * kink * np.maximum(x - 0.5, 0)),
            bounds=bounds,
            constraints=rows,
        )
        assert result.success and (result.nit == 1) == (not kink) and result.optimality < 1e-5

    def test_names_the_rows_that_conflict(self):
        hessian, linear, bounds, rows = sparse_program()
        total = LinearConstraint(sp.csr_array(rows.A[[3]] + rows.A[[7]]), 2.1, np.inf)
        result = solve_qp(hessian, linear, bounds, [rows, total])
        assert result.status is Status.INFEASIBLE and set(result.conflicting_rows) <= {3, 7, 150}
        assert 150 in result.conflicting_rows

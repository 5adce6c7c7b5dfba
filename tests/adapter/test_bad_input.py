"""Bad input is refused before the first iteration, by an error that names the argument and the cause."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from optim_ext import trust_sqp

NAN = np.nan
FINE = {"type": "ineq", "fun": lambda x: 9 - x[0]}


def second(constraint):
    return {"constraints": [FINE, constraint]}


def row(**keywords):
    return second(NonlinearConstraint(**{"fun": lambda x: x**2, "lb": 0, "ub": 9} | keywords))


CASES = [
    ({"x0": [1, NAN]}, ValueError, "x0 must be finite, but has nan at index 1"),
    ({"x0": [np.inf, 1]}, ValueError, "x0 must be finite, but has inf at index 0"),
    ({"x0": [[1, 2], [3, 4]]}, ValueError, r"x0 must be a one-dimensional .* shape \(2, 2\)"),
    ({"x0": [1j, 1]}, TypeError, "x0 must be real numbers, not complex"),
    ({"x0": ["1", "2"]}, TypeError, "x0 must be real numbers, not text"),
    ({"bounds": [(0, 1), (2, 1)]}, ValueError, "bounds: at index 1, the lower limit is above the upper"),
    ({"bounds": Bounds([0, NAN], 1)}, ValueError, "bounds: at index 1, .*lb=nan"),
    ({"bounds": Bounds(np.inf, np.inf)}, ValueError, "bounds: at index 0, no number lies between"),
    ({"bounds": [(0, 1)] * 3}, ValueError, "bounds: lb has 3 entries, .* 2 variables"),
    ({"bounds": (0, 1)}, ValueError, r"bounds\[0\] must be a \(min, max\) pair"),
    ({"bounds": [(0, 1), (0, 1, 2)]}, ValueError, r"bounds\[1\] must be a \(min, max\) pair"),
    ({"bounds": 3}, TypeError, "bounds must be a Bounds or a sequence"),
    ({"fun": 3}, TypeError, "fun must be callable"),
    ({"fun": lambda x: NAN}, ValueError, "the result of fun at x0 must be finite"),
    ({"fun": lambda x: -np.inf}, ValueError, "the result of fun at x0 must be finite"),
    ({"fun": lambda x: 1j}, TypeError, "the result of fun must be real numbers, not complex"),
    ({"fun": lambda x: None}, TypeError, "the result of fun must be real numbers, not None"),
    ({"fun": lambda x: x}, ValueError, "fun must return a single number, but returned 2"),
    ({"fun": lambda x: (x @ x, 2 * x)}, TypeError, "the result of fun must be real numbers"),
    ({"jac": True}, TypeError, "with jac=True, fun must return a pair"),
    ({"jac": "4-point"}, ValueError, "jac must be a callable, None or one of"),
    ({"jac": lambda x: [1, 2, 3]}, ValueError, r"the result of jac must have shape \(2,\), but has shape \(3,\)"),
    ({"jac": lambda x: [1, NAN]}, ValueError, "jac of fun at x0 must be finite, but has nan at index 1"),
    ({"jac": lambda x: x + 0j}, TypeError, "the result of jac must be real numbers, not complex"),
    ({"hess": "exact"}, ValueError, "hess must be a callable"),
    ({"hess": np.eye(2)}, ValueError, "hess must be a callable"),
    ({"hess": lambda x: np.eye(3)}, ValueError, r"the result of hess must have shape \(2, 2\)"),
    ({"hessp": 1}, TypeError, "hessp must be callable"),
    ({"hessp": lambda x, p: [1]}, ValueError, r"the result of hessp must have shape \(2,\)"),
    ({"callback": 1}, TypeError, "callback must be callable"),
    ({"constraints": len}, TypeError, "constraints must be one constraint or a sequence"),
    (second(len), TypeError, r"constraints\[1\] must be a dict"),
    (second({"fun": len}), ValueError, r"constraints\[1\] has no 'type', which must be 'eq' or 'ineq'"),
    (second({"type": "eq"}), ValueError, r"constraints\[1\] has no 'fun'"),
    (second(FINE | {"type": "<="}), ValueError, r"constraints\[1\]\['type'\] must be 'eq' or 'ineq', not '<='"),
    (second(FINE | {"fun": 0}), TypeError, r"constraints\[1\]\['fun'\] must be callable"),
    (second(FINE | {"fun": lambda x: [0, NAN]}), ValueError, r"constraints\[1\] at x0 must be finite.* index 1"),
    (second(FINE | {"fun": lambda x: 1j}), TypeError, r"constraints\[1\]\['fun'\] must be real"),
    (second(FINE | {"jac": lambda x: np.eye(2)}), ValueError, r"constraints\[1\]\['jac'\] must have shape \(2,\)"),
    (second(LinearConstraint([[1, 2, 3]], 0, 1)), ValueError, r"constraints\[1\].A must have shape \(2,\)"),
    (second(LinearConstraint(sp.csr_array([[1, NAN]]), 0, 1)), ValueError, r"\[1\].A must be finite.* index 0, 1"),
    (second(LinearConstraint(np.eye(2), [0, 2], 1)), ValueError, r"constraints\[1\]: at index 1, the lower limit"),
    (row(lb=[0, 0, 0]), ValueError, r"constraints\[1\]: lb has 3 entries, .* 2 rows"),
    (row(ub=2, keep_feasible=True), ValueError, r"constraints\[1\] has keep_feasible set, but x0 violates its row 1"),
    (row(keep_feasible=[True] * 3), ValueError, r"constraints\[1\]: keep_feasible has 3 entries"),
    (row(jac=lambda x: np.full((2, 2), NAN)), ValueError, r"jac of constraints\[1\] at x0 must be finite"),
    (row(finite_diff_jac_sparsity=np.eye(3)), ValueError, r"constraints\[1\]: finite_diff_jac_sparsity must have"),
    (row(fun=lambda x: np.ones(1 + (x[0] == 1))), ValueError, r"constraints\[1\].fun changed the length"),
    ({"maxiter": -1}, ValueError, "option 'maxiter' must not be negative"),
    ({"maxcor": 2.5}, ValueError, "option 'maxcor' must be a whole number"),
    ({"maxfev": "9"}, TypeError, "option 'maxfev' must be a number"),
    ({"tol": NAN}, ValueError, "option 'tol' must not be negative or NaN"),
    ({"initial_tr_radius": 0}, ValueError, "option 'initial_tr_radius' must be positive"),
    ({"eps": [1e-6] * 3}, ValueError, "option 'eps' must be one finite step"),
    ({"disp": "yes"}, TypeError, "option 'disp' must be True, False or an integer"),
    ({"linear_solver": "mumps"}, ValueError, "option 'linear_solver' must be one of"),
    ({"hess_sparsity": np.eye(3)}, ValueError, r"option 'hess_sparsity' must have shape \(2, 2\)"),
    ({"warm_start": [1, 2]}, TypeError, "option 'warm_start' must be a result"),
]


@pytest.mark.parametrize(("given", "error", "message"), CASES, ids=[case[2] for case in CASES])
def test_bad_input_is_named(given, error, message):
    iterations = []
    with pytest.raises(error, match=message):
        trust_sqp(**{"fun": lambda x: x @ x, "x0": [1.0, 2.0], "callback": iterations.append} | given)
    assert not iterations

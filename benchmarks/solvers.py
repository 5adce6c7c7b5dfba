"""The solvers, each with its default options. Given a problem, each returns a call that solves it from its start."""

from functools import partial

import casadi as ca
import numpy as np
from scipy.optimize import OptimizeResult, least_squares, minimize

import optim_ext

MOST_FOR_SLSQP = 2000  # variables: its dense workspace takes some 70 n^2 bytes


def through_minimize(method, problem):
    if method == "SLSQP" and problem.n > MOST_FOR_SLSQP:
        raise MemoryError
    hess = None if method in ("SLSQP", "L-BFGS-B") else problem.hess
    given = {"jac": problem.jac, "hess": hess, "bounds": problem.bounds, "constraints": problem.constraints}
    return partial(minimize, problem.fun, problem.model.start, method=method, **given)


def scipy_least_squares(problem):
    return partial(least_squares, problem.fun, problem.model.start, problem.jac, problem.bounds)


def ipopt(problem):
    """IPOPT with MUMPS. CasADi calls the same expressions for it, with no Python in between."""
    model, limits = problem.model, {"lbx": problem.bounds.lb, "ubx": problem.bounds.ub}
    program = {"x": model.x, "f": model.objective}
    if model.rows:
        program["g"] = ca.vertcat(*(values for _, values, _ in model.rows))
        limits["lbg"] = np.concatenate([np.full(values.numel(), low) for low, values, _ in model.rows])
        limits["ubg"] = np.concatenate([np.full(values.numel(), high) for _, values, high in model.rows])
    options = {"print_level": 0, "sb": "yes", "hessian_approximation": "exact" if problem.exact else "limited-memory"}
    solver = ca.nlpsol("solver", "ipopt", program, {"ipopt": options, "print_time": False})

    def solve():
        x = np.ravel(solver(x0=model.start, **limits)["x"])
        record = solver.stats()
        problem.fun.calls, problem.jac.calls = record["n_call_nlp_f"], record["n_call_nlp_grad_f"]
        return OptimizeResult(x=x, success=record["success"])

    return solve


OURS = ("trust_sqp", "albox", "reflective_newton", "dfnlp")
SOLVERS = {
    **{name: partial(through_minimize, getattr(optim_ext, name)) for name in OURS},
    **{name: partial(through_minimize, name) for name in ("SLSQP", "trust-constr", "L-BFGS-B")},
    "least_squares": scipy_least_squares,
    "ipopt": ipopt,
}
ENTRANTS = {
    "constrained": ["trust_sqp", "albox", "SLSQP", "trust-constr", "ipopt"],
    "bounds": ["reflective_newton", "L-BFGS-B", "trust-constr", "ipopt"],
    "fits": ["dfnlp", "least_squares", "ipopt"],
}

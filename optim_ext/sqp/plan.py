"""Which strategies ``trust_sqp`` tries, and in what order."""

import numpy as np

from optim_ext.problem.hessians import Hessians
from optim_ext.problem.monitor import Monitor, Outcome
from optim_ext.problem.point import Point
from optim_ext.problem.problem import Problem
from optim_ext.problem.status import Status
from optim_ext.sqp.descent import Descent, Strategy
from optim_ext.sqp.scaling import guess_units
from optim_ext.sqp.tune import DEBUG, T

QP_SOLVERS = ("auto", "primal-dual", "o3d")


def solve(problem: Problem, start: Point, monitor: Monitor, qp_solver: str = "auto") -> Outcome:
    hessians = Hessians(problem)
    if qp_solver == "auto":
        qp_solver = "active-set" if problem.small and not problem.keep_feasible.any() else "primal-dual"
    true = hessians.is_wanted or not problem.small
    plan = [Strategy(qp_solver, true, 100 + 3 * problem.n if problem.small else np.inf)]
    if T("plan", 0):
        plan += [Strategy(qp_solver, True, 200), Strategy("primal-dual", True, 1000), Strategy(qp_solver, True)]
    point, y = start, np.zeros(problem.m)
    for strategy in plan:
        if DEBUG: print("====", strategy)
        descent = Descent(monitor, hessians, strategy, point, y, guess_units(problem, point))
        outcome = descent.run()
        if outcome.status in (Status.SUCCESS, Status.UNBOUNDED):
            break
        point, y = descent.point, descent.y
    return outcome

"""Which strategies ``trust_sqp`` tries, and in what order."""

import numpy as np

from optim_ext.problem.hessians import Hessians
from optim_ext.problem.monitor import Monitor, Outcome
from optim_ext.problem.point import Point
from optim_ext.problem.problem import Problem
from optim_ext.problem.sizes import revise_typical_sizes
from optim_ext.problem.status import Status
from optim_ext.sqp.descent import Descent, Strategy
from optim_ext.sqp.scaling import guess_units
from optim_ext.sqp.tune import DEBUG, T

QP_SOLVERS = ("auto", "primal-dual", "o3d")


def solve(problem: Problem, start: Point, monitor: Monitor, qp_solver: str = "auto") -> Outcome:
    revise_typical_sizes(problem, start)
    hessians = Hessians(problem)
    if qp_solver == "auto":
        qp_solver = "active-set" if problem.small and not problem.keep_feasible.any() else "primal-dual"
    second = "primal-dual" if qp_solver == "active-set" else qp_solver
    true = hessians.is_wanted or not problem.small
    patience = T("pat", 50) + T("patn", 2) * problem.n if problem.small else 500
    plan = [(Strategy(qp_solver, true, patience), "start")]
    if T("plan", 1):
        plan += [(Strategy(qp_solver, True, patience), "last")]
        plan += [(Strategy(second, True, 4 * patience), "start")] * (second != qp_solver)
        plan += [(Strategy(qp_solver, True, 2 * patience, eased=True), "best"), (Strategy(second, True, 4 * patience, eased=True), "best"), (Strategy(qp_solver, True, eased=True), "best")]
    point, y, infeasible = start, np.zeros(problem.m), None
    for strategy, origin in plan:
        if origin == "last" and true and not monitor.latest.verdict.feasible and second != qp_solver:
            continue
        if origin == "start":
            point, y = start, np.zeros(problem.m)
        elif origin == "best":
            point, y = monitor.best.point, monitor.best.verdict.y
            monitor.judge(point, y)
        if DEBUG: print("====", strategy)
        descent = Descent(monitor, hessians, strategy, point, y, guess_units(problem, point))
        outcome = descent.run()
        while descent.drifted:
            if DEBUG: print("==== drift")
            descent = Descent(monitor, hessians, strategy, descent.point, descent.y, guess_units(problem, descent.point))
            outcome = descent.run()
        if outcome.status in (Status.SUCCESS, Status.UNBOUNDED):
            return outcome
        if outcome.status is Status.INFEASIBLE and (infeasible is None or outcome.point.violation < infeasible.point.violation):
            infeasible = outcome
        point, y = descent.point, descent.y
    return infeasible if infeasible and not monitor.best.verdict.feasible else monitor.failed(Status.STALLED)

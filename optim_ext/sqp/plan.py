"""Which path ``trust_sqp`` takes: the small one or the barrier's, and the other if the first should fail."""

from functools import partial

import numpy as np

from optim_ext import dense
from optim_ext.derivatives.hessians import Hessians
from optim_ext.derivatives.lengths import are_in_doubt, measure_lengths
from optim_ext.problem.point import Point
from optim_ext.problem.problem import Problem
from optim_ext.problem.status import Status
from optim_ext.sqp.descent import Descent
from optim_ext.sqp.quadratic import solve_if_quadratic
from optim_ext.sqp.restoration import Restoration, Restored
from optim_ext.sqp.scaling import choose_scaling
from optim_ext.verdict.attempts import persist
from optim_ext.verdict.monitor import Monitor, Outcome

QP_SOLVERS = ("auto", "primal-dual", "o3d")
MERITS = ("auto", "least-squares")
FEW_VARIABLES = 20  # with no more, the small path solves a quadratic program as quickly as the interior-point method


def solve(problem: Problem, start: Point, monitor: Monitor, qp_solver: str = "auto", merit: str = "auto") -> Outcome:
    # A barrier keeps the iterates off the limits that may not be crossed.
    is_small = qp_solver == merit == "auto" and problem.small and not problem.domain.guards
    may_be_program = qp_solver != "o3d" and merit == "auto" and not (is_small and problem.n <= FEW_VARIABLES)
    if may_be_program and (outcome := solve_if_quadratic(monitor, start)):
        return outcome
    if not is_small or are_in_doubt(problem, start):
        measure_lengths(problem, start)
    descend = partial(_descend, monitor, "primal-dual" if qp_solver == "auto" else qp_solver, merit)
    if is_small:
        return persist(monitor, partial(_small_path, monitor), descend if problem.m else None, takes_kinks=True)
    return persist(monitor, descend)


def _descend(monitor: Monitor, qp_solver: str, merit: str, start: Point) -> Outcome:
    problem, warm = monitor.problem, monitor.settings.warm
    # An attempt that carries on from the best point has its multipliers.
    is_resumed = start.x is monitor.best.point.x and start.x is not monitor.start.x
    y = warm.y if warm else monitor.best.verdict.y if is_resumed else np.zeros(problem.m)
    descent = Descent(monitor, Hessians(problem), qp_solver, merit, start, y)
    return descent.run(bool(warm) or is_resumed, warm.memory if warm and "units" in warm.memory else {})


def _small_path(monitor: Monitor, point: Point) -> Outcome:
    """Dense SQP steps, with a restoration phase wherever they are blocked."""
    problem, restoration = monitor.problem, None
    while (outcome := dense.solve(monitor, point)).status is Status.STALLED and not monitor.latest.verdict.feasible:
        point, monitor.settings.warm = monitor.latest.point, None
        restoration = restoration or Restoration(monitor, Hessians(problem), choose_scaling(problem, point))
        point, ending = restoration.run(point, restoration.distance(point) / 10)
        if ending is Restored.INFEASIBLE:
            return monitor.infeasible(restoration.conflict)
        if ending is Restored.STUCK:
            return monitor.stalled()
    return outcome

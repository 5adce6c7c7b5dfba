"""Which strategies ``trust_sqp`` tries, and in what order. Nearly every problem is solved by the first."""

from collections.abc import Iterator

import numpy as np

from optim_ext.derivatives.hessians import Hessians
from optim_ext.derivatives.sizes import revise_typical_sizes
from optim_ext.problem.point import Point
from optim_ext.problem.problem import Problem
from optim_ext.problem.status import Status
from optim_ext.sqp.descent import Descent, Strategy
from optim_ext.verdict.monitor import Monitor, Outcome

QP_SOLVERS = ("auto", "primal-dual", "o3d")
TOLERANCE_FROM_VALUES = 1e-6  # without a gradient, one more digit costs a further n evaluations


def solve(problem: Problem, start: Point, monitor: Monitor, qp_solver: str = "auto") -> Outcome:
    revise_typical_sizes(problem, start)
    if 0 in problem.differences and not monitor.settings.is_tolerance_given:
        monitor.test.tolerance = TOLERANCE_FROM_VALUES
    hessians, warm, no_multipliers = Hessians(problem), monitor.settings.warm, np.zeros(problem.m)
    point, y = start, warm.y if warm else no_multipliers
    infeasible: list[Outcome] = []
    for turn, (strategy, origin) in enumerate(_strategies(monitor, hessians, qp_solver)):
        if turn and origin == "start":
            point, y = start, no_multipliers
        elif origin == "best":
            point, y = monitor.best.point, monitor.best.verdict.y
            monitor.judge(point, y)
        descent = Descent(monitor, hessians, strategy, point, y)
        outcome = descent.run(origin != "start", warm.memory if warm and not turn else {})
        if outcome.status in (Status.SUCCESS, Status.UNBOUNDED):
            return outcome
        infeasible += [outcome] * (outcome.status is Status.INFEASIBLE)
        point, y = descent.point, descent.y
    if infeasible and not monitor.best.verdict.feasible:
        return min(infeasible, key=lambda outcome: outcome.point.violation)
    return monitor.failed(Status.STALLED)


def _strategies(monitor: Monitor, hessians: Hessians, qp_solver: str) -> Iterator[tuple[Strategy, str]]:
    """Each with the point that it starts from: the "start", the "last" iterate or the "best" one."""
    problem, first, second = monitor.problem, qp_solver, qp_solver
    if qp_solver == "auto":
        # A barrier keeps the iterates off the limits that may not be crossed.
        first = "active-set" if problem.small and not problem.keep_feasible.any() else "primal-dual"
        second = "primal-dual"
    true_hessian = hessians.is_wanted or not problem.small
    patience = 50 + 2 * problem.n if problem.small else 1000

    # A Hessian from values alone costs n^2 of them, so unless n is tiny it is the last resort.
    better_hessian = true_hessian or not problem.differences or problem.n <= 15

    yield Strategy(first, true_hessian, patience), "last" if monitor.settings.warm else "start"
    # New units, and a Hessian by differences where a model was used.
    if monitor.latest.verdict.feasible or not true_hessian or first == second:
        yield Strategy(first, better_hessian, patience), "last"
    if first != second or monitor.settings.warm:
        yield Strategy(second, better_hessian, 4 * patience), "start"
    if monitor.best.verdict.feasible and first != second:
        yield Strategy(first, better_hessian, 2 * patience, eased=True), "best"
        yield Strategy(second, better_hessian, 4 * patience, eased=True), "best"
    yield Strategy(first, True, np.inf, eased=monitor.best.verdict.feasible), "best"

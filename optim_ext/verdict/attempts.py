"""What follows a run that did not end well: further attempts, for as long as they are paid for by gain."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from optim_ext.derivatives.lengths import measure_lengths
from optim_ext.problem.point import Point
from optim_ext.problem.status import Status, Stop
from optim_ext.verdict.monitor import Monitor, Outcome

FIRST_BUDGET = 100  # iterations, and two more for each variable
Attempt: TypeAlias = Callable[[Point], Outcome]  # from a differentiated point, with fresh models


def persist(monitor: Monitor, solve: Attempt, other_way: Attempt | None = None, takes_kinks: bool = False) -> Outcome:
    """Runs ``solve``; then again from the best point, with its lengths measured there, for as long as that gains.

    ``other_way`` has one turn, from the start, after the first such retry. Until it has had it, an attempt may only
    double the work so far. The counts and the budgets cover all the attempts together. Unless ``solve``
    ``takes_kinks``, one of those ends them.
    """
    problem, start, budget = monitor.problem, monitor.start, FIRST_BUDGET + 2 * monitor.problem.n
    outcome = _attempt(monitor, solve, start, budget if other_way else np.inf)
    infeasible, is_first, has_gained = None, True, True
    while outcome.status is not Status.SUCCESS:
        monitor.settings.warm, before, budget = None, monitor.best, max(budget, monitor.iterations)
        if outcome.status is Status.INFEASIBLE:
            if problem.is_linear.all():
                return outcome  # no other start could do better
            if infeasible is None or outcome.point.violation < infeasible.point.violation:
                infeasible = outcome
        elif (found := monitor.finds_break()) and (found.is_jump or not (takes_kinks and has_gained)):
            return monitor.failed(Status.STALLED, f"The search met {found}, and could not get past it.")
        is_spent = not has_gained or (outcome is infeasible and not before.verdict.feasible)
        if other_way is not None and (is_spent or not is_first):
            outcome, other_way = _attempt(monitor, other_way, _measured_afresh(monitor, start), budget), None
            has_gained = has_gained or _has_gained(monitor, before)
        elif not is_spent:
            outcome = _attempt(monitor, solve, _measured_afresh(monitor, before.point), budget if other_way else np.inf)
            is_first, has_gained = False, _has_gained(monitor, before)
        else:
            return (
                infeasible
                if infeasible and not before.verdict.feasible
                else monitor.failed(Status.STALLED, outcome.note)
            )
    return outcome


def _has_gained(monitor: Monitor, before: Outcome) -> bool:
    best = monitor.best
    if before.verdict.feasible:
        return monitor.has_gained(before, best)
    return best.verdict.feasible or best.point.violation < before.point.violation / 2


def _attempt(monitor: Monitor, solve: Attempt, start: Point, most_iterations: float) -> Outcome:
    monitor.begin_at(start, most_iterations)

    try:
        outcome = solve(start)
    except Stop as stop:
        if stop.status is not Status.STALLED:
            raise
        outcome = monitor.stalled()
    best = monitor.best
    if outcome.status is Status.SUCCESS and best.point.f < outcome.point.f and best.verdict.feasible:
        # Near a cusp the multipliers understate what a violation within the tolerance is worth.
        lower = Outcome(best.point, replace(outcome.verdict, y=10 * outcome.verdict.y))
        if monitor.has_gained(outcome, lower):  # a feasible point that was clearly lower refutes the claim
            return monitor.failed(Status.STALLED)
    return outcome


def _measured_afresh(monitor: Monitor, old: Point) -> Point:
    problem = monitor.problem
    point = Point(old.x, old.f, old.outputs, old.c, old.violation, old.violations)
    measure_lengths(problem, old)
    problem.restart_differences()
    return point if problem.differentiate(point) else old

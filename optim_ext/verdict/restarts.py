"""A method takes its scales from its start. If they prove wrong where it ends, it is run again from there."""

from collections.abc import Callable

from optim_ext.derivatives.tiny_starts import revise_left_behind
from optim_ext.problem.point import Point
from optim_ext.problem.problem import Problem
from optim_ext.problem.status import Status
from optim_ext.verdict.monitor import TOLERANCE, Monitor, Outcome
from optim_ext.verdict.steep_starts import has_inflated_size, objective_has_plunged, row_has_flattened, start_at_foot


def solve_with_restarts(solve: Callable[[Point], Outcome], monitor: Monitor) -> Outcome:
    """Runs ``solve`` from ``monitor.start``. The counts and the budgets cover all the runs together."""
    outcome = solve(monitor.start)
    while start := _next_start(monitor.problem, monitor.start, outcome):
        monitor.settings.warm = None  # it holds the old units
        monitor.begin_at(start)
        earlier, outcome = outcome, solve(start)
        if earlier.status is Status.SUCCESS and _confirms(outcome, earlier):
            return earlier
    return outcome


def _next_start(problem: Problem, start: Point, end: Outcome) -> Point | None:
    """Where to begin again, with the variables' sizes corrected; or None if the run was not misled."""
    point, has_settled = end.point, end.status in (Status.SUCCESS, Status.STALLED)
    if row_has_flattened(start, point):  # such a row can also fake infeasibility, or a fall without end
        return start_at_foot(problem, point)
    if not has_settled:
        return None
    if objective_has_plunged(problem, start, end) or has_inflated_size(problem, point):
        return start_at_foot(problem, point)
    return point if revise_left_behind(problem, point) else None


def _confirms(again: Outcome, earlier: Outcome) -> bool:
    """Whether a second run from a solution has stalled for want of anything to gain."""
    is_level = abs(again.point.f - earlier.point.f) <= TOLERANCE * max(1.0, abs(earlier.point.f))
    return again.status is Status.STALLED and again.verdict.feasible and is_level

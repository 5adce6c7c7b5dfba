"""The main loop of the reflective Newton method."""

from functools import partial

from optim_ext import dense
from optim_ext.derivatives.hessians import Hessians
from optim_ext.derivatives.lengths import are_in_doubt, measure_lengths
from optim_ext.derivatives.noise import finds_noise
from optim_ext.problem.point import NO_ROWS, Point
from optim_ext.problem.problem import Problem
from optim_ext.reflective.models import Model, SecondDerivatives
from optim_ext.reflective.search import Search
from optim_ext.reflective.secant import SecantDescent
from optim_ext.verdict.attempts import persist
from optim_ext.verdict.monitor import Monitor, Outcome


def solve(problem: Problem, start: Point, monitor: Monitor, model: Model | None = None) -> Outcome:
    """A small problem with no second derivatives takes the small path: a line search suits a secant model better."""
    objective = problem.objective
    if are_in_doubt(problem, start):
        measure_lengths(problem, start)
    if problem.small and not (model or objective.hessian or objective.wants_differenced_hessian):
        return persist(monitor, partial(dense.solve, monitor), takes_kinks=True)
    return persist(monitor, partial(_reflect, monitor, model))


def _reflect(monitor: Monitor, model: Model | None, point: Point) -> Outcome:
    problem, settings, hessians = monitor.problem, monitor.settings, Hessians(monitor.problem)
    is_sparse = problem.hessian_pattern is not None or (settings.warm and "is_sparse" in settings.warm.memory)
    if model is None and (hessians.is_wanted or is_sparse):
        model = SecondDerivatives(hessians, settings.linear_solver)
    if model is None:
        if isinstance(ending := SecantDescent(monitor, hessians, point).run(point), Outcome):
            return ending
        model, point = ending, monitor.latest.point
    search = Search(problem, monitor)
    while True:
        verdict = monitor.judge(point, NO_ROWS)
        trial = None if verdict.optimal else search.descend(point, model, verdict.error)
        monitor.memory = model.memory()
        if trial is None and monitor.latest.verdict.optimal:
            trial = search.finish(point, model) if monitor.iterations < settings.maxiter else None
            if trial is None:
                return monitor.succeeded()
        if trial is not None:
            point = trial
            monitor.advance()
        # No step makes progress. Blame the differences, then the noise, then the precision of the arithmetic.
        elif problem.sharpen(point) or (problem.measured_noise is None and finds_noise(problem, point, NO_ROWS)):
            search.restart()
        else:
            return monitor.stalled()

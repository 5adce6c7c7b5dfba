"""The main loop of the reflective Newton method."""

from functools import partial

from optim_ext import dense
from optim_ext.derivatives.hessians import Hessians
from optim_ext.derivatives.lengths import are_in_doubt, measure_lengths
from optim_ext.derivatives.noise import finds_noise
from optim_ext.problem.point import NO_ROWS, Point
from optim_ext.problem.problem import Problem
from optim_ext.reflective.models import Model, SecondDerivatives, first_model
from optim_ext.reflective.search import Search
from optim_ext.verdict.attempts import persist
from optim_ext.verdict.monitor import Monitor, Outcome


def solve(problem: Problem, start: Point, monitor: Monitor, model: Model | None = None) -> Outcome:
    """A small problem with no second derivatives takes the small path: a line search suits a secant model better."""
    objective = problem.objective
    if are_in_doubt(problem, start):
        measure_lengths(problem, start)
    if problem.small and not (model or objective.hessian or objective.wants_differenced_hessian):
        return persist(monitor, partial(dense.solve, monitor))
    return persist(monitor, partial(_reflect, monitor, model))


def _reflect(monitor: Monitor, model: Model | None, point: Point) -> Outcome:
    problem = monitor.problem
    model, search = model or first_model(problem, point, monitor.settings), Search(problem, monitor)
    while True:
        verdict, trial = monitor.judge(point, NO_ROWS), None
        monitor.memory = model.memory()
        if not verdict.optimal:
            model = model.renewed(point, stalled=False) or model
            trial = search.descend(point, model, verdict.error)
        if trial is None and monitor.latest.verdict.optimal and not (trial := _finish(search, point, model, monitor)):
            return monitor.succeeded()
        if trial is not None:
            model.learn(point, trial)
            point = trial
            monitor.advance()
            continue
        # No step makes progress. Blame the differences, then the noise, the precision of the arithmetic and the model.
        if not (problem.sharpen(point) or (problem.measured_noise is None and finds_noise(problem, point, NO_ROWS))):
            if monitor.passes_at_limit() or (renewed := model.renewed(point, stalled=True)) is None:
                return monitor.stalled()
            model = renewed
        search.restart()


def _finish(search: Search, point: Point, model: Model, monitor: Monitor) -> Point | None:
    """A better point than one that passes the optimality test, if there is need of one."""
    if monitor.iterations >= monitor.settings.maxiter:
        return None
    if model.is_secant and not monitor.iterations and monitor.settings.warm is None:
        # Descent seldom ends at a saddle, but people do start at one: the origin, often.
        model = SecondDerivatives(Hessians(monitor.problem))
    return search.finish(point, model)

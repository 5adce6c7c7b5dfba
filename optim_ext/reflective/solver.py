"""The main loop of the reflective Newton method."""

from optim_ext.derivatives.hessians import Hessians
from optim_ext.problem.point import NO_ROWS, Point
from optim_ext.problem.problem import Problem
from optim_ext.problem.status import Status
from optim_ext.reflective.models import Model, SecondDerivatives, first_model
from optim_ext.reflective.search import Search
from optim_ext.verdict.monitor import Monitor, Outcome

CRAWL_NOTE = "The objective now falls by no more than its rounding error: the minimum may be a flat valley."


def solve(problem: Problem, point: Point, monitor: Monitor, model: Model | None = None) -> Outcome:
    model, search = model or first_model(problem, point, monitor.settings), Search(problem, monitor)
    while True:
        verdict = monitor.judge(point, NO_ROWS)
        monitor.memory = model.memory()
        if verdict.optimal and model.is_misled(point) and problem.sharpen(point):
            search.restart()
            continue
        if verdict.optimal:
            trial = _finish(search, point, model, monitor)
            if trial is None:
                return _concluded(search, point, monitor)
        elif monitor.seems_unbounded() or search.progress.ran_away(point, at_end=False):
            return monitor.failed(Status.UNBOUNDED)
        else:
            model = model.renewed(point, stalled=False) or model
            trial = search.descend(point, model, verdict.error)
        if trial is not None:
            model.learn(point, trial)
            point = trial
            monitor.advance()
            continue

        # No step makes progress. Blame the differences, then the precision of the arithmetic, the noise and the model.
        if not problem.sharpen(point):
            if monitor.passes_at_limit():
                return _concluded(search, point, monitor)
            if search.progress.is_crawling:
                return monitor.failed(Status.STALLED, CRAWL_NOTE)
            if not search.progress.finds_noise(point):
                if (renewed := model.renewed(point, stalled=True)) is None:
                    return monitor.failed(Status.STALLED)
                model = renewed
        search.restart()


def _concluded(search: Search, point: Point, monitor: Monitor) -> Outcome:
    return monitor.failed(Status.UNBOUNDED) if search.progress.ran_away(point, at_end=True) else monitor.succeeded()


def _finish(search: Search, point: Point, model: Model, monitor: Monitor) -> Point | None:
    """A better point than one that passes the optimality test, if there is need of one."""
    if monitor.iterations >= monitor.settings.maxiter:
        return None
    if model.is_secant and not monitor.iterations and monitor.settings.warm is None:
        # Descent seldom ends at a saddle, but people do start at one: the origin, often.
        model = SecondDerivatives(Hessians(monitor.problem))
    return search.finish(point, model)

"""The main loop of Schittkowski's method: ``docs/dfnlp.md`` describes it, and where it departs from the paper."""

from functools import partial

import numpy as np

from optim_ext.derivatives.lengths import are_in_doubt, measure_lengths
from optim_ext.fitting.gauss_newton import GaussNewton
from optim_ext.fitting.model import Model, Step
from optim_ext.fitting.norms import Squares
from optim_ext.fitting.search import Search, Trials
from optim_ext.fitting.sequential import Sequential
from optim_ext.linalg.arrays import Vector, largest, scattered
from optim_ext.problem.point import Point
from optim_ext.problem.problem import Problem
from optim_ext.problem.status import Status, Stop
from optim_ext.verdict.attempts import persist
from optim_ext.verdict.certificates import Verdict
from optim_ext.verdict.monitor import Monitor, Outcome

FIRST_RADIUS = 1.0  # as a relative change in each variable
RESTART_RADIUS = 1e-3
MOST_POLISHING_STEPS = 10
SETTLED_NORM, SETTLED_STEP = 1e-2, 1e-3  # times the tolerance: a relative change in the norm, and in x at a root
CLEAR_FALL = 1e-6  # the share that a nudge must gain
NUDGES = (1e-2, -1e-2, 0.5, -0.5)  # relative to the variables


def solve(
    problem: Problem,
    start: Point,
    monitor: Monitor,
    x_scale: Vector | None = None,
    initial_curvature: float | None = None,
    trials: Trials | None = None,
) -> Outcome:
    """Minimises ``problem.norm`` of the residuals. ``x_scale`` covers the free variables."""
    if are_in_doubt(problem, start):
        measure_lengths(problem, start)
    return persist(monitor, partial(_attempt, monitor, x_scale, initial_curvature, trials or Trials()))


def _attempt(
    monitor: Monitor, x_scale: Vector | None, initial_curvature: float | None, trials: Trials, start: Point
) -> Outcome:
    problem = monitor.problem
    kind = GaussNewton if isinstance(problem.norm, Squares) and not problem.m else Sequential
    model = kind(monitor, x_scale, initial_curvature)
    model.linearise(start)
    radius = (monitor.settings.initial_radius or FIRST_RADIUS) * model.natural_radius()
    passed: list[Outcome] = []
    try:
        outcome = _iterate(model, Search(model, radius, trials), passed)
    except Stop as stop:
        if stop.status is Status.CALLBACK or not passed:
            raise
        outcome = passed[-1]
    finally:
        monitor.memory.update(model.memory())
    return passed[-1] if passed and outcome.status is Status.STALLED else outcome


def _iterate(model: Model, search: Search, passed: list[Outcome]) -> Outcome:
    """Appends the latest success to ``passed`` while it polishes, so that nothing later can lose it."""
    monitor, polishing_steps = model.monitor, 0
    while True:
        step = model.step(search.radius)
        if (verdict := _judged(model, step)).optimal:
            passed[:], polishing_steps = [monitor.succeeded()], polishing_steps + 1
            if polishing_steps > MOST_POLISHING_STEPS or monitor.iterations >= monitor.settings.maxiter:
                return passed[0]
            point = _polished(model, search, step)
        else:
            point = search.next_point(step, persist=True) or _way_out(model, search, verdict)
        if point is None:
            return passed[0] if verdict.optimal else _stalled(model, step)
        if point is not model.point:
            monitor.advance()
        model.linearise(point)


def _judged(model: Model, step: Step) -> Verdict:
    """The step comes first, because the optimality test needs its multipliers."""
    monitor, point = model.monitor, model.point
    if (weights := model.subgradient(step, monitor.settings.tolerance)) is not point.weights:
        point.reweigh(weights)
    return monitor.judge(point, step.y, np.inf if step.is_cut else abs(step.gain))


def _polished(model: Model, search: Search, step: Step) -> Point | None:
    """What follows an iterate that has passed the test: a better one, itself with sharper differences, or nothing."""
    point = None if _is_settled(model, step) else search.next_point(step, persist=False)
    if point is None and model.is_blurred(model.monitor.settings.tolerance) and model.problem.sharpen(model.point):
        search.restart(RESTART_RADIUS * model.natural_radius())
        return model.point
    return point or _off_saddle(model, search)


def _off_saddle(model: Model, search: Search) -> Point | None:
    """A lower point in a direction that the Jacobian does not see, as where two like terms have started alike."""
    point, direction = model.point, model.unseen_direction()
    if direction is None or not point.f > model.noise / CLEAR_FALL:
        return None
    for distance in NUDGES[::2]:
        trial = search.evaluate(point.x + distance / largest(direction / model.sizes) * direction)
        if trial.f < (1 - CLEAR_FALL) * point.f and model.problem.differentiate(trial):
            search.restart(distance * model.natural_radius())
            return trial
    return None


def _is_settled(model: Model, step: Step) -> bool:
    """Whether the next step would change nothing that matters.

    In an ill-conditioned fit the gradient is small long before the parameters are right, so the test is not enough.
    """
    settings, point = model.monitor.settings, model.point
    gain, tolerance = step.gain - (model.merit(point) - point.f), settings.tolerance  # the violation has passed already
    share = max(tolerance**2, settings.callers_ftol) if model.norm.is_smooth else tolerance
    if gain <= SETTLED_NORM * share * abs(point.f):
        return True
    is_root = gain > SETTLED_NORM * abs(point.f) or not model.norm.is_smooth  # there each step doubles the digits
    sizes = SETTLED_STEP * model.sizes if is_root else np.minimum(np.abs(point.x), model.sizes)
    return largest(step.scaled / (model.effects * sizes)) <= tolerance


def _way_out(model: Model, search: Search, verdict: Verdict) -> Point | None:
    """After a stall, a point to go on from: the same one, if something has been learnt that may help."""
    point: Point | None = model.point
    if not (model.problem.sharpen(model.point) or model.measure_noise()):
        if verdict.feasible or not (isinstance(model, Sequential) and model.is_inconsistent):
            return None
        point = _nudged(model, search) or (model.point if model.raise_price() else None)
    search.restart(RESTART_RADIUS * model.natural_radius())
    return point


def _nudged(model: Model, search: Search) -> Point | None:
    """A less infeasible point nearby. There is one at a maximum or a saddle of the violation, as where J is zero."""
    problem, point = model.problem, model.point
    to_beat = (1 - CLEAR_FALL) * (model.merit(point) - point.f)
    for turn, nudge in enumerate(NUDGES):
        trial = search.evaluate(point.x + nudge * model.sizes * scattered(problem.n, turn // 2))
        if model.merit(trial) - trial.f < to_beat and problem.differentiate(trial):
            return trial
    return None


def _stalled(model: Model, step: Step) -> Outcome:
    monitor, point = model.monitor, model.point
    is_exact = model.norm.is_smooth and point.weights @ point.outputs <= model.noise  # then no point is better
    point.reweigh(0 * point.outputs if is_exact else model.subgradient(step, monitor.settings.limit_tolerance))
    if monitor.passes_at_limit():
        return monitor.succeeded()
    if isinstance(model, Sequential) and model.is_inconsistent and not monitor.latest.verdict.feasible:
        return monitor.infeasible(model.conflict(step))
    return monitor.failed(Status.STALLED)

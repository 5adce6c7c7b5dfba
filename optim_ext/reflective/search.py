"""Finds the next iterate: tries the model's steps on the function itself until one is accepted."""

from math import sqrt

import numpy as np

from optim_ext.linalg.arrays import Mask, Matrix, Vector
from optim_ext.problem.point import Point
from optim_ext.problem.problem import Problem
from optim_ext.reflective.models import FIRST_STEP, Model
from optim_ext.reflective.newton import NewtonSolver
from optim_ext.reflective.path import BoxModel
from optim_ext.reflective.peeling import Peeling
from optim_ext.reflective.progress import Progress
from optim_ext.reflective.region import ACCEPTED, POOR, TrustRegion
from optim_ext.reflective.steps import ROUNDING, Step, Steps
from optim_ext.reflective.units import Units
from optim_ext.verdict.monitor import Monitor

APPROACH = 0.995  # the share of its distance to a bound that a variable may cover in one step...
LANDING = 1e-2  # ... until it is within this share of its size, from where it may land on the bound
NEARLY_DONE = 1e-4  # the optimality error below which the active set is likely to be known
CLEAR_STEPS = 3  # and so it is after this many steps in a row that no bound has stopped
ROUGHEST, FINEST = 0.1, 1e-3  # relative residuals of an iterative solve
BOLDEST_START = 1e3  # in units: the longest Newton step that is tried first
DOUBTS, NOISIEST = 2, 1e-5  # after so many more rejections of gains below this share of f, suspect noise
MOST_FINISHING_STEPS = 4
ESCAPE_TRIALS = 6


class Search:
    def __init__(self, problem: Problem, monitor: Monitor) -> None:
        self._problem, self._domain, self._monitor = problem, problem.domain, monitor
        self._newton = NewtonSolver(problem.n, monitor.backend, problem.small)
        self._units, self._region = Units(problem.domain), TrustRegion()
        self._region.radius = monitor.settings.initial_radius or 0.0
        self._landing, self._peeling = LANDING, Peeling(problem.domain)
        self._clear_steps = self._finishing_steps = 0
        self.progress = Progress(problem, monitor.start)

    def descend(self, point: Point, model: Model, error: float) -> Point | None:
        """An acceptable, differentiated point; or None if the steps have stopped making progress."""
        if self.progress.has_stopped(error):
            return None
        if self._peeling.is_slow and (inside := self._recentred(point)):
            return inside
        self._newton.accuracy = min(max(sqrt(error), FINEST), ROUGHEST)
        is_settled = self._clear_steps >= CLEAR_STEPS or (error < NEARLY_DONE and not model.is_secant)
        steps = self._steps(point, model.hessian(point), is_settled)
        return self._first_accepted(point, steps, model, self._monitor.settings.max_backtracks)

    def finish(self, point: Point, model: Model) -> Point | None:
        """From a point that passes the first-order test: a step onto its active bounds or off a saddle, if any."""
        may_be_saddle = not (model.is_secant or model.is_convex)
        if not (may_be_saddle or np.count_nonzero(self._is_near_bound(point))):
            return None
        self._newton.accuracy = FINEST
        steps = self._steps(point, model.hessian(point), is_settled=True)
        if self._finishing_steps < MOST_FINISHING_STEPS and steps.is_off_face():
            self._finishing_steps += 1
            if trial := self._first_accepted(point, steps, model, 1):
                return trial
        if not may_be_saddle:
            return None
        return next(filter(None, (self._escape(point, steps, way) for way in steps.negative_curvature())), None)

    def restart(self) -> None:
        """Forgets the failures of a model or of derivatives that have since been improved."""
        self._region.restart()
        self.progress.forget_idleness()
        self._clear_steps = 0

    def _steps(self, point: Point, hessian: Matrix, is_settled: bool) -> Steps:
        domain, gradient = self._domain, point.gradient
        unit, curvature = self._units.at(point, hessian)
        below, above = point.x - domain.lower, domain.upper - point.x
        room = np.where(gradient > 0, below, above)
        room[gradient == 0] = np.inf
        near = self._landing * np.minimum(np.maximum(np.abs(point.x), unit), domain.width)
        low, high = np.where(below > near, APPROACH * below, below), np.where(above > near, APPROACH * above, above)
        return Steps(BoxModel(gradient, hessian, -low, high), room, unit, curvature, self._newton, is_settled)

    def _is_near_bound(self, point: Point) -> Mask:
        room = self._domain.room_downhill(point.x, point.gradient)
        return (room > 0) & (room < self._landing * np.maximum(np.abs(point.x), 1.0))

    def _first_accepted(self, point: Point, steps: Steps, model: Model, trials: int) -> Point | None:
        problem, region, noise = self._problem, self._region, self.progress.noise(point)
        region.radius = region.radius or self._first_radius(steps, model)
        for attempt in range(trials):
            step = steps.best(region.radius)
            x, length = self._moved(point, step), steps.length(step.vector)
            if not (step.value < 0 and np.count_nonzero(x != point.x)):
                return None
            trial = problem.evaluate(x)
            ratio, testable = region.ratio(point, trial, step.value), -step.value > noise
            acceptable = ratio > ACCEPTED if testable else trial.f <= point.f + noise
            if acceptable and problem.differentiate(trial):
                self._accept(point, trial, step, ratio if testable else None, length)
                if not (problem.small or model.is_secant):
                    self._clear_steps = 0 if steps.model.stops(step.vector) else self._clear_steps + 1
                    self._peeling.note(point.x, trial.x, step.value, ratio)
                return trial
            if (acceptable or not trial.is_finite) and self._lands(point, x):
                self._landing *= LANDING  # the function may be singular on a bound
            if attempt == DOUBTS and -step.value < NOISIEST * abs(point.f) and self.progress.finds_noise(point):
                self.restart()
                return self._first_accepted(point, steps, model, trials)
            region.reject(trial.f - point.f, float(point.gradient @ step.vector), length)
        return None

    def _accept(self, point: Point, trial: Point, step: Step, ratio: float | None, length: float) -> None:
        """``ratio`` is None for a step that is lost in the noise."""
        if ratio is None:
            ratio = self.progress.note_untested(point, trial, step.vector, step.value)
        else:
            self.progress.forget_idleness()
        self.progress.note_gain(trial, -step.value, self._units.change)
        self._region.accept(point, step.value, ratio, length)

    def _lands(self, point: Point, x: Vector) -> bool:
        return bool((((x == self._domain.lower) | (x == self._domain.upper)) & (x != point.x)).any())

    def _recentred(self, point: Point) -> Point | None:
        trial = self._problem.evaluate(self._peeling.recentred(point.x))
        if not (trial.is_finite and self._problem.differentiate(trial)):
            return None
        self.restart()
        return trial

    def _escape(self, point: Point, steps: Steps, direction: Vector) -> Point | None:
        radius, noise = 1.0, self.progress.noise(point)
        for _ in range(ESCAPE_TRIALS):
            step = steps.along_either_sign(direction, radius)
            if not step.value < -noise:
                break
            trial = self._problem.evaluate(self._moved(point, step))
            if trial.f < point.f + POOR * step.value and self._problem.differentiate(trial):
                self.restart()
                return trial
            radius /= 5
        return None

    def _first_radius(self, steps: Steps, model: Model) -> float:
        """About a unit for each variable; or more, since Newton's step on true second derivatives deserves a trial."""
        radius = FIRST_STEP * sqrt(self._problem.n)
        if model.is_secant:
            return radius
        if not self._problem.small:
            return 10 * max(radius, steps.length(self._domain.typical))
        return max(radius, length) if (length := steps.newton_length()) < BOLDEST_START * radius else radius

    def _moved(self, point: Point, step: Step) -> Vector:
        """``x + step``, exactly on each bound that it reaches to within rounding."""
        lower, upper = self._domain.lower, self._domain.upper
        x, rounding = point.x + step.vector, ROUNDING * np.abs(step.vector)
        return np.where(x - lower <= rounding, lower, np.where(upper - x <= rounding, upper, x))

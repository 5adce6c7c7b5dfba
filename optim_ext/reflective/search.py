"""Finds the next iterate: tries the model's steps on the function itself until one is accepted."""

from math import sqrt

import numpy as np

from optim_ext.linalg.arrays import Mask, Matrix, Vector
from optim_ext.problem.point import NO_ROWS, Point
from optim_ext.problem.problem import Problem
from optim_ext.reflective.models import FIRST_STEP, Model
from optim_ext.reflective.newton import NewtonSolver
from optim_ext.reflective.path import BoxModel
from optim_ext.reflective.peeling import Peeling
from optim_ext.reflective.region import ACCEPTED, TrustRegion
from optim_ext.reflective.steps import ROUNDING, Step, Steps
from optim_ext.reflective.units import Units
from optim_ext.verdict.certificates import AT_LIMIT
from optim_ext.verdict.monitor import Monitor
from optim_ext.verdict.saddles import leave_saddle

APPROACH = 0.995  # the share of its distance to a bound that a variable may cover in one step...
LANDING = 1e-2  # ... until it is within this share of its size, from where it may land on the bound
NEARLY_DONE = 1e-4  # the optimality error below which the active set is likely to be known
CLEAR_STEPS = 3  # and so it is after this many steps in a row that no bound has stopped
ROUGHEST, FINEST = 0.1, 1e-3  # relative residuals of an iterative solve
BOLDEST_START = 1e3  # in units: the longest Newton step that is tried first
MOST_FINISHING_STEPS = 4
MOST_UNTESTED = 5  # steps in a row whose effect was lost in the noise


class Search:
    def __init__(self, problem: Problem, monitor: Monitor) -> None:
        self._problem, self._domain, self._monitor = problem, problem.domain, monitor
        self._newton = NewtonSolver(problem.n, monitor.backend, problem.small)
        self._units, self._region = Units(problem.domain), TrustRegion()
        self._region.radius = monitor.settings.initial_radius or 0.0
        self._landing, self._peeling = LANDING, Peeling(problem.domain)
        self._least_gain = np.inf
        self._next: Step | None = None  # the first step to try, if it has been worked out
        self._clear_steps = self._finishing_steps = self._untested = 0

    def descend(self, point: Point, model: Model, error: float) -> Point | None:
        """An acceptable, differentiated point; or None if the point has proved optimal, or no step makes progress."""
        if self._untested >= MOST_UNTESTED:
            return None
        if self._peeling.is_slow and (inside := self._recentred(point)):
            return inside
        self._newton.accuracy = min(max(sqrt(error), FINEST), ROUGHEST)
        is_settled = self._clear_steps >= CLEAR_STEPS or error < NEARLY_DONE
        steps = self._steps(point, model.hessian(point), is_settled)
        if self._is_finished(point, steps):
            return None
        return self._first_accepted(point, steps, self._monitor.settings.max_backtracks)

    def finish(self, point: Point, model: Model) -> Point | None:
        """From a point that passes the first-order test: a step onto its active bounds or off a saddle, if any."""
        may_be_saddle = not model.is_convex
        if not (may_be_saddle or np.count_nonzero(self._is_near_bound(point))):
            return None
        self._newton.accuracy, self._next = FINEST, None
        steps = self._steps(point, model.hessian(point), is_settled=True)
        if self._finishing_steps < MOST_FINISHING_STEPS and steps.is_off_face():
            self._finishing_steps += 1
            if trial := self._first_accepted(point, steps, 1):
                return trial
        if not may_be_saddle:
            return None
        for way in steps.negative_curvature():
            if lower := leave_saddle(self._problem, point, NO_ROWS, way, float(way @ (steps.model.hessian @ way))):
                self.restart()
                return lower
        return None

    def restart(self) -> None:
        """Forgets the failures of a model or of derivatives that have since been improved."""
        self._region.restart()
        self._clear_steps = self._untested = 0

    def _steps(self, point: Point, hessian: Matrix, is_settled: bool) -> Steps:
        domain, gradient = self._domain, point.gradient
        unit, curvature = self._units.at(point, hessian)
        below, above = point.x - domain.lower, domain.upper - point.x
        room = np.where(gradient > 0, below, above)
        room[gradient == 0] = np.inf
        near = self._landing * np.minimum(np.maximum(domain.lengths(point.x), unit), domain.width)
        low, high = np.where(below > near, APPROACH * below, below), np.where(above > near, APPROACH * above, above)
        return Steps(BoxModel(gradient, hessian, -low, high), room, unit, curvature, self._newton, is_settled)

    def _is_near_bound(self, point: Point) -> Mask:
        room = self._domain.room_downhill(point.x, point.gradient)
        return (room > 0) & (room < self._landing * np.maximum(self._domain.lengths(point.x), 1.0))

    def _is_finished(self, point: Point, steps: Steps) -> bool:
        """Whether the model's best step gains next to nothing."""
        monitor, region = self._monitor, self._region
        region.radius = region.radius or self._first_radius(steps)
        self._next = step = steps.best(region.radius)
        gain, certificates = max(-step.value, 0.0), monitor.certificates
        near = AT_LIMIT * certificates.ceiling() + self._problem.noise(point, NO_ROWS)
        if gain > near and not monitor.suits_caller(gain):
            return False
        if steps.length(step.vector) > region.radius / 2:  # the region has cut the step short
            gain = max(-steps.best(max(BOLDEST_START, region.radius)).value, gain)
        return monitor.judge(point, NO_ROWS, gain).optimal

    def _first_accepted(self, point: Point, steps: Steps, trials: int) -> Point | None:
        problem, region, noise = self._problem, self._region, self._problem.noise(point, NO_ROWS)
        region.radius = region.radius or self._first_radius(steps)
        for _ in range(trials):
            step, self._next = self._next or steps.best(region.radius), None
            x, length = self._moved(point, step), steps.length(step.vector)
            if not (step.value < 0 and np.count_nonzero(x != point.x)):
                return None
            trial = problem.evaluate(x)
            ratio, testable = region.ratio(point, trial, step.value), -step.value > noise
            acceptable = ratio > ACCEPTED if testable else trial.f <= point.f + noise
            if acceptable and problem.differentiate(trial):
                self._accept(point, trial, step, ratio if testable else None, length)
                if not problem.small:
                    self._clear_steps = 0 if steps.model.stops(step.vector) else self._clear_steps + 1
                    self._peeling.note(point.x, trial.x, step.value, ratio)
                return trial
            if (acceptable or not trial.is_finite) and self._lands(point, x):
                self._landing *= LANDING  # the function may be singular on a bound
            region.reject(trial.f - point.f, float(point.gradient @ step.vector), length)
        return None

    def _accept(self, point: Point, trial: Point, step: Step, ratio: float | None, length: float) -> None:
        """``ratio`` is None for a step that is lost in the noise."""
        # Values cannot test a step that is lost in their noise, but the gradients may show that it led somewhere.
        self._untested = self._untested + 1 if ratio is None and -step.value > self._least_gain / 2 else 0
        self._least_gain = min(-step.value, self._least_gain) if ratio is None else np.inf
        if ratio is None:  # the trapezoidal rule on the gradients stands in for the values
            ratio = 0.5 * float((point.gradient + trial.gradient) @ step.vector) / step.value
        self._region.accept(point, step.value, ratio, length)

    def _lands(self, point: Point, x: Vector) -> bool:
        return bool((((x == self._domain.lower) | (x == self._domain.upper)) & (x != point.x)).any())

    def _recentred(self, point: Point) -> Point | None:
        trial = self._problem.evaluate(self._peeling.recentred(point.x))
        if not (trial.is_finite and self._problem.differentiate(trial)):
            return None
        self.restart()
        return trial

    def _first_radius(self, steps: Steps) -> float:
        """About a unit for each variable; or more, since Newton's step on true second derivatives deserves a trial."""
        radius = FIRST_STEP * sqrt(self._problem.n)
        if not self._problem.small:
            return 10 * max(radius, steps.length(self._domain.least_lengths))
        return max(radius, length) if (length := steps.newton_length()) < BOLDEST_START * radius else radius

    def _moved(self, point: Point, step: Step) -> Vector:
        """``x + step``, exactly on each bound that it reaches to within rounding."""
        lower, upper = self._domain.lower, self._domain.upper
        x, rounding = point.x + step.vector, ROUNDING * np.abs(step.vector)
        return np.where(x - lower <= rounding, lower, np.where(upper - x <= rounding, upper, x))

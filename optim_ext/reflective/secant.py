"""The start of a large run with no second derivatives: limited-memory BFGS steps, projected onto the box.

An iteration costs a tenth of a reflective one, and most problems need no more. Those that converge slowly, or stall,
go on by Newton's method with a Hessian from differences.
"""

from math import log

import numpy as np
from scipy.linalg import blas

from optim_ext.derivatives.hessians import Hessians
from optim_ext.derivatives.noise import finds_noise
from optim_ext.derivatives.quasi_newton import damped
from optim_ext.linalg.arrays import TINY, Mask, Vector, is_operator
from optim_ext.problem.point import NO_ROWS, Point
from optim_ext.reflective.limited_memory import DiagonalLimitedBFGS
from optim_ext.reflective.models import FIRST_STEP, Model, SecondDerivatives
from optim_ext.reflective.units import guess_units
from optim_ext.verdict.certificates import AT_LIMIT
from optim_ext.verdict.challenge import measured_gain
from optim_ext.verdict.monitor import Monitor, Outcome

SUFFICIENT, STILL_STEEP = 1e-4, 0.9  # shares of the fall that the slope promises
SHORTEST_CUT, LONGEST_CUT, STRETCH = 0.1, 0.5, 4.0
APPROACH, LANDING = 0.9, 1e-8  # after a failure on a bound: the share of its room that a step may cover; in lengths
MOST_UNTESTED = 5  # steps in a row whose effect was lost in the noise
REVIEW = 10  # iterations between two forecasts of how many are still to come
WORTH_NEWTON = 100  # iterations, which cost about as much as finding a sparse Hessian and finishing with it


class SecantDescent:
    def __init__(self, monitor: Monitor, hessians: Hessians, start: Point) -> None:
        self._monitor, self._problem, self._hessians, settings = monitor, monitor.problem, hessians, monitor.settings
        if settings.warm and "pairs" in settings.warm.memory:
            self._model = DiagonalLimitedBFGS.restored(settings.warm.memory, settings.memory)
        else:  # the first step is as long as the first radius
            units, radius = guess_units(self._problem.domain, start), settings.initial_radius or FIRST_STEP
            slope = float(blas.dnrm2(start.gradient * units)) or 1.0
            self._model = DiagonalLimitedBFGS(slope / (radius * units**2), settings.memory)
        self._gains: list[float] = []
        self._may_be_sparse, self._is_wary = True, False
        self._untested, self._next_challenge, self._challenges = 0, 0, 0

    def run(self, point: Point) -> Outcome | Model:
        """How the run ended; or the model with which Newton's method should go on from the latest iterate."""
        monitor, problem = self._monitor, self._problem
        try:
            if monitor.judge(point, NO_ROWS).optimal:  # descent seldom ends at a saddle, but people do start at one
                return monitor.succeeded() if monitor.settings.warm else SecondDerivatives(self._hessians)
            while True:
                is_free = problem.domain.room_downhill(point.x, point.gradient) > 0
                slopes, noise = point.gradient * is_free, problem.noise(point, NO_ROWS)
                direction = self._model.solve(-slopes) * is_free
                gain = -float(slopes.dot(direction)) / 2
                monitor.note(point, NO_ROWS, point.gradient, slopes - point.gradient)
                if self._is_finished(point, gain, noise, is_free):
                    return monitor.succeeded()
                monitor.check_budgets()
                if self._is_slow(point, gain) and (newton := self._sparse_newton(point)):
                    return newton
                if self._untested < MOST_UNTESTED and (trial := self._search(point, direction, noise)):
                    self._learn(point, trial, slopes, direction)
                    point = trial
                    monitor.advance()
                elif ending := self._after_stall(point):
                    return ending
        finally:  # a run that is cut short leaves its model too
            monitor.memory = self._model.state()

    def _is_finished(self, point: Point, gain: float, noise: float, is_free: Mask) -> bool:
        """Whether there is nothing left to gain. The model's word is challenged, less often each time that it fails."""
        monitor, certificates = self._monitor, self._monitor.certificates
        suits_caller = monitor.suits_caller(gain)
        if not (gain <= AT_LIMIT * certificates.ceiling() + noise or suits_caller):
            return False
        is_claimed = certificates.accepts(NO_ROWS, gain, certificates.scale()) or suits_caller
        if not is_claimed or monitor.iterations < self._next_challenge:
            return False
        if monitor.judge(point, NO_ROWS).optimal:  # by the slopes alone
            return True
        self._challenges += 1
        self._next_challenge = monitor.iterations + 2**self._challenges
        measured = measured_gain(self._hessians, point, NO_ROWS, lambda v: self._model.solve(v * is_free) * is_free)
        return monitor.judge(point, NO_ROWS, max(gain, measured)).optimal

    def _is_slow(self, point: Point, gain: float) -> bool:
        """Whether the gains fall so slowly that many iterations are still to come. From values, any are dear."""
        self._gains.append(gain + TINY)
        count, certificates = len(self._gains), self._monitor.certificates
        if count % REVIEW or not self._may_be_sparse:
            return False
        if point.errors or count >= WORTH_NEWTON:
            return True
        if count < 3 * REVIEW:
            return False
        before, now = max(self._gains[-3 * REVIEW : -2 * REVIEW]), max(self._gains[-REVIEW:])
        negligible = self._monitor.settings.gain_tolerance * certificates.scale() + TINY
        return now > 0 and before > 0 and 2 * REVIEW * log(now / negligible) > WORTH_NEWTON * log(before / now)

    def _sparse_newton(self, point: Point) -> Model | None:
        newton, self._may_be_sparse = SecondDerivatives(self._hessians), False
        return None if is_operator(newton.hessian(point)) else newton

    def _after_stall(self, point: Point) -> Outcome | Model | None:
        """Blames the differences, then the noise, the precision of the arithmetic and the model. None goes on."""
        problem, monitor, self._untested = self._problem, self._monitor, 0
        if problem.sharpen(point) or (problem.measured_noise is None and finds_noise(problem, point, NO_ROWS)):
            return None
        if monitor.judge(point, NO_ROWS).optimal or monitor.passes_at_limit():
            return monitor.succeeded()
        return (self._sparse_newton(point) or monitor.stalled()) if point.errors else SecondDerivatives(self._hessians)

    def _search(self, point: Point, direction: Vector, noise: float) -> Point | None:
        """A differentiated point on the projected path that is enough lower, or None."""
        length = 1.0
        for _ in range(self._monitor.settings.max_backtracks):
            trial = self._at(point, length * direction)
            promise, rise = float(point.gradient.dot(trial.x - point.x)), trial.f - point.f
            while length >= 1 and rise <= STILL_STEEP * promise < -10 * noise and length < STRETCH**10:
                further = self._at(point, STRETCH * length * direction)  # the model has made the step too short
                if not further.f < trial.f:
                    break
                length, trial, rise = STRETCH * length, further, further.f - point.f
                promise = float(point.gradient.dot(trial.x - point.x))
            is_lower = promise < 0 and rise <= SUFFICIENT * promise + noise
            if is_lower and self._problem.differentiate(trial):
                self._untested = self._untested + 1 if -promise <= noise else 0
                return trial
            if not promise:
                break
            if (is_lower or not trial.is_finite) and self._problem.domain.is_bounded and not self._is_wary:
                self._is_wary = True  # the function may be singular on a bound
                continue
            cut = -0.5 * promise / (rise - promise) if promise < min(rise, 0.0) else LONGEST_CUT
            length = min(length, 1.0) * min(max(cut, SHORTEST_CUT), LONGEST_CUT)
        return None

    def _at(self, point: Point, move: Vector) -> Point:
        if self._is_wary:
            domain = self._problem.domain
            room = domain.room_downhill(point.x, -move)
            most = np.where(room > LANDING * domain.lengths(point.x), APPROACH * room, np.inf)
            move = np.clip(move, -most, most)
        return self._problem.evaluate(point.x + move)

    def _learn(self, point: Point, trial: Point, slopes: Vector, direction: Vector) -> None:
        """Of the change in the gradient, only that within the face counts."""
        step = trial.x - point.x
        x, domain = point.x, self._problem.domain
        change = trial.gradient - point.gradient
        if domain.is_bounded:
            change *= (step != 0) | ((domain.lower < x) & (x < domain.upper))
        if not step.dot(change) > 0:
            change = damped(step, change, slopes * -float(step.dot(slopes) / direction.dot(slopes)))
        self._model.update(step, change)

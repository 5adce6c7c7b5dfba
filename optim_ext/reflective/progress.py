"""Tells whether a run is still getting anywhere: its gains may be lost in noise, or it may be running away."""

import numpy as np

from optim_ext.derivatives.noise import measure_noise
from optim_ext.linalg.arrays import Vector, largest
from optim_ext.problem.point import NO_ROWS, Point
from optim_ext.problem.problem import Problem
from optim_ext.reflective.region import POOR

MOST_IDLE_STEPS = 5  # too small to test, and without effect on the optimality error
SOUND_IDLENESS = 0.1  # what such a step counts for if exact gradients vouch for it
LEAST_STEP = 1e-11  # relative to x; the gradients at the ends of a shorter step differ by little but rounding
CRAWL_STEPS, CRAWL = 50, 1e-13  # so many steps must gain this share of the whole descent, or of the model's terms
NEAR, FAR, ADRIFT = 1e3, 1e6, 1e12  # in the sizes of the start
STILL_FALLING = 0.1  # of the mean slope from near to far


class Progress:
    def __init__(self, problem: Problem, start: Point) -> None:
        self._problem, self._last_near, self._distance = problem, start, 0.0
        self._sizes = np.maximum(np.abs(start.x), np.maximum(problem.domain.typical, 1.0))
        self._measured_noise, self._measure_below = 0.0, np.inf
        self._idle, self._least_error = 0.0, np.inf
        self._steps, self._recent_gain, self._whole_gain = 0, 0.0, 0.0
        self._earlier_distance = 0.0
        self.is_crawling = self._is_adrift = False

    def noise(self, point: Point) -> float:
        return max(self._problem.noise(point, NO_ROWS), self._measured_noise)

    def finds_noise(self, point: Point) -> bool:
        """Measures the noise in ``f``, of which exact gradients tell nothing. True if it is more than assumed."""
        if point.errors or not point.f < self._measure_below:
            return False
        assumed, evaluate, domain = self.noise(point), self._problem.evaluate, self._problem.domain
        noise = measure_noise(lambda xs: np.array([[evaluate(x).f] for x in xs]), point.x, point.outputs, domain)
        self._measured_noise = 2 * float(noise[0])
        self._measure_below = point.f - 100 * max(assumed, self._measured_noise)  # not again until f has really moved
        return self._measured_noise > assumed

    def has_stopped(self, error: float) -> bool:
        """Takes the optimality error of each iterate."""
        if error < 0.5 * self._least_error:
            self._idle, self._least_error = 0.0, error
        return self._idle >= MOST_IDLE_STEPS or self.is_crawling

    def ran_away(self, point: Point, at_end: bool) -> bool:
        """Whether the run has gone far along a line on which ``f`` is still falling about as fast as ever.

        Out there the terms of the gradient can be so large that the optimality test takes this slope for rounding.
        """
        if not (self._is_adrift or (at_end and self._distance > FAR)):
            return False
        inside = (self._problem.xl < point.x) & (point.x < self._problem.xu)
        slope = float(point.gradient @ ((point.x - self._last_near.x) * inside))
        return slope < -STILL_FALLING * (self._last_near.f - point.f) < 0

    def note_gain(self, trial: Point, gain: float, terms: float) -> None:
        """Follows an accepted step. ``terms`` is how much the model changes when a variable does by its own size."""
        self._distance = largest(trial.x / self._sizes)
        if self._distance < NEAR:
            self._last_near = trial
        self._steps, self._recent_gain = self._steps + 1, self._recent_gain + gain
        if self._steps % CRAWL_STEPS == 0:
            self.is_crawling = self._recent_gain < CRAWL * min(self._whole_gain, terms)
            # So far out, rounding keeps the steps from growing, and the usual test of unboundedness is never met.
            self._is_adrift = ADRIFT < self._distance < 2 * self._earlier_distance
            self._earlier_distance = self._distance
            self._recent_gain, self._whole_gain = 0.0, self._whole_gain + self._recent_gain

    def note_untested(self, point: Point, trial: Point, step: Vector, predicted: float) -> float:
        """Follows a step that is lost in the noise, and returns its ratio by the trapezoidal rule on the gradients."""
        ratio = 0.5 * float((point.gradient + trial.gradient) @ step) / predicted
        is_sound = (
            ratio > POOR and not point.errors and largest(step / self._problem.domain.sizes(point.x)) > LEAST_STEP
        )
        self._idle += SOUND_IDLENESS if is_sound else 1.0
        return ratio

    def forget_idleness(self) -> None:
        self._idle, self._least_error, self.is_crawling = 0.0, np.inf, False

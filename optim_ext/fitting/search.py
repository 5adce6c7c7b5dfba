"""From the subproblem's step to the next iterate: corrections for bends, acceptance, and the trust radius."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from optim_ext.fitting.damped import RADIUS_SLACK
from optim_ext.fitting.model import Model, Step
from optim_ext.fitting.norms import Largest
from optim_ext.linalg.arrays import TINY, Vector
from optim_ext.problem.point import Point
from optim_ext.problem.status import Status, Stop

GOOD, POOR, ENOUGH = 0.75, 0.25, 1e-4  # shares of the predicted gain
GROWTH, SHRINKING, CUT = 2.0, 0.5, 0.3  # of the radius, after a good step, a poor one and a rejected one
EXACT, FAST_GROWTH = 0.01, 10.0  # after a step whose gain was predicted this closely
BOLDNESS = 3.0  # times the first radius: how far the first step may go, if it proves a good one
STUCK = 2  # after this many steps that neither widen nor narrow the region, corrections aim to make the next one good
CRAWL = 50  # this many steps to the edge of the region must together gain something that matters
MOST_RISE = 0.01  # the share by which the non-monotone rule lets the merit function rise
MOST_CORRECTIONS = 4
CONTRACTION = 0.5  # each correction must be this much shorter than the one before
ALIGNED = 0.8  # the cosine between two steps, above which the first shows how the second will bend
PLUNGE = 1e-3  # the share of the sum of squares that a step leaves, below which the radius is chosen afresh
MOST_TRIALS = 60
MOST_UNTESTED = 3  # steps in a row whose gain is below the noise, and not falling
WANDERING, WANDERING_CUT = 2, 1e-2  # this many of those suggest drift along a direction that only noise drives


@dataclass(slots=True, eq=False, repr=False)
class Trials:
    """Counts the points at which the functions are evaluated other than for differences, the start included."""

    limit: float = np.inf
    count: int = 1


class Search:
    def __init__(self, model: Model, radius: float, trials: Trials) -> None:
        self.model, self.radius, self._trials = model, BOLDNESS * radius, trials
        # Until the first step is accepted. The largest residual is a poor judge of a step that improves all the rest.
        self._trusted = np.inf if isinstance(model.norm, Largest) else radius
        self._stuck = 0  # steps in a row that filled the trust region, and were too poor to widen it
        self._crawl: deque[float] = deque(maxlen=CRAWL)  # the relative falls in the latest steps that filled it
        self._previous: Point | None = None
        self._is_bending = False  # whether the last step had to be corrected
        self._untested, self._untested_gain = 0, np.inf

    def restart(self, least_radius: float) -> None:
        """Tries again after a stall, now that something has changed."""
        self.radius, self._untested, self._untested_gain = max(self.radius, least_radius), 0, np.inf

    def next_point(self, step: Step, persist: bool) -> Point | None:
        """A differentiated point, or None if no progress can be made. Shorter steps are tried if ``persist``."""
        model = self.model
        if step.is_cut and self.radius > self._trusted and model.norm.is_smooth:
            self.radius = self._trusted  # only a whole Gauss-Newton step is likely to repay the risk
            step = model.step(self.radius)
        for _ in range(MOST_TRIALS):
            if not self._is_worth_trying(step):
                return None
            merit, is_bold = model.merit(model.point), step.length > RADIUS_SLACK * self._trusted
            trial = self._trial(step, merit)
            fall = merit - model.merit(trial)
            if step.gain > model.noise:
                ratio = fall / step.gain
                is_acceptable = ratio > GOOD if is_bold else fall + self._allowed_rise(step, merit) > ENOUGH * step.gain
            else:  # values cannot test this step, so take it
                is_acceptable, ratio = fall >= -model.noise, 1.0
            if is_acceptable and model.problem.differentiate(trial):
                self._accept(step, trial, ratio, fall)
                return trial
            self.radius = self._trusted if is_bold else CUT * min(step.length, self.radius)
            if not (persist and self.radius > 0):
                return None
            step = model.shortened(step, self.radius)
        return None

    def evaluate(self, x: Vector) -> Point:
        if self._trials.count >= self._trials.limit:
            raise Stop(Status.MAX_EVALUATIONS)
        self._trials.count += 1
        return self.model.problem.evaluate(x)

    def _is_worth_trying(self, step: Step) -> bool:
        model = self.model
        if len(self._crawl) == CRAWL and step.is_cut and sum(self._crawl) < model.monitor.settings.limit_tolerance:
            return False  # as along a valley that leads to infinity
        if not step.gain > model.noise:
            self._untested += not abs(step.gain) < 0.7 * self._untested_gain
            self._untested_gain = abs(step.gain)
        return self._untested <= MOST_UNTESTED and bool(np.count_nonzero(model.target(step.scaled) != model.point.x))

    def _allowed_rise(self, step: Step, merit: float) -> float:
        """The non-monotone rule: a step is measured from the higher of the last two iterates."""
        if self._previous is None:
            return 0.0
        return min(max(self.model.merit(self._previous) - merit, 0.0), step.gain, MOST_RISE * abs(merit))

    def _accept(self, step: Step, trial: Point, ratio: float, fall: float) -> None:
        if self._untested >= WANDERING and not step.gain > self.model.noise:
            self.radius = WANDERING_CUT * step.length  # leaves the directions that the data determine
        elif ratio < POOR:
            self.radius = SHRINKING * min(step.length, self.radius)
        elif ratio > GOOD:
            is_exact = step.gain > self.model.noise and not self._is_bending and abs(ratio - 1) < EXACT
            self.radius = max(self.radius, (FAST_GROWTH if is_exact else GROWTH) * step.length)
        if (
            self.model.norm.is_smooth and not trial.violation and trial.f < PLUNGE * fall
        ):  # the radius is in the residuals' units, which fell
            self.radius = min(self.radius, (trial.f / PLUNGE) ** 0.5 + TINY)
        if fall > 10 * self.model.noise:
            self._untested, self._untested_gain = 0, np.inf
        self._previous, self._trusted = self.model.point, np.inf
        self._stuck = self._stuck + 1 if step.is_cut and ratio <= GOOD else 0
        if step.is_cut:
            self._crawl.append(fall / (min(abs(trial.f), abs(self.model.monitor.start.f - trial.f)) + TINY))
        self.model.learn(step, trial)

    def _trial(self, step: Step, merit: float) -> Point:
        """The end of the step, bent back into the valley or onto the constraints for as long as that pays."""
        model, tried, longest = self.model, self._anticipated(step, merit), step.length
        trial = self.evaluate(model.target(tried))
        wanted = GOOD if self._stuck >= STUCK and step.is_cut else POOR
        for _ in range(MOST_CORRECTIONS):
            reached = model.merit(trial)
            is_good = merit - reached >= wanted * step.gain - model.noise
            if is_good or not (second := model.corrected(step, tried, trial)):
                break
            p, expected = second
            change = model.length(p - tried)
            if not (change <= longest and expected < min(merit - POOR * step.gain, reached - 0.1 * step.gain)):
                break
            other = self.evaluate(model.target(p))
            if not (model.merit(other) < reached or not trial.is_finite):
                break
            trial, tried, longest = other, p, CONTRACTION * change
        self._is_bending = tried is not step.scaled
        return trial

    def _anticipated(self, step: Step, merit: float) -> Vector:
        """The step with the bend that the last two Jacobians imply, which saves the evaluation that would show it."""
        model, old, point, p = self.model, self._previous, self.model.point, step.scaled
        if old is None or not (self._is_bending and step.gain > model.noise):
            return p
        last = (point.x - old.x) * model.effects
        along = float(last @ p) / float(last @ last)
        if not (along**2 * (last @ last) >= ALIGNED**2 * (p @ p) and abs(along) <= 1.5 * GROWTH):
            return p
        # Half the second derivative along p, but for its part across the last step, is (J - J_old) @ lever.
        move, lever = p / model.effects, (along * p - 0.5 * along**2 * last) / model.effects
        outputs = point.outputs + point.output_jacobian @ (move + lever) - old.output_jacobian @ lever
        c = point.c + point.jacobian @ (move + lever) - old.jacobian @ lever
        guess = Point(point.x + move, model.norm.value(outputs), outputs, c)
        if merit - model.merit(guess) > 0.9 * step.gain or not (second := model.corrected(step, p, guess)):
            return p
        is_better = model.length(second[0] - p) <= CONTRACTION * step.length and second[1] < model.merit(guess)
        return second[0] if is_better else p

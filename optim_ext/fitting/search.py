"""From the subproblem's step to the next iterate: corrections for bends, acceptance, and the trust radius."""

from dataclasses import dataclass

import numpy as np

from optim_ext.fitting.model import Model, Step
from optim_ext.linalg.arrays import EPS, TINY, Vector
from optim_ext.problem.point import Point
from optim_ext.problem.status import Status, Stop

GOOD, POOR, ENOUGH = 0.75, 0.25, 1e-4  # shares of the predicted gain
GROWTH, SHRINKING, CUT = 2.0, 0.5, 0.3  # of the radius, after a good step, a poor one and a rejected one
EXACT, FAST_GROWTH = 0.01, 10.0  # after a step whose gain was predicted this closely
BOLDNESS = 3.0  # times the first radius: how far the first step may go, if it proves a good one
STUCK = 2  # after this many steps that leave the radius as it is, corrections aim to make the next one good
MOST_CORRECTIONS = 4
MOST_REFUSALS = 8  # of steps that lose a variable, since in the end that may be right


@dataclass(slots=True, eq=False, repr=False)
class Trials:
    """Counts the points at which the functions are evaluated other than for differences, the start included."""

    limit: float = np.inf
    count: int = 1


class Search:
    def __init__(self, model: Model, radius: float, trials: Trials) -> None:
        self.model, self.radius, self._trials = model, radius, trials
        self._may_be_bold, self._refusals, self._stuck = model.norm.is_smooth, 0, 0
        self._is_wary = False  # of a damped step beyond the variables' lengths, which only an exact model earns
        self._untested, self._untested_gain = 0, np.inf  # steps whose gain is below the noise, and not falling

    def restart(self, least_radius: float) -> None:
        """Tries again after a stall, now that something has changed."""
        self.radius, self._untested, self._untested_gain = max(self.radius, least_radius), 0, np.inf

    def next_point(self, step: Step, persist: bool) -> Point | None:
        """A differentiated point, or None if no progress can be made. Shorter steps are tried if ``persist``."""
        model, is_bold, self._may_be_bold = self.model, self._may_be_bold and step.is_cut, False
        if is_bold:  # the first radius is a guess, which a whole step may prove wrong
            whole = model.step(BOLDNESS * self.radius)
            if not whole.is_cut and (point := self._taken(whole, GOOD)):
                return point
            step = model.step(self.radius)
        elif step.is_cut and self._is_wary and self.radius > (natural := model.natural_radius()):
            self.radius, step = natural, model.step(natural)
        while self._is_worth_trying(step):
            if point := self._taken(step, ENOUGH):
                return point
            self.radius = CUT * min(step.length, self.radius)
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
        if not step.gain > model.noise:
            self._untested += not abs(step.gain) < 0.7 * self._untested_gain
            self._untested_gain = abs(step.gain)
        return self._untested < 2 and bool(np.count_nonzero(model.target(step.scaled) != model.point.x))

    def _taken(self, step: Step, least_share: float) -> Point | None:
        """The end of the step, if it gains this share of what was predicted, or if values are too coarse to tell."""
        model, merit = self.model, self.model.merit(self.model.point)
        trial, is_bent = self._corrected(step, merit)
        fall, is_testable = merit - model.merit(trial), step.gain > model.noise
        if is_testable and not fall > least_share * step.gain:
            return None
        if not ((is_testable or fall >= -model.noise) and model.problem.differentiate(trial)):
            return None
        # A step may gain by shrinking a peak to nothing, but no slope would ever lead back from there.
        if self._refusals < MOST_REFUSALS and fall > ENOUGH * abs(merit) and model.loses_a_variable(trial):
            self._refusals += 1
            return None
        self._resize(step, trial, fall / step.gain if is_testable else 1.0, is_testable and not is_bent)
        if fall > 10 * model.noise:
            self._untested, self._untested_gain = 0, np.inf
        model.learn(step, trial)
        return trial

    def _resize(self, step: Step, trial: Point, ratio: float, is_straight: bool) -> None:
        self._stuck = self._stuck + 1 if step.is_cut and ratio <= GOOD else 0
        is_exact = is_straight and abs(ratio - 1) < EXACT
        is_in_residuals = self.model.norm.is_smooth and not trial.violation
        self._is_wary = is_in_residuals and not is_exact
        if ratio < POOR:
            self.radius = SHRINKING * min(step.length, self.radius)
        elif ratio > GOOD:
            self.radius = max(self.radius, (FAST_GROWTH if is_exact else GROWTH) * step.length)
        if is_in_residuals:  # the radius has their units, so it plunges with them
            self.radius *= min(FAST_GROWTH * (abs(trial.f) / (abs(self.model.point.f) + TINY)) ** 0.5 + EPS, 1.0)

    def _corrected(self, step: Step, merit: float) -> tuple[Point, bool]:
        """The end of the step, bent back into the valley or onto the constraints for as long as that pays."""
        model, tried, longest = self.model, step.scaled, step.length
        trial, least = self.evaluate(model.target(tried)), merit - POOR * step.gain
        wanted = merit - GOOD * step.gain if self._stuck >= STUCK and step.is_cut else least
        for _ in range(MOST_CORRECTIONS):
            reached = model.merit(trial)
            if reached <= wanted + model.noise or not (second := model.corrected(step, tried, trial)):
                break
            p, expected = second
            change = model.length(p - tried)
            if not (change <= longest and expected < min(least, reached - 0.1 * step.gain)):
                break
            other = self.evaluate(model.target(p))
            if not (model.merit(other) < reached or not trial.is_finite):
                break
            trial, tried, longest = other, p, SHRINKING * change
        return trial, tried is not step.scaled

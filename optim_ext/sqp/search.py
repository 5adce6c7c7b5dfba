"""Judges steps: the line search on a merit function, the tube round the feasible set, and the trust radius.

The merit function (see ``merit.py``) changes between searches, so it alone could cycle. The tube, a limit on the rows'
residual ``|r|``, prevents that: it narrows whenever the merit function, frozen afresh, has failed to fall.
"""

from dataclasses import dataclass

import numpy as np

from optim_ext.linalg.arrays import EPS, TINY, Vector, largest
from optim_ext.problem.point import Point
from optim_ext.problem.problem import Problem
from optim_ext.sqp.merit import Merit
from optim_ext.sqp.scaling import Scaling
from optim_ext.sqp.step import Step, Steps

SUFFICIENT = 1e-4  # the share of its predicted gain that a step must achieve
THINNEST_TUBE = 1e-10
SHORTEST = 1e-3  # an infeasible point that allows no more of its step than this is better restored


@dataclass(slots=True, eq=False, repr=False)
class Forecast:
    """What the model says of a whole step."""

    size: float
    distance: float  # |r| before it
    closing: float  # the rate at which |r| falls
    slope: float  # of the merit function
    noise: float  # in the merit function
    multipliers: Vector  # the merit function's, as is the penalty
    penalty: float
    weighted: Vector  # W r


@dataclass(slots=True, eq=False, repr=False)
class Trial:
    point: Point
    step: Step
    length: float
    row_change: Vector
    residual: Vector
    weighted: Vector  # W times the residual
    distance: float  # |residual|
    rise: float  # of the merit function
    climb: float  # of the objective


class Search:
    def __init__(
        self, problem: Problem, scaling: Scaling, radius: float, tube: float, merit: Merit, most_trials: int
    ) -> None:
        self._problem, self._scaling, self._most_trials = problem, scaling, most_trials
        self.radius, self._merit = radius, merit
        self.tube, self._first_tube = np.inf, tube  # the first step may widen it
        self.untested = 0  # steps in a row whose effect was lost in the noise
        self._last: tuple[Trial, Forecast] | None = None

    def along(self, point: Point, step: Step, steps: Steps) -> Trial | None:
        """An acceptable, differentiated point along the step; or None."""
        self._merit.freeze(point, step)
        forecast = self._forecast(point, step)
        self._adjust_tube(forecast.distance)
        if forecast.slope > forecast.noise and forecast.closing <= 0:
            return None
        length = first = min(1.0, 2.0 * self.radius / (forecast.size + TINY))
        for _ in range(self._most_trials):
            if not step.mu and length * forecast.size < 1e-16:
                break
            trial = self._try(point, step, length, forecast)
            accepted = trial if self._is_acceptable(trial, forecast) else None
            if accepted is None and length == first:
                accepted = self._try_corrected(point, trial, forecast, steps)
            if accepted is not None and self._problem.differentiate(accepted.point):
                self._conclude(accepted, forecast, is_whole=length == first)
                return accepted
            length *= self._backtrack(trial, forecast)
            if length < SHORTEST * first and forecast.distance > 1e-6 and not step.mu:
                break
        return None

    def restored_from(self, distance: float) -> None:
        """Narrows the tube after a restoration phase, so that the iterates do not go back to where it began."""
        if self.tube < np.inf:
            self.tube, self._last = min(self.tube, max(0.9 * distance, 0.1 * self.tube)), None

    def _forecast(self, point: Point, step: Step) -> Forecast:
        scaling, merit, distance = self._scaling, self._merit, _norm(step.residual)
        weighted, change = merit.weighted(step.residual), step.residual_change
        slope = step.slope + float(merit.multipliers @ change) + merit.penalty * float(weighted @ change)
        closing = -float(step.residual @ change) / (distance + TINY)
        noise = scaling.objective * self._problem.noise(point, scaling.user_multipliers(merit.multipliers))
        noise += 10 * EPS * (float(np.abs(merit.multipliers) @ (scaling.rows * np.abs(point.c))) + step.mu)
        return Forecast(largest(step.p), distance, closing, slope, noise, merit.multipliers, merit.penalty, weighted)

    def _adjust_tube(self, distance: float) -> None:
        if self.tube == np.inf:
            self.tube = max(self._first_tube, 2 * distance)
        elif self._last is not None:
            (trial, before), merit = self._last, self._merit
            if distance > max(0.99 * before.distance, 1e-3 * self.tube):  # it lingers
                reweighed = before.penalty / 2 * (merit.weighted(trial.residual) - trial.weighted)
                if float((merit.multipliers - before.multipliers + reweighed) @ trial.residual) + trial.rise > 0:
                    self.tube = max(self.tube / 2, 0.9 * distance)

    def _try(self, point: Point, step: Step, length: float, forecast: Forecast) -> Trial:
        scaling = self._scaling
        new = self._problem.evaluate(point.x + length * scaling.units * step.p)
        row_change = scaling.rows * (new.c - point.c)
        residual = step.residual + row_change - length * step.slack_change
        if step.loose is not None and np.count_nonzero(step.loose):  # for these the best slack is the nearest
            residual = np.where(step.loose, scaling.excess(new.c), residual)
        climb, weighted = scaling.objective * (new.f - point.f), self._merit.weighted(residual)
        mean_force = forecast.multipliers + forecast.penalty / 2 * (weighted + forecast.weighted)
        rise = climb + float((residual - step.residual) @ mean_force)
        if step.gap_rates is not None:
            rise -= step.mu * float(np.log1p(length * step.gap_rates).sum())
        return Trial(new, step, length, row_change, residual, weighted, _norm(residual), rise, climb)

    def _try_corrected(self, point: Point, failed: Trial, forecast: Forecast, steps: Steps) -> Trial | None:
        """A second-order correction, if the curvature of the rows is what spoilt the trial."""
        step = failed.step
        expected = step.residual + failed.length * step.residual_change
        error = failed.residual - expected
        if not (failed.point.is_finite and _norm(error) > 0.1 * forecast.distance):
            return None
        added = float(failed.residual @ failed.weighted) - float(expected @ self._merit.weighted(expected))
        if not failed.rise < forecast.penalty / 2 * added:
            return None
        corrected = steps.corrected(step, failed.length, error)
        if corrected is None or not 0 < largest(corrected.p - step.p) < forecast.size:
            return None
        trial = self._try(point, corrected, failed.length, forecast)
        return trial if self._is_acceptable(trial, forecast) else None

    def _is_acceptable(self, trial: Trial, forecast: Forecast) -> bool:
        step, tube, closed = trial.step, max(self.tube, THINNEST_TUBE), forecast.distance - trial.distance
        # Feasibility is worth a rise in the objective, but not one beyond all that the model could mean.
        if not trial.climb <= 100 * (1 + abs(step.slope) + abs(step.curvature) + forecast.distance) + forecast.noise:
            return False
        if forecast.distance > tube:
            return closed >= SUFFICIENT * trial.length * forecast.closing
        if trial.distance > tube:
            return False
        if trial.rise <= SUFFICIENT * trial.length * forecast.slope + forecast.noise:
            return True
        # A step whose work is to restore feasibility is judged by that, at the price of a narrower tube.
        is_restoring = step.slope > -1e-2 * forecast.distance**2 and forecast.distance > 1e-12
        if is_restoring and closed >= 0.3 * trial.length * forecast.closing > 0:
            self.tube = (self.tube + trial.distance) / 2
            return True
        return False

    def _backtrack(self, trial: Trial, forecast: Forecast) -> float:
        """By how much to shorten a step: to the least of the parabola through the merit's values, within limits."""
        if not trial.point.is_finite:
            return 0.25
        factor, fall, allowed = 0.5, -forecast.slope * trial.length, max(self.tube, forecast.distance)
        if trial.rise > 0 < fall:
            factor = fall / (2 * (trial.rise + fall))
        if trial.distance > 2 * allowed:
            factor = min(factor, (allowed / trial.distance) ** 0.5)
        return min(factor, 0.5) if factor > 0.1 else 0.1

    def _conclude(self, trial: Trial, forecast: Forecast, is_whole: bool) -> None:
        """Updates the radius, from how the step's gain compares with the forecast."""
        taken, has_closed = trial.length * forecast.size, trial.distance < forecast.distance / 2
        if not is_whole:
            self.radius = max(2.0 * taken, self.radius / 10)
        elif trial.step.is_truncated:
            self.radius = self._radius_after_truncation(trial, forecast, has_closed)
        elif has_closed or trial.rise <= 0.25 * trial.length * forecast.slope + forecast.noise:
            self.radius = max(self.radius, 4.0 * taken)
        is_untested = abs(trial.rise) <= forecast.noise and not (has_closed and forecast.distance > 1e-14)
        self.untested = self.untested + 1 if is_untested else 0
        self._last = trial, forecast

    def _radius_after_truncation(self, trial: Trial, forecast: Forecast, has_closed: bool) -> float:
        """By actual over predicted reduction: of the merit function or, if the rows were relaxed, of ``|r|``."""
        step, length, change = trial.step, trial.length, trial.step.residual_change
        taken = length * forecast.size
        if step.is_relaxed:
            ratio = (forecast.distance - trial.distance) / (forecast.distance - _norm(step.residual + length * change))
            return 2 * taken if ratio > 0.5 else taken / 4 if ratio < 0.1 else self.radius
        curvature = step.curvature + forecast.penalty * float(change @ self._merit.weighted(change))
        predicted = length * (forecast.slope + length * curvature / 2)
        ratio = trial.rise / predicted if predicted < -forecast.noise else 0.0
        return 4 * taken if abs(ratio - 1) < 0.1 else taken if ratio > 0.5 or has_closed else self.radius


def _norm(values: Vector) -> float:
    return float(values @ values) ** 0.5

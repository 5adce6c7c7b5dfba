"""Judges steps: the merit function, the tube round the feasible set, and the trust radius.

With ``r`` the rows' residuals against their slacks, the merit function is the augmented Lagrangian

    f - mu * sum(log(gaps)) + y'r + penalty * r'r / 2,

where ``y``, the subproblem's multipliers, is frozen during a search. A trial thus costs function values alone, and
full steps are accepted near a solution. Since ``y`` changes between searches, the merit function alone could cycle.
The tube, a limit on ``|r|``, prevents that: it narrows whenever the merit with the new multipliers has failed to fall.
"""

from dataclasses import dataclass

import numpy as np

from optim_ext.linalg.arrays import EPS, TINY, Vector, largest
from optim_ext.problem.point import Point
from optim_ext.problem.problem import Problem
from optim_ext.sqp.scaling import Scaling
from optim_ext.sqp.step import Step, Steps
from optim_ext.sqp.tune import DEBUG, T

SUFFICIENT = 1e-4  # share of the predicted fall that a step must achieve


@dataclass(slots=True)
class Trial:
    point: Point
    step: Step
    length: float
    row_change: Vector
    residual: Vector
    distance: float  # |residual|
    rise: float  # of the merit function
    climb: float  # of the objective


class Search:
    def __init__(self, problem: Problem, scaling: Scaling, radius: float, penalty: float, most_trials: int) -> None:
        self._problem, self._scaling, self._most_trials = problem, scaling, most_trials
        self.radius, self._penalty = radius, penalty
        self.tube = np.inf
        self._last: tuple[Trial, float] | None = None
        self.untested = 0  # steps in a row whose effect was lost in the noise

    def along(self, point: Point, step: Step, steps: Steps) -> Trial | None:
        """An acceptable, differentiated point along the step; or None."""
        size, distance = largest(step.p), _norm(step.residual)
        slope = self._descent_slope(step, distance)
        self._adjust_tube(step, distance)
        noise = self._scaling.objective * self._problem.noise(point, self._scaling.user_multipliers(step.y))
        noise += 10 * EPS * float(np.abs(step.y) @ (self._scaling.rows * np.abs(point.c))) + 10 * EPS * step.mu
        length = first = min(1.0, T("over", 2.0) * self.radius / (size + TINY))
        if DEBUG: print(f"   p {size:.2e} rad {self.radius:.1e} dist {distance:.2e} tube {self.tube:.1e} pen {self._penalty:.1e} slope {slope:.2e} y {largest(step.y):.1e} cvx {step.is_convex}")
        closing = -float(step.residual @ step.residual_change) / (distance + TINY)
        if slope > noise and closing <= 0:
            return None
        for _ in range(self._most_trials):
            trial = self._try(point, step, length)
            if np.array_equal(trial.point.x, point.x) and not step.mu:
                return None
            good = self._is_acceptable(trial, distance, slope, closing, noise)
            if not good and length == first and trial.point.is_finite and trial.distance > 0 and T("soc", 1):
                error = trial.residual - step.residual - length * step.residual_change
                if _norm(error) > T("socmin", 0.1) * distance and (second := steps.corrected(step, length, error)):
                    if 0 < largest(second.p - step.p) < T("socmax", 1.0) * size and self._promises(trial, step, distance, slope, error):
                        corrected = self._try(point, second, length)
                        if good := self._is_acceptable(corrected, distance, slope, closing, noise):
                            trial = corrected
            if DEBUG: print(f"      len {length:.2e} rise {trial.rise:.2e} dist {trial.distance:.2e} {good} {trial.step is not step}")
            if good and self._problem.differentiate(trial.point):
                self._conclude(trial, length == first, size, distance, slope, noise)
                return trial
            length *= self._backtrack(trial, slope, distance)
            if length < T("minlen", 1e-3) * first and distance > 1e-6 and not step.mu or length * size < 1e-16:
                break
        return None

    def restart(self, distance: float) -> None:
        """Narrows the tube after a restoration phase, so that the iterates cannot go back where it began."""
        self.tube, self._last = min(self.tube, max(0.9 * distance, 0.1 * self.tube) if self.tube < np.inf else np.inf), None

    def _promises(self, trial: Trial, step: Step, distance: float, slope: float, error: Vector) -> bool:
        """Whether the trial would be acceptable without the error in its rows."""
        rest = trial.residual - error
        return trial.rise - self._penalty / 2 * (trial.distance**2 - float(rest @ rest)) < 0 or T("socall", 0)

    def _descent_slope(self, step: Step, distance: float) -> float:
        """Sets the penalty, high enough for the step to go well down the merit function, and returns the slope."""
        lagrangian = step.slope + float(step.y @ step.residual_change)
        closing = -float(step.residual @ step.residual_change)
        floor = T("penfloor", 0.001) * float(np.abs(step.y).mean()) if step.y.size else 0.0
        self._penalty = max(self._penalty / T("pendecay", 4.0), floor, TINY)
        if closing > 0:
            needed = (lagrangian + 0.5 * max(step.curvature, 0.0) * (not step.mu)) / closing
            if needed > 0 and distance > 1e-14:
                self._penalty = max(self._penalty, 2 * needed)
        return lagrangian - self._penalty * closing

    def _adjust_tube(self, step: Step, distance: float) -> None:
        if self.tube == np.inf:
            self.tube = max(T("tube0", 1.0) * np.sqrt(step.y.size), T("tube1", 2.0) * distance)
        elif self._last is not None:
            trial, before = self._last
            fall = -trial.rise
            if float((step.y - trial.step.y) @ trial.residual) > fall and distance > T("tubeprog", 0.99) * before and distance > T("tubenear", 1e-3) * self.tube:
                self.tube = max(T("tubeshrink", 0.5) * self.tube, 0.9 * distance)

    def _try(self, point: Point, step: Step, length: float) -> Trial:
        scaling = self._scaling
        new = self._problem.evaluate(point.x + length * scaling.units * step.p)
        row_change = scaling.rows * (new.c - point.c)
        residual = step.residual + row_change - length * step.slack_change
        if not step.mu and np.count_nonzero(step.y) < step.y.size:  # with no multiplier, the best slack is the nearest
            residual = np.where(step.y == 0, scaling.excess(new.c), residual)
        distance, change = _norm(residual), residual - step.residual
        rise = climb = scaling.objective * (new.f - point.f)
        rise += float(change @ (step.y + self._penalty / 2 * (residual + step.residual)))
        if step.gap_rates is not None:
            rise -= step.mu * float(np.log1p(length * step.gap_rates).sum())
        return Trial(new, step, length, row_change, residual, distance, rise, climb)

    def _is_acceptable(self, trial: Trial, distance: float, slope: float, closing: float, noise: float) -> bool:
        if not trial.point.is_finite:
            return False
        # Feasibility is worth a rise in the objective, but not one beyond all that the model could mean.
        if trial.climb > T("climb", 100.0) * (1 + abs(trial.step.slope) + abs(trial.step.curvature) + distance):
            return False
        if distance > max(self.tube, 1e-10):
            return trial.distance <= distance - SUFFICIENT * trial.length * closing
        if trial.distance > max(self.tube, 1e-10):
            return False
        if trial.rise <= SUFFICIENT * trial.length * slope + noise:
            return True
        # A step whose work is to restore feasibility is judged by that, at the price of a narrower tube.
        if T("htype", 1) and trial.step.slope > -T("hsw", 1e-2) * distance**2 and distance > 1e-12 and trial.distance <= distance - T("hfrac", 0.3) * trial.length * closing and closing > 0:
            self.tube = 0.5 * (self.tube + trial.distance)
            return True
        return False

    def _backtrack(self, trial: Trial, slope: float, distance: float) -> float:
        """By how much to shorten a step: to the least of the parabola through the merit's values, within limits."""
        if not trial.point.is_finite:
            return 0.25
        factor = 0.5
        if trial.rise > 0 > slope:
            factor = -slope * trial.length / (2 * (trial.rise - slope * trial.length))
        if trial.distance > 2 * max(self.tube, distance):
            factor = min(factor, float(np.sqrt(max(self.tube, distance) / trial.distance)))
        return min(max(factor, 0.1), 0.5)

    def _conclude(self, trial: Trial, is_whole: bool, size: float, distance: float, slope: float, noise: float) -> None:
        taken = trial.length * size
        if not is_whole:
            self.radius = max(T("radcut", 2.0) * taken, T("radmin", 0.1) * self.radius)
        elif trial.rise <= T("radgood", 0.25) * trial.length * slope + noise or trial.distance < 0.5 * distance:
            self.radius = max(self.radius, T("radgrow", 4.0) * taken)
        self.untested = self.untested + 1 if abs(trial.rise) <= noise and trial.distance >= 0.5 * distance else 0
        self._last = trial, distance


def _norm(values: Vector) -> float:
    return float(values @ values) ** 0.5

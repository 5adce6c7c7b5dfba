"""The line search of the small path, on the merit function ``f + weights @ violations``.

The first trial stays within a trust radius. A step that the model made too short is lengthened, as in a weak Wolfe
search, and one that the rows' curvature spoils gets a second-order correction.
"""

import numpy as np

from optim_ext.dense.subproblem import Step, Subproblem
from optim_ext.linalg.arrays import Dense, Vector, largest
from optim_ext.problem.point import Point
from optim_ext.problem.problem import Problem

SUFFICIENT, STILL_STEEP = 1e-4, 0.7  # shares of the fall that the slope promises
MARGIN = 1.5  # of a row's weight over its multiplier
SHORTEST_CUT, LONGEST_CUT, MOST_STRETCH = 0.1, 0.5, 30.0
GROWTH = 4.0  # of the radius, over a step that was taken whole
SHARP = 8.0  # times its curved part, a step's change of slope: a parabola has 2, and x**k has k
MOST_CORRECTIONS = 3
WILD = 30.0
BLOCKED = 1e-3  # an infeasible point that allows no more of its first trial than this is better restored


class Search:
    def __init__(self, problem: Problem, subproblem: Subproblem, radius: float, most_trials: int) -> None:
        self._problem, self._subproblem, self._most_trials = problem, subproblem, most_trials
        self.radius, self._weights = radius, np.zeros(problem.m)
        self._is_curved = np.count_nonzero(problem.is_linear) < problem.m
        self.is_lopsided = False  # after a search that failed: whether even its short trials belied the slope
        self.taken = 0.0  # the latest step, in lengths
        self.bend = 0.0  # after a search that failed: the curvature that it met, times the squared lengths
        self.fall, self.was_cut = 0.0, False  # of the merit function in the latest search; and whether that backtracked

    def along(
        self, point: Point, step: Step, root: Dense, noise: float, is_feasible: bool
    ) -> tuple[Point, Vector] | None:
        """A differentiated point that is acceptable, and the ``u`` that leads there; or None."""
        problem, penalty = self._problem, 0.0
        if problem.m:  # Powell's rule, which lets a weight fall by half at a time
            forces = np.abs(step.y)
            self._weights = np.maximum(MARGIN * forces, 0.5 * (self._weights + forces))
            penalty = float(self._weights.dot(self._subproblem.violations(point)))
        self._point, self._merit, self.bend, self.met_singularity = point, point.f + penalty, 0.0, False
        slope = min(float(point.gradient.dot(step.p)) - penalty, -step.gain / 2)
        size = largest(step.p / problem.domain.lengths(point.x))
        if not size:
            return None
        length = first = min(1.0, self.radius / size)
        for _ in range(self._most_trials):
            trial, rise = self._try(step, length)
            u, enough = length * step.u, SUFFICIENT * length * slope + noise
            if length == first and rise <= STILL_STEEP * length * slope < -10 * noise:
                length, trial, rise = self._stretched(step, length, trial, rise, slope)
                u = length * step.u
            elif length == first and enough < rise < np.inf and self._is_curved and self._subproblem.working.size:
                u, trial, rise = self._corrected(step, root, length, trial, rise)
            is_acceptable = rise <= enough and problem.differentiate(trial)
            if (
                length >= 1
                and (is_acceptable or rise <= enough or not trial.is_finite)
                and self._is_singular(step, trial)
            ):
                return None
            if is_acceptable:
                self.taken = taken = length * size
                self.fall, self.was_cut = -rise, length < first
                self.radius = max(self.radius, GROWTH * taken) if length >= first else max(2 * taken, self.radius / 10)
                return trial, u
            curved = rise - slope * length
            cut = -0.5 * slope * length / curved if 0 < curved < np.inf else LONGEST_CUT**2
            self.is_lopsided = length < first and curved > SHORTEST_CUT * -slope * length
            last_bend, self.bend = self.bend, 2 * curved / (length * size) ** 2 if curved < np.inf else 0.0
            # The parabola's promise is believed once two trials agree on it: up a steep wall they do not.
            promised = -slope * length * (cut if self.bend > LONGEST_CUT * last_bend > 0 else max(cut, SHORTEST_CUT))
            if promised <= noise or (length < BLOCKED * first and not is_feasible):
                break
            length *= min(max(cut, SHORTEST_CUT), LONGEST_CUT)
        return None

    def _try(self, step: Step, length: float, correction: Vector | None = None) -> tuple[Point, float]:
        """The point at this multiple of the step, and the rise in the merit function there."""
        x = self._point.x + (step.p if length == 1 else length * step.p)
        x = x if correction is None else x + correction
        trial = self._problem.evaluate(self._subproblem.landed(x) if length >= 1 else x)
        if trial.violation and trial.is_finite:
            if trial.violation > WILD * max(self._point.violation, 1.0) and self._is_wild(trial):
                return trial, np.inf
            return trial, trial.f + float(self._weights.dot(self._subproblem.violations(trial))) - self._merit
        return trial, trial.f - self._merit

    def _is_wild(self, trial: Point) -> bool:
        """Whether some row is violated by far more than its slopes could explain. Its weight may still be zero."""
        point = self._point
        explained = point.violations + np.abs(point.jacobian).dot(np.abs(trial.x - point.x))
        return bool(np.count_nonzero(trial.violations > WILD * np.maximum(explained, 1.0)))

    def _stretched(
        self, step: Step, length: float, trial: Point, rise: float, slope: float
    ) -> tuple[float, Point, float]:
        """Goes on towards the least of the parabola, for as long as the merit function falls nearly as fast as ever."""
        longest = min(self._subproblem.longest(step), MOST_STRETCH**3 * length)
        while rise <= STILL_STEEP * length * slope and length < longest:
            curved = rise - slope * length
            further = min(
                length * (min(-0.5 * slope * length / curved, MOST_STRETCH) if curved > 0 else MOST_STRETCH), longest
            )
            other, other_rise = self._try(step, further)
            if not other_rise < rise:
                break
            length, trial, rise = further, other, other_rise
        return length, trial, rise

    def _corrected(
        self, step: Step, root: Dense, length: float, trial: Point, rise: float
    ) -> tuple[Vector, Point, float]:
        """The step bent back onto the working rows, if their curvature is what spoilt it and that is better."""
        point, u, change, other = self._point, length * step.u, 0.0 * step.u, trial
        if trial.f - point.f + float(step.y.dot(trial.c - point.c)) < length * step.gap:
            for _ in range(MOST_CORRECTIONS):
                change = change + self._subproblem.correction(step, length, other.c)
                if not 0 < change.dot(change) < u.dot(u):
                    break
                last, (other, other_rise) = other, self._try(step, length, root.dot(change))
                if other_rise < min(rise, 0.0):
                    return u + change, other, other_rise
                if not other.violation < LONGEST_CUT * last.violation:
                    break
        return u, trial, rise

    def _is_singular(self, step: Step, trial: Point) -> bool:
        """Whether a trial has put variables on bounds where the functions fail, or turn far faster than a parabola."""
        problem, point = self._problem, self._point
        if not problem.domain.is_bounded:
            return False
        move = trial.x - point.x
        landed = ((trial.x == problem.xl) | (trial.x == problem.xu)) & (move != 0)
        if not np.count_nonzero(landed):
            return False
        if trial.is_differentiated:
            before, after = point.lagrangian_gradient(step.y), trial.lagrangian_gradient(step.y)
            curved = trial.f - point.f + float(step.y.dot(trial.c - point.c)) - float(before.dot(move))
            turns = (after - before) * move  # of a parabola, these add up to twice its curved part
            landed &= (after * move > 0) & (turns.sum() > SHARP * abs(curved) + problem.noise(point, step.y))
        self.met_singularity = self._subproblem.keep_off_bounds(landed)
        return self.met_singularity

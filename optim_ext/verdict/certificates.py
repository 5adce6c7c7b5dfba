"""The certificates of feasibility and of success, for every method. ``docs/results.md`` states them for users.

Success rests on the gain that is left: what a model with measured curvature still predicts, or else what the slopes
could give over the variables' lengths. Either is in the objective's units, and so is the scale that it is held against.
"""

from dataclasses import dataclass

import numpy as np

from optim_ext.linalg.arrays import EPS, TINY, Vector, largest
from optim_ext.linalg.magnitude import Magnitude
from optim_ext.problem.point import Point
from optim_ext.problem.problem import Problem
from optim_ext.verdict.settings import Settings

LEAST_VALUE = 1e-3  # |f| may cap the scale, which only makes the test stricter, but not below this
GAIN_MADE = 1e-3  # the share of the run's gain that counts in the scale, for a minimum with no curvature
POLISHED = 1e-4  # of a negligible gain: with no more left than this, a last step would not be worth its cost
AT_LIMIT = 1e-6  # of the scale: the gain that may be left at a point that no step can improve
WORST_NOISE = 0.05  # of the objective's scale: beyond this, noise leaves nothing that could be called optimal
FLATTENED = 1e-4  # a row whose slopes vanish keeps this share of the change that it first had
LOUDER = 1e3  # the most by which a row's noise may grow from the start's, and still excuse a violation
ACTIVE = 1e-2  # in lengths: the distance of a bound that is reported as holding its variable


@dataclass(slots=True, eq=False, repr=False)
class Verdict:
    optimal: bool
    feasible: bool
    error: float  # about the distance to the solution, in lengths
    residual: Vector  # grad f + J'y
    y: Vector
    z: Vector | float = 0.0  # the bounds' multipliers
    gain: float = np.inf  # that a model with measured curvature predicts
    noisy: bool = False  # optimal only within the noise


class Certificates:
    """Judges the iterates of one run in their order."""

    def __init__(self, problem: Problem, settings: Settings, start: Point) -> None:
        self._problem, self._settings, self._first_f = problem, settings, start.f
        self._start = self._point = self._previous = start
        self._bend: float | None = (
            0.0  # the objective's curvature times the squared lengths; None if not yet worked out
        )
        self._last_bend: float | None = None
        self._first_rows: tuple[Vector, Vector] | None = None  # for each: the least change, and the most noise
        self._was_negligible = self._is_negligible = False  # the gain at the previous iterate, and at this one

    def move_to(self, point: Point) -> None:
        if point is not self._point:
            self._previous, self._point, self._last_bend, self._bend = self._point, point, self._bend, None
            self._was_negligible, self._is_negligible = self._is_negligible, False

    def note_bend(self, bend: float) -> None:
        """Takes the curvature that a method has measured at the latest iterate, times the squared lengths."""
        self._bend = bend

    def allowed_violations(self, point: Point, looseness: float = 1.0) -> Vector:
        """The tolerance times each row's change over the lengths, though never times more than 1; and its noise."""
        problem = self._problem
        changes, noise = Magnitude(point.jacobian).times(problem.domain.lengths(point.x)), problem.row_noise(point)
        if self._first_rows is None:
            start = self._start
            first = Magnitude(start.jacobian).times(problem.domain.lengths(start.x))
            # A row that no free variable moves has terms that cannot be seen from here.
            least = np.where(first > 0, FLATTENED * first, 1.0 if problem.domain.fixed.size else 0.0)
            self._first_rows = least, FLATTENED + LOUDER * (EPS * first + problem.row_noise(start))
        least, most_noise = self._first_rows
        tolerance = looseness * self._settings.feasibility_tolerance
        noise = np.minimum(
            noise, most_noise + LOUDER * EPS * np.abs(point.c)
        )  # or an x that ran away would excuse anything
        return tolerance * np.minimum(np.maximum(changes, least), 1.0) + noise

    def is_feasible(self, point: Point, looseness: float = 1.0) -> bool:
        problem, jacobian = self._problem, point.jacobian
        if not point.violation:
            return True
        if problem.small and not problem.sharpenings and problem.measured_noise is None:  # most fail by far
            terms = float(point.c.dot(point.c) + np.vdot(jacobian, jacobian) * point.x.dot(point.x)) ** 0.5
            if point.violation > looseness * self._settings.feasibility_tolerance + 10 * EPS * terms:
                return False
        return not np.count_nonzero(point.violations > self.allowed_violations(point, looseness))

    def ceiling(self) -> float:
        """A bound on ``scale`` that costs nothing."""
        return max(abs(self._point.f), LEAST_VALUE)

    def scale(self) -> float:
        """What a gain is held against."""
        return min(self.span(), self.ceiling())

    def judge(self, y: Vector, gain: float, gap: float) -> Verdict:
        """The verdict on the latest iterate, where a model with measured curvature predicts this ``gain``.

        ``gap`` is what an interior point gives up by keeping off its limits.
        """
        point, settings = self._point, self._settings
        if y.size and not np.count_nonzero(point.gradient):
            y = np.zeros(y.size)  # nothing to balance
        residual, feasible, scale = point.lagrangian_gradient(y), self.is_feasible(point), self.scale() + TINY
        slope, z = self._slope(y, residual)
        error = min(slope / scale, max((gain / scale) ** 0.5, gap / scale))
        optimal = feasible and slope <= settings.tolerance * scale
        if gain < np.inf and gap <= settings.tolerance * scale:
            optimal |= self.accepts(y, gain, scale) and feasible
        return Verdict(optimal, feasible, error, residual, y, z, gain + gap)

    def accepts(self, y: Vector, gain: float, scale: float) -> bool:
        """Whether a gain is negligible, and the one step that would take most of it has been made or is not needed."""
        negligible = self._settings.gain_tolerance * scale
        self._is_negligible = gain <= negligible + self.excused(y, in_values=bool(self._point.errors))
        return gain <= POLISHED * negligible or (self._is_negligible and self._was_negligible)

    def judge_at_limit(self, verdict: Verdict) -> Verdict:
        """The verdict on an iterate that no step can improve, once its noise has been measured."""
        point, y = self._point, verdict.y
        scale, noise, feasible = self.scale(), self.excused(y), self.is_feasible(point, looseness=10)
        share, (slope, z) = max(AT_LIMIT, self._settings.gain_tolerance), self._slope(y, verdict.residual)
        # Slopes are known no better than the values that they were differenced from, or than their terms.
        blur = min(self._slope_noise(y), WORST_NOISE * scale)
        optimal = feasible and (verdict.gain <= share * scale + noise or slope <= 3 * share * scale + blur + noise)
        noisy = optimal and min(verdict.gain, slope) > self._settings.gain_tolerance * scale and noise > share * scale
        return Verdict(optimal, feasible, verdict.error, verdict.residual, y, z, verdict.gain, noisy)

    def excused(self, y: Vector, in_values: bool = True) -> float:
        """The gain that is lost in the noise. While exact gradients show the way, that of ``f`` does not count."""
        problem, point = self._problem, self._point
        noise = problem.noise(point, y) if in_values else 0.0
        noise += float(np.abs(y).dot(problem.row_noise(point))) if y.size else 0.0
        return noise if noise <= WORST_NOISE * max(self.scale(), self._first_f - point.f) else 0.0

    def span(self) -> float:
        """How much the objective changes over the variables' lengths."""
        point, lengths = self._point, self._problem.domain.lengths(self._point.x)
        if self._bend is None:
            step = point.x - self._previous.x
            change, share = point.gradient - self._previous.gradient, step / lengths
            is_smooth = self._problem.norm is None or point.weights is point.outputs
            self._bend = is_smooth * abs(float(step.dot(change))) / (float(share.dot(share)) / step.size + TINY)
            if self._last_bend and largest(share) < ACTIVE:  # a short step along a valley does not show its walls
                self._bend = max(self._bend, self._last_bend / 2)
        slopes = np.abs(point.gradient)
        if self._problem.norm is not None:  # the terms of a fit's gradient cancel at its solution
            slopes = Magnitude(point.output_jacobian).weighted(point.weights)
        return max(float(slopes.dot(lengths)) + self._bend, GAIN_MADE * (self._first_f - point.f))

    def _slope(self, y: Vector, residual: Vector) -> tuple[float, Vector | float]:
        """The most that could be gained, to first order, within the lengths; and the bounds' multipliers."""
        problem, point = self._problem, self._point
        reach: Vector = problem.domain.lengths(point.x)
        z: Vector | float = 0.0
        if problem.domain.is_bounded:
            room = problem.domain.room_downhill(point.x, residual)
            z, reach = np.where(room < ACTIVE * reach, -residual, 0.0), np.minimum(reach, room)
        slope = float(np.abs(residual).dot(reach))
        if y.size:
            slack = np.where(y > 0, problem.cu - point.c, np.where(y < 0, point.c - problem.cl, 0.0))
            slope += float(np.abs(y).dot(np.maximum(np.abs(slack) - problem.row_noise(point), 0.0)))
            # Huge multipliers that cancel prove nothing: their rounding alone could balance the gradient.
            slope += np.spacing(largest(Magnitude(point.jacobian).weighted(y) * reach))
        return slope, z

    def _slope_noise(self, y: Vector) -> float:
        problem, point = self._problem, self._point
        lengths = problem.domain.lengths(point.x)
        noise = 0.0
        for k, error in point.errors.items():
            noise += (
                2 * float(np.abs(problem.weights_of(k, point, y)) @ error.noise) * float(lengths @ (1 / error.steps))
            )
        return noise

"""BOX: minimises one augmented Lagrangian within the bounds, by a trust-region method whose region is a box too."""

from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

from optim_ext.auglag.curvature import Curvature
from optim_ext.auglag.lagrangian import AugmentedLagrangian
from optim_ext.auglag.model import Expansion, Model
from optim_ext.auglag.quacan import Effort, Quacan
from optim_ext.auglag.scales import Scales
from optim_ext.derivatives.noise import finds_noise
from optim_ext.linalg.arrays import EPS, TINY, Mask, Vector, largest
from optim_ext.problem.point import Point
from optim_ext.verdict.certificates import AT_LIMIT, Verdict
from optim_ext.verdict.monitor import Monitor

MOST_STEPS, MOST_GROWTH = 50, 100.0  # on one augmented Lagrangian: trial steps, and the growth of x
EARLY_STEPS = 5  # a start is often a special point, such as zero, at which rows are flat
FIRST_RADIUS, FRESH_RADIUS, LEAST_RADIUS, MOST_RADIUS = 0.9, 1e-4, 1e-15, 1e10  # times each variable's size
ACCEPTABLE, POOR, GOOD = 0.01, 0.25, 0.7  # ratios of the actual to the predicted fall
LOOSEST = 10.0  # a large problem's radius follows its steps down to this many times their length
CORRECTION_REACH, CORRECTION_PRODUCTS = 1.5, 100
WORTHWHILE = 0.01  # what a correction must promise, beside the step's own promise
SHORT = 1e-5  # a step that tests the gradients and not the curvature
TESTABLE = 5.0  # times the noise
INEXACTNESS = 0.1  # of the dual step: see _is_minimised
ROUGHLY_STATIONARY = 0.01  # a typical slope, beside the objective's scale
ASTRAY = 3.0  # times the first violation, and at least a row's whole scale
MOST_IDLE_STEPS, MOST_IDLE_FAILURES = 3, 10  # among those whose predicted fall is lost in the noise
SMALL_REDUCTION, LARGE_REDUCTION = 1e-7, 0.1  # in a small problem, products are cheap beside evaluations
MOST_PRODUCTS = 5000
CONFINED_FACES = 12  # while the radius limits the steps, the model's exact minimum is of little worth


class Ending(Enum):
    OPTIMAL = auto()  # for the whole problem
    MINIMISED = auto()  # well enough to update the multipliers
    UNFINISHED = auto()
    STUCK = auto()
    ASTRAY = auto()  # the objective falls faster than the penalty rises
    TRESPASSING = auto()  # the penalty is too weak to hold the rows that must be kept feasible
    OUTGROWN = auto()  # the variables or the rows' slopes have grown by orders of magnitude


@dataclass(slots=True, eq=False, repr=False)
class Proposal:
    s: Vector
    y: Vector  # the model's multipliers after the step
    length: float  # relative to the variables' sizes
    predicted: float  # the model's fall
    noise: float  # a fall that is too small to be seen
    is_minimum: bool  # of the model, and not just of its part within the radius

    @property
    def is_testable(self) -> bool:
        return self.predicted > TESTABLE * self.noise

    def ratio(self, fall: float) -> float:
        """The actual over the predicted fall. It tends to 1 where both are lost in the noise."""
        return (fall + self.noise) / (self.predicted + self.noise)


@dataclass(slots=True, eq=False, repr=False)
class _Course:
    """One minimisation: where it began, how far it may stray, and whether it is still getting anywhere."""

    start: Point
    y: Vector
    tolerated: float  # the violation beyond which it is astray
    sizes: Vector  # of the variables at the start
    idle_steps: int = 0
    idle_failures: int = 0
    least_error: float = np.inf

    def fails_in_vain(self, step: Proposal) -> bool:
        self.idle_failures += not step.is_testable
        return self.idle_failures >= MOST_IDLE_FAILURES

    def steps_in_vain(self, step: Proposal, verdict: Verdict, has_room: bool) -> bool:
        """A step that values cannot test is idle, unless the error falls or the next ``has_room`` to be longer."""
        useful = step.is_testable or verdict.error < 0.9 * self.least_error or (has_room and not step.is_minimum)
        self.idle_steps = 0 if useful else self.idle_steps + 1
        self.least_error = min(self.least_error, verdict.error)
        return self.idle_steps >= MOST_IDLE_STEPS


class Box:
    """Holds the iterate, its multipliers and the radius from one augmented Lagrangian to the next."""

    def __init__(self, monitor: Monitor, scales: Scales, curvature: Curvature, start: Point, y: Vector) -> None:
        self.problem, self.monitor, self.scales, self.curvature = monitor.problem, monitor, scales, curvature
        self.point, self.y = start, y
        self.radius = monitor.settings.initial_radius or FIRST_RADIUS
        self.trespassers: Mask = np.zeros(y.size, bool)
        self._wary = False  # the last step failed, so the next does not widen the region again
        self._confined = True  # the last step went far into the region
        self._longest = 0.0  # step on the latest augmented Lagrangian
        n, small = self.problem.n, self.problem.small
        products = 20 * n + 50 if small else min(5 * n, MOST_PRODUCTS)
        self._effort = Effort(
            SMALL_REDUCTION if small else LARGE_REDUCTION, products, monitor.settings.deadline, not small
        )

    def minimise(self, lagrangian: AugmentedLagrangian, guarded: Mask) -> Ending:
        """``guarded`` marks the rows at whose limits a step must stop short."""
        course, expansion = self._begin(), None
        for _ in range(MOST_STEPS):
            point, is_new = self.point, expansion is None
            expansion = expansion or Expansion.about(point, self.y, self.curvature.model(point, self.y), self.scales)
            step = self._propose(lagrangian, expansion)
            if is_new:
                best_y = step.y  # those of a step that has been cut back are worse
                if (is_finished := self._is_finished(step)) is not None:
                    if is_finished:
                        return Ending.OPTIMAL
                    expansion = None
                    continue
            if not step.length > EPS:
                return self._stuck(best_y)
            if self._trespasses(step, guarded):
                return Ending.TRESPASSING
            trial, ratio = self._try(lagrangian, expansion, step)
            if self._mends_model(step, ratio):
                expansion = None
            elif ratio >= ACCEPTABLE and trial.f < point.f and self._violation(trial) > course.tolerated:
                return self._turn_back(course, step)
            elif ratio >= ACCEPTABLE and self.problem.differentiate(trial):
                expansion = None
                if ending := self._accept(lagrangian, course, step, trial, ratio):
                    return ending
            else:
                self.radius, self._wary = step.length / 4, True
                if self.radius < LEAST_RADIUS or course.fails_in_vain(step):
                    return self._stuck(best_y)
        return Ending.UNFINISHED

    def move(self, point: Point, y: Vector) -> Verdict:
        self.point, self.y = point, y
        self.monitor.advance()
        return self.monitor.judge(point, y)

    def noise(self, y: Vector) -> float:
        """A change in the augmented Lagrangian that is too small to believe."""
        rows = float(np.abs(y) @ (np.abs(self.point.c) + self.scales.rows))
        return max(self.problem.noise(self.point, y) + 10 * EPS * rows, TINY)

    def projected(self, gradient: Vector) -> Vector:
        """Without the components that point at a bound which has been reached, and in the variables' own sizes."""
        x = self.point.x
        return gradient * np.where(gradient > 0, x > self.problem.xl, x < self.problem.xu) * self.scales.sizes(x)

    def _begin(self) -> _Course:
        if self._longest and not self.problem.small:  # a tight region lets the model leave out more rows
            self.radius = min(self.radius, LOOSEST * self._longest)
        self.radius, self._longest = max(self.radius, FRESH_RADIUS), 0.0
        tolerated = max(1.0, ASTRAY * self._violation(self.point))
        return _Course(self.point, self.y, tolerated, self.scales.sizes(self.point.x))

    def _propose(self, lagrangian: AugmentedLagrangian, expansion: Expansion) -> Proposal:
        shift: Vector | float = 0.0
        effort = self._effort
        if not self.problem.small:
            # CG would find the sides of the region one after another. This shift keeps most variables off them.
            shift = np.abs(self.point.lagrangian_gradient(self.y)) / (self.radius * expansion.sizes)
            expansion = expansion.damped(shift)
            effort = replace(effort, faces=CONFINED_FACES) if self._confined else effort
        model = Model(lagrangian, expansion, self.point.c, self.radius)
        quacan = Quacan(model, *self._region(self.radius * expansion.sizes), effort)
        step = quacan.improve(model.origin())
        y, length = model.multipliers(step), largest(step.s / expansion.sizes)
        self._confined = length > self.radius / 2
        is_minimum = length < 0.99 * self.radius and (quacan.converged or self.problem.small)
        predicted = float(step.s @ (shift * step.s)) / 2 - step.value
        return Proposal(step.s, y, length, predicted, self.noise(y), is_minimum)

    def _is_finished(self, step: Proposal) -> bool | None:
        """True if the model shows that nothing is left to gain; False if it has been changed to be sure; else None."""
        monitor, point, y = self.monitor, self.point, step.y
        if not (step.is_minimum and monitor.latest.verdict.feasible):
            return None
        gain, certificates = max(step.predicted, 0.0), monitor.certificates
        if gain > AT_LIMIT * certificates.ceiling() + step.noise or gain > AT_LIMIT * certificates.scale() + step.noise:
            return None
        if self.curvature.is_secant:
            return False if self.curvature.improve() else None
        slack = np.where(y > 0, self.problem.cu - point.c, np.where(y < 0, point.c - self.problem.cl, 0.0))
        gap = float(np.abs(y) @ np.maximum(np.abs(slack) - self.problem.row_noise(point), 0.0))
        if monitor.judge(point, y, gain, gap).optimal:
            self.y = y
            return True
        return None

    def _try(self, lagrangian: AugmentedLagrangian, expansion: Expansion, step: Proposal) -> tuple[Point, float]:
        """The trial point and its ratio. A step that the rows' curvature spoils gets a second-order correction."""
        point, trial = self.point, self._evaluate(step.s)
        ratio = step.ratio(lagrangian.fall(point, trial))
        if ratio >= GOOD or not trial.is_finite or self.problem.is_linear.all():
            return trial, ratio
        radius = CORRECTION_REACH * self.radius
        model, (lower, upper) = (
            Model(lagrangian, expansion.for_correction(step.y), trial.c, 2 * radius),
            self._region(radius * expansion.sizes),
        )
        effort = replace(self._effort, products=CORRECTION_PRODUCTS)
        correction = Quacan(model, lower - step.s, upper - step.s, effort).improve(model.origin())
        if -correction.value < WORTHWHILE * step.predicted:
            return trial, ratio  # the fault lay with the objective
        corrected = self._evaluate(step.s + correction.s)
        better = step.ratio(lagrangian.fall(point, corrected))
        return (corrected, better) if better > ratio else (trial, ratio)

    def _mends_model(self, step: Proposal, ratio: float) -> bool:
        """Whether a misprediction has led to a better model, from which to propose the step again."""
        if not step.is_testable or abs(ratio - 1) < 1 - GOOD:
            return False
        # Over so short a step curvature hardly counts, so the fault is in the slopes or in the values.
        is_short = step.length < SHORT and -np.inf < ratio < POOR
        problem, point = self.problem, self.point
        if is_short and (
            problem.sharpen(point) or (problem.measured_noise is None and finds_noise(problem, point, step.y))
        ):
            self.radius = max(self.radius, FRESH_RADIUS)
            return True
        return self.curvature.blame()

    def _turn_back(self, course: _Course, step: Proposal) -> Ending:
        self.radius = step.length / 2
        if self._violation(self.point) > self._violation(course.start):
            self.move(course.start, course.y)
        return Ending.ASTRAY

    def _accept(
        self, lagrangian: AugmentedLagrangian, course: _Course, step: Proposal, trial: Point, ratio: float
    ) -> Ending | None:
        self._resize(step, ratio)
        if step.is_testable or not trial.errors:
            self.curvature.learn(self.point, trial, step.y)
        verdict = self.move(trial, step.y)
        if verdict.optimal:
            return Ending.OPTIMAL
        if self._is_minimised(lagrangian, step, verdict.residual):
            return Ending.MINIMISED
        is_early = self.monitor.iterations <= EARLY_STEPS
        if largest(self.scales.sizes(trial.x)) > MOST_GROWTH * largest(course.sizes) or (
            is_early and self.scales.catch_up(trial, course.sizes)
        ):
            return Ending.OUTGROWN
        has_room = self.radius > step.length and not trial.errors
        return Ending.STUCK if course.steps_in_vain(step, verdict, has_room) else None

    def _resize(self, step: Proposal, ratio: float) -> None:
        if ratio < POOR:
            self.radius = step.length / 2
        elif ratio > GOOD and not self._wary:
            self.radius = min(max(self.radius, 2 * step.length), MOST_RADIUS)
        self._wary, self._longest = False, max(self._longest, step.length)

    def _is_minimised(self, lagrangian: AugmentedLagrangian, step: Proposal, residual: Vector) -> bool:
        """Whether what is left to gain here is small beside what the next multipliers will change."""
        y, problem = step.y, self.problem
        if not step.is_minimum:
            return False
        if not problem.small:  # there the model is minimised so roughly that its fall alone proves little
            slope = np.linalg.norm(self.projected(residual)) / np.sqrt(problem.n)
            if slope > ROUGHLY_STATIONARY * self.scales.objective:
                return False
        margins = np.nan_to_num(np.where(y > 0, problem.cu - lagrangian.upper, lagrangian.lower - problem.cl))
        dual_step = float(((y - lagrangian.y) ** 2 / lagrangian.weights + np.abs(y) * margins).sum())
        return step.predicted <= INEXACTNESS * dual_step

    def _stuck(self, y: Vector) -> Ending:
        self.y = y if largest(y) < np.inf else self.y
        return Ending.OPTIMAL if self.monitor.judge(self.point, self.y).optimal else Ending.STUCK

    def _trespasses(self, step: Proposal, guarded: Mask) -> bool:
        if not np.count_nonzero(guarded):
            return False
        self.trespassers = guarded & (self.problem.excess(self.point.c + self.point.jacobian @ step.s) != 0)
        return bool(self.trespassers.any())

    def _violation(self, point: Point) -> float:
        return self.scales.relative(self.problem.excess(point.c))

    def _region(self, reach: Vector) -> tuple[Vector, Vector]:
        x = self.point.x
        return np.maximum(self.problem.xl - x, -reach), np.minimum(self.problem.xu - x, reach)

    def _evaluate(self, s: Vector) -> Point:
        """A variable that the step takes to its bound lands on it exactly."""
        x, lower, upper = self.point.x, self.problem.xl, self.problem.xu
        return self.problem.evaluate(np.where(s == lower - x, lower, np.where(s == upper - x, upper, x + s)))

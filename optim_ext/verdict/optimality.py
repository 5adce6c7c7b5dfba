"""The one optimality test, which decides ``success`` for every method. It works in the user's units.

Each component of ``r = grad f + J'y`` is compared with a scale that has that component's own units, so that
neither the objective's units nor a row's nor a variable's change the verdict. The scale is the sum of

* the terms that cancel in it, ``|grad f| + |J|'|y|``;
* its curvature: how much it changes when ``x`` changes by its own size, as the latest steps have shown; and
* a small share of the other components' scale, for a variable whose own terms all vanish at the solution.

Where a size must be guessed, the test makes the guess that is stricter: that costs an iteration, and the other
costs a false success. So the scale is also capped, at ``max(1, |grad f|)``.

A bound or a row may balance ``r`` to the extent that it is active: the error is the product of its multiplier's
share of the scale and its relative slack. ``docs/results.md`` gives the test in full.
"""

from dataclasses import dataclass

import numpy as np

from optim_ext.derivatives.noise import measure_noise
from optim_ext.linalg.arrays import EPS, TINY, Vector, largest, row_maxima, scattered
from optim_ext.linalg.magnitude import Magnitude
from optim_ext.problem.point import Point
from optim_ext.problem.problem import Problem

SHARED_SCALE = 1e-2  # the most that a component borrows from the largest one
LEAST_SHARED_SCALE = 1e-7
LEAST_CAP = 1e-6  # the cap leaves this share of the scale, so that the tolerance stays above rounding error
ABYSS = 1e-36  # no quadratic falls to this share of its first value, so then the start says nothing of the scale
FORGETTING = 300.0  # curvature seen earlier fades by exp(-FORGETTING * relative step)
TRUSTED_DIFFERENCES = 100.0  # times the tolerance: differences with a larger error must be sharpened
WORST_NOISE = 1e-2  # of the scale: beyond this, noise leaves nothing that could be called optimal
DWARFING, EXORBITANT = 1e2, 1e4  # the multipliers' terms beside the gradient, as the active rows become dependent
FLAT = 1e-5  # a slope, in the user's units
PROBE_STEP = 1e-4
STALEST = 1e6  # the most by which curvature seen earlier may exceed that measured on the spot
RESOLUTION = 1e-11  # of the scale: rounding in a stiff problem can hide a slope of this size from any step


@dataclass(slots=True, eq=False, repr=False)
class Verdict:
    optimal: bool
    feasible: bool
    error: float  # stationarity and complementarity, relative to the scale
    residual: Vector  # grad f + J'y
    y: Vector
    bound_slack: Vector | float = 1.0  # the relative distance, up to 1, to the bound that could balance each component
    blurred: bool = False  # the error of the differences hides what is left of the residual
    noisy: bool = False  # optimal only within the noise

    def bound_multipliers(self) -> Vector:
        """``z`` with ``residual + z = 0`` on the bounds that are active, and zero on the others."""
        return np.where(self.bound_slack < 1e-2, -self.residual, 0.0)


@dataclass(slots=True, eq=False, repr=False)
class _Measure:
    error: float  # the largest of ``misfit / capped`` and ``gap``
    misfit: Vector  # what the active limits leave of each component of the residual
    scale: Vector
    capped: Vector
    gap: float  # how far the multipliers are from proving anything about the objective, relative to its scale
    bound_slack: Vector | float
    row_scale: Vector
    objective_scale: float
    is_exorbitant: bool


class OptimalityTest:
    """Judges the iterates of one run in their order, from which it learns sizes and curvature."""

    def __init__(self, problem: Problem, tolerance: float, feasibility_tolerance: float) -> None:
        self.problem, self.tolerance, self.feasibility_tolerance = problem, tolerance, feasibility_tolerance
        self._previous: Point | None = None
        self.allowed_violation = np.zeros(problem.m)  # of each row, at the latest point
        self._peak_row_scale = np.zeros(problem.m)
        self._first_row_scale: Vector | None = None
        self._has_inequalities = bool(np.count_nonzero(problem.cl < problem.cu))

    def _begin(self, point: Point) -> None:
        """Takes ``point`` as the start, and forgets what earlier ones showed of the objective."""
        domain, nothing = self.problem.domain, np.zeros(self.problem.n)
        self._previous, self._curvature, self._peak_terms = None, nothing, nothing
        # The largest second derivative seen: steps along a valley do not show the walls that bias a difference.
        self._stiffness = nothing
        self._least_size, self._unit = 1e-7 * domain.typical, np.maximum(domain.typical, 1.0)
        self._first_f, self._first_slope = point.f, largest(point.gradient)
        self._first_gain = largest(point.gradient * domain.sizes(point.x))
        self._is_plunging = False  # down an exponential, every point looks flat beside the one before

    def judge(self, point: Point, y: Vector) -> Verdict:
        """The verdict on the next iterate, or on the same one with other multipliers."""
        if y.size and not np.count_nonzero(point.gradient):
            y = np.zeros(y.size)  # nothing to balance
        residual = point.lagrangian_gradient(y)
        if self._previous is None or (
            abs(point.f) < ABYSS * self._first_f and largest(point.gradient) > self.tolerance
        ):
            self._begin(point)
        magnitude = np.abs(point.x)
        self._least_size = np.maximum(self._least_size, np.minimum(magnitude, self._unit))
        size = np.maximum(magnitude, self._least_size)
        previous, self._previous = self._previous, point
        if previous is not None and previous is not point:
            self._learn_curvature(previous, point, y, residual, size)
            self._is_plunging = LEAST_CAP * self._first_slope > 1 and _plunges(previous, point)
        measure = self._measure(point, y, residual, size)
        feasible = self._is_feasible(point, measure.row_scale, self._known_row_noise(point), at_limit=False)
        verdict = Verdict(False, feasible, measure.error, residual, y, measure.bound_slack)
        if not (point.errors and feasible):
            verdict.optimal = feasible and measure.error <= self.tolerance
            return verdict
        blur = self._difference_error(point, y, size)
        if measure.gap > self.tolerance or np.count_nonzero(
            measure.misfit > self.tolerance * measure.capped + 2 * blur
        ):
            return verdict
        # A variable that is held at a bound by far more than its error is not in doubt.
        blur = blur * np.where(np.abs(residual) > 10 * blur, measure.bound_slack, 1.0)
        trusted = largest(blur / measure.capped) <= TRUSTED_DIFFERENCES * self.tolerance
        verdict.optimal = trusted and not (self._is_blind(point) or self._leans_on_flat_row(point, y))
        verdict.blurred = not verdict.optimal
        return verdict

    def judge_at_limit(self, point: Point, y: Vector, tolerance: float) -> Verdict:
        """The verdict on a point that the method cannot improve, with curvature and noise measured on the spot."""
        problem, domain = self.problem, self.problem.domain
        verdict = self.judge(point, y)
        if verdict.optimal or not problem.n:
            return verdict
        y, residual, size = verdict.y, verdict.residual, np.maximum(np.abs(point.x), self._least_size)

        def residual_at(x: Vector) -> Vector:
            probe = problem.evaluate(x)
            if not (probe.is_finite and problem.differentiate(probe)):
                return np.full(problem.n, np.nan)
            return self._residual_like(point, probe, y)

        step = PROBE_STEP * (100 if point.errors else 1)
        reach = step * scattered(problem.n) * np.minimum(domain.sizes(point.x), domain.width)
        change = np.nan_to_num(np.abs(residual_at(domain.inward(point.x, reach)) - residual))
        measured = change / step * size / domain.sizes(point.x)
        self._curvature = np.clip(self._curvature, measured, np.where(measured > 0, STALEST * measured, np.inf))
        self._is_plunging = False
        noise: Vector | float = 0.0
        if not point.errors:
            noise = measure_noise(lambda xs: np.array([residual_at(x) for x in xs]), point.x, residual, domain)
        row_noise: Vector | float = 0.0
        if not verdict.feasible:
            row_noise = measure_noise(
                lambda xs: np.array([problem.evaluate(x).c for x in xs]), point.x, point.c, domain
            )
        measure = self._measure(point, y, residual, size)
        feasible = self._is_feasible(point, measure.row_scale, row_noise + self._known_row_noise(point), at_limit=True)

        blur = 2 * (noise + self._difference_error(point, y, size)) + 100 * EPS * measure.scale
        cap = max(1.0, largest(point.gradient))
        local = cap + 1e-3 * abs(point.f) / size
        blur += np.minimum(RESOLUTION * (100 if point.errors else 1) * measure.scale, 1e-4 * local)
        ceiling = local + max(1e-3 * self._first_slope - cap, 0.0)
        blur = np.minimum(blur, (1e-5 if measure.is_exorbitant else WORST_NOISE) * np.minimum(measure.scale, ceiling))
        # A variable that is close to its bound has nothing left to give if that would be lost in the rounding.
        spent = (measure.bound_slack < 1e-2) & (measure.misfit * size < 1e4 * EPS * measure.objective_scale)
        allowed = np.maximum(tolerance * np.minimum(measure.scale, cap), self.tolerance * measure.capped)
        within = (measure.misfit <= allowed + blur) | spent
        optimal = feasible and measure.gap <= tolerance and bool(within.all())
        noisy = optimal and measure.error > tolerance
        return Verdict(optimal, feasible, measure.error, residual, y, measure.bound_slack, noisy=noisy)

    def _learn_curvature(self, previous: Point, point: Point, y: Vector, residual: Vector, size: Vector) -> None:
        change = np.abs(residual - self._residual_like(point, previous, y))
        if point.errors:
            change = np.maximum(change - self._rounding_error(point, y) - self._rounding_error(previous, y), 0.0)
        if point.weights is point.outputs:  # the weights of a sum of squares move with its residuals
            change += np.abs((point.weights - previous.weights) @ previous.output_jacobian)
        # The step's relative length is an average over the variables that did work, so that one which only
        # wanders about zero has no say.
        step = np.abs(point.x - previous.x)
        work = step * change
        length = float(work @ (step / size)) / (float(work.sum()) + TINY)
        if length > 1e3 * EPS:
            self._curvature = np.maximum(change / length, self._curvature * np.exp(-FORGETTING * length))
            if point.errors:
                self._stiffness = np.maximum(self._stiffness, self._curvature / size)
        elif not length and largest(step / size) > 1 / FORGETTING:
            self._curvature = np.zeros(step.size)

    def _residual_like(self, point: Point, other: Point, y: Vector) -> Vector:
        """The residual at ``other``, with the multipliers and the weights of ``point``."""
        if self.problem.norm is None:
            return other.lagrangian_gradient(y)
        gradient = point.weights @ other.output_jacobian
        return gradient + y @ other.jacobian if y.size else gradient

    def _measure(self, point: Point, y: Vector, residual: Vector, size: Vector) -> _Measure:
        problem, slope = self.problem, np.abs(point.gradient)
        terms = slope if problem.norm is None else Magnitude(point.output_jacobian).weighted(point.weights)
        own, misfit, cap = terms + self._curvature, np.abs(residual), max(1.0, largest(slope))
        objective_scale = largest(own * size)
        whole = objective_scale / np.maximum(size, self._unit)
        bound_slack = self._bound_slack(point.x, residual, size) if problem.domain.is_bounded else 1.0
        gap, is_exorbitant, row_scale = 0.0, False, y
        if problem.m:
            magnitude = Magnitude(point.jacobian)
            row_scale = magnitude.times(np.maximum(size, 1e-3 * problem.domain.typical))
            row_terms = magnitude.weighted(y)
            own = own + np.minimum(row_terms, 1e3 * whole)  # huge multipliers that cancel prove nothing
            # Terms that dwarf the gradient inflate the curvature too, so then slacks are held to the gradient alone.
            gain = max(largest(terms * size), 1e-3 * self._first_gain)
            dwarfing = largest(row_terms * np.maximum(size, problem.domain.typical)) / (gain + TINY)
            worth = (min(objective_scale, 10 * gain) if dwarfing > DWARFING else objective_scale) + TINY
            if self._has_inequalities:
                slack = np.where(y > 0, problem.cu - point.c, point.c - problem.cl) - 100 * EPS * row_scale
                slack = np.minimum(np.maximum(slack, 0.0), row_scale)
                misfit = np.maximum(misfit, magnitude.weighted(y * slack / (row_scale + TINY)))
                gap = largest(y * slack) / worth
            if dwarfing > DWARFING:
                pull, excess = np.abs(residual) * size, min(dwarfing, largest(row_terms) / cap)
                held = largest((pull * bound_slack)[pull > DWARFING * gain]) / worth
                is_exorbitant, gap = excess > EXORBITANT, max(gap, held, EPS * excess)  # or rounding could balance them
        self._peak_terms = np.maximum(self._peak_terms, own)
        scale = own + np.minimum(np.maximum(self._peak_terms, LEAST_SHARED_SCALE * whole), SHARED_SCALE * whole) + TINY
        capped = np.minimum(scale, cap)
        if is_exorbitant:
            scale = capped
        elif LEAST_CAP * self._first_slope > cap and not self._is_plunging:
            capped = np.maximum(capped, LEAST_CAP * np.minimum(scale, self._first_slope))
        misfit = misfit * bound_slack
        error = max(largest(misfit / capped), gap)
        return _Measure(error, misfit, scale, capped, gap, bound_slack, row_scale, objective_scale, is_exorbitant)

    def _is_feasible(self, point: Point, row_scale: Vector, noise: Vector | float, at_limit: bool) -> bool:
        """Each row's violation is small beside its terms, and also beside 1 or its limit, whichever is more."""
        if not self.problem.m:
            return True
        if self._first_row_scale is None:
            self._first_row_scale = row_scale + np.abs(self.problem.excess(point.c))
        self._peak_row_scale = np.maximum(self._peak_row_scale, row_scale)
        values = np.abs(point.c)
        scale = np.minimum(np.maximum(row_scale + values, 1e-4 * self._peak_row_scale), np.maximum(values, 1.0))
        if self.problem.domain.fixed.size:  # a row in fixed variables alone has terms that cannot be seen from here
            scale[self._peak_row_scale == 0] = 1.0
        self.allowed_violation = self.feasibility_tolerance * scale
        if not point.violation:
            return True
        # Rounding excuses a violation, but not any size of one: x may have run away.
        excused = np.minimum(10 * EPS * row_scale + noise, 1e-6 * np.maximum(self._first_row_scale, scale))
        allowed = (10 if at_limit else 1) * self.allowed_violation + excused
        return not np.count_nonzero(np.abs(self.problem.excess(point.c)) > allowed)

    def _known_row_noise(self, point: Point) -> Vector | float:
        if not (point.errors and point.violation):
            return 0.0
        noise = np.zeros(self.problem.m)
        for k in point.errors.keys() - {0}:
            noise[self.problem.rows[k - 1]] = 2 * point.errors[k].noise
        return noise

    def _bound_slack(self, x: Vector, residual: Vector, size: Vector) -> Vector:
        """The relative distance, up to 1, to the bound that could balance each component of the residual."""
        distance = self.problem.domain.room_downhill(x, residual)
        return np.minimum(distance / np.minimum(size, self.problem.domain.width), 1.0)

    def _rounding_error(self, point: Point, y: Vector) -> Vector:
        error = np.zeros(point.x.size)
        for k, source in point.errors.items():
            error += float(np.abs(self.problem.weights_of(k, point, y)) @ source.noise) / source.steps
        return error

    def _difference_error(self, point: Point, y: Vector, size: Vector) -> Vector:
        error = self._rounding_error(point, y)
        for source in point.errors.values():
            if source.one_sided:
                return error + 0.5 * np.maximum(self._curvature / size, self._stiffness) * source.steps
        return error

    def _leans_on_flat_row(self, point: Point, y: Vector) -> bool:
        """Whether a multiplier uses a slope as small as a forward step: curvature alone would give a flat row that."""
        for k, source in point.errors.items():
            if k and source.one_sided:
                is_flat = row_maxima(point.blocks[k]) < FLAT
                if np.count_nonzero(y[self.problem.rows[k - 1]][is_flat]):
                    return True
        return False

    def _is_blind(self, point: Point) -> bool:
        """Whether some variable has never been seen to matter: its steps may be far too short."""
        blind = np.ones(point.x.size, bool)
        for k, block in enumerate(point.blocks):
            if k not in point.errors:
                blind &= Magnitude(block).weighted(np.ones(block.shape[0])) == 0
            elif (unseen := point.errors[k].blind) is None:
                return False
            else:
                blind &= unseen
        return bool(blind.any())


def _plunges(previous: Point, point: Point) -> bool:
    """Whether a step has halved ``f``, and cut its slope by more than it would have cut a quadratic's."""
    if not previous.f - point.f > abs(point.f):
        return False
    return 1.5 * (largest(point.gradient) / (largest(previous.gradient) + TINY)) ** 2 * abs(previous.f) < abs(point.f)

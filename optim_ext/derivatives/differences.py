"""Finite-difference Jacobians that stay within the domain, and that can be sharpened when they limit progress.

A run starts with forward differences, over the shortest steps whose change shows above the rounding. From then on a
step is ``sqrt(noise / curvature)``, with the curvature that the variable's length implies. ``sharpen`` measures the
function's noise, fits a central step to each variable, and from then on uses second-order formulas.
"""

from collections.abc import Iterator

import numpy as np

from optim_ext.derivatives.noise import measure_noise
from optim_ext.linalg.arrays import EPS, TINY, Dense, Indices, Matrix, Vector, is_finite, largest, scattered
from optim_ext.problem.domain import Domain
from optim_ext.problem.function import Function
from optim_ext.problem.point import DifferenceError

FORWARD_STEP = EPS**0.5
CENTRAL_STEP = EPS ** (1 / 3)
LONGEST_GROWN_STEP = 1e-4  # a step that was fitted to a variable near zero says little about it once it is large
COMPLEX_STEP = 1e-30
# A central step suits a variable when the second difference is this many times the noise...
LEAST_BEND, AIMED_BEND, MOST_BEND = 1e2, 1e4, 1e8
# ... or when the function is so nearly linear that the first difference alone has this many digits above it.
LEAST_RISE, MOST_RISE = 1e8, 1e13
CALIBRATION_ROUNDS = 5
MOST_GROWTH = AIMED_BEND**0.5  # of a step in one round
LEAST_STEP = 100 * EPS  # times |x|
VISIBLE = 1e3  # times its rounding: a smaller change in an output has too few digits
LENGTHENING = 1e3  # of a step whose change is not visible
SHARES_APART = 10.0
LONGEST_SHARE = 1e-5  # of a length: the longest forward step that rounding alone is taken to justify


class Differencer:
    """Differences one function by the free variables."""

    def __init__(self, function: Function, domain: Domain) -> None:
        self.function, self.domain = function, domain
        self.central = function.scheme == "3-point"
        self._noise: Vector | None = None  # measured, with the size of the outputs at that time
        self._noisy_values = np.zeros(0)
        self._fitted_steps: Vector | None = None  # with the size of the variables at that time
        self._fitted_sizes = np.zeros(0)
        self._measured: tuple[Vector, Dense, Vector] | None = None  # where ``sharpen`` has the slopes, with their steps
        self._is_first, self.shortening = True, 1.0
        self._least_steps: Vector | None = None  # which were needed for a change to show
        self._share = FORWARD_STEP  # of its length, by which a forward step moves a variable
        self._change = 0.0  # the most that the outputs have been seen to change over the lengths

    def jacobian(self, x: Vector, values: Vector) -> tuple[Matrix, DifferenceError | None]:
        if self.function.scheme == "cs":
            return self._complex_step(x), None
        lengths = self.domain.lengths(x)
        steps = self._steps(x, values, lengths)
        if self.domain.guards:
            x, values = self._clear_of_guards(x, values, steps)
        if self._measured is not None and self._measured[0] is x:
            (_, slopes, steps), self._measured = self._measured, None
        else:
            slopes, steps = self._slopes(x, values, steps)
        if self._is_first:
            self._is_first = False
            self._lengthen_faint(x, values, slopes, steps)
        sizes = np.abs(slopes)
        return slopes.T, self._error(np.abs(values) + np.abs(x).dot(sizes), lengths.dot(sizes), steps)

    def _slopes(self, x: Vector, values: Vector, steps: Vector) -> tuple[Dense, Vector]:
        """A row for each variable, and the steps taken. The usual case is done here, without the safeguards' cost."""
        domain, moved = self.domain, x + steps
        if domain.is_bounded:
            moved = np.where(moved > domain.upper, x - steps, moved)
        if not (self.central or domain.guards or (domain.is_bounded and np.count_nonzero(moved < domain.lower))):
            offsets = moved - x
            rises = self.function.at_each(_each_moved(domain.embed(x), domain.free, moved)) - values
            if is_finite(rises):
                return rises / offsets[:, None], np.abs(offsets)
        slopes, _, steps = self._derivatives(x, values, np.arange(x.size), steps)
        return slopes, steps

    def _lengthen_faint(self, x: Vector, values: Vector, slopes: Dense, steps: Vector) -> None:
        """Mends, in place, the slopes of the variables whose steps changed no output by much more than its rounding."""
        rounding = EPS * np.abs(values) + TINY
        faint = np.flatnonzero((np.abs(slopes) * steps[:, None] < VISIBLE * rounding).all(axis=1))
        if not faint.size:
            return
        longest, longer = np.minimum(np.maximum(self.domain.lengths(x), 1.0), self.domain.width) / 4, steps.copy()
        if faint.size > 2 and not self._responds(x, values, faint, longest):
            return
        while (faint := faint[longer[faint] * LENGTHENING < longest[faint]]).size:
            found, _, longer[faint] = self._derivatives(x, values, faint, LENGTHENING * longer[faint])
            shows = ~(np.abs(found) * longer[faint, None] < VISIBLE * rounding).all(axis=1)
            # A slope that the short step would have seen is curvature, and then the short step was right.
            agrees = (np.abs(found - slopes[faint]) * steps[faint, None] <= 10 * rounding).all(axis=1)
            mended = faint[agrees]
            slopes[mended], steps[mended] = found[agrees], longer[mended]
            if np.count_nonzero(kept := shows & agrees):
                self._least_steps = np.zeros(x.size) if self._least_steps is None else self._least_steps
                self._least_steps[faint[kept]] = longer[faint[kept]]
            faint = faint[agrees > shows]

    def sharpen(self, x: Vector, values: Vector) -> None:
        """Goes over to central differences, with steps fitted to the noise and the curvature at ``x``."""
        if self.function.scheme == "cs":
            return
        domain, sizes = self.domain, self.domain.lengths(x)
        noise = measure_noise(lambda points: self.function.at_each(_copies(domain, points)), x, values, domain)
        self.central, self._is_first, self._noise, self._noisy_values = True, False, noise, np.abs(values)
        longest = np.minimum(0.1 * np.maximum(sizes, 1.0), domain.width / 2)
        shortest = np.maximum(LEAST_STEP * np.abs(x), 1e-15 * sizes)
        steps, unsettled = np.minimum(np.maximum(CENTRAL_STEP * sizes, 10 * shortest), longest), np.arange(x.size)
        self._measured = None
        for _ in range(CALIBRATION_ROUNDS):
            base, base_values = self._clear_of_guards(x, values, steps) if domain.guards else (x, values)
            factors, taken = self._calibration(base, base_values, unsettled, steps[unsettled], noise)
            is_idle = factors == np.inf
            if is_idle.any() and not self._responds(x, values, unsettled[is_idle], longest):
                factors[is_idle] = 1.0
            proposed = np.clip(taken * np.minimum(factors, MOST_GROWTH), shortest[unsettled], longest[unsettled])
            moves = (factors != 1) & (np.abs(np.log(proposed / steps[unsettled])) > 1)
            unsettled = unsettled[moves]
            steps[unsettled] = proposed[moves]
            if not unsettled.size:
                break
        else:
            self._measured = None
        self._fitted_steps, self._fitted_sizes = steps, sizes

    def _responds(self, x: Vector, values: Vector, columns: Indices, reach: Vector) -> bool:
        """Whether the function notices when all these variables move far."""
        offset = np.bincount(columns, reach[columns] * scattered(columns.size), x.size)
        far = self.domain.inward(x, offset)
        return far is x or not np.array_equal(self.function(self.domain.embed(far)), values)

    def _calibration(
        self, x: Vector, values: Vector, columns: Indices, steps: Vector, noise: Vector
    ) -> tuple[Vector, Vector]:
        """Tries these steps for ``columns``. Returns their ``step_factors``, and the steps that were taken."""
        slopes, bends, taken = self._derivatives(x, values, columns, steps)
        if self._measured is None or self._measured[0] is not x:
            self._measured = (x, slopes, taken) if columns.size == x.size else None
        else:
            self._measured[1][columns], self._measured[2][columns] = slopes, taken
        units = taken[:, None] / (np.maximum(noise, EPS * (np.abs(x[columns]) @ np.abs(slopes))) + TINY)
        rises, bends = np.abs(slopes) * units, np.abs(bends) * taken[:, None] * units
        if self.function.name == "fun":  # residuals share their units, so one that hardly moves need have no say
            rises, bends = rises.max(axis=1, keepdims=True), bends.max(axis=1, keepdims=True)
        return step_factors(rises, bends), taken

    def _steps(self, x: Vector, values: Vector, lengths: Vector) -> Vector:
        function = self.function
        if self._fitted_steps is not None and self._noise is not None:
            louder = (EPS * largest(values) / (largest(self._noise) + TINY)) ** 0.5  # rounding grows with the outputs
            grown = self._fitted_steps * np.maximum(lengths / self._fitted_sizes, louder)
            steps = np.maximum(self._fitted_steps, np.minimum(grown, LONGEST_GROWN_STEP * lengths))
        elif function.absolute_step is not None:
            steps = function.absolute_step[self.domain.free]
        elif function.relative_step is not None:
            steps = np.maximum(function.relative_step[self.domain.free], 4 * EPS) * np.maximum(lengths, np.abs(x))
        else:
            shares = np.maximum(np.sqrt(EPS * np.abs(x) / lengths), self._share)  # the rounding of x is noise too
            steps = (shares ** (2 / 3) if self.central else shares) * lengths
        if self._least_steps is not None and self._fitted_steps is None:
            steps = np.maximum(steps, self._least_steps)
        return np.maximum(steps if self.shortening == 1 else self.shortening * steps, LEAST_STEP * np.abs(x))

    def _derivatives(self, x: Vector, values: Vector, columns: Indices, steps: Vector) -> tuple[Dense, Dense, Vector]:
        """First and (if central) second derivatives, a row for each of ``columns``, and the steps taken."""
        room_up, room_down = (self.domain.upper - x)[columns], (x - self.domain.lower)[columns]
        slopes, bends, steps = self._within(x, values, columns, steps, room_up, room_down)
        if is_finite(slopes):
            return slopes, bends, steps
        # The function has an edge that the bounds do not show. Try below it, above it, and then closer in.
        for up, down, shrink in ((0, 1, 1.0), (1, 0, 1.0), (1, 1, 1e-2), (1, 1, 1e-2)):
            bad = np.flatnonzero(~np.isfinite(slopes).all(axis=1))
            if bad.size:
                rooms = room_up[bad] if up else np.zeros(bad.size), room_down[bad] if down else np.zeros(bad.size)
                usable = np.maximum(*rooms) > 0
                bad, rooms = bad[usable], (rooms[0][usable], rooms[1][usable])
                slopes[bad], bends[bad], steps[bad] = self._within(x, values, columns[bad], shrink * steps[bad], *rooms)
        return slopes, bends, steps

    def _within(
        self, x: Vector, values: Vector, columns: Indices, steps: Vector, room_up: Vector, room_down: Vector
    ) -> tuple[Dense, Dense, Vector]:
        """``_derivatives``, from points that go no further than the given room on either side."""
        reach = 2 * steps if self.central else steps
        upward = (room_up >= reach) | (room_up >= room_down)
        near = np.where(upward, np.minimum(reach, room_up), -np.minimum(reach, room_down))
        if not self.central:
            near, rise = self._changes(x, values, columns, near)
            return rise / near[:, None], rise, np.abs(near)
        both_sides = np.minimum(room_up, room_down) >= steps
        near, far = np.where(both_sides, steps, near / 2), np.where(both_sides, -steps, near)
        near, near_rise = self._changes(x, values, columns, near)
        far, far_rise = self._changes(x, values, columns, far)
        # The parabola through the three points. Bounds one rounding apart leave room for a line only.
        near_slope, far_slope = near_rise / near[:, None], far_rise / far[:, None]
        half_bends = (far_slope - near_slope) / np.where(far == near, np.inf, far - near)[:, None]
        return near_slope - half_bends * near[:, None], 2 * half_bends, np.abs(near)

    def _changes(self, x: Vector, values: Vector, columns: Indices, offsets: Vector) -> tuple[Vector, Dense]:
        """Moves each of ``columns`` in turn: the offsets after rounding, and a row of output changes for each."""
        domain, origin = self.domain, x[columns]
        moved = origin + offsets
        if np.count_nonzero(lost := moved == origin):
            moved = np.where(lost, np.nextafter(origin, np.copysign(np.inf, offsets)), moved)
        moved = np.minimum(np.maximum(moved, domain.lower[columns]), domain.upper[columns])
        return moved - origin, self._outputs(x, columns, moved) - values

    def _outputs(self, x: Vector, columns: Indices, moved: Vector) -> Dense:
        """A row for each of ``columns`` at its ``moved`` value: NaN where a guard forbids the call."""
        domain, function = self.domain, self.function
        if not domain.guards:
            return function.at_each(_each_moved(domain.embed(x), domain.free[columns], moved))
        allowed = np.array([domain.allows(point, function) for point in _each_moved(x, columns, moved)], bool)
        outputs = np.full((columns.size, function.size), np.nan)
        outputs[allowed] = function.at_each(_each_moved(domain.embed(x), domain.free[columns[allowed]], moved[allowed]))
        return outputs

    def _clear_of_guards(self, x: Vector, values: Vector, steps: Vector) -> tuple[Vector, Vector]:
        """A nearby base point from which every variable can move one way or the other: in a corner, none can."""
        domain, columns = self.domain, np.arange(x.size)
        reach, base, pull = (2 if self.central else 1) * steps, x, FORWARD_STEP
        while pull < 1:
            up, down = (_each_moved(base, columns, domain.clip(base + sign * reach)) for sign in (1, -1))
            if all(
                any(point[j] != base[j] and domain.allows(point, self.function) for point in pair)
                for j, pair in enumerate(zip(up, down, strict=True))
            ):
                break
            base, pull = domain.clip(x + pull * (domain.anchor - x)), 4 * pull
        if base is x or not domain.allows(base, self.function):
            return x, values
        return base, self.function(domain.embed(base))

    def _complex_step(self, x: Vector) -> Dense:
        assert self.function.value is not None
        steps = COMPLEX_STEP * self.domain.lengths(x)
        points = _each_moved(self.domain.embed(x).astype(complex), self.domain.free, x + 1j * steps)
        rises = self.function.value.batch(points, lambda result: np.imag(np.ravel(result)).astype(float))
        return np.array(rises).T / steps

    def _error(self, terms: Vector, changes: Vector, steps: Vector) -> DifferenceError:
        """For each output, ``terms`` is the size of what it sums and ``changes`` its change over the lengths."""
        noise = EPS * terms
        self._change = max(self._change, largest(changes))
        share = (noise.item(changes.argmax()) / self._change) ** 0.5 if self._change > 0 else np.inf
        # Slopes that all but vanish, as at a start that is a solution, say nothing of the curvature. And the usual
        # share stands where it will do, so that functions which share a simulation are called at the same points.
        self._share = share if SHARES_APART * FORWARD_STEP < share < LONGEST_SHARE else FORWARD_STEP
        if self._noise is not None:  # noise that came with large outputs goes with them
            noise = np.maximum(noise, self._noise * np.minimum((terms + TINY) / (self._noisy_values + TINY), 1.0))
        return DifferenceError(noise, steps, not self.central)


def step_factors(rises: Dense, bends: Dense) -> Vector:
    """By how much to change each variable's step, from its first and second differences in units of noise.

    The factor is infinite for a variable that changed nothing at all.
    """
    rise, bend = rises.max(axis=1), bends.max(axis=1)
    longer = np.minimum(np.sqrt(AIMED_BEND / (bend + 1)), 10 * LEAST_RISE / (rise + 1))
    # Shorten a step only as far as every output that it moves can bear.
    moved = (rises > 10) | (bends > 10)
    bearable = np.minimum(np.sqrt(1e-2 * MOST_BEND / (bends + 1)), 1e-2 * MOST_RISE / (rises + 1))
    shorter = np.where(moved, bearable, 0.0).max(axis=1)
    factors = np.where((bend > MOST_BEND) & (shorter < 0.1), shorter, 1.0)
    factors = np.where((bend < LEAST_BEND) & (rise < LEAST_RISE), longer, factors)
    return np.where(rise + bend == 0, np.inf, factors)


def _each_moved(x: Vector, columns: Indices, moved: Vector) -> Iterator[Vector]:
    for column, value in zip(columns.tolist(), moved.tolist(), strict=True):
        point = x.copy()
        point[column] = value
        yield point


def _copies(domain: Domain, points: list[Vector]) -> list[Vector]:
    return [domain.embed(point).copy() for point in points]

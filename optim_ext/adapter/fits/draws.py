"""Values to try for the parameters that do not enter linearly.

Nothing tells what a parameter means, but few meanings are common: a place among the ``x``, a length, a rate, a pure
number, a frequency that the data show. Each value is drawn as one of those, and the fit tells which were right.
"""

from collections.abc import Callable, Sequence

import numpy as np

from optim_ext.adapter.fits.patterns import Axis
from optim_ext.linalg.arrays import TINY, Dense, Vector

NEGATIVE = 0.2  # the share of values that get the other sign
MANY_TURNS = 6  # of the strongest line, beyond which only the spectrum is likely to find a frequency
LINES = 3  # of a spectrum


class Draws:
    def __init__(self, axes: list[Axis], y: Vector, rng: np.random.Generator) -> None:
        self._axes, self._y, self._rng = axes, y[y != 0], rng
        self._wave_share = 2
        self.boldness = 0.1  # the share of points with a value of any size at all
        self._lines: list[Vector] = [np.zeros(0) for _ in axes]
        self._odds: list[Vector | None] = [None for _ in axes]

    def attend_to(self, residuals: Vector) -> None:
        """What a fit leaves over shows where a peak is missing, or at what frequency a wave."""
        excess = np.abs(residuals - np.median(residuals))
        odds = np.cumsum((excess / (excess.max() + TINY)) ** 3)
        for k, axis in enumerate(self._axes):
            if axis.x.size == residuals.size:
                self._lines[k], self._odds[k] = axis.frequencies(residuals, LINES), odds
        turns = [lines[0] * axis.span for lines, axis in zip(self._lines, self._axes, strict=True) if lines.size]
        self._wave_share = 10 if max(turns, default=0) > MANY_TURNS else 2

    def fresh(self, count: int, start: Vector, lower: Vector, upper: Vector, is_informed: bool) -> Dense:
        """Points within the bounds. An informed ``start`` is the user's, and so tells the parameters' sizes."""
        rng, shape = self._rng, (count, start.size)
        points = self._values(count * start.size).reshape(shape)
        if is_informed:
            near = np.where(start == 0, points, start) * np.exp(rng.normal(size=shape) * self._decades(shape, -2, 0.7))
            points = np.where(rng.random(shape) < 0.5, near * self._signs(shape), points)
        if self._axes and start.size > 1:  # as the intercept in ``exp(a + b * x)`` goes with the slope
            partners = np.roll(points, rng.choice([-1, 1]), axis=1)
            places = self._places(int(rng.integers(len(self._axes))), points.size).reshape(shape)
            related = np.where(rng.random(shape) < 0.7, partners * places, places / partners)
            points = np.where(rng.random(shape) < 0.06, related * rng.choice([-1, 1], shape), points)
        # A constant in the model, such as Boltzmann's, puts one parameter at a size that the data cannot tell.
        far = 10 ** (rng.uniform(-30, 30, shape) * rng.choice([0.3, 1], shape)) * self._signs(shape)
        points = np.where(rng.random(shape) < self.boldness / start.size, far, points)
        if self._wave_share > 2 and start.size > 1:
            points = np.where(rng.random((count, 1)) < 0.15, self._chords(shape), points)
        return self.within(points, lower, upper, uniform=0.4)

    def varied(self, parents: Dense, fresh: Dense, lower: Vector, upper: Vector) -> Dense:
        """Each parent with one value drawn anew, mostly where the residuals point, and perhaps a few others changed."""
        rng, (count, size) = self._rng, parents.shape
        offsets = np.arange(size) - rng.integers(size, size=(count, 1))
        hints = self._mixture(parents.size, [(6, self._places), (self._wave_share, self._waves)]).reshape(parents.shape)
        anew = np.where((rng.random(parents.shape) < 0.7) & np.isfinite(hints), hints, fresh)
        # A term that has been lost is likely to resemble one that has been found, but for its place or frequency.
        siblings = np.take_along_axis(parents, rng.integers(size, size=parents.shape), axis=1)
        choice = rng.random(parents.shape)
        like = np.where(choice < 0.3, parents, siblings) * np.exp(rng.normal(-0.2, 0.5, parents.shape))
        # The parameters of one term tend to be listed together.
        is_changed = rng.random(parents.shape) < np.where(np.abs(offsets) == 1, 0.45, 0.5 / size)
        others = np.where(is_changed, np.where(choice < 0.7, like, fresh), parents)
        return self.within(np.where(offsets == 0, anew, others), lower, upper, uniform=0.0)

    def shaken(self, parents: Dense, lower: Vector, upper: Vector) -> Dense:
        """Each parent with most of its values moved a little, as parts two terms that have fallen on one feature."""
        rng, shape = self._rng, parents.shape
        spans = rng.choice([axis.span for axis in self._axes] or [np.inf], shape)
        reach = np.minimum(np.abs(parents), spans * self._decades(shape, -1, 0)) / 3
        moves = reach * rng.normal(size=shape) * (rng.random(shape) < 0.7)
        return self.within(parents + moves, lower, upper, uniform=0.0)

    def within(self, points: Dense, lower: Vector, upper: Vector, uniform: float) -> Dense:
        """A value outside its bounds changes sign, or becomes a distance from a bound, or is drawn between the two."""

        def is_inside(values: Dense) -> Dense:
            return (values >= lower) & (values <= upper) & np.isfinite(values)

        rng, width = self._rng, upper - lower
        points = np.where(np.isfinite(points), points, 1.0)
        for other in (-points, lower + np.abs(points), upper - np.abs(points)):
            points = np.where(is_inside(points) | ~is_inside(other), points, other)
        is_uniform = ~is_inside(points) | ((rng.random(points.shape) < uniform) & (width < np.inf))
        return np.clip(np.where(is_uniform, lower + width * rng.random(points.shape), points), lower, upper)

    def _values(self, count: int) -> Vector:
        kinds = [
            (4, self._places),
            (4, self._lengths),
            (4, self._rates),
            (self._wave_share, self._waves),
            (2, self._products),
        ]
        of_data = self._mixture(count, kinds)
        of_data = np.where(np.isfinite(of_data), of_data, 10 ** (2 * self._rng.normal(size=count)))
        return np.where(self._rng.random(count) < 0.22, self._decades(count, -1, 1), of_data) * self._signs(count)

    def _mixture(self, count: int, kinds: Sequence[tuple[int, Callable[[int, int], Vector]]]) -> Vector:
        """Values of several kinds, in the given proportions and from every axis. They are NaN if there is none."""
        if not self._axes:
            return np.full(count, np.nan)
        each = -(-count // (len(self._axes) * sum(share for share, _ in kinds)))
        values = [kind(k, share * each) for share, kind in kinds for k in range(len(self._axes))]
        return self._rng.permutation(np.concatenate(values))[:count]

    def _places(self, k: int, count: int) -> Vector:
        rng, axis, odds = self._rng, self._axes[k], self._odds[k]
        chosen = rng.integers(axis.x.size, size=count)
        if odds is not None:
            chosen = np.where(rng.random(count) < 0.5, odds.searchsorted(odds[-1] * rng.random(count)), chosen)
        beyond = axis.span * self._decades(count, -2, 0.5)  # as a pole or a threshold is
        outside = np.where(rng.random(count) < 0.6, axis.sorted[0] - beyond, axis.sorted[-1] + beyond)
        nearest = np.minimum(axis.spacing, np.abs(axis.x[chosen]))
        return np.where(rng.random(count) < 0.15, outside, axis.x[chosen] + nearest * rng.uniform(-0.5, 0.5, count))

    def _lengths(self, k: int, count: int) -> Vector:
        """Mostly a fair share of the span; also the distance between two points, since those may be far from even."""
        rng, axis = self._rng, self._axes[k]
        first = rng.integers(axis.x.size - 1, size=count)
        second = np.minimum(first + (axis.x.size ** rng.random(count)).astype(int), axis.x.size - 1)
        gaps = axis.sorted[second] - axis.sorted[first]
        return np.where((rng.random(count) < 0.4) & (gaps > 0), gaps, axis.span * self._decades(count, -1.7, 0.5))

    def _rates(self, k: int, count: int) -> Vector:
        return 1 / self._lengths(k, count)

    def _waves(self, k: int, count: int) -> Vector:
        """A line of the spectrum, as a frequency or a period, in radians, turns or half turns."""
        rng, lines = self._rng, self._lines[k]
        if not lines.size:
            return self._rates(k, count)
        turns = lines[(lines.size * rng.random(count) ** 3).astype(int)]
        rates = turns * rng.choice([2 * np.pi, 1, np.pi, 2], count, p=[0.42, 0.42, 0.08, 0.08])
        return np.where(rng.random(count) < 0.7, rates, 1 / rates)

    def _chords(self, shape: tuple[int, int]) -> Dense:
        """Points made of frequencies alone, in one unit. A product of two waves shows as their sum and difference."""
        first, second = np.resize(max(self._lines, key=len), 2)
        turns = self._rng.choice([first, second, (first + second) / 2, abs(first - second) / 2], shape)
        return turns * self._rng.choice([2 * np.pi, 1], (shape[0], 1))

    def _products(self, k: int, count: int) -> Vector:
        """Other dimensions: a variance, an activation energy, a level or a slope of ``y``, its logarithm."""
        rng, lengths, places = self._rng, self._lengths(k, count), self._places(k, count)
        y = rng.choice(self._y, count) if self._y.size else np.ones(count)
        forms = [lengths**2, lengths**-2, places**2 / lengths, np.abs(places) ** rng.uniform(-3, 3, count)]
        forms += [y, y, y * lengths ** rng.choice([-1, 1], count), np.abs(y) ** rng.choice([-1, 0.5], count)]
        return np.array([*forms, np.log(np.abs(y))])[rng.integers(len(forms) + 1, size=count), np.arange(count)]

    def _decades(self, shape: int | tuple[int, int], low: float, high: float) -> Dense:
        return 10 ** self._rng.uniform(low, high, shape)

    def _signs(self, shape: int | tuple[int, int]) -> Dense:
        return np.where(self._rng.random(shape) < NEGATIVE, -1.0, 1.0)

"""Values to try for the parameters that do not enter linearly.

Nothing tells what a parameter means, but few meanings are common: a place among the ``x``, a length, a rate, a pure
number, a frequency that the data show. Each value is drawn as one of those, and the fit tells which were right.
"""

from collections.abc import Callable, Sequence

import numpy as np

from optim_ext.adapter.fits.patterns import Axis
from optim_ext.linalg.arrays import TINY, Dense, Vector

NEGATIVE = 0.2  # the share of values that get the other sign
LINES = 3  # of a spectrum


class Draws:
    def __init__(self, axes: list[Axis], y: Vector, rng: np.random.Generator) -> None:
        self._axes, self._y, self._rng = axes, y[y != 0], rng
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
        return self.within(points, lower, upper, uniform=0.4)

    def varied(self, parents: Dense, fresh: Dense, lower: Vector, upper: Vector) -> Dense:
        """Each parent with a few of its values changed, so that what it has right is kept."""
        rng, (count, size) = self._rng, parents.shape
        rows, indices = np.arange(count)[:, None], np.arange(size)
        first, width = rng.integers(size, size=(2, count, 1))
        is_changed = np.where(
            rng.random((count, 1)) < 0.7,
            (indices - first) % size <= width % 3,  # the parameters of one term tend to be listed together
            (indices == first) | (indices == width),
        )
        # A term that has been lost is likely to resemble one that has been found, but for its place or frequency.
        siblings = parents[rows, (indices + rng.integers(1, max(size, 2), size=(count, 1))) % size]
        like = np.where(rng.random((count, 1)) < 0.6, siblings, parents) * np.exp(0.5 * rng.normal(size=parents.shape))
        hints = self._mixture(parents.size, [(2, self._places), (1, self._waves)]).reshape(parents.shape)
        choice = rng.random(parents.shape)
        changed = np.where(choice < 0.4, like, np.where((choice < 0.7) & np.isfinite(hints), hints, fresh))
        return self.within(np.where(is_changed, changed, parents), lower, upper, uniform=0.0)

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
        kinds = [(4, self._places), (4, self._lengths), (4, self._rates), (2, self._waves), (2, self._products)]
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
        turns, other = lines[(lines.size * rng.random((2, count)) ** 3).astype(int)]
        beats = np.abs(turns + other * rng.choice([-1, 1], count)) / 2  # a product of two waves shows as two lines
        turns = np.where((rng.random(count) < 0.4) & (beats > 0), beats, turns)
        rates = turns * rng.choice([2 * np.pi, 1, np.pi, 2], count, p=[0.42, 0.42, 0.08, 0.08])
        return np.where(rng.random(count) < 0.7, rates, 1 / rates)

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

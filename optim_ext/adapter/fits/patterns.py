"""What residuals show, in the order of a column of ``x``: whether they are noise, and if not, where and how often."""

from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.fft import next_fast_len

from optim_ext.linalg.arrays import TINY, Indices, Vector, is_finite, largest

SIGNIFICANT = 2.5  # standard deviations of the correlation between neighbours
RARE = 6.0  # white noise has a line this far above log(lines), in units of its mean power, once in exp(6) times
OUTLYING = 4.5  # times the median size: three standard deviations
MOST_CELLS = 2**16  # of the grid that the points are put on for a spectrum, unless there are more points than this


class Axis:
    """One column of ``x``."""

    def __init__(self, x: Vector) -> None:
        self.x, self.sorted, self._gaps = x, x, x[1:] - x[:-1]
        self.order: Indices | slice = slice(None)
        if np.count_nonzero(self._gaps < 0):
            self.order = np.argsort(x, kind="stable")
            self.sorted = x[self.order]
            self._gaps = np.diff(self.sorted)
        self.span = float(self.sorted[-1] - self.sorted[0])
        self._is_even = largest(self._gaps * self._gaps.size - self.span) < 1e-3 * self.span

    @cached_property
    def spacing(self) -> float:
        """The usual gap between distinct values."""
        gaps = self._gaps
        return self.span / gaps.size if self._is_even else float(np.median(gaps[gaps > 1e-9 * self.span]))

    @cached_property
    def grid(self) -> float:
        """The step of the grid that the points lie on, perhaps with holes; or 0, and then no frequency has an alias."""
        if self._is_even:
            return self.spacing
        steps = self._gaps / self.spacing
        return self.span / float(steps.round().sum()) if largest(steps - steps.round()) < 0.02 else 0.0

    def spectrum(self, values: Vector, padding: int) -> tuple[Vector, float]:
        """Amplitudes, and the step between their frequencies, in turns for each unit of ``x``."""
        if self._is_even:
            cells, binned = values.size - 1, values[self.order]
        else:
            cells = min(round(self.span / (self.grid or self.spacing / 16)), max(MOST_CELLS, self.x.size))
            binned = np.bincount(((self.x - self.sorted[0]) * (cells / self.span)).round().astype(int), values)
        length = next_fast_len(padding * (cells + 1), real=True)
        return np.abs(np.fft.rfft(binned, length)), cells / self.span / length

    def frequencies(self, residuals: Vector, count: int) -> Vector:
        """Those of the strongest lines."""
        sizes, step = self.spectrum(residuals - residuals.mean(), padding=4)
        peaks = 1 + np.flatnonzero((sizes[1:-1] >= sizes[:-2]) & (sizes[1:-1] >= sizes[2:]))
        return peaks[np.argsort(-sizes[peaks])[:count]] * step


def axes_of(columns: list[Vector]) -> list[Axis]:
    """The columns that vary, each without its gaps."""
    axes = [Axis(x) for column in columns if (x := column if is_finite(column) else column[np.isfinite(column)]).size]
    return [axis for axis in axes if axis.span > 0]


def pattern_share(residuals: Vector, axes: list[Axis], fitted: int) -> float:
    """The share of the sum of squares that is a trend or a wave along some axis: 0 if chance can explain it."""
    size, total, share = residuals.size, float(residuals @ residuals) + TINY, 0.0
    axes = [axis for axis in axes if axis.x.size == size]
    for order in [axis.order for axis in axes] + [slice(None)] * (len(axes) != 1):  # an image is in order as it lies
        ordered = residuals[order]
        neighbours = float(ordered[1:] @ ordered[:-1]) / total
        if (neighbours + fitted / size) * size**0.5 > SIGNIFICANT:  # each fitted parameter takes a smooth part away
            share = max(share, neighbours)
    for axis in axes:
        sizes, _ = axis.spectrum(residuals, padding=1)
        if (line := largest(sizes) ** 2 / total) > np.log(sizes.size) + RARE:
            share = max(share, min(2 * line / size, 1.0))
    return share


def winsorised(residuals: Vector) -> Vector:
    reach = OUTLYING * np.median(np.abs(residuals))
    return np.clip(residuals, -reach, reach)


def despiked(target: Vector, level: Vector, axes: list[Axis]) -> Vector:
    """With the median of its neighbours for each point that stands far out from them. ``level`` is a constant's."""
    order = _first_order(axes, target.size)
    values = np.divide(target, level, out=np.zeros(target.size), where=level != 0)[order]
    smooth = np.empty(target.size)
    smooth[order] = np.median(sliding_window_view(np.pad(values, 2, mode="reflect"), 5), axis=1)
    reach = 2 * OUTLYING * np.median(np.abs(np.diff(values, append=values[0])))
    return np.where(np.abs(target - smooth * level) > reach * np.abs(level), smooth * level, target)


def thinned(residuals: Vector, axes: list[Axis], count: int, rng: np.random.Generator) -> Indices:
    """About ``count`` points: half spread evenly, and half where the residuals stand out, as at a narrow peak."""
    size = residuals.size
    order = np.arange(size)[_first_order(axes, size)]
    edges = np.linspace(0, size, min(8 * count, size // 2) + 1).astype(int)
    means = np.add.reduceat(residuals[order], edges[:-1]) / np.diff(edges)
    means -= np.median(means)
    excess = (means - winsorised(means)) ** 2
    density = np.cumsum(1 + excess / (excess.mean() + TINY))
    strata = (np.arange(count) + rng.random(count)) / count  # an even stride would give waves new aliases
    return np.unique(order[np.interp(strata * density[-1], np.append(0, density), edges).astype(int) % size])


def _first_order(axes: list[Axis], size: int) -> Indices | slice:
    return next((axis.order for axis in axes if axis.x.size == size), slice(None))

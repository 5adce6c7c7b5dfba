"""Among parameters that give the same curve, those that a person would write.

Each candidate is a change that leaves some common models as they are. It is kept only if it is seen to leave this one.
"""

from collections.abc import Iterator
from itertools import chain, combinations
from typing import Any

import numpy as np

from optim_ext.adapter.fits.landscape import FEASIBLE, Found
from optim_ext.adapter.fits.patterns import Axis
from optim_ext.adapter.fits.search import Search
from optim_ext.linalg.arrays import Vector

TURNS = (1.0, np.pi, 2 * np.pi, 360.0)
SAME_CURVE = 1e-3  # a change in the curve, relative to the residuals
NEAR_ALIAS = 0.1  # the same, for points that are evenly spaced only to the digits that were recorded
LEAST_LINE = 1e-3  # the share of the curve's variance that a frequency must have to be tried


def plainest(search: Search, found: Found) -> Vector:
    """The lowest frequencies, the fewest negative values, each phase in the turn about zero, like terms in order."""
    equals = _Equals(search, found)
    for axis in search.landscape.axes:
        if axis.x.size == found.residuals.size and axis.grid:
            equals.lower_frequencies(axis)
    equals.choose_signs_and_phases()
    return equals.x


class _Equals:
    def __init__(self, search: Search, found: Found) -> None:
        self._search, self._landscape, self._others = search, search.landscape, search.project.others
        self.x, self._curve = found.x, found.residuals + search.landscape.target
        self._noise = float(np.linalg.norm(found.residuals) + 1e-6 * np.linalg.norm(self._curve))
        self._violation = max(self._landscape.violation(found.x), FEASIBLE)

    def lower_frequencies(self, axis: Axis) -> None:
        """On a grid, only a frequency's distance from a multiple of the sampling rate shows."""
        rate, place = 1 / axis.grid, (axis.x - axis.sorted[0]) / axis.span
        wave = (self._curve - self._curve.mean()) * np.sin(np.pi * place)
        for j in self._others:
            for turn, power in ((turn, power) for turn in (2 * np.pi, 1.0, np.pi, 2.0, 360.0) for power in (1, -1)):
                frequency = abs(self.x[j]) ** power / turn
                lowest = abs(frequency - rate * np.round(frequency / rate))
                if not 0 < lowest < 0.999 * frequency:
                    continue
                if (
                    abs(wave @ np.exp(2j * np.pi * lowest * axis.span * place)) ** 2
                    < LEAST_LINE * place.size * wave @ wave
                ):
                    continue
                # The phase changes too, so it is fitted again: the alias runs forwards, or else backwards.
                for sign in (1, -1):
                    start = self._with(self.x, j, sign * np.copysign((lowest * turn) ** power, self.x[j]))
                    start = np.where(self._is_inside(start), start, self._with(self.x, j, -start[j]))
                    if self._is_inside(start).all():
                        x = self._search.refit(start[self._others], self._curve)
                        if abs(x[j]) ** power < 0.999 * turn * frequency and self._same(x, NEAR_ALIAS) is not None:
                            self.x, self._curve = x, self._landscape.predict(x).copy()
                            break

    def choose_signs_and_phases(self) -> None:
        phases = {j: turn for j in self._others if (turn := self._turn_of(j))}

        shapes, linear = [j for j in self._others if j not in phases], self._search.project.linear

        def oddness(x: Vector) -> tuple[Any, ...]:
            turns = sum(abs(x[j] - self._zero_of(turn)) / turn for j, turn in phases.items())
            return np.count_nonzero(x[shapes] < 0), np.count_nonzero(x[linear] < 0), round(turns, 6), *np.abs(x[shapes])

        for _ in range(3 * self.x.size):
            trials = (self._same(x, SAME_CURVE) for x in chain(self._variants(phases), self._exchanges()))
            plainer = next((x for x in trials if x is not None and oddness(x) < oddness(self.x)), None)
            if plainer is None:
                return
            self.x = plainer

    def _exchanges(self) -> Iterator[Vector]:
        """Two like terms in the other order."""
        others = self._others
        for first, second in combinations(range(others.size), 2):
            if 2 * second - first <= others.size:
                both = others[first : 2 * second - first]
                yield self._with(self.x, both, np.roll(self.x[both], second - first))

    def _variants(self, phases: dict[int, float]) -> Iterator[Vector]:
        x, others = self.x, self._others
        negative = [j for j in others if x[j] < 0 and j not in phases]
        pairs = [list(pair) for pair in combinations(others, 2) if set(pair) & set(negative)]
        mirrors = [self._with(x, flipped, -x[flipped]) for flipped in ([*negative, *pairs, negative, others])]
        for variant in [x, *mirrors]:
            if variant is not x:
                yield variant
            for j, turn in phases.items():
                # The turn about zero, or the first that the bounds allow.
                first = max(
                    min(self._zero_of(turn) - turn / 2, self._landscape.upper[j] - turn), self._landscape.lower[j]
                )
                for shift in (0.0, turn / 2):
                    if abs((value := first + (variant[j] + shift - first) % turn) - variant[j]) > 1e-6 * turn:
                        yield self._with(variant, j, value)

    def _turn_of(self, j: int) -> float:
        """The period of a phase, or of a delay, which is that of the wave. It is 0 for any other parameter."""
        rates = [abs(self.x[i]) ** power for i in self._others if i != j and self.x[i] for power in (1, -1)]
        for turn in [*TURNS, *sorted(turn * rate for rate in rates for turn in TURNS[:3])]:
            for signed in (turn, -turn):
                if self._is_inside(whole := self._with(self.x, j, self.x[j] + signed)).all():
                    break
            else:
                continue
            if self._change(whole) <= SAME_CURVE * self._noise:
                # On a grid a frequency has a period too, but there the least shift changes the whole curve.
                little, much = (self._change(self._with(self.x, j, self.x[j] + s * signed)) for s in (1e-3, 0.382))
                if little < 0.02 * much and much > NEAR_ALIAS * self._noise:
                    return float(turn)
        return 0.0

    def _zero_of(self, turn: float) -> float:
        """A delay is counted from the end of the data that is nearest to zero."""
        axes = self._landscape.axes
        return 0.0 if turn in TURNS or len(axes) != 1 else float(np.clip(0.0, axes[0].sorted[0], axes[0].sorted[-1]))

    def _same(self, x: Vector, tolerance: float) -> Vector | None:
        """``x`` with its linear parameters fitted again, if it then gives the curve and keeps to the limits."""
        if not self._is_inside(x).all():
            return None
        x, change = self._search.project(x[self._others], self._curve)
        is_same = np.linalg.norm(change) <= tolerance * self._noise
        return x if is_same and self._landscape.violation(x) <= self._violation else None

    def _change(self, x: Vector) -> float:
        return float(np.linalg.norm(self._landscape.predict(x) - self._curve))

    def _is_inside(self, x: Vector) -> Vector:
        return (x >= self._landscape.lower) & (x <= self._landscape.upper)

    @staticmethod
    def _with(x: Vector, where: Any, values: Any) -> Vector:
        x = x.copy()
        x[where] = values
        return x

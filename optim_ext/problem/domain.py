"""Where the user's functions may be called: the bounds, the fixed variables and the ``keep_feasible`` rows."""

from dataclasses import dataclass

import numpy as np

from optim_ext.linalg.arrays import Indices, Matrix, Vector
from optim_ext.linalg.pattern import Selection
from optim_ext.problem.function import Function


@dataclass(slots=True, eq=False, repr=False)
class Guard:
    """Rows that must hold wherever the other functions are called. Its other rows have infinite limits here."""

    function: Function
    lower: Vector
    upper: Vector

    def margin(self, values: Vector) -> float:
        """The least slack: negative, or NaN, outside."""
        return float(np.minimum(values - self.lower, self.upper - values).min())


class Domain:
    """Solvers see the free variables only; ``embed`` puts the fixed ones back."""

    def __init__(self, start: Vector, lower: Vector, upper: Vector) -> None:
        is_free = lower < upper
        self.full_size = start.size
        self.free: Indices = is_free.nonzero()[0]
        self.fixed: Indices = (~is_free).nonzero()[0]
        self._free_columns, self._free_block = Selection(None, self.free), Selection(self.free, self.free)
        self._template = np.minimum(np.maximum(start, lower), upper)
        self.start, self.lower, self.upper = self._template[is_free], lower[is_free], upper[is_free]
        self.width = self.upper - self.lower
        self.is_bounded = bool(np.count_nonzero((self.lower > -np.inf) | (self.upper < np.inf)))
        # Until the lengths are measured, the start and the bounds hint at them. Too short a guess is cheap to find out
        # and too long a one is not, so it is never above 1.
        hint = np.minimum(np.minimum(np.where(self.start == 0, 1.0, np.abs(self.start)), self.width), 1.0)
        self.least_lengths = self._measured_lengths = hint
        self._measured_at = self.start
        self._sized = self.start, hint  # the last point that was asked about, which is seldom asked about just once
        self.guards: list[Guard] = []
        self.anchor = self.start  # the point seen so far that is deepest inside the guards
        self.anchor_margin = 0.0

    def embed(self, x: Vector) -> Vector:
        """All the user's variables. This is ``x`` itself when none is fixed."""
        if not self.fixed.size:
            return x
        full = self._template.copy()
        full[self.free] = x
        return full

    def free_columns(self, jacobian: Matrix) -> Matrix:
        return self._free_columns.of(jacobian) if self.fixed.size else jacobian

    def free_block(self, hessian: Matrix) -> Matrix:
        return self._free_block.of(hessian) if self.fixed.size else hessian

    def clip(self, x: Vector) -> Vector:
        return np.minimum(np.maximum(x, self.lower), self.upper) if self.is_bounded else x

    def lengths(self, x: Vector) -> Vector:
        """Each variable's length: as it was measured, plus how far the variable has moved since.

        ``|x|`` can only shorten it, for a variable that has come down from far out.
        """
        if x is not self._sized[0]:
            reach = np.abs(x - self._measured_at) + self._measured_lengths
            self._sized = x, np.maximum(np.minimum(np.abs(x), reach), self.least_lengths)
        return self._sized[1]

    def set_lengths(self, x: Vector, lengths: Vector) -> None:
        self._measured_at, self._measured_lengths, self._sized = x, lengths, (lengths, lengths)
        self.least_lengths = np.where(lengths > np.abs(x), lengths, np.minimum(lengths, 1.0))

    def room_downhill(self, x: Vector, slope: Vector) -> Vector:
        """How far each variable can move against its slope before it meets a bound."""
        return np.where(slope > 0, x - self.lower, self.upper - x)

    def allows(self, x: Vector, caller: Function | None = None) -> bool:
        """Whether ``caller`` may be evaluated at ``x``, which is within the bounds. A guard may be anywhere."""
        if any(guard.function is caller for guard in self.guards):
            return True
        return all(guard.margin(guard.function(self.embed(x))) >= 0 for guard in self.guards)

    def inward(self, x: Vector, offset: Vector) -> Vector:
        """A point near ``x + offset`` at which every function may be called: ``x`` itself if none is found."""
        moved = x + offset
        if not (self.is_bounded or self.guards):
            return moved
        target = self.clip(np.where((moved < self.lower) | (moved > self.upper), x - offset, moved))
        if not self.guards:
            return target
        pull = float(np.abs(offset).max() / max(np.abs(self.anchor - x).max(), 1e-300))
        while not self.allows(target):
            if pull > 1:
                return x
            target, pull = self.clip(target + pull * (self.anchor - target)), max(2 * pull, 1e-16)
        return target

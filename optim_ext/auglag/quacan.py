"""QUACAN: minimises the model over a box, by conjugate gradients within one face after another.

At each iterate the projected gradient has two parts: the internal one, of the variables between their bounds, and
the chopped one, of those that it points off their bounds. The face is left only when the chopped part is large.
"""

from dataclasses import dataclass
from math import sqrt
from time import perf_counter

import numpy as np

from optim_ext.auglag.face import conjugate_directions
from optim_ext.auglag.model import Model, Step
from optim_ext.linalg.arrays import Mask, Vector, largest

LEAVE_FACE = 0.5  # the chopped gradient's share of the projected gradient's norm
MOST_FACES = 50
EXTRAPOLATIONS = 0.25 ** np.arange(4)  # multiples of CG's step to try, projected, when it crosses the boundary
# CG sees neither the bounds nor the rows that come and go. At widening intervals its step is tried on the model
# itself, and it is stopped if that keeps less than this share of its promise.
KEPT_PROMISE, FIRST_LOOK, LOOK_SPACING, LONGEST_UNWATCHED = 0.3, 16, 0.6, 200


@dataclass(frozen=True, slots=True)
class Effort:
    reduction: float  # of the projected gradient, at which to stop
    products: int  # the most CG iterations, over all faces
    deadline: float  # on perf_counter's clock
    watched: bool  # whether CG is stopped when its step has ceased to pay
    faces: int = MOST_FACES


class Quacan:
    """One minimisation of ``model`` within ``lower <= s <= upper``."""

    def __init__(self, model: Model, lower: Vector, upper: Vector, effort: Effort) -> None:
        self._model, self._lower, self._upper, self._effort = model, lower, upper, effort
        self._products = 0
        self.converged = False

    def improve(self, step: Step) -> Step:
        model, target = self._model, None
        for _ in range(self._effort.faces):
            gradient = model.gradient(step)
            face = (self._lower < step.s) & (step.s < self._upper)
            released = np.where(gradient > 0, step.s > self._lower, step.s < self._upper) & ~face
            squares = (model.sizes * gradient) ** 2
            chopped = sqrt(squares @ released)
            projected = sqrt(squares @ face + chopped**2)
            target = self._effort.reduction * projected if target is None else target
            self.converged = not projected > target
            if self.converged or self._is_spent():
                break
            if chopped > LEAVE_FACE * projected:
                face |= released
            reduction = max(target / projected / 2, self._effort.reduction)
            better = self._search(step, gradient, self._direction(step, gradient, face, reduction))
            if not better.value < step.value:
                self.converged = True  # as far as rounding allows
                break
            step = better
        return step

    def _direction(self, start: Step, gradient: Vector, face: Mask, reduction: float) -> Vector:
        """Towards the minimum of the quadratic piece on the face. It may cross the boundary, by the box's width."""
        piece, reach = self._model.piece(start), self._upper - self._lower
        total, promised, look = np.zeros(reach.size), 0.0, FIRST_LOOK
        directions = conjugate_directions(piece.times, gradient, face / np.sqrt(piece.diagonal), reduction)
        for count, (direction, length, fall) in enumerate(directions):
            self._products += 1
            further = total + length * direction
            if not largest(further / reach) <= 1:
                return total + min(length, _room(total, direction, -reach, reach).min()) * direction
            total, promised = further, promised + fall
            if count == look:
                look += min(int(LOOK_SPACING * look), LONGEST_UNWATCHED)
                if self._is_spent() or (self._effort.watched and not self._pays(start, total, promised)):
                    break
        return total

    def _pays(self, start: Step, direction: Vector, promised: float) -> bool:
        projected = self._model.at(np.clip(start.s + direction, self._lower, self._upper))
        return start.value - projected.value >= KEPT_PROMISE * promised

    def _search(self, start: Step, gradient: Vector, direction: Vector) -> Step:
        """The least point along ``direction`` in the box or, if that is on its boundary, a projected one beyond."""
        room = _room(start.s, direction, self._lower, self._upper)
        if not room.all():  # released, but sent back: without these variables the direction is steeper still
            direction, room = direction * (room > 0), np.where(room > 0, room, np.inf)
        longest = float(room.min())
        if not longest < np.inf:
            return start
        ends = np.where(direction > 0, self._upper, self._lower)

        def projected(length: float) -> Step:
            return self._model.at(np.where(room <= length, ends, start.s + length * direction))

        length = self._model.line_minimum(start, gradient, direction, longest)
        least = projected(length)
        if length == longest:
            for beyond in EXTRAPOLATIONS[longest < EXTRAPOLATIONS]:
                if (trial := projected(beyond)).value < least.value:
                    return trial
        return least

    def _is_spent(self) -> bool:
        return self._products >= self._effort.products or perf_counter() > self._effort.deadline


def _room(s: Vector, direction: Vector, lower: Vector, upper: Vector) -> Vector:
    """How many times ``direction`` each variable can move from ``s``."""
    return np.where(direction == 0, np.inf, np.maximum((np.where(direction > 0, upper, lower) - s) / direction, 0.0))

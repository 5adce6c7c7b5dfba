"""The steps that a quadratic model offers at one point.

Let ``room`` be each variable's distance to the bound that ``-g`` points at, and ``v = min(room / unit, 1)``. With
``D = diag(unit * sqrt(v))``, Newton's method on the optimality conditions ``v * g = 0`` solves

    (D H D + diag(|g| D^2 / room)) s = -D g,        step = D s.

So a variable gets a shorter step the harder it is pressed against a bound, and none once it is there. That is slow
where ``g`` and ``room`` vanish together. The safeguard is the *face step*: the variables that are clearly active go to
their bounds, and all the others take a plain Newton step, with neither the scaling nor the diagonal term.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from math import sqrt

import numpy as np

from optim_ext.linalg.arrays import EPS, TINY, Mask, Vector, largest
from optim_ext.reflective.newton import NewtonSolver, System
from optim_ext.reflective.path import BoxModel, search_paths
from optim_ext.reflective.subspace import Subspace

LONGEST_PATH = 2.0  # in Newton steps
MOST_SLIDES = 100
CURVED_DOWN = 1e-3  # beyond its slope's promise; no face has a minimum to slide to along such a direction
OVERREACH = 1.5  # in radii, for a step that is made of several
ROUNDING = 4 * EPS
NEARLY_ALL, GOOD_SHARE, POOR_SHARE = 0.99, 0.5, 0.2  # of the decrease that a step would have had without the bounds
DEGENERATE = 1e-7  # a multiplier is nil if it would move its variable by less than this many units
SADDLE = 1e-7  # negative curvature counts from this share of the greatest diagonal entry
DAMPED = 1e-4  # the diagonal term spoils a Newton step when it is above this share of the Hessian's own


@dataclass(slots=True, eq=False, repr=False)
class Step:
    vector: Vector
    value: float  # of the model


class Steps:
    """The systems are solved when first needed, and kept for the smaller radii that follow a rejection."""

    def __init__(
        self, model: BoxModel, room: Vector, unit: Vector, curvature: Vector, newton: NewtonSolver, is_settled: bool
    ) -> None:
        """The model's box is what one step may cover. ``room`` is infinite where the gradient is zero."""
        self.model, self._room, self._unit, self._newton = model, room, unit, newton
        self._curvature = curvature
        self._tries_face = is_settled or newton.small
        self._targets = np.where(model.gradient > 0, model.low, model.high)

    def length(self, step: Vector) -> float:
        relative = step / self._unit
        return sqrt(relative @ relative)

    def newton_length(self) -> float:
        return self._settled_face.subspace.newton_length

    def best(self, radius: float) -> Step:
        """The lowest of the candidates, which are tried only until one is good."""
        if self._tries_face and (step := self._on_settled_face(radius)):
            return step
        scale, subspace = self._affine_system
        direction = scale * subspace.minimiser(radius)
        step = self._along(direction, radius)
        # The share of the direction's promise that the bounds leave.
        share = 1.0 if self.model.contains(direction) else step.value / min(self.model.value(direction), -TINY)
        if share < GOOD_SHARE:
            descent = -scale * (scale * self.model.gradient)
            descent /= largest(descent)
            step = _lower(step, self._along(descent * (self.length(direction) / self.length(descent)), radius))
        if self._newton.small and (guess := self._on_indicated_face(direction, radius)) and guess.value <= step.value:
            return guess
        return self._slide(step, direction, radius) if share < (1.0 if self._newton.small else POOR_SHARE) else step

    def is_off_face(self) -> bool:
        """Whether some variable is so near a bound, without being on it, that the face step would move it."""
        room, slope = self._room, np.abs(self.model.gradient)
        near = (room > 0) & (room <= np.abs(self._targets))
        return bool(np.count_nonzero(near)) and bool((near & (slope > DAMPED * self._curvature * room)).any())

    def negative_curvature(self) -> Iterator[Vector]:
        """At a stationary point, directions of unit length along which the model curves down."""
        on_bound = self._room <= DEGENERATE * self._unit
        active = on_bound & (np.abs(self.model.gradient) > DEGENERATE * self._curvature * self._unit)
        touching = np.minimum(-self.model.low, self.model.high) <= DEGENERATE * self._unit
        # The bounds may block both signs of a direction that moves a degenerate variable.
        for held in (active, touching) if np.count_nonzero(touching > active) else (active,):
            scale = np.where(held, 0.0, self._unit)
            direction = self._newton.lowest_direction(self._system(scale, held * 1.0, 0.0 * scale))
            if direction is None:
                return
            direction = scale * direction
            if direction @ (self.model.hessian @ direction) < -SADDLE * largest(self._curvature * scale**2):
                yield direction

    @cached_property
    def _affine_system(self) -> tuple[Vector, Subspace]:
        gradient, unit, share = self.model.gradient, self._unit, self._room / self._unit
        scale, shift = unit * np.sqrt(np.minimum(share, 1.0)), np.abs(gradient) * unit / np.maximum(share, 1.0)
        return scale, self._newton.solve(self._system(scale, shift, gradient))

    def _along(self, direction: Vector, radius: float) -> Step:
        limit = min(max(radius / (self.length(direction) + TINY), 1.0), LONGEST_PATH)
        return Step(*search_paths(self.model, direction, limit))

    @cached_property
    def _settled_face(self) -> "Face":
        """That of the variables which are on their bounds, or may land there and would even if they moved alone."""
        held = self._room <= np.abs(self._targets)
        if not np.count_nonzero(self._room[held]):
            return self._solve_face(held, None)
        held &= np.abs(self.model.gradient) >= self._curvature * self._room
        return self._solve_face(held, np.where(held, self._targets, 0.0))

    def _solve_face(self, held: Mask, moves: Vector | None) -> "Face":
        gradient, hessian, scale = self.model.gradient, self.model.hessian, self._unit * ~held
        gradient = gradient if moves is None else gradient + hessian @ moves
        return Face(moves, scale, self._newton.solve(self._system(scale, held * 1.0, gradient)))

    def _system(self, scale: Vector, shift: Vector, gradient: Vector) -> System:
        return System(self.model.hessian, self._curvature, scale, shift, scale * gradient)

    def _on_settled_face(self, radius: float) -> Step | None:
        face, model = self._settled_face, self.model
        if face.moves is not None and self.length(face.moves) > radius:
            return None
        step = face.step(radius)
        value = model.value(step)
        if not value < 0:
            return None
        if model.contains(step):
            return Step(step, value)
        step = model.projected(step)
        kept = model.value(step)
        return Step(step, kept) if kept < (NEARLY_ALL if self._newton.small else GOOD_SHARE) * value else None

    def _on_indicated_face(self, direction: Vector, radius: float) -> Step | None:
        """Tapia's indicator: a variable is active if the affine step shrinks its room faster than its gradient."""
        pressed = direction * np.sign(self.model.gradient) <= -0.5 * self._room
        moves = np.where(pressed, self._targets, 0.0)
        if self.length(moves) > radius:
            return None
        step = self._solve_face(pressed, moves).step(radius)
        return Step(step, self.model.value(step)) if self.model.contains(step) else None

    def _slide(self, step: Step, direction: Vector, radius: float) -> Step:
        """Goes on from a step that the bounds have spoilt, holding each variable that they stop.

        Without this an ill-conditioned problem jams: a variable that its own gradient draws off a bound is pushed
        back into it by the Newton step, and neither reflecting nor projecting that step leaves much of it.
        """
        model, held = self.model, self._room == 0
        for _ in range(MOST_SLIDES):
            rest = model.seen_from(step.vector)
            held = held | (np.where(direction < 0, -rest.low, rest.high) <= ROUNDING * np.abs(step.vector))
            direction = self._solve_face(held, step.vector).free_step(radius)
            further, gain = search_paths(rest, direction, 1.0, reflect=False)
            further = model.projected(step.vector + further)
            if not (gain <= 0 and self.length(further) <= OVERREACH * radius):
                break
            step = Step(further, step.value + gain)
            promise = rest.value(direction)
            if gain <= GOOD_SHARE * promise or promise < (1 + CURVED_DOWN) * (rest.gradient @ direction):
                break
        return step


def _lower(step: Step, other: Step) -> Step:
    return other if other.value < step.value or not step.value < 0 else step


@dataclass(slots=True, eq=False, repr=False)
class Face:
    moves: Vector | None  # of the held variables; None if they stay where they are
    scale: Vector
    subspace: Subspace  # for the others

    def free_step(self, radius: float) -> Vector:
        return self.scale * self.subspace.minimiser(radius)

    def step(self, radius: float) -> Vector:
        step = self.free_step(radius)
        return step if self.moves is None else step + self.moves

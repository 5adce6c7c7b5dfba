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

from optim_ext.linalg.arrays import TINY, Mask, Vector, largest
from optim_ext.reflective.newton import NewtonSolver, System
from optim_ext.reflective.path import BoxModel, search_paths
from optim_ext.reflective.subspace import Subspace

LONGEST_PATH = 2.0  # in Newton steps
FACE_ROUNDS = 3
GOOD_SHARE = 0.5  # of the decrease that a step would have had without the bounds
DEGENERATE = 1e-7  # a multiplier is nil if it would move its variable by less than this many units
SADDLE = 1e-7  # negative curvature counts from this share of the greatest diagonal entry
DAMPED = 1e-4  # the diagonal term spoils a Newton step when it is above this share of the Hessian's own


@dataclass(slots=True)
class Step:
    vector: Vector
    value: float  # of the model


class Steps:
    """The systems are solved when first needed, and kept for the smaller radii that follow a rejection."""

    def __init__(
        self, model: BoxModel, room: Vector, unit: Vector, curvature: Vector, newton: NewtonSolver, nearly_done: bool
    ) -> None:
        """The model's box is what one step may cover. ``room`` is infinite where the gradient is zero."""
        self.model, self._room, self._unit, self._newton = model, room, unit, newton
        self._curvature = curvature
        self._tries_face = nearly_done or newton.small
        self._targets = np.where(model.gradient > 0, model.low, model.high)
        self._first_face: Face | None = None

    def length(self, step: Vector) -> float:
        relative = step / self._unit
        return sqrt(relative @ relative)

    def newton_length(self) -> float:
        return self._face().subspace.newton_length

    def best(self, radius: float) -> Step:
        """The lowest of the candidates, which are tried only until one is good."""
        if self._tries_face and (step := self._on_settled_face(radius)):
            return step
        scale, subspace = self._affine_system
        direction = scale * subspace.minimiser(radius)
        candidates = [self._along(direction, radius)]
        if not self.model.contains(direction) and not candidates[0].value < GOOD_SHARE * self.model.value(direction):
            descent = -scale * (scale * self.model.gradient)
            descent /= largest(descent)
            candidates.append(self._along(descent * (self.length(direction) / self.length(descent)), radius))
        if self._newton.small:
            # Tapia's indicator: the step covers the share of the room by which the gradient is expected to stay.
            pressed = direction * np.sign(self.model.gradient) <= -0.5 * self._room
            candidates += self._on_faces(pressed, radius)
        return min(candidates, key=lambda step: step.value if step.value < 0 else 0.0)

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
            direction = self._newton.lowest_direction(
                System(self.model.hessian, self._curvature, scale, held * 1.0, 0.0 * scale)
            )
            if direction is None:
                return
            direction = scale * direction
            if direction @ (self.model.hessian @ direction) < -SADDLE * largest(self._curvature * scale**2):
                yield direction

    def along_either_sign(self, direction: Vector, radius: float) -> Step:
        return min((self._along(sign * radius * direction, radius) for sign in (1, -1)), key=lambda step: step.value)

    @cached_property
    def _affine_system(self) -> tuple[Vector, Subspace]:
        gradient, unit, share = self.model.gradient, self._unit, self._room / self._unit
        scale, shift = unit * np.sqrt(np.minimum(share, 1.0)), np.abs(gradient) * unit / np.maximum(share, 1.0)
        return scale, self._newton.solve(System(self.model.hessian, self._curvature, scale, shift, scale * gradient))

    def _along(self, direction: Vector, radius: float) -> Step:
        limit = min(max(radius / (self.length(direction) + TINY), 1.0), LONGEST_PATH)
        return Step(*search_paths(self.model, direction, limit))

    def _face(self) -> "Face":
        """That of the variables which are on their bounds, or may land there and would even if they moved alone."""
        if self._first_face is None:
            held = self._room <= np.abs(self._targets)
            landing = bool(np.count_nonzero(self._room[held]))
            if landing:
                held &= np.abs(self.model.gradient) >= self._curvature * self._room
            self._first_face = self._solve_face(held, np.where(held, self._targets, 0.0) if landing else None)
        return self._first_face

    def _solve_face(self, held: Mask, moves: Vector | None) -> "Face":
        gradient, hessian, scale = self.model.gradient, self.model.hessian, self._unit * ~held
        gradient = gradient if moves is None else gradient + hessian @ moves
        return Face(
            moves, scale, self._newton.solve(System(hessian, self._curvature, scale, held * 1.0, scale * gradient))
        )

    def _on_settled_face(self, radius: float) -> Step | None:
        face, model = self._face(), self.model
        if face.moves is not None and self.length(face.moves) > radius:
            return None
        step = face.step(radius)
        value = model.value(step)
        if value < 0 and model.contains(step):
            return Step(step, value)
        step = model.projected(step)
        kept = model.value(step)
        return Step(step, kept) if kept < (GOOD_SHARE if not self._newton.small else 0.99) * value < 0 else None

    def _on_faces(self, held: Mask, radius: float) -> Iterator[Step]:
        """Face steps, each of which also holds the variables that the last one pushed through a bound."""
        step = self._targets
        for _ in range(FACE_ROUNDS):
            moves = np.where(held, step, 0.0)
            if self.length(moves) > radius:
                return
            unbounded = self._solve_face(held, moves).step(radius)
            step = self.model.projected(unbounded)
            yield Step(step, self.model.value(step))
            blocked = step != unbounded
            if not np.count_nonzero(blocked):
                return
            held = held | blocked


@dataclass(slots=True)
class Face:
    moves: Vector | None  # of the held variables; None if they stay where they are
    scale: Vector
    subspace: Subspace  # for the others

    def step(self, radius: float) -> Vector:
        step = self.scale * self.subspace.minimiser(radius)
        return step if self.moves is None else step + self.moves

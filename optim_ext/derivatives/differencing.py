"""Chooses how to difference a function: a variable at a time, or by the colours of its Jacobian's pattern."""

import numpy as np

from optim_ext.derivatives.differences import Differencer
from optim_ext.derivatives.noise import GROSS, measure_noise
from optim_ext.derivatives.sparsity.jacobian import SparseDifferencer
from optim_ext.derivatives.sparsity.jacobian_pattern import JacobianPattern, pattern_of, pattern_seen_in
from optim_ext.derivatives.sparsity.probes import outputs_at
from optim_ext.linalg.arrays import Dense, Matrix, Vector, is_finite, largest
from optim_ext.problem.domain import Domain
from optim_ext.problem.function import Function
from optim_ext.problem.point import DifferenceError
from optim_ext.problem.problem import MIDDLING

SEARCHED = 150  # with more variables than this, a search for the pattern costs less than one dense Jacobian
WATCHED = 25  # with at least this many, the first few dense Jacobians are watched for one
SIGHTINGS = 3
TRIAL_STEPS = 10.1  # forward steps: far enough to show in single precision, too near for curvature to show
KINKED_STEP = 0.05
GROWTH = 10.0  # of noisy outputs, after which their noise is measured again: it may have grown with them
HARMLESS_NOISE = 1e5  # times rounding error: this leaves three digits in a forward difference


class Differences:
    """The differenced Jacobians of one function, in the course of a run."""

    def __init__(self, function: Function, domain: Domain, is_kinked: bool = False) -> None:
        """A function with kinks gets short steps, which seldom cross one; and a kink is not to pass for noise."""
        self._differencer = Differencer(function, domain)
        self._differencer.shortening = KINKED_STEP if is_kinked else 1.0
        self.pattern: JacobianPattern | None = None
        self._is_first, self._is_untried = True, not is_kinked
        self._swamped_at = np.inf  # the size of the outputs when their noise was found to matter
        self._is_searched = domain.free.size > (SEARCHED if function.size > 1 else MIDDLING)
        self._seen: list[Dense] | None = (
            [] if domain.free.size >= WATCHED and not (self._is_searched or is_kinked) else None
        )

    def jacobian(self, x: Vector, values: Vector) -> tuple[Matrix, DifferenceError | None]:
        self._seek_pattern(x)
        if self._swamped_at < np.inf and largest(values) > GROWTH * self._swamped_at:
            self._swamped_at = largest(values)
            self.sharpen(x, values)
        jacobian, error = self._differencer.jacobian(x, values)
        if self._is_untried and error is not None and np.count_nonzero(values):  # noise often vanishes with the values
            self._is_untried = False
            if self._is_swamped(x, values, jacobian, error):
                self._swamped_at = largest(values)
                self.sharpen(x, values)
                return self._differencer.jacobian(x, values)
        if self._seen is not None and is_finite(jacobian):
            self._seen.append(jacobian)
        return jacobian, error

    def sharpen(self, x: Vector, values: Vector) -> None:
        self._seen = None  # what the blunt differences showed is in doubt
        self._differencer.sharpen(x, values)

    def _is_swamped(self, x: Vector, values: Vector, jacobian: Matrix, error: DifferenceError) -> bool:
        """Whether noise or tiny units ruin the default forward differences, which could lead a solver far astray.

        For a smooth function this takes one evaluation: the Jacobian predicts it.
        """
        function, domain = self._differencer.function, self._differencer.domain
        if not error.one_sided or function.absolute_step is not None or function.relative_step is not None:
            return False
        near = domain.inward(x, TRIAL_STEPS * error.steps)
        predicted, found = jacobian @ (near - x), function(domain.embed(near))
        miss = np.abs(found - values - predicted)
        # In single precision nothing may have moved at all, but the digits tell. A round constant is no such sign.
        is_single = (found == found.astype(np.float32)) & (found * 256 % 1 != 0)
        suspects = ((miss > HARMLESS_NOISE * error.noise) | is_single) & (values != 0)
        if not np.count_nonzero(suspects):
            return False
        if (miss > GROSS * np.abs(values) + 0.1 * np.abs(predicted))[suspects].any():
            return True
        noise = measure_noise(lambda points: np.array(list(outputs_at(function, domain, points))), x, values, domain)
        return bool((noise > HARMLESS_NOISE * error.noise)[suspects].any())

    def _seek_pattern(self, x: Vector) -> None:
        function, domain, pattern = self._differencer.function, self._differencer.domain, None
        if self._is_first:
            pattern, self._is_first = pattern_of(function, domain, x, self._is_searched), False
        elif self._seen is not None and len(self._seen) == SIGHTINGS:
            pattern, self._seen = pattern_seen_in(self._seen, function, domain, x), None
        if pattern is not None:
            self.pattern, self._seen = pattern, None
            self._differencer = SparseDifferencer(function, domain, pattern)

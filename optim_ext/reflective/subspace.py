"""The trust-region problem ``min g's + s'Ms/2`` subject to ``|s| <= radius``, solved exactly within a subspace."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import sqrt

import numpy as np

from optim_ext.linalg.arrays import EPS, TINY, Dense, Vector, largest
from optim_ext.linalg.dense import eigen

RADIUS_TOLERANCE = 1e-2
MOST_SECULAR_STEPS = 50
INDEPENDENT = 1e-10  # a direction with less than this share outside the span of the others adds only rounding error
NEGATIVE = 1e-10  # an eigenvalue counts as negative below this share of the largest


@dataclass(slots=True, eq=False, repr=False)
class Spectrum:
    """The problem in the eigenvectors of ``M`` within the subspace, in which it separates."""

    curvatures: Vector  # ascending
    vectors: Dense  # orthonormal columns
    slopes: Vector

    @classmethod
    def of_matrix(cls, matrix: Dense, gradient: Vector) -> "Spectrum":
        curvatures, vectors = eigen(matrix)
        return cls(curvatures, vectors, gradient @ vectors)

    @classmethod
    def of_span(cls, times: Callable[[Vector], Vector], gradient: Vector, directions: Sequence[Vector]) -> "Spectrum":
        basis = _orthonormal(directions)
        small = cls.of_matrix(np.array([basis @ times(row) for row in basis]), basis @ gradient)
        return cls(small.curvatures, (small.vectors.T @ basis).T, small.slopes)

    @property
    def is_indefinite(self) -> bool:
        return bool(self.curvatures[0] < -NEGATIVE * self.curvatures[-1]) and bool(self.curvatures[0] < 0)

    def minimiser(self, radius: float) -> Vector:
        """Newton's method on the secular equation ``1 / |s(shift)| = 1 / radius``, from below its root."""
        slopes, least = self.slopes, float(self.curvatures[0])
        floor = EPS * max(-least, float(self.curvatures[-1])) + TINY
        gaps = np.maximum(self.curvatures - min(least, 0.0), floor)
        shift = largest(np.maximum(np.abs(slopes) / radius - gaps, 0.0))
        for _ in range(MOST_SECULAR_STEPS):
            shifted = gaps + shift
            step = slopes / shifted
            length = sqrt(step @ step)
            if not length > (1 + RADIUS_TOLERANCE) * radius:
                break
            shift += (length / radius - 1) * length * length / float(step @ (step / shifted))
        if not shift and length < radius and self.is_indefinite:
            # The hard case: the gradient has no part along the lowest eigenvector, which makes up the length.
            step[0] = np.copysign(radius * sqrt(1 - (length / radius) ** 2 + (step[0] / radius) ** 2), slopes[0])
        return -(self.vectors @ step)


class Subspace:
    """The Newton step if there is one, and a spectrum that is worked out only when that step will not do."""

    def __init__(self, newton: Vector | None, decompose: Callable[[], Spectrum]) -> None:
        self.newton_length = np.inf if newton is None else sqrt(newton @ newton)
        self.newton = newton if self.newton_length < np.inf else None
        self._decompose = decompose
        self._spectrum: Spectrum | None = None

    @property
    def spectrum(self) -> Spectrum:
        if self._spectrum is None:
            self._spectrum = self._decompose()
        return self._spectrum

    def minimiser(self, radius: float) -> Vector:
        if self.newton is not None and self.newton_length <= radius:
            return self.newton
        return self.spectrum.minimiser(radius)


def _orthonormal(directions: Sequence[Vector]) -> Dense:
    """Rows that span the directions; one row of zeros if they all vanish."""
    basis: list[Vector] = []
    for direction in directions:
        direction = direction / largest(direction)
        whole = sqrt(direction @ direction)
        for row in basis * 2:  # twice, as once leaves rounding error when little is left
            direction -= (row @ direction) * row
        left = sqrt(direction @ direction)
        if left > INDEPENDENT * whole:
            basis.append(direction / left)
    return np.array(basis or [np.zeros(directions[0].size)])

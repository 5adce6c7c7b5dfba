"""A positive definite model of the Lagrangian's Hessian, held as a ``root``, with ``root @ root.T`` its inverse.

BFGS changes the root by a term of rank one, so the model stays definite at any condition number, and is never factored.
Curvature that was given or measured is made convex only where it has to be.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from optim_ext.linalg import lapack
from optim_ext.linalg.arrays import EPS, TINY, Dense, Vector, largest
from optim_ext.linalg.dense import RowSpace, eigen
from optim_ext.verdict.challenge import Measured

LEAST_CURVATURE = 0.1  # Powell's damping: one update cuts the curvature along its step to no less than this share
LEAST_RESIZE = 0.25  # and that along all other directions
RESOLVED = 10.0  # times its error: an eigenvalue that can be believed
EXACT_ERROR, DEPENDENT = 1e-11, 1e-9


@dataclass(slots=True, eq=False, repr=False)
class Region:
    """What decides the step along a direction whose curvature is not known to be positive."""

    lengths: Vector
    radius: float  # in lengths
    span: float  # how much the objective changes over the lengths
    negligible: float  # a gain


class Model:
    def __init__(self, root: Dense, is_guess: bool) -> None:
        self.root, self.is_guess = root, is_guess
        self.saddle: tuple[Vector, float] | None = None  # a direction of negative curvature, and that curvature

    def update(self, u: Vector, change: Vector, resizes: bool) -> None:
        """BFGS, from the step ``root @ u`` and the change that it made in the Lagrangian's gradient."""
        v = change.dot(self.root)
        expected, seen = float(u.dot(u)), float(u.dot(v))
        if not (0 < expected < np.inf and abs(seen) < np.inf):
            return
        if seen > 0 and (self.is_guess or (resizes and seen < expected)):
            # An update mends one direction only, and is slow to lower a curvature that is too high.
            share = seen / expected if self.is_guess else max(seen / expected, LEAST_RESIZE)
            self.root, u, v, expected = self.root / share**0.5, u * share**0.5, v / share**0.5, expected * share
        if seen < LEAST_CURVATURE * expected:
            share = (1 - LEAST_CURVATURE) * expected / (expected - seen)
            v, seen = share * v + (1 - share) * u, LEAST_CURVATURE * expected
        self.root = self.root + self.root.dot(u)[:, None] * (u / (seen * expected) ** 0.5 - v / seen)
        self.is_guess = False

    def adopt(self, basis: Dense, measured: Measured, slopes: Vector, region: Region) -> tuple[Vector, bool]:
        """Takes the curvature and the slopes along ``root @ basis``, where ``basis`` is orthonormal.

        Returns the slopes along the new ``root @ basis``; and whether the model was near enough for the measurement to
        tell all the directions apart.
        """
        self.saddle, self.is_guess, directions = None, False, self.root.dot(basis)
        mixing, is_resolved = self._convex(directions, measured.hessian, slopes, measured.error, region)
        self.root = self.root + (directions.dot(mixing) - directions).dot(basis.T)
        return slopes.dot(mixing), is_resolved

    def take(self, hessian: Dense, gradient: Vector, normals: Dense, find_region: Callable[[], Region]) -> None:
        """Takes a whole Hessian. It is changed as little as can be along the rows that have these ``normals``."""
        self.saddle, self.is_guess = None, False
        upper, failed = lapack.dpotrf(hessian)
        if not failed and np.count_nonzero(upper.diagonal() ** 2 > RESOLVED * EXACT_ERROR * hessian.diagonal()) == len(
            upper
        ):
            self.root = lapack.dtrtri(upper)[0]
            return
        region = find_region()
        normals = normals * region.lengths
        space = RowSpace(normals / (np.sqrt(np.einsum("ij,ij->i", normals, normals))[:, None] + TINY), DEPENDENT)
        along, across = (region.lengths[:, None] * basis for basis in (space.null_basis, space.basis))
        noise = EXACT_ERROR * np.einsum("ij,ij->j", np.abs(along), np.abs(hessian).dot(np.abs(along)))
        along = along.dot(
            self._convex(along, along.T.dot(hessian).dot(along), gradient.dot(along), EXACT_ERROR, region, noise)[0]
        )
        saddle, coupling = self.saddle, along.T.dot(hessian).dot(across)
        rest = across.T.dot(hessian).dot(across) - coupling.T.dot(coupling)
        across = across - along.dot(coupling)  # conjugate to the others, so their step stays Newton's
        across = across.dot(self._convex(across, rest, gradient.dot(across), np.inf, region)[0])
        self.root, self.saddle = np.concatenate([across, along], axis=1), saddle

    def _convex(
        self,
        directions: Dense,
        hessian: Dense,
        slopes: Vector,
        error: float,
        region: Region,
        noise: Vector | float = 0.0,
    ) -> tuple[Dense, bool]:
        """Combinations of the directions that are conjugate, each with unit curvature in a convex model.

        Negative curvature changes its sign. Where there is none, a slope is followed to the edge of the region; and
        where there is no slope either, the model stays put.
        """
        if not slopes.size:
            return hessian, True
        relative, diagonal = directions / region.lengths[:, None], np.abs(hessian.diagonal())
        least = region.negligible * np.abs(relative).max(axis=0) ** 2 + noise / EXACT_ERROR**0.5 + TINY
        sizes = np.sqrt(np.maximum(diagonal, np.maximum(least, EPS * largest(hessian) * (diagonal == 0))))
        curvatures, mixing = eigen(hessian / sizes / sizes[:, None])
        mixing = mixing / sizes[:, None]
        if curvatures[0] > RESOLVED * error:
            return mixing / np.sqrt(curvatures), True
        if curvatures[0] < -RESOLVED * error:
            self.saddle = directions.dot(mixing[:, 0]), float(curvatures[0])
        is_weak, axes = curvatures <= RESOLVED * error, relative.dot(mixing)
        reach = region.radius / np.abs(axes).max(axis=0)
        gains = np.abs(slopes.dot(mixing)) * reach
        is_idle = is_weak & (gains <= region.negligible)
        raised = np.maximum(np.abs(curvatures), np.where(is_idle, region.span * region.radius**2, gains) / reach**2)
        if np.count_nonzero(is_flat := is_idle & (curvatures >= -RESOLVED * error)) and error < np.inf:
            # The other directions are to have no part along these, or their steps would carry the variables along.
            parts = np.linalg.lstsq(axes[:, is_flat], axes[:, ~is_flat], rcond=None)[0]
            mixing[:, ~is_flat] -= mixing[:, is_flat].dot(parts)
        is_resolved = np.count_nonzero(np.abs(curvatures) <= RESOLVED * error) <= np.count_nonzero(diagonal <= least)
        return mixing / np.sqrt(np.where(is_weak, raised, curvatures)), bool(is_resolved)

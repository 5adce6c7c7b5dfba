"""The nearest point of a polyhedron, by Goldfarb and Idnani's dual active-set method.

Every iterate is the nearest point on its active rows, with multipliers of the right sign. The most violated row is
brought in, and any row whose multiplier reaches zero on the way is dropped. A row that depends on the active ones
either displaces one of them or proves the rows inconsistent, so dependent rows need no other care. The ``Q R`` of the
active rows is updated at each exchange, and never formed again.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import qr_delete

from optim_ext.linalg import lapack
from optim_ext.linalg.arrays import Dense, Indices, Vector

DEPENDENT = 1e-11  # the sine of a row's angle to the active ones
SAFELY_INDEPENDENT = 1e-6


@dataclass(slots=True, eq=False, repr=False)
class Nearest:
    point: Vector
    active: Indices
    multipliers: Vector  # of the active rows; positive


def nearest_point(target: Vector, normals: Dense, limits: Vector, slop: Vector, guess: Indices) -> Nearest | None:
    """The point with ``normals @ point <= limits`` that is nearest to ``target``, or None if there is none.

    The rows have unit length, and one that is violated by no more than its ``slop`` counts as met.
    """
    active, multipliers, point, factor = _warm_start(target, normals, limits, guess)
    eased = limits + slop
    for _ in range(10 * (limits.size + target.size)):
        excess = normals.dot(point) - eased
        excess[active] = 0.0
        entering = int(excess.argmax())
        if not excess[entering] > 0:
            return Nearest(point, np.array(active, np.intp), multipliers)
        normal, remaining, gained = normals[entering], excess[entering] + slop[entering], 0.0
        while True:
            turned, across, along = factor.split(normal)
            reach = float(across.dot(across))
            length = to_meet = remaining / reach if reach > DEPENDENT**2 else np.inf
            if active:
                to_drop = np.where(along > DEPENDENT, multipliers / along, np.inf)
                leaving = int(to_drop.argmin())
                length = min(to_meet, to_drop[leaving])
            if not length < np.inf:
                return None
            point, multipliers, gained = point - length * across, multipliers - length * along, gained + length
            if length == to_meet:
                break
            remaining -= length * reach
            del active[leaving]
            factor.drop(leaving)
            multipliers = np.concatenate([multipliers[:leaving], multipliers[leaving + 1 :]])
        active.append(entering)
        factor.add(turned)
        multipliers = np.maximum(np.concatenate([multipliers, [gained]]), 0.0)
    return None


class _Factor:
    """``Q R`` of the active rows as columns. ``Q`` is square, and the first ``count`` columns of ``R`` are in use."""

    def __init__(self, packed: Dense, scales: Vector) -> None:
        size, self.count = packed.shape
        self.q, self.r = np.eye(size, order="F"), np.zeros((size, size), order="F")
        if self.count:
            self.q[:, : self.count], self.r[: self.count, : self.count] = packed, np.triu(packed[: self.count])
            self.q = lapack.dorgqr(self.q, scales, overwrite_a=1)[0]

    def split(self, vector: Vector) -> tuple[Vector, Vector, Vector]:
        """``Q' vector``; the part of ``vector`` that is orthogonal to the rows; and their coefficients in the rest."""
        count, turned = self.count, vector.dot(self.q)
        along = lapack.dtrtrs(self.r[:count, :count], turned[:count])[0] if count else turned[:0]
        return turned, self.q[:, count:].dot(turned[count:]), along

    def add(self, turned: Vector) -> None:
        """One reflection of the free columns of ``Q`` makes the new column of ``R`` triangular."""
        count, mirror = self.count, turned[self.count :].copy()
        pivot = -np.copysign(float(mirror.dot(mirror)) ** 0.5, mirror[0])
        mirror[0] -= pivot
        free = self.q[:, count:].T
        free += (mirror / (pivot * mirror[0]))[:, None] * mirror.dot(free)
        self.r[:count, count], self.r[count, count], self.count = turned[:count], pivot, count + 1

    def drop(self, index: int) -> None:
        self.q, kept = qr_delete(self.q, self.r[:, : self.count], index, 1, "col", True, False)
        self.count -= 1
        self.r[:, : self.count], self.r[:, self.count] = kept, 0.0


def _warm_start(
    target: Vector, normals: Dense, limits: Vector, guess: Indices
) -> tuple[list[int], Vector, Vector, _Factor]:
    """The nearest point on those guessed rows that are independent and have positive multipliers."""
    guess = guess[: target.size]
    while guess.size:
        rows = normals[guess]
        packed, scales = lapack.dgeqrf(rows.T)[:2]
        keep = np.abs(packed.diagonal()) > SAFELY_INDEPENDENT
        if keep.all():
            multipliers = lapack.dpotrs(packed[: guess.size], rows.dot(target) - limits[guess])[0]
            keep = multipliers >= 0
            if keep.all():
                return guess.tolist(), multipliers, target - multipliers.dot(rows), _Factor(packed, scales)
        guess = guess[keep]
    return [], np.zeros(0), target, _Factor(np.zeros((target.size, 0)), np.zeros(0))

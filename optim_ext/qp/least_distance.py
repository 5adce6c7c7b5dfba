"""The nearest point of a polyhedron, by Goldfarb and Idnani's dual active-set method.

Every iterate is the nearest point on its active rows, with multipliers of the right sign. The most violated row is
brought in, and any row whose multiplier reaches zero on the way is dropped. A row that depends on the active ones
either displaces one of them or proves the rows inconsistent, so dependent rows need no other care.
"""

from dataclasses import dataclass

import numpy as np

from optim_ext.linalg import lapack
from optim_ext.linalg.arrays import Dense, Indices, Vector
from optim_ext.linalg.dense import DenseQR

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
    active, multipliers, point = _warm_start(target, normals, limits, guess)
    for _ in range(10 * (limits.size + target.size)):
        excess = normals @ point - limits - slop
        excess[active] = 0.0
        entering = int(excess.argmax())
        if not excess[entering] > 0:
            return Nearest(point, np.array(active, np.intp), multipliers)
        normal, remaining, gained = normals[entering], excess[entering] + slop[entering], 0.0
        while remaining > 0:
            across, along = DenseQR(normals[active].T).split(normal) if active else (normal, multipliers)
            reach = float(across @ across)
            to_meet = remaining / reach if reach > DEPENDENT**2 else np.inf
            to_drop = np.where(along > DEPENDENT, multipliers / along, np.inf)
            leaving = int(to_drop.argmin()) if active else -1
            length = min(to_meet, to_drop[leaving]) if active else to_meet
            if length == np.inf:
                return None
            point, multipliers, gained = point - length * across, multipliers - length * along, gained + length
            if length == to_meet:
                break
            remaining -= length * reach
            del active[leaving]
            multipliers = np.concatenate([multipliers[:leaving], multipliers[leaving + 1 :]])
        active.append(entering)
        multipliers = np.maximum(np.concatenate([multipliers, [gained]]), 0.0)
    return None


def _warm_start(target: Vector, normals: Dense, limits: Vector, guess: Indices) -> tuple[list[int], Vector, Vector]:
    """The nearest point on those guessed rows that are independent and have positive multipliers."""
    guess = guess[: target.size]
    while guess.size:
        rows = normals[guess]
        triangle = DenseQR(rows.T).triangle
        keep = np.abs(triangle.diagonal()) > SAFELY_INDEPENDENT
        if keep.all():
            multipliers = lapack.dpotrs(triangle, rows @ target - limits[guess])[0]
            keep = multipliers >= 0
            if keep.all():
                return guess.tolist(), multipliers, target - multipliers @ rows
        guess = guess[keep]
    return [], np.zeros(0), target

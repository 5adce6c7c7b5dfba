"""The starting points of ``multistart``: given, or sampled from a seed."""

from numbers import Integral
from typing import Any

import numpy as np
from scipy.optimize import Bounds

from optim_ext.adapter.arrays import finite_vector, real_array, require_finite
from optim_ext.adapter.bounds import has_bounds, read_bounds
from optim_ext.linalg.arrays import Dense, Vector

REACH = 2.0  # on a side with no bound, samples go this many times a variable's size from x0


def read_starts(starts: Any, x0: Any, sampler: Any, bounds: Any, seed: Any) -> Dense:
    """One start in each row. ``x0``, if there is one, is the first."""
    first = [] if x0 is None else [finite_vector(x0, "x0")]
    if isinstance(starts, bool) or not isinstance(starts, Integral):
        if sampler is not None:
            raise ValueError("with a sampler, starts must be the number of points to draw")
        rows = first + list(_given(starts))
    elif int(starts) < 1:
        raise ValueError(f"starts must be at least 1, but is {starts}")
    else:
        rows = first + _sampled(int(starts) - len(first), first, sampler, bounds, np.random.default_rng(seed))
    if len(sizes := {row.size for row in rows}) > 1:
        raise ValueError(f"x0 and the starts must all have one length, but have lengths {sorted(sizes)}")
    return np.array(rows)


def _given(starts: Any) -> Dense:
    points = real_array(starts, "starts")
    if points.ndim != 2 or not points.size:
        raise ValueError(
            f"starts must be an integer, or an array with a point in each row, but has shape {points.shape}"
        )
    require_finite(points, "starts")
    return points


def _sampled(count: int, first: list[Vector], sampler: Any, bounds: Any, rng: np.random.Generator) -> list[Vector]:
    if sampler is not None:
        if not callable(sampler):
            raise TypeError(f"sampler must be callable, not {type(sampler).__name__}")
        return [finite_vector(sampler(rng), "the result of sampler") for _ in range(count)]
    lower, upper = _box_around(first[0], bounds) if first else _finite_box(bounds)
    # A Latin hypercube: each variable's range is cut into equal parts, and each part is used once.
    parts = rng.permuted(np.tile(np.arange(count), (lower.size, 1)), axis=1).T
    return list(lower + (upper - lower) * (parts + rng.random(parts.shape)) / max(count, 1))


def _box_around(x0: Vector, bounds: Any) -> tuple[Vector, Vector]:
    lower, upper = read_bounds(bounds, x0.size)
    centre = np.clip(x0, lower, upper)
    reach = REACH * np.where(centre == 0, 1.0, np.abs(centre))
    return np.where(np.isfinite(lower), lower, centre - reach), np.where(np.isfinite(upper), upper, centre + reach)


def _finite_box(bounds: Any) -> tuple[Vector, Vector]:
    if has_bounds(bounds):
        size = np.broadcast(bounds.lb, bounds.ub).size if isinstance(bounds, Bounds) else len(bounds)
        lower, upper = read_bounds(bounds, size)
        if np.isfinite(upper - lower).all():
            return lower, upper
    raise ValueError("to sample starts, multistart needs finite bounds on every variable, or x0, or a sampler")

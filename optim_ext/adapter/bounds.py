"""Bounds, in each form that SciPy takes."""

from typing import Any

import numpy as np
from scipy.optimize import Bounds

from optim_ext.adapter.arrays import limits
from optim_ext.linalg.arrays import Vector


def read_bounds(bounds: Any, size: int) -> tuple[Vector, Vector]:
    if not has_bounds(bounds):
        return np.full(size, -np.inf), np.full(size, np.inf)
    return limits(
        *((bounds.lb, bounds.ub) if isinstance(bounds, Bounds) else _unzipped(bounds)), size, "bounds", "variables"
    )


def has_bounds(bounds: Any) -> bool:
    return bounds is not None and not (isinstance(bounds, list | tuple) and not bounds)


def _unzipped(pairs: Any) -> tuple[Any, Any]:
    if isinstance(pairs, np.ndarray) and pairs.ndim == 2 and pairs.shape[1] == 2:
        return pairs[:, 0], pairs[:, 1]
    if not np.iterable(pairs) or isinstance(pairs, str):
        raise TypeError(f"bounds must be a Bounds or a sequence of (min, max) pairs, not {type(pairs).__name__}")
    lower, upper = [], []
    for i, pair in enumerate(pairs):
        try:
            low, high = pair
        except (TypeError, ValueError):
            raise ValueError(f"bounds[{i}] must be a (min, max) pair, not {pair!r}") from None
        lower.append(low)
        upper.append(high)
    return lower, upper

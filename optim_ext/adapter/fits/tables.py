"""The numbers in ``xdata``, in the forms that people hold them: arrays, tables, dicts of columns."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from optim_ext.linalg.arrays import Indices, Vector


def is_table(xdata: Any) -> bool:
    """Whether it has named columns, of which the model may read only some."""
    if isinstance(xdata, np.ndarray):
        return xdata.dtype.names is not None
    return isinstance(xdata, Mapping) or hasattr(xdata, "columns")


def columns_of(xdata: Any, points: int) -> dict[Any, Vector]:
    """Each column of numbers, with NaN for what is missing. Most have an entry for each point, but not all need."""
    if is_table(xdata):
        names = xdata.dtype.names if isinstance(xdata, np.ndarray) else getattr(xdata, "columns", xdata)
        found = {name: _numbers(xdata[name]) for name in names}
        return {name: column.ravel() for name, column in found.items() if column is not None and column.size}
    array = _numbers(xdata)
    if array is None or not array.size:
        return {}
    if _is_by_rows(array, points):
        return dict(enumerate(array.T))
    return dict(enumerate(array.reshape(-1, array.size if array.size % points else points)))


def at_points(xdata: Any, chosen: Indices, points: int) -> Any:
    """``xdata`` for some of the points, or None if it has no such part."""
    if hasattr(xdata, "iloc"):
        return xdata.iloc[chosen] if len(xdata) == points else None
    if isinstance(xdata, dict):
        return {name: np.asarray(c)[chosen] if np.shape(c) == (points,) else c for name, c in xdata.items()}
    if not isinstance(xdata, np.ndarray) or xdata.size % points:
        return None
    if xdata.shape == (points,) or _is_by_rows(xdata, points):
        return xdata[chosen]
    if xdata.shape[-1:] == (points,):
        return xdata[..., chosen]
    return xdata.reshape(-1, points)[:, chosen].squeeze()  # a grid


def _is_by_rows(array: np.ndarray, points: int) -> bool:
    """SciPy's layout has the points along the last axis, but scikit-learn's has them along the first."""
    return array.ndim == 2 and array.shape[0] == points != array.shape[1]


def _numbers(values: Any) -> Vector | None:
    if isinstance(values, list | tuple):
        values = np.asarray(values) if all(np.isscalar(entry) for entry in values) else None
    if getattr(getattr(values, "dtype", None), "kind", "O") not in "iuf":
        return None
    if hasattr(values, "iloc"):
        return values.to_numpy(float, na_value=np.nan)
    return np.ma.filled(np.asanyarray(values, float), np.nan)

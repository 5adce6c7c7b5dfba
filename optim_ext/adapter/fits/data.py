"""Reads the data of ``curve_fit``, and finds the points that count, or says what is wrong with them."""

from typing import Any

import numpy as np

from optim_ext.adapter.arrays import real_array, require_finite
from optim_ext.adapter.fits.curves import Curve
from optim_ext.adapter.fits.forgiving import Forgiving, silence, warn
from optim_ext.adapter.fits.tables import columns_of, is_table
from optim_ext.linalg.arrays import Dense, Mask, Vector, is_finite, largest

Box = tuple[Vector, Vector, Vector]  # the start, and the lower and upper bounds


def read_curve(
    f: Any, xdata: Any, ydata: Any, sigma: Any, check_finite: bool | None, nan_policy: str | None, box: Box
) -> Curve:
    if nan_policy == "propagate":
        raise ValueError("`nan_policy='propagate'` is not supported by this function.")
    if nan_policy not in (None, "raise", "omit"):
        raise ValueError(f"nan_policy must be one of {{'raise', 'omit', None}}, not {nan_policy!r}")
    ydata, masked_y = _unmasked(ydata, "ydata")
    if not ydata.size:
        raise ValueError("ydata must not be empty")
    masked_x = masked_sigma = None
    if isinstance(xdata, list | tuple | np.ndarray) and not is_table(xdata):  # all else is the model's own business
        xdata, masked_x = _unmasked(xdata, "xdata")
    if ydata.size == 1:  # which stands for as many as the model returns, as where that gives residuals itself
        with silence():
            ydata = ydata + np.zeros(Forgiving(Curve(f, xdata, ydata).values, 1)(box[0].copy()).shape)
    if sigma is not None:
        sigma, masked_sigma = _read_sigma(sigma, ydata)
    curve = Curve(f, xdata, ydata)

    masks = [mask.ravel() for mask in (masked_y, masked_sigma) if mask is not None]
    if masked_x is not None:
        masks += _for_each_point(columns_of(masked_x.astype(float), ydata.size), ydata, "a mask on xdata")
    gaps = _columns_with_gaps(curve, box)
    is_omitting = nan_policy == "omit" and not check_finite
    if is_omitting and (gaps or not is_finite(ydata)):
        if not is_table(xdata):
            _for_each_point(columns_of(xdata, ydata.size), ydata, "nan_policy='omit'")
        masks += [np.isnan(ydata).ravel(), *map(np.isnan, _for_each_point(gaps, ydata, "nan_policy='omit'"))]
    if masks and (ignored := np.any(masks, axis=0)).any():
        if ignored.all():
            raise ValueError("ydata must not be empty once its masked points and NaNs are omitted")
        curve.kept = np.flatnonzero(~ignored)

    for name, column in gaps.items():
        what = f"xdata[{name!r}]" if is_table(xdata) else "xdata"
        _check(curve, column, what, nan_policy, bool(check_finite or (check_finite is None and nan_policy is None)))
    _check(curve, ydata.ravel(), "ydata", nan_policy, True)
    if sigma is not None:
        curve.spread = _spread(sigma, curve)
    return (curve.trimmed() or curve) if is_omitting else curve  # as in SciPy, the model does not see omitted points


def _unmasked(values: Any, what: str) -> tuple[Dense, Mask | None]:
    """The numbers, and the mask if there is one. What a mask hides may be anything, so a neighbour stands in for it."""
    if isinstance(values, list | tuple) and any(isinstance(row, np.ma.MaskedArray) for row in values):
        values = np.ma.stack(values)
    if not np.ma.is_masked(values):
        return _numbers(values, what), None
    mask = np.ma.getmaskarray(values)
    numbers = _numbers(values.filled(0), what)
    for column, hidden in zip(*(_lengthwise(array) for array in (numbers, mask)), strict=True):
        if not hidden.all():
            column[hidden] = np.interp(np.flatnonzero(hidden), np.flatnonzero(~hidden), column[~hidden])
    return numbers, mask


def _lengthwise(array: Dense) -> list[Vector]:
    """Views of an array along its longest axis."""
    array = np.atleast_1d(array)
    array = np.moveaxis(array, int(np.argmax(array.shape)), -1)
    return [array[index] for index in np.ndindex(array.shape[:-1])]


def _numbers(values: Any, what: str) -> Dense:
    """SciPy takes numbers that are still text, as a CSV reader gives them."""
    try:
        return real_array(values, what)
    except TypeError as error:
        try:
            return np.asarray(values, str).astype(float)
        except ValueError:
            raise error from None


def _columns_with_gaps(curve: Curve, box: Box) -> dict[Any, Vector]:
    """The columns of ``xdata`` that are not finite. In a table only those count whose gaps show in the model."""
    xdata, size = curve.xdata, curve.ydata.size
    if type(xdata) is np.ndarray and not is_table(xdata) and is_finite(xdata):
        return {}
    gaps = {name: column for name, column in columns_of(xdata, size).items() if not is_finite(column)}
    if not (gaps and is_table(xdata)):
        return gaps
    gaps = {name: column for name, column in gaps.items() if column.size == size}
    (start, lower, upper), model = box, Forgiving(curve.predictions, size)
    spoilt = np.ones(size, bool)
    with silence():
        for factor in (1.0, 1e-3, 1e3):  # the model may fail at its start for reasons of its own
            spoilt &= ~np.isfinite(model(np.clip(factor * np.where(start == 0, 1e-3, start), lower, upper)))
    return {name: column for name, column in gaps.items() if spoilt[~np.isfinite(column)].all()}


def _for_each_point(columns: dict[Any, Vector], ydata: Dense, what: str) -> list[Vector]:
    for column in columns.values():
        if column.size != ydata.size:
            raise ValueError(
                f"{what} needs a value in ydata for each point of xdata, but the lengths differ: "
                f"xdata has {column.size} entries and ydata has shape {ydata.shape}"
            )
    return list(columns.values())


def _check(curve: Curve, values: Vector, what: str, nan_policy: str | None, must_be_finite: bool) -> None:
    values = _where_kept(curve, values)
    if nan_policy == "raise" and np.isnan(values).any():
        raise ValueError(f"The input contains nan values, in {what}")
    if must_be_finite:
        require_finite(values, what)


def _where_kept(curve: Curve, values: Vector) -> Vector:
    """With ones at the points that do not count, so that an error can give the index that the user knows."""
    if curve.kept is None or values.size != curve.ydata.size:
        return values
    seen = np.ones(values.size)
    seen[curve.kept] = values[curve.kept]
    return seen


def _read_sigma(sigma: Any, ydata: Dense) -> tuple[Dense, Mask | None]:
    (values, mask), size = _unmasked(sigma, "sigma"), ydata.size
    if values.size == 1 or values.shape in ((size,), ydata.shape):
        return values.ravel(), None if mask is None else np.broadcast_to(mask.ravel(), size)
    if values.shape != (size, size):
        raise ValueError(f"sigma must be a number or have shape {(size,)} or {(size, size)}, not {values.shape}")
    return values, None if mask is None else mask.diagonal()


def _spread(sigma: Dense, curve: Curve) -> Dense:
    kept = curve.kept
    if sigma.ndim == 1:
        sizes = np.abs(_where_kept(curve, sigma))  # as in SciPy, so that a share of ydata will do
        if (wrong := ~(sizes > 0)).any():
            raise ValueError(f"sigma must be positive, but has {sigma[wrong][0]} at index {wrong.argmax()}")
        return sizes if kept is None or sizes.size == 1 else sizes[kept]
    sigma = sigma if kept is None else sigma[np.ix_(kept, kept)]
    require_finite(sigma, "sigma")
    if largest(above := np.triu(sigma, 1)) and largest(above - np.triu(sigma.T, 1)) > 1e-6 * largest(sigma):
        warn("sigma is not symmetric: as in SciPy, only its lower triangle is read.")
    try:
        return np.linalg.cholesky(sigma)
    except np.linalg.LinAlgError:
        raise ValueError("sigma must be positive definite, as a covariance matrix") from None

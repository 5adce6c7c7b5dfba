"""The picture of a fitted curve."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from optim_ext.adapter.arrays import real_array
from optim_ext.adapter.fits.curve_call import CurveCall
from optim_ext.adapter.fits.forgiving import silence
from optim_ext.adapter.fits.tables import columns_of, is_table
from optim_ext.linalg.arrays import Dense, Vector, largest

Band = Callable[[Any], tuple[Dense, Dense, Dense]]

GRID = 1000  # points added to the data's, so that the curve is smooth
MOST_MARKED = 1000  # points; more are drawn as specks, without error bars


def draw(call: CurveCall, band: Band, level: float, against: Any) -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("plot needs Matplotlib: pip install 'optim_ext[plot]'") from error
    curve, columns = call.curve, columns_of(call.curve.xdata, call.curve.ydata.size)
    with silence():
        lines = np.array([curve.counted(np.resize(line, curve.ydata.size)) for line in band(curve.xdata)])
    x, label = _abscissa(call, columns, against, lines[0])
    is_logarithmic = x.min() > 0 and np.median(x) - x.min() < 0.1 * np.ptp(x) and x.max() > 50 * x.min()
    along = x
    if against is None and len(columns) == 1 and not is_table(curve.xdata):
        along, lines = _refined(x, lines, band, is_logarithmic, np.ndim(curve.xdata))
    order = np.argsort(along, kind="stable")

    figure, (above, below) = pyplot.subplots(
        2, sharex=True, height_ratios=(3, 1), figsize=(7, 5.5), layout="constrained"
    )
    spread, is_few = curve.spread, x.size <= MOST_MARKED
    bars = None if spread is None or not is_few else spread if spread.ndim == 1 else np.linalg.norm(spread, axis=1)
    bars = None if bars is None else np.resize(np.where(bars < np.inf, bars, np.nan), x.size)
    style = {"color": "0.25", "markersize": 4 if is_few else 1, "rasterized": not is_few}
    above.errorbar(x, curve.y, bars, fmt="o" if is_few else ".", elinewidth=0.7, label="data", **style)
    above.plot(along[order], lines[0, order], color="C3", label="fit", zorder=3)
    if np.isfinite(lines[1:]).any():
        shade = {"color": "C3", "alpha": 0.25, "linewidth": 0, "rasterized": not is_few}
        above.fill_between(along[order], *lines[1:, order], label=f"{100 * level:g}% confidence band", **shade)
    above.set(ylabel=call.y_label, xscale="log" if is_logarithmic else "linear")
    above.legend(loc="best" if is_few else "upper right")
    below.plot(x, -call.fit.fun, "o" if is_few else ".", **style)
    below.axhline(0, color="C3", linewidth=1)
    below.set(xlabel=label, ylabel="residual" if spread is None else "residual / sigma")
    return figure


def _abscissa(call: CurveCall, columns: dict[Any, Vector], against: Any, fitted: Vector) -> tuple[Vector, str]:
    """A value for each point that counts, and their name."""
    curve, name = call.curve, call.x_name
    columns = {key: curve.counted(column) for key, column in columns.items() if column.size == curve.ydata.size}
    if against is None:
        if len(columns) != 1:
            return fitted, "fitted value"
        if not is_table(curve.xdata):
            return columns[0], str(getattr(curve.xdata, "name", None) or name)
        (against,) = columns
    if np.isscalar(against):
        if against not in columns:
            raise ValueError(f"against must be one of the columns {list(columns)}, not {against!r}")
        return columns[against], str(against) if is_table(curve.xdata) else f"{name}[{against!r}]"
    values = real_array(against, "against").ravel()
    if values.size != curve.ydata.size:
        raise ValueError(f"against must have a value for each of the {curve.ydata.size} points, but has {values.size}")
    return curve.counted(values), str(getattr(against, "name", None) or "")


def _refined(x: Vector, lines: Dense, band: Band, is_logarithmic: bool, ndim: int) -> tuple[Vector, Dense]:
    """The lines between the points too, unless the model minds, as one does that sums over its points."""
    grid = np.append((np.geomspace if is_logarithmic else np.linspace)(x.min(), x.max(), GRID), x)
    with silence(), suppress(Exception):
        finer = np.reshape(band(grid if ndim == 1 else grid[:, None]), (3, grid.size))
        if largest(finer[0, GRID:] - lines[0]) <= 1e-9 * largest(lines[0]):
            return grid, finer
    return x, lines

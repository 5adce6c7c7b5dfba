"""``plot_history``: a picture of how one or several runs went."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from optim_ext.linalg.arrays import Vector

__all__ = ["plot_history"]

PANELS = {"fun": "objective", "constr_violation": "violation", "optimality": "optimality"}
AGAINST = {"nit": "iteration", "nfev": "evaluations of fun"}
WIDE_RANGE = 1e3  # a positive objective that falls by more than this factor gets a logarithmic axis
MOST_IN_LEGEND = 12
MOST_MARKED = 60  # iterates of a run; beyond that the markers would hide the line


def plot_history(results: Any, *, against: str = "nit") -> Any:
    """Draw the objective, the violation and the optimality of each iterate of one or several runs.

    This needs Matplotlib, which the extra ``optim_ext[plot]`` installs.

    Parameters
    ----------
    results : OptimizeResult, or a sequence or dict of them
        Results of this package's methods. A dict's keys label them; otherwise their methods' names do. None is
        skipped, so the ``runs`` of `multistart` can be passed as they are.
    against : {"nit", "nfev"}, optional
        The horizontal axis: iterations, or evaluations of ``fun``.

    Returns
    -------
    matplotlib.figure.Figure
        With a panel for each quantity, to show or to save. On a logarithmic axis, a zero is a triangle on the
        lower edge.

    Examples
    --------
    >>> import optim_ext
    >>> from scipy.optimize import rosen
    >>> figure = optim_ext.plot_history(optim_ext.albox(rosen, [-1.2, 1.0]))
    >>> [axes.get_ylabel() for axes in figure.axes]
    ['objective', 'violation', 'optimality']
    """
    if against not in AGAINST:
        raise ValueError(f"against must be 'nit' or 'nfev', not {against!r}")
    histories = _labelled_histories(results)
    try:
        from matplotlib import pyplot, ticker
    except ImportError as error:
        raise ImportError("plot_history needs Matplotlib: pip install 'optim_ext[plot]'") from error

    figure, panels = pyplot.subplots(len(PANELS), sharex=True, figsize=(7, 7), layout="constrained")
    for axes, (field, title) in zip(panels, PANELS.items(), strict=True):
        logarithmic = _suits_logarithm(field, np.concatenate([history[field] for _, history in histories]))
        for label, history in histories:
            steps = history["nfev"] if against == "nfev" else np.arange(len(history[field]))
            _draw(axes, steps, history[field], label, logarithmic)
        axes.set_ylabel(title)
        axes.grid(alpha=0.3)
    panels[-1].set_xlabel(AGAINST[against])
    panels[-1].xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    if len(histories) <= MOST_IN_LEGEND:
        panels[0].legend()
    return figure


def _labelled_histories(results: Any) -> list[tuple[str, Mapping[str, Vector]]]:
    if isinstance(results, OptimizeResult):
        results = [results]
    if not isinstance(results, Mapping | Sequence):
        raise TypeError(f"results must be a result, or a sequence or dict of them, not {type(results).__name__}")
    keyed = results.items() if isinstance(results, Mapping) else enumerate(results)
    runs = {key: result for key, result in keyed if result is not None}
    if not runs or not all(isinstance(run, Mapping) and "history" in run for run in runs.values()):
        raise ValueError("results must be one or more results of optim_ext's methods: only those have a history")
    if isinstance(results, Mapping):
        return [(str(key), run["history"]) for key, run in runs.items()]
    uses = Counter(run["method"] for run in runs.values())
    return [(run["method"] + f" {key}" * (uses[run["method"]] > 1), run["history"]) for key, run in runs.items()]


def _suits_logarithm(field: str, values: Vector) -> bool:
    positive = values[(values > 0) & np.isfinite(values)]
    if not positive.size:
        return False
    return field != "fun" or bool(values.min() >= 0 and positive.max() > WIDE_RANGE * positive.min())


def _draw(axes: Any, steps: Vector, values: Vector, label: str, logarithmic: bool) -> None:
    zero = (values == 0) & logarithmic
    marker = "." if len(values) <= MOST_MARKED else None
    (line,) = axes.plot(steps, np.where(zero, np.nan, values), marker=marker, label=label)
    if logarithmic:
        axes.set_yscale("log")
    if zero.any():
        edge = {"transform": axes.get_xaxis_transform(), "clip_on": False}
        axes.plot(steps[zero], np.zeros(zero.sum()), "v", markersize=4, color=line.get_color(), **edge)

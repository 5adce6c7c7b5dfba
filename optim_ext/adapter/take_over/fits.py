"""Calls that were meant for SciPy's fits. Ours have its signatures already, but more ways to fail."""

from collections.abc import Callable
from typing import Any

from scipy.optimize import OptimizeResult

from optim_ext.adapter.take_over.solve import undefined_start

LEAST_STATUS = -2  # of SciPy's
NOT_CONVERGED = 0


def least_squares(ours: Callable[..., OptimizeResult], /, *args: Any, **kwargs: Any) -> OptimizeResult:
    fit = ours(*args, **kwargs)
    fit["status"] = _known_to_scipy(fit["status"])
    return fit


def curve_fit(ours: Callable[..., tuple[Any, ...]], /, *args: Any, **kwargs: Any) -> tuple[Any, ...]:
    try:
        fit = ours(*args, **kwargs)
    except ValueError as error:
        if undefined_start(error):
            raise _FailedAtTheStart(f"Optimal parameters not found: {error}") from None
        raise
    return (*fit[:-1], _known_to_scipy(fit[-1])) if kwargs.get("full_output") else fit


class _FailedAtTheStart(RuntimeError, ValueError):
    """A failed fit is a ``RuntimeError``. With bounds SciPy makes this a ``ValueError``: callers catch either."""


def _known_to_scipy(status: int) -> int:
    return status if status >= LEAST_STATUS else NOT_CONVERGED

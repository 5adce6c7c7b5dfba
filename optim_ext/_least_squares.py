"""``least_squares``."""

from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from optim_ext.adapter.fits.fitted import search_from
from optim_ext.adapter.fits.run import FitRun

__all__ = ["least_squares"]


def least_squares(
    fun: Any,
    x0: Any,
    jac: Any = "2-point",
    bounds: Any = (-np.inf, np.inf),
    method: str = "trf",
    ftol: float | None = 1e-8,
    xtol: float | None = 1e-8,
    gtol: float | None = 1e-8,
    x_scale: Any = None,
    loss: Any = "linear",
    f_scale: float = 1.0,
    diff_step: Any = None,
    tr_solver: str | None = None,
    tr_options: Any = None,
    jac_sparsity: Any = None,
    max_nfev: int | None = None,
    verbose: int = 0,
    args: Any = (),
    kwargs: Any = None,
    callback: Any = None,
    workers: Any = None,
    *,
    constraints: Any = (),
    norm: str = "l2",
    search: bool = False,
) -> OptimizeResult:
    """`scipy.optimize.least_squares`, with constraints and a choice of norm, solved by `dfnlp`.

    Parameters
    ----------
    fun, x0, jac, bounds, loss, f_scale, diff_step, jac_sparsity, max_nfev, verbose, args, kwargs, callback, workers
        As in SciPy. Equal bounds fix a variable.
    method, tr_solver, tr_options
        Accepted, and without effect: one method serves every case.
    ftol, xtol, gtol : float or None
        The least of those that differ from their default becomes the tolerance of the optimality test.
    x_scale : array_like or "jac", optional
        As in SciPy, but the default is ``"jac"``.
    constraints : constraint or sequence of constraints, optional
        In any form that `scipy.optimize.minimize` takes. They do not get ``args`` or ``kwargs``.
    norm : {"l2", "l1", "linf", "max"}
        Half the sum of squares, the sum of sizes, the largest size, or the largest signed value.
    search : bool
        Whether to look for a lower minimum than the one that ``x0`` leads to, about ``x0`` and within the bounds.

    Returns
    -------
    OptimizeResult
        SciPy's fields, in which ``cost`` is the chosen norm; and ``nit``, ``constr_violation`` and the multipliers
        ``v``. ``status`` is 1 if ``x`` passed the optimality test; ``docs/fitting.md`` lists the others.

    Examples
    --------
    The nearest point of the unit disc:

    >>> import optim_ext
    >>> in_disc = {"type": "ineq", "fun": lambda x: 1 - x @ x}
    >>> result = optim_ext.least_squares(lambda x: x - [3.0, 4.0], [0.0, 0.0], constraints=in_disc)
    >>> result.x.round(6), round(result.cost, 6)
    (array([0.6, 0.8]), 8.0)
    """
    given = locals()
    if search not in (True, False):
        raise ValueError(f"search must be True or False, not {search!r}")
    return search_from(given) if search else FitRun(given).result()

"""``minimize`` with the methods by name, and the opt-in that puts them behind SciPy's own functions."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

import optim_ext
from optim_ext.adapter.build import Arguments
from optim_ext.adapter.constraints import listed
from optim_ext.adapter.take_over import fits, stand_ins
from optim_ext.adapter.take_over.conventions import convention_for
from optim_ext.adapter.take_over.solve import solve_as

__all__ = ["minimize", "register", "unregister"]

METHOD_NAMES = ("trust_sqp", "dfnlp", "reflective_newton", "albox")


def resolve_method(method: Any) -> Callable[..., OptimizeResult] | None:
    """Our method that ``method`` names or is. None for anything else."""
    name = method.lower().replace("-", "_") if isinstance(method, str) else getattr(method, "__name__", None)
    ours = getattr(optim_ext, name, None) if name in METHOD_NAMES else None
    return ours if isinstance(method, str) or ours is method else None


def minimize(
    fun: Any,
    x0: Any,
    args: Any = (),
    method: Any = None,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Any = None,
    options: dict[str, Any] | None = None,
) -> OptimizeResult:
    """`scipy.optimize.minimize`, with this package's methods by name.

    Parameters
    ----------
    method : str or callable, optional
        ``"trust-sqp"``, ``"dfnlp"``, ``"reflective-newton"`` or ``"albox"``, in any case and with ``_`` or ``-``;
        or anything that SciPy takes, which is passed on to it. The default is ``dfnlp`` if ``options`` has a
        ``norm`` other than BFGS's number, else ``trust_sqp`` if there are constraints, else ``reflective_newton``.
    fun, x0, args, jac, hess, hessp, bounds, constraints, tol, callback, options
        As in SciPy. Unlike there, ``jac="3-point"`` and ``jac="cs"`` reach this package's methods.

    Returns
    -------
    OptimizeResult

    Examples
    --------
    >>> import optim_ext
    >>> on_line = {"type": "eq", "fun": lambda x: x[0] + x[1] - 1}
    >>> result = optim_ext.minimize(lambda x: x @ x, [3.0, 0.0], constraints=on_line)
    >>> result.method, result.x.round(5)
    ('trust_sqp', array([0.5, 0.5]))
    """
    if method is None:
        constraints = listed(constraints)
        is_fit = not isinstance((options or {}).get("norm", np.inf), Real)
        method = "dfnlp" if is_fit else "trust_sqp" if constraints else "reflective_newton"
    ours = resolve_method(method)
    if ours is None:
        theirs = stand_ins.original("minimize")
        try:
            return theirs(fun, x0, args, method, jac, hess, hessp, bounds, constraints, tol, callback, options)
        except ValueError as error:
            if str(error) == f"Unknown solver {method}":
                raise ValueError(f"method {method!r} is neither SciPy's nor one of {', '.join(METHOD_NAMES)}") from None
            raise
    return ours(fun, x0, args, jac, hess, hessp, bounds, constraints, callback, **({"tol": tol} | dict(options or {})))


def register(take_over: bool = False) -> AbstractContextManager[None]:
    """Let `scipy.optimize.minimize` take this package's method names, for code that accepts only a string.

    SciPy's function is replaced in every module that has imported it, for all threads, until `unregister`.

    Parameters
    ----------
    take_over : bool, optional
        Also answer the calls that are meant for SciPy's SLSQP, trust-constr, L-BFGS-B, TNC and BFGS, and for its
        ``fmin_slsqp``, ``fmin_l_bfgs_b``, ``least_squares`` and ``curve_fit``. Those calls keep SciPy's conventions,
        such as its status numbers: see ``docs/migrating.md``.

    Returns
    -------
    context manager
        Leaving its ``with`` block undoes this call, and no other.

    Examples
    --------
    >>> import scipy.optimize
    >>> import optim_ext
    >>> with optim_ext.register():
    ...     scipy.optimize.minimize(lambda x: (x[0] - 2) ** 2, [0.0], method="trust-sqp").x.round(5)
    array([2.])
    >>> with optim_ext.register(take_over=True):
    ...     scipy.optimize.minimize(lambda x: (x[0] - 2) ** 2, [0.0], method="SLSQP").method
    'trust_sqp'
    """
    if take_over not in (True, False):
        raise TypeError(f"take_over must be True or False, not {take_over!r}")
    answers: dict[str, Callable[..., Any]] = {"minimize": _with_our_names}
    if take_over:
        answers = {
            "minimize": _taken_over,
            "fmin_slsqp": optim_ext.fmin_slsqp,
            "fmin_l_bfgs_b": optim_ext.fmin_l_bfgs_b,
            "least_squares": partial(fits.least_squares, optim_ext.least_squares),
            "curve_fit": partial(fits.curve_fit, optim_ext.curve_fit),
        }
    return stand_ins.Claim(answers)


def unregister() -> None:
    """Undo every call of `register`. It does nothing if there has been none.

    Examples
    --------
    >>> import scipy.optimize
    >>> import optim_ext
    >>> before = scipy.optimize.minimize
    >>> _ = optim_ext.register()
    >>> optim_ext.unregister()
    >>> scipy.optimize.minimize is before
    True
    """
    stand_ins.withdraw_all()


def _with_our_names(fun: Any, x0: Any, args: Any = (), method: Any = None, *rest: Any, **named: Any) -> Any:
    is_ours = isinstance(method, str) and resolve_method(method)
    return (minimize if is_ours else stand_ins.original("minimize"))(fun, x0, args, method, *rest, **named)


def _taken_over(
    fun: Any,
    x0: Any,
    args: Any = (),
    method: Any = None,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Any = None,
    options: dict[str, Any] | None = None,
) -> OptimizeResult:
    if (convention := convention_for(method, bounds, constraints)) is None:
        return _with_our_names(fun, x0, args, method, jac, hess, hessp, bounds, constraints, tol, callback, options)
    given = Arguments(fun, x0, args, jac, hess, hessp, bounds, constraints, callback)
    options = dict.fromkeys(convention.tolerances, tol) | dict(options or {})
    return solve_as(convention, getattr(optim_ext, convention.ours), given, options)

"""``minimize`` with the methods by name, and the opt-in that adds those names to SciPy's own."""

import functools
import sys
from collections.abc import Callable
from typing import Any

import scipy.optimize
from scipy.optimize import OptimizeResult

import optim_ext
from optim_ext.adapter.constraints import listed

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
        ``norm``, else ``trust_sqp`` if there are constraints, else ``reflective_newton``.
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
        method = "dfnlp" if "norm" in (options or {}) else "trust_sqp" if constraints else "reflective_newton"
    ours = resolve_method(method)
    if ours is None:
        theirs = getattr(scipy.optimize.minimize, "_without_optim_ext", scipy.optimize.minimize)
        try:
            return theirs(fun, x0, args, method, jac, hess, hessp, bounds, constraints, tol, callback, options)
        except ValueError as error:
            if str(error) == f"Unknown solver {method}":
                raise ValueError(f"method {method!r} is neither SciPy's nor one of {', '.join(METHOD_NAMES)}") from None
            raise
    return ours(fun, x0, args, jac, hess, hessp, bounds, constraints, callback, **({"tol": tol} | dict(options or {})))


def register() -> None:
    """Let `scipy.optimize.minimize` take this package's method names, for code that accepts only a string.

    This replaces the attribute ``scipy.optimize.minimize``, so call it before any
    ``from scipy.optimize import minimize`` that should see the names. Calling it again does nothing.

    Examples
    --------
    >>> import scipy.optimize
    >>> import optim_ext
    >>> optim_ext.register()
    >>> scipy.optimize.minimize(lambda x: (x[0] - 2) ** 2, [0.0], method="trust-sqp").x.round(5)
    array([2.])
    >>> optim_ext.unregister()
    """
    original = scipy.optimize.minimize
    if hasattr(original, "_without_optim_ext"):
        return

    @functools.wraps(original)
    def with_our_names(fun: Any, x0: Any, args: Any = (), method: Any = None, *rest: Any, **named: Any) -> Any:
        is_ours = scipy.optimize.minimize is not original and isinstance(method, str) and resolve_method(method)
        return (minimize if is_ours else original)(fun, x0, args, method, *rest, **named)

    with_our_names._without_optim_ext = original  # type: ignore[attr-defined]
    _rebind(original, with_our_names)


def unregister() -> None:
    """Undo `register`. It does nothing if the names are not registered.

    Examples
    --------
    >>> import scipy.optimize
    >>> import optim_ext
    >>> before = scipy.optimize.minimize
    >>> optim_ext.register()
    >>> optim_ext.unregister()
    >>> scipy.optimize.minimize is before
    True
    """
    if original := getattr(scipy.optimize.minimize, "_without_optim_ext", None):
        _rebind(scipy.optimize.minimize, original)


def _rebind(old: Any, new: Any) -> None:
    """Replaces ``minimize`` in ``scipy.optimize``, and in its global optimisers, which hold their own references."""
    for name, module in list(sys.modules.items()):
        if name.startswith("scipy.optimize") and vars(module).get("minimize") is old:
            module.minimize = new  # type: ignore[attr-defined]

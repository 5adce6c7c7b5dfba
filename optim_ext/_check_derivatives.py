"""``check_derivatives``."""

from collections.abc import Callable
from typing import Any

from optim_ext.adapter.build import Arguments
from optim_ext.adapter.checking import DerivativeReport, check

__all__ = ["check_derivatives"]


def check_derivatives(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    *,
    rtol: float = 1e-5,
) -> DerivativeReport:
    """Compare supplied derivatives with finite differences, and name the entries that are wrong.

    The derivatives are checked at ``x0``, and at a point next to it, since many mistakes vanish at a start such as 0.

    Parameters
    ----------
    fun, x0, args, jac, hess, hessp, bounds, constraints
        As for ``scipy.optimize.minimize``. ``fun`` may also return a vector of residuals, with ``jac`` its Jacobian.
        Every derivative that is given is checked, those of the constraints too. The functions are called only within
        the bounds.
    rtol : float
        The relative error that an entry may have. The error of the differences, noise included, is allowed besides.

    Returns
    -------
    report
        Prints as a list of the wrong entries, and is true if there are none. ``report.ok`` says the same.
        ``report.wrong`` holds up to 50 entries for each function, with the fields ``function`` (``"fun"`` or
        ``"constraints[i]"``), ``derivative`` (``"jac"`` or ``"hess"``), ``index``, ``supplied`` and ``estimated``.
        An index starts with the output, if the function has several. A Hessian is checked only if the first
        derivative is right.

    Examples
    --------
    >>> import optim_ext
    >>> report = optim_ext.check_derivatives(lambda x: x[0] ** 2 * x[1], [1, 3], jac=lambda x: [x[0] * x[1], x[0] ** 2])
    >>> print(report)
    1 wrong entry:
      jac[0] is 3, but differences give 6
    >>> report.ok
    False
    """
    return check(Arguments(fun, x0, args, jac, hess, hessp, bounds, constraints), rtol)

"""``fit_report``."""

import inspect
from typing import Any

from optim_ext._curve_fit import curve_fit
from optim_ext.adapter.fits.curve_call import CurveCall
from optim_ext.adapter.fits.forgiving import warn
from optim_ext.adapter.fits.report import FitReport

__all__ = ["fit_report"]


def fit_report(f: Any, xdata: Any, ydata: Any, p0: Any = None, *args: Any, **kwargs: Any) -> FitReport:
    """Fit as `curve_fit` does, and return the fit in a form that can be read and drawn.

    Parameters
    ----------
    f, xdata, ydata, p0, *args, **kwargs
        Those of `curve_fit`. To report on a fit that has been made, pass its ``popt`` as ``p0``.

    Returns
    -------
    report
        It prints as a table of the parameters, named as in the signature of ``f``, with their standard errors, the
        reduced chi-square, strong correlations and active limits. ``report.plot()`` draws the data, the curve with its
        confidence band, and the residuals. ``docs/fitting.md`` lists its fields.

    Examples
    --------
    >>> import optim_ext
    >>> def saturation(dose, top, half):
    ...     return top * dose / (half + dose)
    >>> report = optim_ext.fit_report(saturation, [1, 2, 5, 10, 20, 50], [19, 34, 54, 73, 82, 93])
    >>> print(report)
    Fit of saturation: 6 points, 2 free parameters
    <BLANKLINE>
    parameter  value  std. error          95% interval
    top        100.2         1.5  (1.5%)  96.1 to 104.3
    half        4.07        0.21  (5.2%)  3.48 to 4.66
    <BLANKLINE>
    chi-square          7.9656
    degrees of freedom  4
    reduced chi-square  1.991
    R-squared           0.998072
    AIC, BIC            5.7, 5.3
    <BLANKLINE>
    Strong correlations
      top, half  +0.799
    >>> round(report.values["half"], 1), round(report.errors["half"], 1)
    (4.1, 0.2)
    """
    arguments = inspect.signature(curve_fit).bind(f, xdata, ydata, p0, *args, **kwargs)
    arguments.apply_defaults()
    call = CurveCall(arguments.arguments)
    for message in call.warnings:
        warn(message)
    return FitReport(call)

"""A call of ``curve_fit``: from its arguments to the parameters, their covariance and what is to be said of them."""

import inspect
from collections.abc import Mapping
from functools import cached_property
from types import FunctionType
from typing import Any

import numpy as np

from optim_ext.adapter.constraints import listed
from optim_ext.adapter.fits.arguments import DEFAULTS, read_sides, read_start
from optim_ext.adapter.fits.data import read_curve
from optim_ext.adapter.fits.fitted import fit_globally, fit_locally
from optim_ext.adapter.fits.landscape import Landscape, rows_at
from optim_ext.adapter.fits.run import STATUS_NUMBERS
from optim_ext.adapter.signatures import parameters_of, positional
from optim_ext.linalg.arrays import EPS, Dense, Vector
from optim_ext.problem.status import Status

STALLED = STATUS_NUMBERS[Status.STALLED]


class CurveCall:
    """``arguments`` holds those of ``curve_fit`` by name."""

    def __init__(self, arguments: Mapping[str, Any]) -> None:
        self._model, p0, search, kwargs = (arguments[name] for name in ("f", "p0", "search", "kwargs"))
        if not callable(self._model):
            raise TypeError(f"f must be callable, not {type(self._model).__name__}")
        if search not in (None, True, False):
            raise ValueError(f"search must be True, False or None, not {search!r}")
        start = None if p0 is None else read_start(np.ravel(p0), "p0")
        self.lower, self.upper = read_sides(arguments["bounds"], self._count() if start is None else start.size)
        start = _default_start(self.lower, self.upper) if start is None else start
        data = (arguments[name] for name in ("f", "xdata", "ydata", "sigma", "check_finite", "nan_policy"))
        self.curve = curve = read_curve(*data, box=(start, self.lower, self.upper))  # type: ignore[misc]

        given = DEFAULTS | _translated(kwargs) | {name: arguments[name] for name in ("bounds", "constraints", "norm")}
        jac = arguments["jac"]
        jac = curve.jacobian_from(jac, bool(kwargs.get("col_deriv"))) if callable(jac) else jac
        given.update(fun=curve.residuals, x0=start, jac=jac, method=arguments["method"] or "lm")
        if search or (search is None and p0 is None):
            self._fitted = fit_globally(curve, given, is_informed=p0 is not None, must_search=bool(search))
        else:
            self._fitted = fit_locally(curve, given)
        self.fit, self.given = self._fitted.fit, given
        self.warnings: list[str] = []
        self._judge()
        self.is_absolute = bool(arguments["absolute_sigma"])
        self.covariance = self._scaled_covariance()
        self.y_label = str(getattr(arguments["ydata"], "name", None) or "y")

    @cached_property
    def names(self) -> list[str]:
        """From the model's signature. Those that ``*p`` gathers are ``p[0]``, ``p[1]`` and so on."""
        named, gathered = _signature(self._model)
        size = self.lower.size
        return named[1 : size + 1] + [f"{gathered}[{i}]" for i in range(size - len(named[1:]))]

    @property
    def x_name(self) -> str:
        return next(iter(_signature(self._model)[0]), "x")

    @property
    def points(self) -> int:
        return int(self.fit.fun.size)

    @property
    def spare(self) -> int:
        """The degrees of freedom."""
        found = self._fitted.covariance
        moving = np.count_nonzero(self.lower < self.upper) if found is None else found.free_directions
        return self.points - int(moving)

    def active_constraints(self) -> dict[str, str]:
        """The rows that hold the fit back."""
        active = {}
        for i, multipliers in enumerate(self.fit.v[: len(constraints := listed(self.given["constraints"]))]):
            values, lower, upper = np.broadcast_arrays(*rows_at(constraints[i], self.fit.x))
            for row in np.flatnonzero((multipliers != 0) | (lower == upper)):
                side, limit = ("upper", upper[row]) if multipliers[row] > 0 else ("lower", lower[row])
                if abs(values[row] - limit) <= 1e-6 * (1 + abs(limit)):
                    what = "an equality" if lower[row] == upper[row] else f"at its {side} limit"
                    active[f"constraints[{i}]" + f" row {row}" * (values.size > 1)] = what
        return active

    def has_pattern(self) -> bool:
        return Landscape(self.given, self.curve).pattern(self.fit.fun) > 0

    def _count(self) -> int:
        if (count := len(_signature(self._model)[0]) - 1) < 1:
            raise ValueError("Unable to determine number of fit parameters from the signature of f: give p0")
        return count

    def _judge(self) -> None:
        fit, fitted = self.fit, self._fitted
        if not (fit.success or fit.status == STALLED):
            raise RuntimeError(f"Optimal parameters not found: {fit.message}")
        if fitted.is_astray:
            fit.update(
                status=STALLED, success=False, message=f"{self._astray()} {fit.message * (not fit.success)}".strip()
            )
        if not fit.success:  # as at a kink of the model, where SciPy returns its point too
            self.warnings.append(f"The parameters may not be optimal. {fit.message}")
        elif fitted.is_doubtful:
            self.warnings.append(
                "The best fit that the search found leaves a clear pattern in the residuals. "
                "Either the model does not describe the data, or there is a better fit that needs a p0."
            )

    def _astray(self) -> str:
        fit, blamed = self.fit, self._undetermined()
        held = [i for i in np.flatnonzero(fit.active_mask) if self.lower[i] < self.upper[i]]
        values = ", ".join(f"{self.names[i]} = {fit.x[i]:.3g}" for i in blamed)
        cause = "The fit has run off down a valley, or a term of the model has collapsed"
        if held:
            cause = f"A term of the model has collapsed, with {', '.join(self.names[i] for i in held)} on a bound"
        return f"{cause}: the data do not determine {values}. Try another p0, search=True, or a simpler model."

    def _undetermined(self) -> list[int]:
        return [] if self._fitted.undetermined is None else np.flatnonzero(self._fitted.undetermined).tolist()

    def _scaled_covariance(self) -> Dense:
        size, norm, found = self.lower.size, self.given["norm"], self._fitted.covariance
        matrix = np.zeros((size, size)) if found is None else found.matrix  # the bounds may fix every parameter
        if norm.lower() != "l2":
            reason = f"it is defined for least squares only, and the norm is {norm!r}"
        elif matrix is None:
            which = ", ".join(self.names[i] for i in self._undetermined()) or "them all"
            reason = f"the data do not determine {which} (the Jacobian is rank-deficient)"
        elif self.is_absolute:
            return matrix
        elif self.spare > 0:
            return matrix * (2 * self.fit.cost / self.spare)
        else:
            reason = "no points are left over to estimate the variance from"
        self.warnings.append(f"Covariance of the parameters could not be estimated: {reason}.")
        return np.full((size, size), np.inf)


def _signature(f: Any) -> tuple[list[str], str]:
    """The names of the positional arguments, and of the one that gathers any more."""
    if type(f) is FunctionType and not f.__dict__ and not f.__code__.co_flags & inspect.CO_VARARGS:
        return list(f.__code__.co_varnames[: f.__code__.co_argcount]), "p"  # which takes a twentieth of the time
    parameters = parameters_of(f)
    named = [p.name for p in positional(parameters)]
    return named, next((p.name for p in parameters if p.kind is p.VAR_POSITIONAL), "p")


def _default_start(lower: Vector, upper: Vector) -> Vector:
    """SciPy's: 1, or the middle of two bounds, or 1 inside a single bound."""
    has_lower, has_upper = lower > -np.inf, upper < np.inf
    if not np.count_nonzero(has_lower | has_upper):
        return np.ones(lower.size)
    low, high = np.where(has_lower, lower, 0.0), np.where(has_upper, upper, 0.0)
    return np.select([has_lower & has_upper, has_lower, has_upper], [(low + high) / 2, low + 1, high - 1], 1.0)


def _translated(kwargs: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords of ``least_squares``, from its own and those of ``leastsq``."""
    given = {name: value for name, value in kwargs.items() if name not in ("col_deriv", "factor")}
    if "args" in given or given.get("kwargs"):
        raise ValueError("'args' and 'kwargs' are not supported keyword arguments: bind them to f beforehand")
    if limit := given.pop("maxfev", None):
        given.setdefault("max_nfev", limit)
    if (noise := given.pop("epsfcn", None)) is not None:
        given.setdefault("diff_step", max(noise, EPS) ** 0.5)
    if (diagonal := given.pop("diag", None)) is not None:
        given.setdefault("x_scale", np.reciprocal(diagonal, dtype=float))
    if unknown := given.keys() - DEFAULTS.keys():
        raise TypeError(f"curve_fit() got an unexpected keyword argument {min(unknown)!r}")
    if all(name in given and not (given[name] or 0) >= EPS for name in ("ftol", "xtol", "gtol")):
        given["ftol"] = EPS  # leastsq takes that for "as far as it goes"
    return given

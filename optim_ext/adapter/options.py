"""Checks options, and gives those of SciPy's methods their nearest meaning here."""

import warnings
from collections.abc import Callable, Mapping
from numbers import Real
from time import perf_counter
from typing import Any, TypeAlias

import numpy as np
from scipy.optimize import OptimizeWarning

from optim_ext.adapter.arrays import real_array
from optim_ext.linalg.arrays import Vector
from optim_ext.linalg.sparse import LINEAR_SOLVERS, users_level
from optim_ext.verdict.settings import GAIN_TOLERANCE, TOLERANCE, Settings

Check: TypeAlias = Callable[[str, Any], Any]  # takes an option's name and value; returns the value to use

LEAST_TOLERANCE = 1e-14


def number(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"option '{name}' must be a number, not {value!r}")
    return float(value)


def non_negative(name: str, value: Any) -> float:
    if not number(name, value) >= 0:
        raise ValueError(f"option '{name}' must not be negative or NaN, but is {value!r}")
    return float(value)


def tolerance_or_default(name: str, value: Any) -> float | None:
    """TNC's callers write -1 for the default."""
    return None if number(name, value) == -1 else non_negative(name, value)


def positive(name: str, value: Any) -> float:
    if not 0 < non_negative(name, value) < np.inf:
        raise ValueError(f"option '{name}' must be positive and finite, but is {value!r}")
    return float(value)


def count(name: str, value: Any) -> float:
    """A limit, which may be infinite. As in SciPy, it need not be a whole number."""
    return float(np.floor(non_negative(name, value)))


def positive_count(name: str, value: Any) -> int:
    if not positive(name, value).is_integer():
        raise ValueError(f"option '{name}' must be a whole number, but is {value!r}")
    return int(value)


def level(name: str, value: Any) -> int:
    if not isinstance(value, int | np.integer | np.bool_):
        raise TypeError(f"option '{name}' must be True, False or an integer, not {value!r}")
    return int(value)


def one_of(*choices: str) -> Check:
    def check(name: str, value: Any) -> str:
        spelling = value.lower().replace("_", "-") if isinstance(value, str) else None
        if spelling not in choices:
            raise ValueError(f"option '{name}' must be one of {', '.join(map(repr, choices))}, not {value!r}")
        return str(spelling)

    return check


def checked_later(name: str, value: Any) -> Any:
    """For an option whose check needs the problem's size."""
    return value


COMMON: dict[str, Check] = {
    **dict.fromkeys(("gtol", "ftol", "xtol"), tolerance_or_default),
    **dict.fromkeys(("tol", "xrtol", "barrier_tol", "maxtime"), non_negative),
    **dict.fromkeys(("feasibility_tol", "initial_tr_radius", "initial_constr_penalty"), positive),
    **dict.fromkeys(("initial_barrier_parameter", "initial_barrier_tolerance"), positive),
    **dict.fromkeys(("maxiter", "maxfev", "maxfun"), count),
    **dict.fromkeys(("maxcor", "maxls"), positive_count),
    **dict.fromkeys(("disp", "verbose", "iprint", "mesg_num", "return_all", "sparse_jacobian"), level),
    **dict.fromkeys(("eps", "finite_diff_rel_step", "workers", "warm_start", "hess_sparsity"), checked_later),
    "linear_solver": one_of(*LINEAR_SOLVERS),
    "factorization_method": one_of("normalequation", "augmentedsystem", "qrfactorization", "svdfactorization"),
    # These tune the workings of BFGS and of TNC, and have no effect here.
    **dict.fromkeys(("norm", "c1", "c2", "maxCGit", "eta", "stepmx", "accuracy", "minfev", "rescale"), number),
    **dict.fromkeys(("hess_inv0", "scale", "offset"), lambda name, value: real_array(value, f"option '{name}'")),
}


def read_options(given: Mapping[str, Any], own: Mapping[str, Check]) -> dict[str, Any]:
    """The checked values of the common options and a method's ``own``. None stands for the default."""
    options, unknown = {}, []
    for name, value in given.items():
        check = own.get(name) or COMMON.get(name)
        if check is None or (name == "norm" and name not in own and isinstance(value, str)):  # that is dfnlp's
            unknown.append(name)
        elif value is not None and (checked := check(name, value)) is not None:
            options[name] = checked
    if unknown:
        warnings.warn(f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, stacklevel=users_level())
    return options


def settings_from(options: Mapping[str, Any]) -> Settings:
    settings = Settings()
    if not options:
        return settings
    # A gradient is of first order in the distance to the solution, and a gain of second.
    of_slopes, of_gains = options.get("gtol", options.get("tol")), options.get("ftol")
    if of_slopes is None and of_gains is None:
        aims = (options.get("xtol"), options.get("barrier_tol"), options.get("xrtol") or None)  # 0 is xrtol's default
        of_slopes = min((aim for aim in aims if aim is not None), default=None)
    if (given := of_gains if of_slopes is None else of_slopes) is not None:
        settings.tolerance = tolerance = min(max(given, LEAST_TOLERANCE), 1e-2)
        settings.limit_tolerance = max(tolerance, settings.limit_tolerance)
        settings.gain_tolerance = GAIN_TOLERANCE * min((tolerance / TOLERANCE) ** 2, 1.0)
        if of_slopes is None:
            settings.gain_tolerance = min(GAIN_TOLERANCE, tolerance)
    settings.callers_gtol, settings.callers_ftol = (
        options.get(name, options.get("tol", 0.0)) for name in ("gtol", "ftol")
    )
    aimed_feasibility = min(settings.feasibility_tolerance, max(settings.tolerance, 1e-12))
    settings.feasibility_tolerance = options.get("feasibility_tol", aimed_feasibility)
    settings.maxiter = options.get("maxiter", settings.maxiter)
    settings.deadline = perf_counter() + options.get("maxtime", np.inf)
    settings.linear_solver = options.get("linear_solver", settings.linear_solver)
    settings.initial_radius = options.get("initial_tr_radius")
    settings.initial_penalty = options.get("initial_constr_penalty")
    settings.initial_barrier = options.get("initial_barrier_parameter")
    settings.memory = options.get("maxcor", settings.memory)
    settings.max_backtracks = options.get("maxls", settings.max_backtracks)
    return settings


def verbosity(options: Mapping[str, Any]) -> int:
    """0 prints nothing, 1 the summary, and 2 the table of iterations too."""
    asked = options.get("iprint", 2) if options.get("disp", 0) > 0 else options.get("verbose", 0)
    return min(max(2 * options.get("mesg_num", 0) or asked, 0), 2)


def steps_for(value: Any, n: int, what: str) -> Vector | None:
    """Difference steps, one for each variable."""
    if value is None:
        return None
    steps = np.abs(real_array(value, what)).ravel()
    if steps.size not in (1, n) or not (np.isfinite(steps) & (steps > 0)).all():
        raise ValueError(f"{what} must be one finite step that is not zero, or {n} of them, not {value!r}")
    return np.broadcast_to(steps, n)

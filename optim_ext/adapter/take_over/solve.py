"""One call that was meant for a method of SciPy's: read as that method would read it, and answered in its form."""

import traceback
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from copy import copy
from dataclasses import fields
from typing import Any

import numpy as np
from scipy.optimize import Bounds, OptimizeResult

from optim_ext.adapter.build import Arguments
from optim_ext.adapter.callbacks import takes_result
from optim_ext.adapter.constraints import listed
from optim_ext.adapter.functions import SCHEMES
from optim_ext.adapter.take_over.conventions import BFGS, SLSQP, TNC, TRUST_CONSTR, Convention
from optim_ext.adapter.take_over.late_array import LateArray
from optim_ext.linalg.sparse import users_level

_IGNORED = {  # worded so that the filters which callers have for SciPy's warnings still match
    "hess": "does not use Hessian information (hess)",
    "hessp": "does not use Hessian-vector product information (hessp)",
    "constraints": "cannot handle constraints",
    "bounds": "cannot handle bounds",
}
_PRINTING = ("disp", "iprint", "verbose", "mesg_num")
# What trust-constr reports of its own workings, which have no counterpart here.
_UNKNOWN = dict.fromkeys(("tr_radius", "constr_penalty", "barrier_parameter", "barrier_tolerance"), np.nan)


def solve_as(
    convention: Convention, method: Callable[..., OptimizeResult], given: Arguments, options: Mapping[str, Any]
) -> OptimizeResult:
    _read_arguments(convention, given)
    try:
        result = method(**{f.name: getattr(given, f.name) for f in fields(given)}, **_read_options(convention, options))
    except KeyboardInterrupt as interrupt:
        if isinstance(best := getattr(interrupt, "result", None), OptimizeResult):
            _restate(convention, best)
        raise
    except ValueError as error:
        if (start := undefined_start(error)) is None:
            raise
        failure = {"success": False, "status": convention.undefined, "message": str(error)}
        return OptimizeResult(start, jac=np.full(start["x"].size, np.nan), nit=0, nhev=0, **failure)
    return _restate(convention, result)


def undefined_start(error: ValueError) -> dict[str, Any] | None:
    """What is known of the start, if the error is that it is not finite, and not that of a solve in the user's code."""
    packages = {frame.f_globals.get("__package__") or "" for frame, _ in traceback.walk_tb(error.__traceback__)}
    return vars(error).get("start") if all(name.startswith("optim_ext") for name in packages) else None


def _read_arguments(convention: Convention, given: Arguments) -> None:
    given.constraints = listed(given.constraints) or None
    for name, words in _IGNORED.items():
        if name not in convention.takes and getattr(given, name) is not None:
            warnings.warn(f"Method {convention.name} {words}.", RuntimeWarning, stacklevel=users_level())
            setattr(given, name, None)
    if given.bounds is not None:
        given.bounds = _without_nans(given.bounds)
    if convention is SLSQP and given.constraints:
        given.constraints = [_never_kept_feasible(constraint) for constraint in given.constraints]
    if not (callable(given.jac) or given.jac is True or (isinstance(given.jac, str) and given.jac in SCHEMES)):
        given.jac = None
    if callable(given.callback):
        given.callback = _in_one_form(convention, given.callback)


def _without_nans(bounds: Any) -> Any:
    """SciPy lets NaN pass for a missing bound. Whatever else is wrong with the bounds is reported later."""
    with suppress(TypeError, ValueError):
        pairs = np.column_stack([bounds.lb, bounds.ub]) if isinstance(bounds, Bounds) else np.array(bounds, float)
        if pairs.shape[1:] == (2,):
            return np.where(np.isnan(pairs), [-np.inf, np.inf], pairs)
    return bounds


def _never_kept_feasible(constraint: Any) -> Any:
    """SLSQP ignores ``keep_feasible``, so its callers may start anywhere."""
    if hasattr(constraint, "keep_feasible"):
        constraint = copy(constraint)
        constraint.keep_feasible = False
    return constraint


def _in_one_form(convention: Convention, callback: Callable[..., Any]) -> Callable[..., Any]:
    """The method settles the form, which we would otherwise guess. Only trust-constr heeds what is returned."""
    wants_result = convention is not TNC and takes_result(callback)

    def with_state(xk: Any, state: OptimizeResult) -> Any:
        _as_trust_constr(state)
        return callback(intermediate_result=state) if wants_result else callback(xk, state)

    def with_result(intermediate_result: OptimizeResult) -> None:
        callback(intermediate_result=intermediate_result)

    def with_point(xk: Any) -> None:
        callback(xk)

    return with_state if convention is TRUST_CONSTR else with_result if wants_result else with_point


def _read_options(convention: Convention, given: Mapping[str, Any]) -> dict[str, Any]:
    given = {name: value for name, value in given.items() if value is not None}
    options = {name: value for name, value in given.items() if name not in _PRINTING}
    if convention is TNC:  # any negative tolerance stands for the default
        options = {name: value for name, value in options.items() if name not in TNC.tolerances or value >= 0}
    if shown := convention.verbosity(given):
        options["verbose"] = int(shown)
    return options


def _restate(convention: Convention, result: OptimizeResult) -> OptimizeResult:
    result["status"] = convention.numbers.get(result["status"], convention.failure)
    if convention is BFGS:
        result["hess_inv"] = LateArray(result["hess_inv"])
    elif convention is TRUST_CONSTR:
        _as_trust_constr(result)
    return result


def _as_trust_constr(state: OptimizeResult) -> None:
    state.update(_UNKNOWN, cg_niter=0, cg_stop_cond=0)
    state.setdefault("status", None)
    if len(state["constr"]) < len(state["v"]):  # it counts the bounds as a last constraint
        state["constr"].append(state["x"].copy())

"""Four nonlinear solvers that drop into ``scipy.optimize.minimize``.

Only the names in ``__all__`` are public. The subpackages are the implementation, and may change in any release.
"""

import importlib as _importlib
import typing as _typing

from optim_ext._albox import albox
from optim_ext._dfnlp import dfnlp
from optim_ext._minimize import minimize, register, unregister
from optim_ext._reflective_newton import reflective_newton
from optim_ext._trust_sqp import trust_sqp
from optim_ext.problem.status import Status

if _typing.TYPE_CHECKING:
    from optim_ext._ask_tell import AskTell
    from optim_ext._check_derivatives import check_derivatives
    from optim_ext._curve_fit import curve_fit
    from optim_ext._fit_report import fit_report
    from optim_ext._fmin_l_bfgs_b import fmin_l_bfgs_b
    from optim_ext._fmin_slsqp import fmin_slsqp
    from optim_ext._least_squares import least_squares
    from optim_ext._lsq_linear import lsq_linear
    from optim_ext._multistart import multistart
    from optim_ext._plot_history import plot_history
    from optim_ext._solve_qp import solve_qp

__version__ = "0.2.0"

__all__ = [
    "AskTell",
    "Status",
    "albox",
    "check_derivatives",
    "curve_fit",
    "dfnlp",
    "fit_report",
    "fmin_l_bfgs_b",
    "fmin_slsqp",
    "least_squares",
    "lsq_linear",
    "minimize",
    "multistart",
    "plot_history",
    "reflective_newton",
    "register",
    "solve_qp",
    "trust_sqp",
    "unregister",
]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


if not _typing.TYPE_CHECKING:  # a checker would take any misspelt name for one of these

    def __getattr__(name: str) -> object:
        """Imports a tool when it is first used, so that a program which needs only a method does not wait for it."""
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        module = _importlib.import_module("optim_ext._ask_tell" if name == "AskTell" else f"optim_ext._{name}")
        return globals().setdefault(name, getattr(module, name))

"""What the callers of each of SciPy's gradient methods expect of it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from optim_ext.problem.status import Status

BUDGETS = (Status.MAX_ITERATIONS, Status.MAX_EVALUATIONS, Status.MAX_TIME)


@dataclass(frozen=True, slots=True)
class Convention:
    name: str
    ours: str  # the method that takes its place
    takes: tuple[str, ...]  # of hess, hessp, bounds and constraints; it warns of the others, and ignores them
    tolerances: tuple[str, ...]  # the options that ``tol`` sets
    verbosity: Callable[[Mapping[str, Any]], int]  # from the options: 1 prints a summary, and 2 the iterations too
    numbers: Mapping[Status, int]
    failure: int  # the number of any other status
    undefined: int  # the number for a start that is not finite


SLSQP = Convention(
    "SLSQP",
    "trust_sqp",
    takes=("bounds", "constraints"),
    tolerances=("ftol",),
    verbosity=lambda options: options.get("iprint", 1) if options.get("disp") else 0,
    numbers={Status.SUCCESS: 0, **dict.fromkeys(BUDGETS, 9), Status.INFEASIBLE: 4, Status.CALLBACK: 99},
    failure=8,
    undefined=8,
)
TRUST_CONSTR = Convention(
    "trust-constr",
    "trust_sqp",
    takes=("hess", "hessp", "bounds", "constraints"),
    tolerances=("gtol", "xtol", "barrier_tol"),
    verbosity=lambda options: options.get("verbose") or bool(options.get("disp")),
    numbers={Status.SUCCESS: 1, Status.CALLBACK: 3, Status.INFEASIBLE: 4},
    failure=0,  # its number for a stall, 2, means success
    undefined=0,
)
L_BFGS_B = Convention(
    "L-BFGS-B",
    "reflective_newton",
    takes=("bounds",),
    tolerances=("ftol", "gtol"),
    verbosity=lambda options: 0,  # it has printed nothing since SciPy 1.15
    numbers={Status.SUCCESS: 0, **dict.fromkeys(BUDGETS, 1), Status.CALLBACK: 99},
    failure=2,
    undefined=2,
)
TNC = Convention(
    "TNC",
    "reflective_newton",
    takes=("bounds",),
    tolerances=("ftol", "gtol", "xtol"),
    verbosity=lambda options: 2 * bool(options.get("mesg_num", options.get("disp"))),
    numbers={Status.SUCCESS: 0, **dict.fromkeys(BUDGETS, 3), Status.CALLBACK: 7},
    failure=6,
    undefined=4,
)
BFGS = Convention(
    "BFGS",
    "reflective_newton",
    takes=(),
    tolerances=("gtol",),
    verbosity=lambda options: bool(options.get("disp")),
    numbers={Status.SUCCESS: 0, **dict.fromkeys(BUDGETS, 1), Status.CALLBACK: 99},
    failure=2,
    undefined=3,
)
_BY_NAME = {convention.name.lower(): convention for convention in (SLSQP, TRUST_CONSTR, L_BFGS_B, TNC, BFGS)}


def convention_for(method: Any, bounds: Any, constraints: Any) -> Convention | None:
    """That of the method which SciPy would run. None for a method that stays SciPy's."""
    if method is None:
        return SLSQP if constraints else BFGS if bounds is None else L_BFGS_B
    return _BY_NAME.get(method.lower()) if isinstance(method, str) else None

"""Why a run ended."""

from enum import IntEnum


class Status(IntEnum):
    """Why a run ended: the ``status`` of every result. Only 0 is success.

    ``docs/results.md`` says what to do about each.

    Examples
    --------
    >>> import optim_ext
    >>> result = optim_ext.minimize(lambda x: (x[0] - 1) ** 2, [0.0], method="trust-sqp")
    >>> result.status is optim_ext.Status.SUCCESS
    True
    """

    SUCCESS = 0
    MAX_ITERATIONS = 1
    MAX_EVALUATIONS = 2
    MAX_TIME = 3
    INFEASIBLE = 4
    UNBOUNDED = 5
    STALLED = 6
    INTERRUPTED = 7
    CALLBACK = 99  # SciPy's number for it


Status.__module__ = "optim_ext"  # pickles must name the public path, which will not move

MESSAGES = {
    Status.SUCCESS: "Optimization terminated successfully: the optimality test is passed.",
    Status.MAX_ITERATIONS: "The iteration limit (maxiter) was reached.",
    Status.MAX_EVALUATIONS: "The limit on function evaluations (maxfev) was reached.",
    Status.MAX_TIME: "The time limit (maxtime) was reached.",
    Status.INFEASIBLE: "The problem is locally infeasible: no nearby point violates the constraints less.",
    Status.UNBOUNDED: "The problem appears to be unbounded: the objective falls without limit.",
    Status.STALLED: "The method stalled: no step makes progress, but the optimality test is not passed.",
    Status.INTERRUPTED: "The run was interrupted.",
    Status.CALLBACK: "`callback` raised `StopIteration`.",
}


class Stop(BaseException):
    """Ends a run from wherever a budget runs out. It is no ``Exception``, so that nothing on the way swallows it."""

    def __init__(self, status: Status) -> None:
        super().__init__(status)
        self.status = status

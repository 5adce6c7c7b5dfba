"""``multistart``: one of the methods from many starts, on one processor or many."""

from collections.abc import Callable
from contextlib import closing
from functools import partial
from typing import Any

from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from optim_ext._minimize import METHOD_NAMES, minimize, resolve_method
from optim_ext.adapter.bounds import read_bounds
from optim_ext.adapter.constraints import listed
from optim_ext.adapter.multistart.starts import read_starts
from optim_ext.adapter.multistart.survey import Survey
from optim_ext.adapter.options import positive
from optim_ext.parallel.workers import open_workers
from optim_ext.problem.status import MESSAGES, Status
from optim_ext.verdict.settings import FEASIBILITY_TOLERANCE

__all__ = ["multistart"]


def multistart(
    fun: Callable[..., Any],
    x0: ArrayLike | None = None,
    args: Any = (),
    method: Any = None,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    *,
    options: dict[str, Any] | None = None,
    starts: int | ArrayLike = 20,
    sampler: Callable[[Any], ArrayLike] | None = None,
    seed: Any = 0,
    distinct: str = "x",
    workers: Any = 1,
    disp: bool = False,
) -> OptimizeResult:
    """Minimise from many starts, and return the best feasible result with the distinct local solutions.

    Parameters
    ----------
    fun, args, method, jac, hess, hessp, bounds, constraints, tol, options
        As in `minimize`, for each run. ``method`` is one of this package's four.
    x0 : array_like, optional
        The first start, and the centre of the samples where a variable lacks a bound.
    starts : int or array_like, optional
        How many starts to make, or the starts themselves, one in each row. They are sampled as a Latin hypercube
        within the bounds.
    sampler : callable, optional
        ``sampler(rng)`` draws one start from a `numpy.random.Generator`, in place of the hypercube.
    seed : int or numpy.random.Generator or None, optional
        Seeds the samples. With None they differ from call to call.
    distinct : {"x", "fun"}, optional
        What tells two solutions apart. Use ``"fun"`` where a symmetry makes many points of each solution.
    workers : int or callable or distributed.Client, optional
        A number of processes (-1 for one on each processor), a map-like callable, or a Dask client. It does not
        change the result.
    disp : bool, optional
        Print the progress, and a table of the solutions.

    Returns
    -------
    OptimizeResult
        That of the lowest feasible run or, if there is none, of the least infeasible. ``nfev``, ``njev`` and
        ``nhev`` are totals over the runs. It also has:

        solutions : list of OptimizeResult
            The distinct solutions, lowest first. Each has ``count``, how often it was found, and ``found_from``,
            the indices of those starts.
        starts : ndarray
            The starts, one in each row.
        runs : list
            The result from each start, or None where there is none.
        errors : list of (int, Exception)
            The index of each start that raised, with its exception.

    Raises
    ------
    KeyboardInterrupt
        On Ctrl-C. Its attribute ``result`` covers the starts that had finished, and is None if none had.
    Exception
        That of the first start, if every start raised.

    Examples
    --------
    >>> import optim_ext
    >>> result = optim_ext.multistart(lambda x: (x[0] ** 2 - 1) ** 2 + x[0] / 4, bounds=[(-2, 2)], method="albox")
    >>> [solution.x.round(3) for solution in result.solutions]
    [array([-1.03]), array([0.967])]
    >>> sum(solution.count for solution in result.solutions)
    20
    """
    if method is not None and resolve_method(method) is None:
        raise ValueError(f"method must be one of {', '.join(METHOD_NAMES)}, not {method!r}")
    if distinct not in ("x", "fun"):
        raise ValueError(f"distinct must be 'x' or 'fun', not {distinct!r}")
    points = read_starts(starts, x0, sampler, bounds, seed)
    read_bounds(bounds, points.shape[1])  # a fault that every start would meet is best reported at once
    feasibility_tolerance = (options or {}).get("feasibility_tol") or FEASIBILITY_TOLERANCE
    survey = Survey(points, distinct, positive("feasibility_tol", feasibility_tolerance))
    problem = {
        "args": args,
        "jac": jac,
        "hess": hess,
        "hessp": hessp,
        "bounds": bounds,
        "constraints": listed(constraints),
    }
    solve = partial(minimize, fun, method=method, tol=tol, options=options, **problem)
    try:
        with open_workers(workers) as opened, closing(opened.completed(opened.parcel(solve), list(points))) as runs:
            for index, outcome in runs:
                survey.add(index, outcome)
                if disp:
                    survey.print_progress()
        if not survey.runs:
            raise survey.errors[0]
        result = survey.result()
        if disp:
            survey.print_summary(result.solutions)
        return result
    except KeyboardInterrupt as interrupt:
        interrupt.result = _interrupted(survey)  # type: ignore[attr-defined]
        raise


def _interrupted(survey: Survey) -> OptimizeResult | None:
    if not survey.runs:
        return None
    result = survey.result()
    message = f"{MESSAGES[Status.INTERRUPTED]} The best of the finished starts: {result.message}"
    return OptimizeResult(result, success=False, status=Status.INTERRUPTED, message=message)

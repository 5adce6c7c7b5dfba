"""One solve, from the arguments of ``minimize`` to its result."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from time import perf_counter
from typing import Any, TypeVar

import numpy as np
from scipy.optimize import OptimizeResult

from optim_ext.adapter.bounds import has_bounds
from optim_ext.adapter.build import Arguments, NormChoice, Posed, differentiated_start, pose
from optim_ext.adapter.callbacks import read_callback
from optim_ext.adapter.display import print_iteration, print_summary
from optim_ext.adapter.options import Check, read_options, settings_from, verbosity
from optim_ext.adapter.result import Reporter
from optim_ext.adapter.warm_start import read_warm_start
from optim_ext.derivatives.derivative_check import blame
from optim_ext.linalg.arrays import Vector
from optim_ext.linalg.threads import blas_libraries, one_thread
from optim_ext.parallel.interrupts import interrupts_deferred
from optim_ext.parallel.workers import open_mapper
from optim_ext.problem.calls import Session
from optim_ext.problem.problem import Problem
from optim_ext.problem.status import Status, Stop
from optim_ext.verdict.monitor import Monitor, Outcome

LONG_RUN = 100  # iterations; a lower limit is one that the user means to reach

THREADED = 90  # variables; NumPy's products with a smaller square matrix start no threads
MethodFunction = TypeVar("MethodFunction", bound=Callable[..., OptimizeResult])


@dataclass(frozen=True)
class Method:
    name: str
    solve: Callable[..., Outcome]  # (problem, differentiated start, monitor, **those of its own options that were set)
    options: Mapping[str, Check] = field(default_factory=dict)
    choose_norm: NormChoice | None = None  # for a method whose ``fun`` may return residuals
    conclude: Callable[[Problem, Outcome], None] = lambda problem, outcome: None  # sees how the solve ended


def custom_method(function: MethodFunction) -> MethodFunction:
    """Marks a public method. ``shgo`` looks up ``method.lower()``, in a table whose key for callables is this one."""
    function.lower = lambda: "_custom"  # type: ignore[attr-defined]
    return function


def run(method: Method, given: Arguments, given_options: Mapping[str, Any]) -> OptimizeResult:
    began, session, reporter, outcome = perf_counter(), Session(), None, None
    try:
        options = read_options(given_options, method.options)
        settings, callback, shown = settings_from(options), read_callback(given.callback), verbosity(options)
        with open_mapper(options.get("workers")) as session.mapper, session:
            posed = pose(given, options, session, method.choose_norm)
            if "warm_start" in options:
                settings.warm = read_warm_start(options["warm_start"], method.name, posed.problem)
            # The budgets apply from here on: without the first values there would be no point to return.
            most_calls = min(options.get("maxfev", np.inf), options.get("maxfun", np.inf))
            posed.objective.limit_evaluations(most_calls - 1)  # one is kept for the end
            session.holds_threads = posed.problem.n >= THREADED and any(blas_libraries())
            session.deadline = settings.deadline
            monitor = Monitor(posed.problem, posed.start, settings)
            reporter = Reporter(method.name, posed, monitor, has_bounds(given.bounds), began, options.get("return_all"))
            monitor.observe = partial(_observe, reporter, monitor, session, callback, shown)
            with one_thread(np.inf if session.holds_threads else 0):
                outcome = _solve(method, posed, monitor, {k: v for k, v in options.items() if k in method.options})
                _explain(outcome, monitor)
                method.conclude(posed.problem, outcome)
            posed.objective.limit_evaluations(most_calls)
            _call_at_the_end(posed, outcome.point.x)
            result = reporter.result(outcome)
            if shown:
                print_summary(result, outcome, monitor, session.seconds)
        return result
    except KeyboardInterrupt as interrupt:
        np.seterr(**session.errstate)  # in case it came as the session began or ended
        # The workers have ended by now. A second Ctrl-C would only lose the result.
        with suppress(KeyboardInterrupt), interrupts_deferred(), np.errstate(all="ignore"):
            vars(interrupt)["result"] = None
            if reporter is not None:
                best = outcome or monitor.best
                outcome = Outcome(best.point, best.verdict, Status.INTERRUPTED)
                method.conclude(posed.problem, outcome)
                vars(interrupt)["result"] = reporter.result(outcome)
        raise


def _observe(
    reporter: Reporter,
    monitor: Monitor,
    session: Session,
    callback: Callable[[OptimizeResult], None] | None,
    shown: int,
    iterate: Outcome,
) -> None:
    reporter.remember(iterate)
    if shown >= 2:
        print_iteration(monitor.iterations, *reporter.history[-1])
    if callback and monitor.iterations:
        state = reporter.state(iterate)
        with session.in_users_code():
            callback(state)


def _solve(method: Method, posed: Posed, monitor: Monitor, own_options: dict[str, Any]) -> Outcome:
    problem = posed.problem
    try:
        if not problem.n:
            return monitor.without_freedom()
        monitor.start = differentiated_start(problem, posed.start)
        return method.solve(problem, monitor.start, monitor, **own_options)
    except Stop as stop:
        return monitor.stopped(stop.status)


def _call_at_the_end(posed: Posed, x: Vector) -> None:
    """Libraries read what the last call of a function left behind, and a constraint may read what ``fun`` did."""
    full, is_stale = posed.problem.domain.embed(x), False
    for function in posed.problem.functions:
        if (call := function.value) is not None:
            is_stale = is_stale or call.last_point is None or call.last_point.tobytes() != full.tobytes()
            with suppress(Stop):
                if is_stale:
                    call(full)


def _explain(outcome: Outcome, monitor: Monitor) -> None:
    """The commonest cause of a failure is a wrong derivative. Looking for one takes 15 calls of each function."""
    crawled = outcome.status is Status.MAX_ITERATIONS and monitor.iterations >= LONG_RUN
    if monitor.problem.n and (crawled or outcome.status in (Status.STALLED, Status.INFEASIBLE)):
        with suppress(Stop):  # the budgets still hold
            outcome.note = f"{outcome.note} {blame(monitor.problem, outcome.point.x)}".strip()

"""One solve, from the arguments of ``minimize`` to its result."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from time import perf_counter
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from optim_ext.adapter.bounds import has_bounds
from optim_ext.adapter.build import Arguments, NormChoice, Posed, differentiated_start, pose
from optim_ext.adapter.callbacks import read_callback
from optim_ext.adapter.display import print_iteration, print_summary
from optim_ext.adapter.options import Check, read_options, settings_from, verbosity
from optim_ext.adapter.result import Reporter
from optim_ext.adapter.warm_start import read_warm_start
from optim_ext.adapter.workers import open_mapper
from optim_ext.problem.calls import Session
from optim_ext.problem.monitor import Monitor, Outcome
from optim_ext.problem.status import Status, Stop


@dataclass(frozen=True)
class Method:
    name: str
    solve: Callable[..., Outcome]  # (problem, differentiated start, monitor, **those of its own options that were set)
    options: Mapping[str, Check] = field(default_factory=dict)
    choose_norm: NormChoice | None = None  # for a method whose ``fun`` may return residuals


def run(method: Method, given: Arguments, given_options: Mapping[str, Any]) -> OptimizeResult:
    began = perf_counter()
    options = read_options(given_options, method.options)
    settings, callback, shown = settings_from(options), read_callback(given.callback), verbosity(options)
    with open_mapper(options.get("workers")) as mapper:
        session = Session(mapper)
        with np.errstate(all="ignore"):  # infinities and NaNs are tested for where they matter
            posed = pose(given, options, session, method.choose_norm)
            if "warm_start" in options:
                settings.warm = read_warm_start(options["warm_start"], method.name, posed.problem)
            # The budgets apply from here on: without the first values there would be no point to return.
            posed.objective.limit_evaluations(min(options.get("maxfev", np.inf), options.get("maxfun", np.inf)))
            session.deadline = settings.deadline
            monitor = Monitor(posed.problem, posed.start, settings)
            reporter = Reporter(method.name, posed, monitor, has_bounds(given.bounds))

            def observe(iterate: Outcome) -> None:
                reporter.remember(iterate)
                if shown >= 2:
                    print_iteration(monitor.iterations, *reporter.history[-1])
                if callback and monitor.iterations:
                    state = reporter.state(iterate)
                    with np.errstate(**session.errstate):
                        callback(state)

            monitor.observe = observe
            try:
                outcome = _solve(method, posed, monitor, {k: v for k, v in options.items() if k in method.options})
            except Stop as stop:
                outcome = monitor.stopped(stop.status)
            except KeyboardInterrupt as interrupt:
                interrupt.result = reporter.result(monitor.failed(Status.INTERRUPTED))  # type: ignore[attr-defined]
                raise
            result = reporter.result(outcome)
            if shown:
                print_summary(result, outcome, monitor, perf_counter() - began, session.seconds)
    return result


def _solve(method: Method, posed: Posed, monitor: Monitor, own_options: dict[str, Any]) -> Outcome:
    problem = posed.problem
    if not problem.n:
        return monitor.without_freedom()
    start = monitor.start = differentiated_start(problem, posed.start)
    return method.solve(problem, start, monitor, **own_options)

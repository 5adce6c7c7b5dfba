"""Measures one solver on one problem, in a process of its own, and judges the answers against each other."""

import multiprocessing
import resource
import sys
import time
import warnings
from dataclasses import dataclass
from math import inf, nan

from solvers import SOLVERS

MOST_VIOLATION, MOST_GAP = 1e-6, 1e-4
REPEATS, REPEAT_SECONDS = 5, 0.1  # a quick solve is repeated, and its least time kept
MEGABYTE = 2**20 if sys.platform == "darwin" else 2**10  # in the units of ru_maxrss


@dataclass
class Run:
    solver: str
    failure: str = ""  # why there is no answer
    seconds: float = nan
    megabytes: float = nan
    values: int = 0
    gradients: int = 0
    objective: float = nan
    violation: float = nan
    claimed: bool = False
    gap: float = nan

    @property
    def solved(self):
        return self.violation <= MOST_VIOLATION and self.gap <= MOST_GAP


def measure(solver, problem, limit):
    """Forks, so that a solver can be stopped at the time limit and its peak memory is its own."""
    processes = multiprocessing.get_context("fork")
    ours, theirs = processes.Pipe()
    child = processes.Process(target=_report, args=(solver, problem, theirs))
    child.start()
    theirs.close()
    try:
        message = ours.recv()
        if message == "started":
            message = ours.recv() if ours.poll(limit) else Run(solver, f"over {limit:g} s")
    except EOFError:
        message = Run(solver, "crashed")
    finally:
        child.kill()
        child.join()
    return message


def judge(runs):
    """Sets each run's gap: how far its objective is above the best feasible one, relative to that or to 1."""
    best = min((run.objective for run in runs if run.violation <= MOST_VIOLATION), default=inf)
    for run in runs:
        run.gap = (run.objective - best) / max(abs(best), 1)


def _report(solver, problem, pipe):
    warnings.simplefilter("ignore")
    try:
        solve = SOLVERS[solver](problem)
        pipe.send("started")
        pipe.send(_timed(solver, solve, problem))
    except MemoryError:
        pipe.send(Run(solver, "too large"))
    except Exception as error:
        pipe.send(Run(solver, repr(error)))


def _timed(solver, solve, problem):
    times, peak_before = [], _peak_megabytes()
    while len(times) < REPEATS and sum(times) < REPEAT_SECONDS:
        problem.fun.calls = problem.jac.calls = 0
        started = time.perf_counter()
        result = solve()
        times.append(time.perf_counter() - started)
    return Run(
        solver,
        seconds=min(times),
        megabytes=_peak_megabytes() - peak_before,
        values=problem.fun.calls,
        gradients=problem.jac.calls,
        objective=problem.objective(result.x).item(),
        violation=problem.violation(result.x),
        claimed=bool(result.success),
    )


def _peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / MEGABYTE

"""Gathers the runs of ``multistart``: the best of them, the distinct solutions, and a display of progress."""

import sys
from time import perf_counter
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from optim_ext.linalg.arrays import Dense
from optim_ext.parallel.tasks import Raised

SAME_POINT = 1e-3  # of a variable's range; a flat minimum is located far less accurately than the tolerance
SAME_VALUE = 1e-6
MOST_LISTED = 10


class Results(list[Any]):
    """A list that takes one line when the result that holds it is printed."""

    def __repr__(self) -> str:
        return f"<list of {len(self)}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return list, (list(self),)  # a pickle must not depend on this class


class Survey:
    """What it reports depends on the starts and their runs alone, not on the order in which those finish."""

    def __init__(self, starts: Dense, distinct: str, feasibility_tolerance: float) -> None:
        self._starts, self._distinct, self._feasibility_tolerance = starts, distinct, feasibility_tolerance
        spread = np.ptp(starts, axis=0)
        self._spread = np.where(spread > 0, spread, np.inf)
        self.runs: dict[int, OptimizeResult] = {}
        self.errors: dict[int, BaseException] = {}
        self._began, self._least = perf_counter(), np.inf

    def add(self, index: int, outcome: OptimizeResult | Raised) -> None:
        if isinstance(outcome, Raised):
            self.errors[index] = outcome.error
        else:
            self.runs[index] = outcome
            if self._is_feasible(outcome):
                self._least = min(self._least, outcome.fun)

    def result(self) -> OptimizeResult:
        """The best run, with the fields that describe them all. There must be at least one."""
        ranked = sorted(self.runs, key=lambda index: (*self._rank(self.runs[index]), index))
        solved = [index for index in ranked if self.runs[index].success]
        best = self.runs[ranked[0]]
        if solved and self._same_value(best, self.runs[solved[0]]):
            best = self.runs[solved[0]]  # rather than a run that was cut short a rounding error lower
        result = OptimizeResult(best)
        result.update({name: sum(run[name] for run in self.runs.values()) for name in ("nfev", "njev", "nhev")})
        result.update(
            solutions=Results(self._solutions(solved)), starts=self._starts, errors=sorted(self.errors.items())
        )
        result["runs"] = Results(self.runs.get(index) for index in range(len(self._starts)))
        result["message"] = f"{best.message} {self._tally()}."
        if self.errors:
            result["message"] += f" The first to raise: {self._error_line(min(self.errors))}"
        return result

    def print_progress(self) -> None:
        """One line for each start, which on a terminal replaces the one before."""
        done, total, seconds = len(self.runs) + len(self.errors), len(self._starts), perf_counter() - self._began
        line = f"{done:>{len(str(total))}}/{total} starts, {len(self.errors)} raised, best {self._least:.9g}"
        line += f", {seconds:.1f} s, about {seconds * (total - done) / done:.0f} s to go"
        print(f"{line:<79}\r" if sys.stdout.isatty() and done < total else f"{line:<79}\n", end="", flush=True)

    def print_summary(self, solutions: list[OptimizeResult]) -> None:
        lines = [f"multistart: {self._tally()}; {len(solutions)} distinct.", f"{'objective':>18} {'found':>6}"]
        lines += [f"{solution.fun:>18.9e} {solution.count:>6}" for solution in solutions[:MOST_LISTED]]
        lines += [f"{'...':>18}"] * (len(solutions) > MOST_LISTED)
        print(*lines, *map(self._error_line, sorted(self.errors)[:MOST_LISTED]), sep="\n", flush=True)

    def _tally(self) -> str:
        solved = sum(bool(run.success) for run in self.runs.values())
        return f"Of {len(self._starts)} starts, {solved} reached a solution and {len(self.errors)} raised"

    def _error_line(self, index: int) -> str:
        return f"start {index}: {type(self.errors[index]).__name__}: {self.errors[index]}"

    def _is_feasible(self, run: OptimizeResult) -> bool:
        return bool(run.success or run.constr_violation <= self._feasibility_tolerance)

    def _rank(self, run: OptimizeResult) -> tuple[float, float]:
        return (0.0 if self._is_feasible(run) else run.constr_violation), run.fun

    def _solutions(self, solved: list[int]) -> list[OptimizeResult]:
        """Each run, from the lowest up, joins the first solution that it is the same as, or founds another."""
        same = self._same_point if self._distinct == "x" else self._same_value
        solutions: list[Any] = []
        for index in solved:
            run = self.runs[index]
            solution = next((known for known in solutions if same(known, run)), None)
            if solution is None:
                solutions.append(solution := OptimizeResult(run, count=0, found_from=[]))
            solution.update(count=solution["count"] + 1, found_from=sorted([*solution["found_from"], index]))
        return solutions

    def _same_point(self, one: OptimizeResult, other: OptimizeResult) -> bool:
        size = np.maximum(np.abs(one.x), np.abs(other.x))
        allowed = SAME_POINT * np.minimum(self._spread, np.maximum(size, 1.0)) + SAME_VALUE * size
        return bool((np.abs(one.x - other.x) <= allowed).all())

    def _same_value(self, one: OptimizeResult, other: OptimizeResult) -> bool:
        # Values near zero are compared on the scale of those at the starts.
        at_starts = max(np.abs(run.history["fun"][:1]).max(initial=0.0) for run in (one, other))
        return bool(abs(one.fun - other.fun) <= SAME_VALUE * max(abs(one.fun), 1e-2 * min(at_starts, 1.0)))

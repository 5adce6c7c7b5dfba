"""Follows a run: judges its iterates, keeps the best one, reports progress and enforces the budgets.

A solver's loop has this shape::

    while not monitor.judge(point, y).optimal:
        ...  # take a step; if none makes progress and problem.sharpen(point) is False: return monitor.stalled()
        monitor.advance()
    return monitor.succeeded()
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from time import perf_counter
from typing import Any

import numpy as np

from optim_ext.linalg.arrays import Vector, largest, scattered
from optim_ext.linalg.sparse import Backend
from optim_ext.problem.point import Point
from optim_ext.problem.problem import Problem
from optim_ext.problem.status import Status, Stop
from optim_ext.verdict.optimality import OptimalityTest, Verdict

TOLERANCE = 1e-7
LIMIT_FACTOR = 30.0  # the tolerance is this much looser at a point that no step can improve
FEASIBILITY_TOLERANCE = 1e-8
UNBOUNDED_FALL = 1e20  # times the objective's first scale
NOISE_NOTE = "The accuracy is limited by noise in the functions."


@dataclass(slots=True, eq=False, repr=False)
class WarmStart:
    """What an earlier run of the same shape knew."""

    y: Vector
    z: Vector
    memory: dict[str, Any]  # empty if another method made it


@dataclass(slots=True, eq=False, repr=False)
class Settings:
    """The options that all methods share."""

    tolerance: float = TOLERANCE
    is_tolerance_given: bool = False
    limit_tolerance: float = LIMIT_FACTOR * TOLERANCE
    feasibility_tolerance: float = FEASIBILITY_TOLERANCE
    maxiter: float = 3000
    deadline: float = np.inf
    linear_solver: str = "auto"
    warm: WarmStart | None = None
    initial_radius: float | None = None
    initial_penalty: float | None = None
    initial_barrier: float | None = None
    memory: int = 10  # pairs in a limited-memory model
    max_backtracks: int = 30


@dataclass(slots=True, eq=False, repr=False)
class Outcome:
    """A judged iterate; and, once the run has ended, why."""

    point: Point
    verdict: Verdict
    status: Status = Status.STALLED
    note: str = ""  # a sentence to follow the status's own message
    fields: dict[str, Any] = field(default_factory=dict)  # further entries for the result


class Monitor:
    def __init__(self, problem: Problem, start: Point, settings: Settings) -> None:
        self.problem, self.settings = problem, settings
        self.backend = Backend(settings.linear_solver)
        self.iterations = 0
        self.observe: Callable[[Outcome], None] = lambda iterate: None  # sees the start, then each iteration's iterate
        self.memory: dict[str, Any] = {}  # numbers and arrays that the solver leaves for a warm start
        self._reported = -1
        self.begin_at(start)

    def begin_at(self, start: Point) -> None:
        """Forgets every verdict so far. The counts and the budgets run on."""
        problem, settings = self.problem, self.settings
        self.test = OptimalityTest(problem, settings.tolerance, settings.feasibility_tolerance)
        unjudged = Verdict(False, not start.violation, np.inf, np.full(problem.n, np.nan), np.zeros(problem.m))
        self.latest = self.best = Outcome(start, unjudged)
        self.start, self._blurred_in_a_row = start, 0

    def judge(self, point: Point, y: Vector) -> Verdict:
        """Tests a differentiated iterate. If the error of its differences is in the way, they are made again."""
        verdict = self.test.judge(point, y)
        in_doubt = verdict.blurred or (verdict.optimal and self.problem.has_long_steps(point))
        if in_doubt and self.problem.sharpen(point):
            verdict, self._blurred_in_a_row = self.test.judge(point, y), 0
        self._blurred_in_a_row = self._blurred_in_a_row + 1 if verdict.blurred else 0
        if self._blurred_in_a_row >= 2:  # as sharp as they get, and the residual stays within their error
            verdict = self.test.judge_at_limit(point, y, self.settings.limit_tolerance)
        self._record(Outcome(point, verdict))
        return verdict

    def advance(self) -> None:
        """Counts an iteration. The iterate that it found is reported when it is judged."""
        self.iterations += 1

    def seems_unbounded(self) -> bool:
        """Whether the latest iterate is feasible, and lower than the start by more than any model could mean."""
        point, start = self.latest.point, self.start
        if not point.f < start.f - 1e6 * abs(start.f):
            return False
        sizes = np.maximum(np.abs(start.x), 1.0)
        far = largest(point.x / sizes) > 1e10
        first_scale = largest(start.gradient * sizes) or abs(start.f) or 1.0
        fallen = start.f - point.f > (1e10 if far else UNBOUNDED_FALL) * first_scale
        if not (fallen and largest(point.x / sizes) > 10):
            return False
        # So far out, rounding alone violates a linear row.
        rounding = 1e-10 * self.problem.is_linear * np.abs(point.jacobian @ (point.x * scattered(point.x.size)))
        return self.latest.verdict.feasible or bool((np.abs(self.problem.excess(point.c)) <= rounding).all())

    def succeeded(self) -> Outcome:
        assert self.latest.verdict.optimal
        note = NOISE_NOTE if self.latest.verdict.noisy or self._blurred_in_a_row else ""
        return Outcome(self.latest.point, self.latest.verdict, Status.SUCCESS, note)

    def passes_at_limit(self) -> bool:
        """Judges the latest iterate again, as one that no step can improve. This costs about ten evaluations."""
        point, y = self.latest.point, self.latest.verdict.y
        self.latest = Outcome(point, self.test.judge_at_limit(point, y, self.settings.limit_tolerance))
        return self.latest.verdict.optimal

    def stalled(self, note: str = "") -> Outcome:
        """The end of a run that can make no more progress: a success only if the latest iterate passes the test."""
        return self.succeeded() if self.passes_at_limit() else self.failed(Status.STALLED, note)

    def failed(self, status: Status, note: str = "") -> Outcome:
        """The end of a run, at its best point."""
        return Outcome(self.best.point, self.best.verdict, status, note)

    def stopped(self, status: Status) -> Outcome:
        """The end of a run that was cut short. A callback that stops it gets the iterate that it has just seen."""
        if status is Status.CALLBACK:
            return Outcome(self.latest.point, self.latest.verdict, status)
        return self.failed(status)

    def without_freedom(self) -> Outcome:
        """The end of a run in which the bounds fix every variable."""
        point, problem = self.start, self.problem
        if not any(function.is_differenced for function in problem.functions):
            problem.differentiate(point)
        excess = problem.excess(point.c)
        feasible = bool((np.abs(excess) <= self.settings.feasibility_tolerance * np.maximum(np.abs(point.c), 1)).all())
        self.latest = Outcome(point, Verdict(feasible, feasible, 0.0, np.zeros(0), np.zeros(problem.m)))
        outcome = self.succeeded() if feasible else self.infeasible(excess)
        outcome.note = f"All independent variables were fixed by bounds. {outcome.note}"  # SciPy's words
        return outcome

    def infeasible(self, weights: Vector) -> Outcome:
        """The end at the latest iterate, where rows with these weights pull against each other or the bounds."""
        sizes = np.abs(weights)
        rows = np.flatnonzero(sizes > 1e-4 * sizes.max())
        names = [self.problem.row_name(row) for row in sorted(rows[np.argsort(-sizes[rows], kind="stable")[:8]])]
        more = f" and {rows.size - len(names)} more" if rows.size > len(names) else ""
        bounded = (
            (self.latest.point.x - self.problem.xl < 1e-6) | (self.problem.xu - self.latest.point.x < 1e-6)
        ).any()
        note = f"In conflict{', within the bounds' if bounded else ''}: {', '.join(names)}{more}."
        return Outcome(self.latest.point, self.latest.verdict, Status.INFEASIBLE, note, {"conflicting_rows": rows})

    def _record(self, outcome: Outcome) -> None:
        self.latest = outcome
        if outcome.point is self.best.point or _rank(outcome) <= _rank(self.best):
            self.best = outcome
        if self._reported < self.iterations:
            self._reported = self.iterations
            self.observe(outcome)
        if not outcome.verdict.optimal:
            if self.iterations >= self.settings.maxiter:
                raise Stop(Status.MAX_ITERATIONS)
            if perf_counter() > self.settings.deadline:
                raise Stop(Status.MAX_TIME)


def _rank(outcome: Outcome) -> tuple[float, float]:
    """Feasible points come first, by their value; then the others, by their violation."""
    return (0.0 if outcome.verdict.feasible else outcome.point.violation), outcome.point.f

"""Follows a run: judges its iterates, keeps the best one, reports progress and enforces the budgets.

A solver's loop has this shape::

    while not monitor.judge(point, y, gain).optimal:
        ...  # take a step; if none makes progress and problem.sharpen(point) is False: return monitor.stalled()
        monitor.advance()
    return monitor.succeeded()

The monitor raises ``Stop`` when a budget runs out, when the problem proves unbounded, and when the run has ceased to
pay for its work.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from time import perf_counter
from typing import Any

import numpy as np

from optim_ext.derivatives.kinks import Break, break_near
from optim_ext.derivatives.noise import finds_noise
from optim_ext.linalg.arrays import Vector, largest
from optim_ext.linalg.sparse import Backend
from optim_ext.problem.point import Point
from optim_ext.problem.problem import Problem
from optim_ext.problem.status import Status, Stop
from optim_ext.verdict.certificates import AT_LIMIT, Certificates, Verdict
from optim_ext.verdict.rays import Rays
from optim_ext.verdict.settings import Settings

NOISE_NOTE = "The accuracy is limited by noise in the functions."
PATIENCE = 40  # iterations between two reviews of progress, and a quarter of the run's if that is more
CRAWL = 1e-3  # the share of what seems to be left that must be gained from one review to the next
USUAL_GTOL = 1e-5
LITTLE_LEFT = 1e-3  # of the gain made: with no more left, the run may stop where the caller's tolerances say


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
        self.problem, self.settings, self.start = problem, settings, start
        self.backend = Backend(settings.linear_solver)
        self.iterations = 0
        self.observe: Callable[[Outcome], None] = lambda iterate: None  # sees the start, then each iteration's iterate
        self.memory: dict[str, Any] = {}  # numbers and arrays that the solver leaves for a warm start
        unjudged = Verdict(False, not start.violation, np.inf, np.full(problem.n, np.nan), np.zeros(problem.m))
        self.latest = self.best = Outcome(start, unjudged)
        self._reported, self._last_fall = -1, np.inf
        self._rays: Rays | None = None
        self.known_break: Break | None = None

    def begin_at(self, start: Point, most_iterations: float) -> None:
        """Starts an attempt at a differentiated point. The counts, the budgets and the best point run on."""
        if self._rays is None:
            self.start, self._rays = start, Rays(self.problem, start)
            self.certificates = Certificates(self.problem, self.settings, start)
        self._began, self._next_review = self.iterations, self.iterations + PATIENCE
        self._reviewed: Outcome | None = None
        self._last_iteration = self.iterations + most_iterations
        self._least_violation, self._least_error = np.inf, np.inf

    def note(self, point: Point, y: Vector, residual: Vector, z: Vector | float) -> Verdict:
        """Records an iterate that its method makes no claim for."""
        self.certificates.move_to(point)
        return self._record(point, Verdict(False, self.certificates.is_feasible(point), np.inf, residual, y, z))

    def judge(self, point: Point, y: Vector, gain: float = np.inf, gap: float = 0.0) -> Verdict:
        """Tests a differentiated iterate, where a model with measured curvature predicts this gain.

        Forward differences are biased, so before a scalar objective passes on them they are made again, centrally.
        """
        problem, certificates = self.problem, self.certificates
        certificates.move_to(point)
        verdict = certificates.judge(y, gain, gap)
        if verdict.optimal and problem.norm is None and problem.sharpen(point):
            verdict = certificates.judge(y, np.inf, 0.0)
        self._record(point, verdict)
        verdict.optimal = verdict.optimal or self.suits_caller(verdict.gain)
        if not verdict.optimal:
            self.check_budgets()
        return verdict

    def certify(self, gain: float, scale: float) -> bool:
        """Tests the latest noted iterate by the gain of a model that has stood its challenge."""
        verdict, settings = self.latest.verdict, self.settings
        verdict.gain = gain
        verdict.optimal = self.certificates.accepts(verdict.y, gain, scale) and verdict.feasible
        # Users read the gradient too. Where it is exact, the aim is the caller's gtol, or without rows L-BFGS-B's.
        aim = settings.callers_gtol or (0.0 if self.problem.m else max(USUAL_GTOL, settings.tolerance))
        if aim and not (settings.callers_ftol or self.latest.point.errors):
            verdict.optimal &= largest(verdict.residual + verdict.z) <= aim
        return verdict.optimal

    def suits_caller(self, gain: float) -> bool:
        """Whether SciPy's method would stop at the latest iterate by the caller's tolerances, with little to gain."""
        settings, point, verdict = self.settings, self.latest.point, self.latest.verdict
        if not (verdict.feasible and (settings.callers_gtol or settings.callers_ftol)):
            return False
        level = settings.callers_ftol * max(abs(point.f), self.problem.norm is None)
        is_level = abs(self._last_fall) <= level and gain <= LITTLE_LEFT * level and self.iterations > 0
        if not (is_level or largest(verdict.residual + verdict.z) <= settings.callers_gtol):
            return False
        return gain <= max(
            LITTLE_LEFT * (self.start.f - point.f), AT_LIMIT * max(abs(point.f), self.certificates.scale())
        )

    def check_budgets(self) -> None:
        """Raises ``Stop`` if there is to be no further iteration."""
        if self.iterations >= self.settings.maxiter:
            raise Stop(Status.MAX_ITERATIONS)
        if perf_counter() > self.settings.deadline:
            raise Stop(Status.MAX_TIME)
        if self.iterations >= self._next_review:
            self._review()

    def advance(self) -> None:
        """Counts an iteration. The iterate that it found is reported when it is judged."""
        self.iterations += 1

    def has_gained(self, before: Outcome, after: Outcome, share: float = AT_LIMIT) -> bool:
        """The rule of progress: whether the merit function has fallen by enough to pay for more work."""
        y, old, new = np.abs(after.verdict.y), before.point, after.point
        fall = old.f - new.f + float(y.dot(old.violations - new.violations))
        return fall > share * self.certificates.scale() + self.problem.noise(new, y)

    def finds_break(self) -> Break | None:
        """Looks for a kink or a jump at the latest iterate. A fit's norm may have kinks, which its method expects."""
        if self.problem.norm is None and self.latest.point.is_differentiated:
            self.known_break = self.known_break or break_near(self.problem, self.latest.point)
        return self.known_break

    def succeeded(self, note: str = "") -> Outcome:
        assert self.latest.verdict.optimal
        point, verdict = self.latest.point, self.latest.verdict
        is_noisy = verdict.noisy or (
            (point.errors or self.problem.measured_noise is not None)
            and self.problem.noise(point, verdict.y) > AT_LIMIT**1.5 * self.certificates.ceiling()
        )
        return Outcome(point, verdict, Status.SUCCESS, note or (NOISE_NOTE if is_noisy else ""))

    def passes_at_limit(self) -> bool:
        """Judges the latest iterate again, as one that no step can improve. This may cost about ten evaluations."""
        point, verdict = self.latest.point, self.certificates.judge_at_limit(self.latest.verdict)
        if not verdict.optimal and self.problem.measured_noise is None:
            finds_noise(self.problem, point, verdict.y)
            verdict = self.certificates.judge_at_limit(verdict)
        self.latest = Outcome(point, verdict)
        return verdict.optimal

    def stalled(self, note: str = "") -> Outcome:
        """The end of a run that can make no more progress: a success only if the latest iterate passes the test."""
        return self.succeeded() if self.passes_at_limit() else self.failed(Status.STALLED, note)

    def failed(self, status: Status, note: str = "") -> Outcome:
        """The end of a run, at its best point."""
        return Outcome(self.best.point, self.best.verdict, status, note)

    def stopped(self, status: Status) -> Outcome:
        """The end of a run that was cut short. A callback that stops it gets the iterate that it has just seen."""
        if status in (Status.CALLBACK, Status.UNBOUNDED):
            return Outcome(self.latest.point, self.latest.verdict, status)
        return self.failed(status)

    def without_freedom(self) -> Outcome:
        """The end of a run in which the bounds fix every variable."""
        point, problem = self.start, self.problem
        if not any(function.is_differenced for function in problem.functions):
            problem.differentiate(point)
        feasible = bool(
            (point.violations <= self.settings.feasibility_tolerance * np.maximum(np.abs(point.c), 1)).all()
        )
        self.latest = Outcome(point, Verdict(feasible, feasible, 0.0, np.zeros(0), np.zeros(problem.m)), Status.SUCCESS)
        outcome = self.latest if feasible else self.infeasible(point.violations)
        outcome.note = f"All independent variables were fixed by bounds. {outcome.note}"  # SciPy's words
        return outcome

    def infeasible(self, weights: Vector) -> Outcome:
        """The end at the latest iterate, where rows with these weights pull against each other or the bounds."""
        sizes, x, domain = np.abs(weights), self.latest.point.x, self.problem.domain
        rows = np.flatnonzero(sizes > 1e-4 * sizes.max())
        names = [self.problem.row_name(row) for row in sorted(rows[np.argsort(-sizes[rows], kind="stable")[:8]])]
        more = f" and {rows.size - len(names)} more" if rows.size > len(names) else ""
        bounded = (np.minimum(x - domain.lower, domain.upper - x) < 1e-6 * domain.lengths(x)).any()
        note = f"In conflict{', within the bounds' if bounded else ''}: {', '.join(names)}{more}."
        return Outcome(self.latest.point, self.latest.verdict, Status.INFEASIBLE, note, {"conflicting_rows": rows})

    def _record(self, point: Point, verdict: Verdict) -> Verdict:
        last, best = self.latest, self.best
        self.latest = outcome = Outcome(point, verdict)
        # Feasible points come first, by their value; then the others, by their violation.
        if best.verdict.feasible:
            is_better = verdict.feasible and point.f <= best.point.f
        else:
            is_better = verdict.feasible or point.violation <= best.point.violation
        if is_better or point is best.point:
            self.best = outcome
        if self._reported < self.iterations:
            self._reported, self._last_fall = self.iterations, last.point.f - point.f
            self.observe(outcome)
            assert self._rays is not None
            if self._rays.shows_unbounded(point, verdict.feasible):
                raise Stop(Status.UNBOUNDED)
        return verdict

    def _review(self) -> None:
        """Ends an attempt that has lowered neither its merit, its violation nor its error since the last review."""
        latest, before = self.latest, self._reviewed
        violation, error = 0.0 if latest.verdict.feasible else latest.point.violation, latest.verdict.error
        is_closer = 0 < violation < self._least_violation / 2 or error < self._least_error / 2
        share = max(CRAWL * min(error, 1.0), AT_LIMIT) if error < np.inf else AT_LIMIT
        is_paid = before is None or is_closer or self.has_gained(before, latest, share)
        # A method that relies on smoothness would crawl along a kink, gaining a little all the way.
        if before is not None and error < np.inf and not is_closer and self.finds_break():
            is_paid = False
        if self.iterations >= self._last_iteration or not is_paid:
            raise Stop(Status.STALLED)
        self._least_violation, self._least_error = min(self._least_violation, violation), min(self._least_error, error)
        self._reviewed = latest
        self._next_review = self.iterations + max(PATIENCE, (self.iterations - self._began) // 4)
